"""The impurity's side of the dual Bethe-Salpeter equation at real frequencies."""

import dataclasses
import math
import warnings

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.lattice.response.crossing import SPIN_CHANNELS, asymptotic_part, bare_sign, crossed
from jaxqtt.lattice.response.equation import Rung
from jaxqtt.lattice.response.panels import RealPanels, RidgeSums
from jaxqtt.progress import activity
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.channels import CHANNELS
from jaxqtt.vertices.constructors import vertex
from jaxqtt.vertices.function import FrequencyFunction

# The pairs of Keldysh indices of a change of Σ, and of a change of G.
OF_SELF_ENERGY, OF_PROPAGATOR = ("11", "12", "21"), ("12", "21", "22")


class KeldyshVertex:
    """The tables of one spin `channel`, for frequencies up to the `omega_max` of the formalism."""

    def __init__(self, psfs: PSFs, channel: str, formalism: Keldysh, accuracy: float) -> None:
        self._terms, self._bare = SPIN_CHANNELS[channel], bare_sign(channel) * float(psfs.U or 0)
        self._full = vertex(psfs, formalism, part="full", channel="t", spin="updown", accuracy=accuracy)
        needed = {crossed(ab + zw, name) for name in self._terms for ab in OF_SELF_ENERGY for zw in OF_PROPAGATOR}
        with activity("Keldysh components") as shown:
            self._tables = {own: self._full.with_component(own).tabulated() for own in shown.counting(sorted(needed))}
        if any(own.table is None for own in self._tables.values()):
            message = "no table of the vertex resolves lines this narrow, so each frequency may take minutes"
            warnings.warn(f"{message}; raise sigma or gamma, or lower omega_max", stacklevel=2)

    def _in_channel(self, component: str, name: str) -> FrequencyFunction:
        """A table serves the frequencies of every channel."""
        return dataclasses.replace(self._tables[crossed(component, name)], legs=CHANNELS[name])

    def _asymptotic(
        self, part: str, component: str, omega: float, nu: Float[np.ndarray, " nodes"]
    ) -> Complex[np.ndarray, " nodes"]:
        terms = [
            sign * asymptotic_part(self._full.with_component(crossed(component, name)), name, part, omega, nu)
            for name, sign in self._terms.items()
        ]
        return np.sum(terms, axis=0)

    def rung(self, omega: float, panels: RealPanels) -> Rung:
        sums, nodes, measure = RidgeSums(panels, mirror=-omega), panels.nodes, 1 / (2j * math.pi)

        def summed(component: str) -> Complex[np.ndarray, "nodes nodes"]:
            values = (
                sign * np.asarray(self._in_channel(component, name)(omega, sums.rows, sums.columns))
                for name, sign in self._terms.items()
            )
            return sums(sum(values, np.zeros(len(sums.rows))))

        def three_legs(part: str, component: str, is_bare: bool) -> Complex[np.ndarray, " nodes"]:
            """A pair of legs that is merged has the same value at both terms of e, or of o."""
            both = self._asymptotic("k1{}", component, omega, nodes[:1]) + self._asymptotic(
                part, component, omega, nodes
            )
            return (is_bare + 2 * both / self._bare) / math.sqrt(2)

        right = [three_legs("k2{}", f"{ab}11", ab[0] != ab[1]) for ab in OF_SELF_ENERGY]
        left = [three_legs("k2{}_prime", f"12{zw}", zw[0] == zw[1]) * panels.weights for zw in OF_PROPAGATOR]
        return Rung(
            vertex=measure * np.block([[summed(ab + zw) for zw in OF_PROPAGATOR] for ab in OF_SELF_ENERGY]),
            right=np.concatenate(right),
            left=measure * np.concatenate(left),
            local=-2 * self._asymptotic("k1{}", "1211", omega, nodes[:1])[0] / self._bare**2,
        )
