"""Imaginary frequencies."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float, Integer, Real

from jaxqtt.arrays import Array, Frozen, RealScalar, is_traced, namespace
from jaxqtt.errors import InputError, require_positive
from jaxqtt.kernels.formalism import Component, Formalism, Kernel, Smoothness, StandIn, Term, require_bits
from jaxqtt.kernels.shapes import Frequencies, KernelValues, Selectors

# Powers of 1 / (iω - ε).
_POWERS = (Kernel("regular"), Kernel("squared"), Kernel("cubed"))
# On a bosonic axis: 1 where ω and ε vanish. Then the same with a window of small ε, that times ε, and the regular
# kernel outside the window.
_ZERO, _WINDOW, _SLOPE, _OUTSIDE = (Kernel(name) for name in ("zero", "window", "slope", "outside"))
# The window closes smoothly between half of this βε and all of it. Inside, the error is (βε)⁴ / 720.
_WINDOW_EDGE = 0.04


class Matsubara(Formalism):
    """The `N = 2**bits` Matsubara frequencies around 0: `ω = (i - N/2) 2πT` and `ν = (i - N/2 + ½) 2πT`.

    A pair of `bits` gives the bosonic frequency the first, and the fermionic ones the second.

    The kernel is `1 / (iω - ε)` per axis, with the anomalous term where a bosonic ω and its ε both vanish.
    Near ε = 0 the terms in 1/ε of two permutations cancel, and a series in βε takes their place.
    Frequencies are handled as multiples of πT, so that zero is decided on integers. `beta` comes from the data.
    """

    bits: int | tuple[int, int] = eqx.field(static=True)
    beta: RealScalar | None

    name: ClassVar[str] = "matsubara"
    default_layout: ClassVar[str] = "interleaved"
    roles: ClassVar[Float[np.ndarray, "roles indices"]] = np.ones((1, 1))
    flip: ClassVar[Float[np.ndarray, "indices indices"]] = np.ones((1, 1))
    merge: ClassVar[Float[np.ndarray, "indices indices indices"]] = np.ones((1, 1, 1))
    anomalous_kernels: ClassVar[tuple[Kernel, ...]] = (_ZERO, _WINDOW, _SLOPE)

    def __init__(self, bits: int | Sequence[int], *, beta: RealScalar | None = None) -> None:
        self.bits = require_bits(bits)
        self.beta = None if beta is None else require_positive("beta", beta)

    def completed(self, parameters: Mapping[str, RealScalar]) -> "Matsubara":
        is_open = self.beta is None and "beta" in parameters
        return Matsubara(self.bits, beta=parameters["beta"] if is_open else self._beta)

    @property
    def _beta(self) -> RealScalar:
        if self.beta is None:
            raise InputError("the temperature is unknown: give Matsubara(bits, beta=...)")
        return self.beta

    @property
    def parameters(self) -> dict[str, RealScalar | str | None]:
        return {"beta": self.beta}

    @property
    def step(self) -> RealScalar:
        return 2 * math.pi / self._beta

    def from_half_steps(self, half_steps: Integer[Array, "*points"]) -> Real[Array, "*points"]:
        return half_steps

    def from_frequencies(self, frequencies: Real[Array, "*points"], fermionic: bool) -> Real[Array, "*points"]:
        multiples = frequencies * self._beta / math.pi
        xp = namespace(multiples)
        nearest = 2 * xp.round((multiples - fermionic) / 2) + fermionic
        valid = xp.abs(multiples - nearest) <= 1e-6 + 1e-14 * xp.abs(nearest)
        if not is_traced(valid) and not valid.all():
            kind = "an odd" if fermionic else "an even"
            raise InputError(f"{np.asarray(frequencies)[~valid].ravel()[0]} is not {kind} multiple of πT")
        return xp.where(valid, nearest, np.nan)

    def selectors(self, component: Component | None, legs: int) -> Selectors:
        if component is not None:
            raise InputError(f"Matsubara functions have no component; got {component!r}")
        return np.ones((legs, 1))

    def terms(self, bosonic: Sequence[bool], widths: Sequence[int], alone: bool) -> list[Term]:
        """The Matsubara kernel of the paper's Sec. II B, with `Ω_i = i (ω₁ + .. + ω_i) - ε_i` on axis i:

            K = Π_i 1/Ω_i,   or if Ω_j = 0 on a bosonic axis j:   K = -½ (β + Σ_{i≠j} 1/Ω_i) Π_{i≠j} 1/Ω_i

        The first term is the regular kernel. The others are the anomalous one, and its continuation to small ε:

        At a bosonic ω = 0, a permutation and its cyclic partner add up to `[F(ε) - F(0)] / ε`, where
        `F(t) = exp(-βt) Π 1 / (Ω + t)` over the other axes. By the Euler-Maclaurin formula each of the two contributes
        `F'(0) / 2 + ε F''(0) / 12` to that. The first of these is the anomalous kernel.
        """
        roles, axes = (0,) * len(widths), range(len(bosonic))
        terms = [Term(1.0, roles, tuple(_OUTSIDE if bosonic[axis] and not alone else _POWERS[0] for axis in axes))]
        for zero in np.flatnonzero(bosonic):
            others = [axis for axis in axes if axis != zero]
            series = [(_ZERO, 1, -1 / 2)] if alone else [(_WINDOW, 1, -1 / 2), (_SLOPE, 2, 1 / 6)]
            for kernel, order, coefficient in series:
                # Each derivative brings down a factor β, or raises the power on one of the other axes.
                for raising in range(order + 1):
                    of_beta = self._beta ** (order - raising) / math.factorial(order - raising)
                    for raised in itertools.combinations_with_replacement(others, raising):
                        kernels = tuple(kernel if axis == zero else _POWERS[raised.count(axis)] for axis in axes)
                        terms.append(Term(coefficient * of_beta, roles, kernels))
        return terms

    def _window(self, energies: Float[np.ndarray, " energies"]) -> Float[Array, " energies"]:
        xp = namespace(self.beta)
        inside = xp.clip(2 - 2 * self._beta * np.abs(energies) / _WINDOW_EDGE, 0, 1)
        return inside**3 * (10 - 15 * inside + 6 * inside**2)

    def kernel(self, kernel: Kernel, frequency: Frequencies, energies: Frozen) -> KernelValues | None:
        xp, levels, at_zero = namespace(frequency, self.beta), energies.array, (frequency == 0)[..., None]
        if kernel in self.anomalous_kernels:
            weights = levels == 0 if kernel == _ZERO else self._window(levels) * (levels if kernel == _SLOPE else 1)
            if any(not is_traced(factor) and not np.any(np.asarray(factor)) for factor in (weights, at_zero)):
                return None
            return (at_zero * weights).astype(complex)
        singular = at_zero & (levels == 0)
        values = 1 / xp.where(singular, 1, (1j * math.pi / self._beta) * frequency[..., None] - levels)
        values = xp.where(singular, 0, values)
        if kernel == _OUTSIDE:
            return values * (1 - at_zero * self._window(levels))
        return values if kernel == _POWERS[0] else values ** (1 + _POWERS.index(kernel))

    def stand_in(self, reach: float) -> StandIn:
        """Up to a power of β, the kernels depend on βε alone."""
        positive = np.geomspace(1e-4, 1e3 * reach, round(16 * math.log10(1e7 * reach)))
        powers = {_ZERO: 0, _WINDOW: 0, _SLOPE: -1, _OUTSIDE: 1} | dict(zip(_POWERS, (1, 2, 3)))
        energies = Frozen(np.concatenate([-positive, [0.0], positive]))
        return StandIn(Matsubara(self.bits, beta=1.0), energies, lambda kernel: self._beta ** powers[kernel])

    def smoothness(self, reach: float) -> Smoothness:
        return Smoothness(0.0, 1.0)
