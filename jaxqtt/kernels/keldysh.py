"""Real frequencies."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer, Real

from jaxqtt.arrays import Array, Frozen, RealScalar, is_traced, namespace
from jaxqtt.errors import InputError, require_choice, require_integer, require_positive
from jaxqtt.kernels.broadening import LINE_SHAPES, host_kernel, retarded_kernel
from jaxqtt.kernels.formalism import Component, Formalism, Kernel, Smoothness, Term, name_of, require_bits
from jaxqtt.kernels.shapes import Frequencies, KernelValues, Selectors
from jaxqtt.kernels.thermal import Thermal

MAX_SIGMA = 2.0
# Up to this size, traced code computes the kernel once for every frequency of the grid.
_GRIDDED_BITS = 9
# Nodes for a traced `sigma` are planned for this one, a little below the paper's smallest. Below it the thermal line
# shape is no default, since the energies that it needs grow as 1/σ³.
ASSUMED_SIGMA = 0.35
_BEFORE, _SLOT, _AFTER = range(3)
# One trace serves the many uses of the kernel in a vertex.
_traced_kernel = jax.jit(retarded_kernel, static_argnames="line_shape")


class Keldysh(Formalism):
    """`N = 2**bits` real frequencies with step `h = 2 omega_max / N`: `ω = (i - N/2) h`, `ν = (i - N/2 + ½) h`.

    A pair of `bits` gives the bosonic frequency the first, and the fermionic ones the second. All share the step,
    and `omega_max` belongs to the larger box.

    Each peak is broadened by a log-Gaussian of width `sigma` (0 for none), and then by a `line_shape` of width `gamma`.
    What is not given comes from the data.

    `line_shape="thermal"` keeps detailed balance. It is the default for spectra that record a `thermal` kernel, as
    those of `nrg_psfs` do, unless `gamma` or `k1_widths` are given or `sigma` is below 0.35. Its `correction`, from 0
    to 1, removes bias at the price of a negative lobe, and is 0 beside a given `gamma`.

    The paper's line shapes are "fermi", which is the default otherwise, "lorentzian" and "gaussian". They take
    multiples of `gamma`, which is the temperature if the data has none. `k1_widths` are those multiples for the two
    operators of K1.

        Keldysh(bits=10, omega_max=0.65)
        Keldysh(bits=10, omega_max=0.65, sigma=0.4, line_shape="fermi")
    """

    bits: int | tuple[int, int] = eqx.field(static=True)
    omega_max: float = eqx.field(static=True)
    gamma: RealScalar | None
    sigma: RealScalar | None
    correction: RealScalar | None
    beta: RealScalar | None
    line_shape: str | None = eqx.field(static=True)
    k1_widths: tuple[int, int] = eqx.field(static=True)
    _on_grid: bool = eqx.field(static=True, repr=False)

    name: ClassVar[str] = "keldysh"
    default_layout: ClassVar[str] = "fused"
    roles: ClassVar[Float[np.ndarray, "roles indices"]] = np.array([[1.0, -1.0], [0.0, 1.0], [1.0, 1.0]])
    flip: ClassVar[Float[np.ndarray, "indices indices"]] = np.array([[0.0, 1.0], [1.0, 0.0]])
    merge: ClassVar[Float[np.ndarray, "indices indices indices"]] = np.array([np.eye(2), flip]) / math.sqrt(2)

    def __init__(
        self,
        bits: int | Sequence[int],
        omega_max: float,
        *,
        gamma: RealScalar | None = None,
        sigma: RealScalar | None = None,
        line_shape: str | None = None,
        k1_widths: Sequence[int] = (1, 1),
        correction: RealScalar | None = None,
        beta: RealScalar | None = None,
    ) -> None:
        if is_traced(omega_max):
            raise InputError("omega_max sets the grid, and cannot be traced")
        self._on_grid = False
        self.bits = require_bits(bits)
        self.omega_max = require_positive("omega_max", omega_max)
        self.gamma = None if gamma is None else require_positive("gamma", gamma)
        self.sigma = None if sigma is None else require_positive("sigma", sigma, or_zero=True)
        if isinstance(self.sigma, float) and self.sigma > MAX_SIGMA:
            raise InputError(f"sigma must be at most {MAX_SIGMA}; got {sigma}")
        if np.shape(k1_widths) != (2,):
            raise InputError(f"k1_widths must be two integers, such as (1, 1) or (2, 2); got {k1_widths!r}")
        self.k1_widths = require_integer("k1_widths", k1_widths[0], 1), require_integer("k1_widths", k1_widths[1], 1)
        is_narrow = isinstance(self.sigma, float) and self.sigma < ASSUMED_SIGMA
        if line_shape is None and (gamma is not None or self.k1_widths != (1, 1) or is_narrow):
            line_shape = "fermi"
        choices = (*LINE_SHAPES, "thermal")
        self.line_shape = None if line_shape is None else require_choice("line_shape", line_shape, choices)
        if self.line_shape != "thermal" and not (correction is None and beta is None):
            raise InputError('correction and beta belong to the thermal line shape; say line_shape="thermal"')
        if correction is not None and gamma is None:
            raise InputError("a correction needs its gamma; leave out both to have them chosen")
        self.correction = None if correction is None else require_positive("correction", correction, or_zero=True)
        if isinstance(self.correction, float) and self.correction > 1:
            raise InputError(f"correction must be at most 1; got {correction}")
        self.beta = None if beta is None else require_positive("beta", beta)

    def for_many_grid_points(self) -> "Keldysh":
        # The flag is no argument of the constructor, since users must not set it.
        gridded = copy.copy(self)
        object.__setattr__(gridded, "_on_grid", self.most_bits <= _GRIDDED_BITS)
        return gridded

    @property
    def widths(self) -> tuple[RealScalar, RealScalar]:
        assert self.gamma is not None and self.sigma is not None, "the formalism has to be completed first"
        return self.gamma, self.sigma

    @property
    def thermal(self) -> Thermal | None:
        """None for the paper's line shapes."""
        if self.line_shape != "thermal":
            return None
        assert self.beta is not None and self.correction is not None, "the formalism has to be completed first"
        return Thermal(self.beta, self.correction)

    def widths_of_k1(self) -> tuple[int, int]:
        return self.k1_widths

    def replace(self, **changes: object) -> "Keldysh":
        """The same with other arguments."""
        names = ("bits", "omega_max", "gamma", "sigma", "line_shape", "k1_widths", "correction", "beta")
        return Keldysh(**{name: getattr(self, name) for name in names} | changes)  # type: ignore[arg-type]

    def completed(self, parameters: Mapping[str, RealScalar]) -> "Keldysh":
        temperature = 1 / parameters["beta"] if "beta" in parameters else None
        gamma = parameters.get("gamma", temperature) if self.gamma is None else self.gamma
        sigma = parameters.get("sigma") if self.sigma is None else self.sigma
        if gamma is None:
            raise InputError("the linear broadening is unknown: give gamma")
        if sigma is None:
            raise InputError("the logarithmic broadening is unknown: the data has no Hwidth; give sigma (0 for none)")
        if self.line_shape != "thermal":
            return self.replace(gamma=gamma, sigma=sigma, line_shape=self.line_shape or "fermi")
        if (beta := parameters.get("beta") if self.beta is None else self.beta) is None:
            raise InputError("the thermal line shape needs the temperature: give beta")
        return self.replace(
            gamma=gamma, sigma=sigma, beta=beta, correction=0.0 if self.correction is None else self.correction
        )

    @property
    def parameters(self) -> dict[str, RealScalar | str | None]:
        shared = {name: getattr(self, name) for name in ("omega_max", "gamma", "sigma", "line_shape")}
        if self.line_shape == "thermal":
            return shared | {"correction": self.correction, "beta": self.beta}
        return shared | {"k1_widths": ",".join(map(str, self.k1_widths))}

    @property
    def step(self) -> float:
        return 2 * self.omega_max / 2**self.most_bits

    def from_half_steps(self, half_steps: Integer[Array, "*points"]) -> Real[Array, "*points"]:
        return half_steps * (self.step / 2)

    def from_frequencies(self, frequencies: Real[Array, "*points"], fermionic: bool) -> Real[Array, "*points"]:
        return frequencies.astype(float)

    def selectors(self, component: Component | None, legs: int) -> Selectors:
        """`component` is text such as "2121", or an array of ones and twos, which may be traced."""
        if isinstance(component, jax.core.Tracer) and component.shape == (legs,):
            return jnp.equal(component[:, None], np.array([1, 2])).astype(float)
        text = name_of(component) or ""
        if len(text) != legs or set(text) - set("12"):
            example = "2121"[:legs]
            raise InputError(
                f"component must be {legs} Keldysh indices, each 1 or 2, such as {example!r}; got {component!r}"
            )
        return np.eye(2)[[int(index) - 1 for index in text]]

    def terms(self, bosonic: Sequence[bool], widths: Sequence[int], alone: bool) -> list[Term]:
        """The Keldysh kernel of the paper's Sec. II C, for ℓ operators with the indices k, with its prefactor:

            K = 2^(1 - ℓ/2) Σ_λ [k_λ = 2] (-1)^(number of indices 2 before slot λ) Π_j k_j(ω₁ + .. + ω_j, ε_j)

        Each slot λ gives one term, and `roles` holds the bracket and the sign. On the axes j from λ on, k_j is the
        retarded kernel with the sum of the widths after j. Before, it is the advanced one with the sum of those up to
        j. These are the varying widths of App. A. The thermal line shape has the same width on all axes.
        """

        def width(of_operators: Sequence[int]) -> int:
            return 1 if self.line_shape == "thermal" else sum(of_operators)

        count, terms = len(widths), []
        for slot in range(count):
            roles = (_BEFORE,) * slot + (_SLOT,) + (_AFTER,) * (count - slot - 1)
            advanced = [Kernel("retarded", width(widths[: axis + 1]), conjugate=True) for axis in range(slot)]
            retarded = [Kernel("retarded", width(widths[axis + 1 :])) for axis in range(slot, count - 1)]
            terms.append(Term(2 ** (1 - count / 2), roles, (*advanced, *retarded)))
        return terms

    def kernel(self, kernel: Kernel, frequency: Frequencies, energies: Frozen) -> KernelValues:
        assert self.line_shape is not None, "the formalism has to be completed first"
        gamma, sigma, thermal = kernel.width * self.widths[0], self.widths[1], self.thermal
        if namespace(frequency, self) is np:
            widths, thermal = (float(gamma), float(sigma)), jax.tree.map(float, thermal)
            return host_kernel(np.asarray(frequency), energies.array, *widths, self.line_shape, thermal)
        evaluate = retarded_kernel if not is_traced(sigma) and sigma == 0 else _traced_kernel
        if not self._on_grid:
            return evaluate(frequency, energies.array, gamma, sigma, self.line_shape, thermal)
        reach = 3 * 2**self.most_bits
        grid = self.from_half_steps(np.arange(-reach, reach + 1))
        table = evaluate(grid, energies.array, gamma, sigma, self.line_shape, thermal)
        return jnp.asarray(table)[jnp.round(frequency / (self.step / 2)).astype(int) + reach]

    def smoothness(self, reach: float) -> Smoothness:
        gamma, sigma = self.widths
        if is_traced(self):
            return Smoothness(0.0, ASSUMED_SIGMA if is_traced(sigma) else float(sigma))
        scale = float(gamma) * (3.0 if self.line_shape == "fermi" else 1.5)
        if (thermal := self.thermal) is not None:
            return Smoothness(scale, thermal.least_width(float(gamma), float(sigma), scale, reach))
        return Smoothness(scale, max(float(sigma), scale / max(reach, scale)))
