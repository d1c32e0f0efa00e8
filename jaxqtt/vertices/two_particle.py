"""Between the full vertex and the two-particle Green's function of TRIQS.

`G2_iw_ph` on (ω, ν, ν') is `<T c†(τ1) c(τ2) c†(τ3) c(τ4)> / β`, transformed with
`exp(-iντ1 + i(ν+ω)τ2 - i(ν'+ω)τ3 + iν'τ4)`. With the full vertex Γ in the channel t,

    G2 = β δ(ω) G(ν) G(ν') - β δ(ν, ν') δ(σ, σ') G(ν) G(ν+ω) - G(ν) G(ν+ω) G(ν'+ω) G(ν') Γ(-ω, -ν, -ν')

Frequencies are integers here, the multiples of πT.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int

Multiples = Int[np.ndarray, "..."]
Values = Complex[np.ndarray, "..."]


def mesh(size: int) -> Int[np.ndarray, " {size}"]:
    """So many frequencies around 0: bosonic ones if their number is odd, else fermionic ones."""
    return np.arange(1 - size, size, 2)


class TwoParticle(NamedTuple):
    """The relation for one propagator, which `green` holds on the `mesh` of its length. Frequencies broadcast."""

    beta: float
    green: Complex[np.ndarray, " frequencies"]

    def propagator(self, nu: Multiples) -> Values:
        return self.green[(nu + len(self.green)) // 2]

    def _legs(self, omega: Multiples, nu: Multiples, nu_prime: Multiples) -> Values:
        G = self.propagator
        return G(nu) * G(nu + omega) * G(nu_prime + omega) * G(nu_prime)

    def _disconnected(self, spin: str, omega: Multiples, nu: Multiples, nu_prime: Multiples) -> Values:
        G = self.propagator
        direct, exchange = (omega == 0) * G(nu) * G(nu_prime), (nu == nu_prime) * G(nu) * G(nu + omega)
        return self.beta * (direct - (spin == "upup") * exchange)

    def g2_from(self, vertex: Values, spin: str, *frequencies: Multiples) -> Values:
        """G2(ω, ν, ν') from Γ(-ω, -ν, -ν')."""
        return self._disconnected(spin, *frequencies) - self._legs(*frequencies) * vertex

    def vertex_from(self, g2: Values, spin: str, *frequencies: Multiples) -> Values:
        """Γ(-ω, -ν, -ν') from G2(ω, ν, ν')."""
        return (self._disconnected(spin, *frequencies) - g2) / self._legs(*frequencies)
