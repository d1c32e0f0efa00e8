"""What `solve_parquet` returns."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxqtt.arrays import is_traced, namespace
from jaxqtt.devices import led_by_host
from jaxqtt.errors import InputError, require_choice
from jaxqtt.fixed_point.iteration import Iteration
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.notebook import html_summary
from jaxqtt.parquet.assembly import checked_sum, published
from jaxqtt.parquet.box import Box
from jaxqtt.parquet.channels import (
    LADDERS,
    OWN_CHANNELS,
    SPINS,
    Combination,
    bare_weight,
    irreducible_terms,
    reducible_terms,
    terms_of,
)
from jaxqtt.parquet.equations import ParquetEquations
from jaxqtt.parquet.problem import vertex_size
from jaxqtt.parquet.propagator import OnBox
from jaxqtt.parquet.state import ParquetState
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.spectra.bath import Bath
from jaxqtt.vertices.channels import require_channel


@dataclass(frozen=True)
class ParquetReport:
    """How a run ended.

    `residual` is the largest change that one more iteration makes: of a vertex over |U| plus the largest Φ, or
    of Σ over the largest Im Σ. `box_error` estimates, on the same scales, what a wider box would change at the lowest
    frequencies, and `edge_error` anywhere in the box. `history` has the residual, rank and seconds of each iteration.
    """

    converged: bool
    reason: str
    residual: float
    tol: float
    box_error: float
    edge_error: float
    rank: int
    seconds: float
    history: tuple[Iteration, ...]

    @property
    def iterations(self) -> int:
        return len(self.history)


@dataclass(frozen=True, eq=False, repr=False)
class ParquetResult:
    """A solution of the parquet equations. Its functions of one frequency are stored, and a vertex is put together
    when asked for, which takes seconds.

    `nu` and `omega` are the frequencies of the box. `equations` and `state` are for iterating further yourself.
    """

    equations: ParquetEquations
    state: ParquetState
    bath: Bath | None
    susceptibilities: Mapping[str, OnBox]
    report: ParquetReport

    @property
    def _box(self) -> Box:
        return self.equations.box.doubled(-1)

    @property
    def parameters(self) -> dict[str, float]:
        equations = self.equations
        return {
            "U": float(equations.U),
            "level": float(equations.level),
            "beta": self._box.beta,
            "bits": self._box.bits,
        }

    @property
    def nu(self) -> Float[np.ndarray, " size"]:
        return self._box.nu

    @property
    def omega(self) -> Float[np.ndarray, " size"]:
        return self._box.omega

    @property
    def occupation(self) -> float:
        """Of both spins together."""
        self._require_plain("the occupation")
        return 2 * float(self.equations.occupation(self.state))

    def _at(self, values: OnBox, frequencies: ArrayLike, fermionic: bool) -> Complex[jax.Array, "..."]:
        if is_traced(frequencies) or np.asarray(frequencies).dtype.kind not in "iuf":
            raise InputError("frequencies must be plain real numbers")
        box, frequencies = self._box, np.asarray(frequencies)
        indices = (Matsubara(box.bits, beta=box.beta).from_frequencies(frequencies, fermionic) + box.size) // 2
        if ((indices < 0) | (indices >= box.size)).any():
            raise InputError(f"the box ends at ±{box.nu[-1]:g}, and {np.abs(frequencies).max():g} needs more bits")
        return jax.device_put(namespace(values).asarray(values)[indices.astype(int)])

    def _central(self, values: OnBox) -> OnBox:
        return values[self.equations.box.middle(self._box.size)]

    def _require_plain(self, what: str) -> None:
        if is_traced(self.state):
            raise InputError(f"only self_energy has a derivative; ask for {what} outside grad")

    def self_energy(self, nu: ArrayLike) -> Complex[jax.Array, "..."]:
        """Σ at fermionic Matsubara frequencies, with the Hartree term."""
        return self._at(self._central(self.state.self_energy), nu, True)

    def propagator(self, nu: ArrayLike) -> Complex[jax.Array, "..."]:
        """G at fermionic Matsubara frequencies."""
        self._require_plain("the propagator")
        return self._at(self._central(self.equations.green(self.state)), nu, True)

    def susceptibility(self, name: str, omega: ArrayLike) -> Complex[jax.Array, "..."]:
        """The "density", "magnetic" or "pairing" susceptibility at bosonic Matsubara frequencies.

        They are the connected `<n↑; n↑ ± n↓>` and `<d↓ d↑; d↑† d↓†>`, as `jaxqtt.susceptibility` gives them.
        """
        self._require_plain("a susceptibility")
        return self._at(self.susceptibilities[require_choice("name", name, LADDERS)], omega, False)

    @led_by_host
    def _vertex(self, part: str, spin: str, channel: str, layout: str) -> QuanticsTrain:
        self._require_plain("a vertex")
        equations, combination, tol = self.equations, Combination(*SPINS[spin], channel), self.report.tol
        terms = {"full": terms_of, "reducible": reducible_terms, "irreducible": irreducible_terms}[part](combination)
        bare = 0.0 if part == "reducible" else bare_weight(combination) * float(equations.U)
        size = vertex_size(abs(float(equations.U)), self.state)
        train = checked_sum(equations.box, terms, equations.sources(self.state), bare, tol=tol, size=size)
        model = {name: self.parameters[name] for name in ("U", "level")}
        return published(train, equations.box, layout, tol, part=part, spin=spin, channel=channel, **model)

    def vertex(self, spin: str = "updown", channel: str | None = None, *, layout: str = "interleaved") -> QuanticsTrain:
        """The full vertex: "updown", "upup", "density", "magnetic", "singlet" or "triplet".

        By default it is in the frequencies of the channel t, and the last two in those of p.
        """
        spin = require_choice("spin", spin, SPINS)
        return self._vertex("full", spin, require_channel(channel or OWN_CHANNELS.get(spin, "t")), layout)

    def reducible(self, spin: str, *, layout: str = "interleaved") -> QuanticsTrain:
        """Φ in its own channel: "density" or "magnetic" in t, "singlet" or "triplet" in p."""
        spin = require_choice("spin", spin, OWN_CHANNELS)
        return self._vertex("reducible", spin, OWN_CHANNELS[spin], layout)

    def irreducible(self, spin: str, *, layout: str = "interleaved") -> QuanticsTrain:
        """`I = F - Φ`, in the same channels."""
        spin = require_choice("spin", spin, OWN_CHANNELS)
        return self._vertex("irreducible", spin, OWN_CHANNELS[spin], layout)

    def _repr_html_(self) -> str:
        report = self.report
        facts = {"residual": f"{report.residual:.2g}", "box error": f"{report.box_error:.2g}", "rank": report.rank}
        outcome = "converged" if report.converged else f"NOT converged: {report.reason}"
        return html_summary("ParquetResult", {**self.parameters, "bath": self.bath, "outcome": outcome, **facts})

    def __repr__(self) -> str:
        described = ", ".join(f"{name}={value:g}" for name, value in self.parameters.items())
        return f"ParquetResult({described}, converged={self.report.converged}, rank={self.report.rank})"
