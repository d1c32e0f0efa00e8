"""Keeping charge and spin conserved, which a broadened vertex does only to some percent.

Near q = 0 the equation magnifies that error without bound. Two Ward identities take it out, each by one term of rank
one in the kernel. They need Σ alone, and no Matsubara data.

1. At q = 0 a field is a mere change of gauge, so ℓ_q is known. The *defect* that it leaves in the equation is added to
   the source at any q, in proportion to the departure from equilibrium there. That leaves the static χ alone.
   Well above T, though, the defect is mostly what the logarithmic broadening does to the impurity's own response. That
   share is *local*, and is added to the source of every q as it is.
2. By the continuity equation, as many particles as the vertex loses are put back at the Fermi
   level. Without that, the static χ at small q could be anything.
"""

import math

import numpy as np
from jaxtyping import Complex

from jaxqtt.lattice.response.equation import Rung
from jaxqtt.lattice.retarded.bubbles import LatticeBubble
from jaxqtt.lattice.retarded.ladder import Legs, through
from jaxqtt.lattice.retarded.lines import Lines
from jaxqtt.lattice.retarded.panels import RealPanels

# The change of Σ by a classical field, without interaction.
BARE_LEGS = np.array([[0], [1], [1]]) / math.sqrt(2)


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
        defect = exact.ravel() - rung.right - np.asarray(rung.vertex) @ through(uniform.dual, exact).ravel()
        self._at_fermi_level = np.outer([1, 0, 0], (thermal[0] - thermal[1]) / omega)
        # Only the bare part of ℓ_q has no structure in ν that would tell one q from another. Near T the defect
        # comes from the linear broadening, and as a local one it would make Im χ negative.
        bare_share = min(abs(self._integral(uniform.anomalous * BARE_LEGS) / self._departure), 1)
        self._local_share = bare_share * omega**2 / (omega**2 + (2 * math.pi / lines.beta) ** 2)
        self.sources = np.stack([rung.right, defect, self._at_fermi_level.ravel()]).reshape(3, 3, -1)

    def _integral(self, values: Legs) -> Complex[np.ndarray, "*points"]:
        return (values @ self._weights).sum(axis=-1)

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

        # Lines that are narrower than the resolution seem to lose particles too. So this fades where q is not small.
        spreading = [self._integral(own.anomalous * self._at_fermi_level) for own in (bubbles, self._uniform)]
        nearness = np.minimum(np.abs(spreading[0] / spreading[1]) ** 2, 1)
        return legs - (nearness * lost(legs) / lost(of_particles))[:, None, None] * of_particles
