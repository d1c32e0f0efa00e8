"""Keeping charge and spin conserved, which a broadened vertex does only to some percent.

Near q = 0 the equation magnifies that error without bound. The exact kernel has a zero mode there on either side, and
one term of rank one restores each. They need Σ alone, and no Matsubara data.

1. At q = 0 a field is a mere change of gauge, so ℓ_q is known. The *defect* that it leaves in the equation is added to
   the source at any q, in proportion to the departure from equilibrium there.
2. By the continuity equation, as many particles as the vertex loses are put back at the Fermi level. Without that, the
   static χ at small q could be anything.

With detailed balance, a static field only shifts the equilibrium. That has no departure and loses no particles, so both
terms vanish at ω = 0 by themselves, and the second holds at every q as it is.

One crossover remains. Well above T the defect is mostly what the logarithmic broadening does to the impurity's own
response, and that has no detailed balance. This share is *local*, and is added to the source of every q as it is.
Without it, χ misses the RPA at weak coupling by twice as much.

A Mott insulator has no particles at the Fermi level, and no such modes. `InelasticDefect` serves it instead.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.special
from jaxtyping import Complex

from jaxqtt.lattice.response.equation import Rung
from jaxqtt.lattice.retarded.bubbles import LatticeBubble
from jaxqtt.lattice.retarded.ladder import Legs, closed, through
from jaxqtt.lattice.retarded.lines import Lines
from jaxqtt.lattice.retarded.panels import RealPanels
from jaxqtt.threads import in_threads

# The change of Σ by a classical field, without interaction.
BARE_LEGS = np.array([[0], [1], [1]]) / math.sqrt(2)
# Over γ: an elastic peak is exp(-ω²/γ²), and ends here. So many nodes integrate it, up to a share of that.
ELASTIC_BELOW, _ELASTIC_NODES, _INTEGRATED_SHARE = 4.0, 10, 0.9


class Conservation:
    """At one ω. `uniform` is the bubble of the lattice at q = 0."""

    def __init__(self, rung: Rung, lines: Lines, omega: float, panels: RealPanels, uniform: LatticeBubble) -> None:
        x = np.stack([-panels.nodes, -panels.nodes - omega])
        z, thermal = lines.shifted(x.ravel()).reshape(x.shape), np.tanh(lines.beta * x / 2)
        keldysh, self._weights, self._uniform = 2j * thermal * z.imag, panels.weights, uniform
        # The bare vertex less (Σ(x) - Σ(x - ω)) / ω, for a change of gauge in the classical and the quantum component.
        exact = np.stack([keldysh[0] - keldysh[1], z[0] - z[1], (z[0] - z[1]).conj()]) / (math.sqrt(2) * omega)
        self._quantum_gauge = np.stack([-keldysh[1], keldysh[0], z[0] - z[1].conj()]) / omega
        self._departure = self._integral(uniform.anomalous * exact)
        self._rung, self._closed_at_zero = rung, closed(rung, uniform.dual, exact)
        defect = exact.ravel() - rung.right - np.asarray(rung.vertex) @ through(uniform.dual, exact).ravel()
        # Only the bare part of ℓ_q has no structure in ν that would tell one q from another. The log-Gaussian fades
        # out near T, and a local share there would make Im χ negative.
        bare_share = min(abs(self._integral(uniform.anomalous * BARE_LEGS) / self._departure), 1)
        self._local_share = bare_share * omega**2 / (omega**2 + (2 * math.pi / lines.beta) ** 2)
        at_fermi_level = np.outer([1, 0, 0], (thermal[0] - thermal[1]) / omega)
        self.sources = np.stack([rung.right, defect, at_fermi_level.ravel()]).reshape(3, 3, -1)

    def _integral(self, values: Legs) -> Complex[np.ndarray, "*points"]:
        return (values @ self._weights).sum(axis=-1)

    def closed_by_the_vertex(self, legs: Legs, bubbles: LatticeBubble) -> Complex[np.ndarray, " points"]:
        """χ from corrected legs and ℓ′. What that leaves at q = 0 is a defect like the first, and goes the same way."""
        share = self._integral(bubbles.anomalous * legs) / self._departure
        return closed(self._rung, bubbles.dual, legs) - share * self._closed_at_zero

    def corrected(self, solutions: Complex[np.ndarray, "3 points 3 nodes"], bubbles: LatticeBubble) -> Legs:
        """From the solutions for the `sources`, by the formula of Sherman and Morrison."""
        plain, of_defect, at_fermi_level = solutions
        local = self._local_share * of_defect
        solutions = np.stack([plain + local, of_defect - local, at_fermi_level])
        departures = self._integral(bubbles.anomalous * solutions)
        shares = departures / (self._departure - departures[1])
        legs, _, of_particles = solutions + shares[..., None, None] * solutions[1]

        def lost(own: Legs) -> Complex[np.ndarray, " points"]:
            """The divergence of the current over ω, less the density."""
            current = self._quantum_gauge * through(bubbles.whole - self._uniform.whole, own)
            return self._integral(current) - self._integral(bubbles.whole[:, 2] * own)

        return legs - (lost(legs) / lost(of_particles))[:, None, None] * of_particles


class InelasticDefect:
    """In an insulator. The exact χ at q = 0 is an elastic peak alone, so whatever the equation has above that peak is
    its defect. It comes from the broadening of the Hubbard bands, which is local, and so is the same at every q.

    `uniform` gives the equation's χ at q = 0.
    """

    def __init__(self, uniform: Callable[[float], complex], gamma: float) -> None:
        self._edge = ELASTIC_BELOW * gamma
        peak = RealPanels(np.array([0, _INTEGRATED_SHARE * self._edge]), _ELASTIC_NODES, np.empty(0))
        at_edge, *in_peak = in_threads(uniform, [self._edge, *peak.nodes.tolist()])
        self._poles, self._residues = peak.nodes**2, 2 / math.pi * peak.weights * peak.nodes * np.imag(in_peak)
        self._gamma, self._static = gamma, self._above_the_peak(self._edge, at_edge).real

    def _above_the_peak(self, omega: float, uniform: complex) -> complex:
        return uniform - self._residues @ (1 / (self._poles - omega**2))

    def __call__(self, omega: float, uniform: complex) -> complex:
        """Within the peak it hardly changes. By detailed balance the static χ is right as it is, so the static weight
        of the defect belongs to the peak.
        """
        x = omega / self._gamma
        peak = 1 + 1j * math.sqrt(math.pi) * x * scipy.special.wofz(x)
        return (self._static if omega < self._edge else self._above_the_peak(omega, uniform)) - self._static * peak
