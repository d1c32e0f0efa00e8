"""The impurity's side of the dual Bethe-Salpeter equation at real frequencies.

In a Mott gap Σ has a pole, and with it each amputated leg of the vertex. The lines between two rungs are `g T g`, with
the impurity's g, which vanishes there. So an insulator keeps g on its legs: it takes correlators for the vertices, and
T-matrices for the lines. All of these are smooth. A metal does not, since the improved estimators err less.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.lattice.response.crossing import SPIN_CHANNELS, asymptotic_part, bare_sign, crossed
from jaxqtt.lattice.response.equation import Rung
from jaxqtt.lattice.retarded.panels import RealPanels, RidgeIntegrals
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.channels import CHANNELS, SPLITS, Split
from jaxqtt.vertices.constructors import vertex
from jaxqtt.vertices.estimator import Estimator, correlators_of_the_parts
from jaxqtt.vertices.table.components import joint_tables
from jaxqtt.vertices.table.region import Request

# The pairs of Keldysh indices of a change of Σ, and of a change of G.
OF_SELF_ENERGY, OF_PROPAGATOR = ("11", "12", "21"), ("12", "21", "22")
_COMPONENTS = [ab + zw for ab in OF_SELF_ENERGY for zw in OF_PROPAGATOR]
# This one needs the most nodes, and lends them to the others.
_ROUGHEST = "1221"
_OTHER_INDEX = str.maketrans("12", "21")
_MEASURE = 1 / (2j * math.pi)


class _Term(NamedTuple):
    """A part of Γ↑↓ in the channel of this `name`: the terms of some `splits`, as a function of the four legs."""

    name: str
    splits: Sequence[Split]
    values: Callable[[Float[np.ndarray, "points 4"]], Complex[np.ndarray, "points components"]]

    def ridges(self, omega: float, nu: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, "nodes ridges"]:
        """The ν′ at which the bosonic frequency of a split vanishes. One split has ω itself, and so no ridge."""
        bosons = [self.legs[list(first)].sum(axis=0) for first, _ in self.splits]
        ridges = [-(of_omega * omega + of_nu * nu) / of_prime for of_omega, of_nu, of_prime in bosons if of_prime]
        return np.reshape(ridges, (-1, len(nu))).T

    @property
    def legs(self) -> Int[np.ndarray, "4 3"]:
        return np.array(CHANNELS[self.name])


class KeldyshVertex:
    """The tables of one spin `channel`, for a loop at any ω up to the `omega_max` of the formalism."""

    def __init__(self, psfs: PSFs, channel: str, formalism: Keldysh, accuracy: float, is_amputated: bool) -> None:
        self._factors, self._bare = SPIN_CHANNELS[channel], bare_sign(channel) * float(psfs.U or 0)
        self._is_amputated = is_amputated
        frame = vertex(psfs, formalism, part="full" if is_amputated else "bare", channel="t", spin="updown")
        if is_amputated:
            self._parts = self._four_legs = frame
        else:
            correlators = correlators_of_the_parts(psfs, frame.formalism, "updown")
            self._parts = dataclasses.replace(frame, rule=correlators)
            self._four_legs = dataclasses.replace(frame, rule=Estimator(correlators.pieces[-1:]))
        self._terms = self._tabulated(Request(accuracy, formalism.omega_max, on_grid=False)) or self._summed()

    def _indices(self, component: str, name: str) -> str:
        """Those of Γ↑↓ in the channel of this name. A correlator has 2 where a vertex has 1."""
        return crossed(component if self._is_amputated else component.translate(_OTHER_INDEX), name)

    def _tabulated(self, request: Request) -> list[_Term] | None:
        groups = {name: [self._indices(own, name) for own in _COMPONENTS] for name in self._factors}
        first = self._four_legs.with_component(self._indices(_ROUGHEST, "a")).four_point
        tables = joint_tables(first, groups, np.array(self._four_legs.legs), request)
        return None if tables is None else [_Term(name, [split], table) for (name, split), table in tables.items()]

    def _summed(self) -> list[_Term]:
        message = "no table of the vertex resolves lines this narrow, so each frequency may take minutes"
        warnings.warn(f"{message}; raise sigma or gamma, or lower omega_max", stacklevel=3)

        def term(name: str) -> _Term:
            functions = [self._four_legs.with_component(self._indices(own, name)).four_point for own in _COMPONENTS]

            def values(legs: Float[np.ndarray, "points 4"]) -> Complex[np.ndarray, "points components"]:
                return np.stack([own.summed(legs) - own.constant() for own in functions], axis=1)

            return _Term(name, list(SPLITS.values()), values)

        return [term(name) for name in self._factors]

    def _asymptotic(
        self, part: str, components: Sequence[str], omega: float, nu: Float[np.ndarray, " nodes"]
    ) -> Complex[np.ndarray, "components nodes"]:
        def in_channel(name: str) -> Complex[np.ndarray, "components nodes"]:
            selectors = [self._parts.formalism.selectors(self._indices(own, name), 4) for own in components]
            together = dataclasses.replace(self._parts, selectors=np.stack(selectors, axis=1)[:, :, None])
            return asymptotic_part(together, name, part, omega, nu)

        return np.sum([factor * in_channel(name) for name, factor in self._factors.items()], axis=0)

    def _three_legs(
        self, part: str, components: Sequence[str], omega: float, nu: Float[np.ndarray, " nodes"]
    ) -> Complex[np.ndarray, "components nodes"]:
        """ℓ or ℓ′. A pair of legs that is merged has the same value at both terms of e, or of o."""
        values = self._asymptotic(part, components, omega, nu)
        if self._is_amputated:
            k1 = self._asymptotic("k1{}", components, omega, nu[:1])
            values = values + k1 + self._bare_vertex(components)[:, None]
        return math.sqrt(2) * values / self._bare

    def _bare_vertex(self, components: Sequence[str]) -> Float[np.ndarray, " components"]:
        """It has an odd number of indices 2. A correlator holds it already."""
        return self._is_amputated * self._bare / 2 * np.array([own.count("2") % 2 for own in components])

    def _integrated(self, omega: float, panels: RealPanels) -> Complex[np.ndarray, "nodes nodes components"]:
        total = np.zeros((len(panels.nodes), 1, 1), complex) + panels.weights[:, None] * self._bare_vertex(_COMPONENTS)
        for term in self._terms:
            integrals = RidgeIntegrals(panels, term.ridges(omega, panels.nodes))
            variables = np.stack(np.broadcast_arrays(omega, integrals.rows, integrals.columns), axis=1)
            total += self._factors[term.name] * integrals(term.values(variables @ term.legs.T))
        return total

    def rung(self, omega: float, panels: RealPanels) -> Rung:
        nodes, count = panels.nodes, len(panels.nodes)
        blocks = self._integrated(omega, panels).reshape(count, count, 3, 3).transpose(2, 0, 3, 1)
        right = self._three_legs("k2{}", [f"{ab}11" for ab in OF_SELF_ENERGY], omega, nodes)
        left = self._three_legs("k2{}_prime", [f"12{zw}" for zw in OF_PROPAGATOR], omega, nodes)
        return Rung(
            vertex=_MEASURE * blocks.reshape(3 * count, 3 * count),
            right=right.ravel(),
            left=_MEASURE * (left * panels.weights).ravel(),
            local=-2 * self._asymptotic("k1{}", ["1211"], omega, nodes[:1]).item() / self._bare**2,
        )
