"""From a bath to a Wilson chain: discrete levels that reproduce it, and Lanczos tridiagonalisation.

Only the mean of a band's levels over all shifts is the band, and an interacting impurity does not average. So they are
moved, as little as possible, until each set meets Δ at Matsubara frequencies as well as for a wide flat band, whose
levels stay.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.solving.discretisation import discretised
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.bath_fitting import Levels, nearest_fit

# The chain ends where the sites beyond change Δ(iπT) by less than this share of it, or of πT - Im Δ if that is less.
_END_TOLERANCE = 3e-3
# So many sites cost next to nothing, and fill in the spectra at high temperature.
_FEWEST_SITES = 4
MAX_SITES = 200
# The error of one shift is a ripple, which the opposite shift cancels, and a bias. A wide flat band has this much of
# each at the ratio 4. That much ripple stays, since to remove it would move levels from where real frequencies need
# them. A bias goes wholly from twice that size on.
_RIPPLE, _BIAS = 3.5e-3, 1e-3
# An error of this size counts as much as moving a level, or changing its weight, by a factor e.
_STIFFNESS = 3e-3
# So many levels are dense enough by themselves.
_MOST_ADJUSTED = 400
_FREQUENCIES_PER_DECADE = 8


@dataclass(frozen=True)
class Chain:
    """`hoppings[n]` joins site n to the one before it, and site 0 to the impurity."""

    energies: Float[np.ndarray, " sites"]
    hoppings: Float[np.ndarray, " sites"]

    def __len__(self) -> int:
        return len(self.energies)

    def first(self, sites: int) -> "Chain":
        return Chain(self.energies[:sites], self.hoppings[:sites])

    def hybridisation(self, z: Complex[np.ndarray, "..."] | complex) -> Complex[np.ndarray, "..."]:
        delta = np.zeros_like(z)
        for energy, hopping in zip(self.energies[::-1], self.hoppings[::-1]):
            delta = hopping**2 / (z - energy - delta)
        return delta


def _tridiagonalised(energies: Float[np.ndarray, " levels"], couplings: Float[np.ndarray, " levels"]) -> Chain:
    """Lanczos. Orthogonalising three times keeps hoppings that fall over many decades accurate in double precision."""
    basis, on_site, hoppings = np.empty((0, len(energies))), [], []
    vector, noise = couplings, 0.0
    while len(basis) < min(len(energies), MAX_SITES + 1) and (norm := np.linalg.norm(vector)) > noise:
        basis = np.vstack([basis, vector / norm])
        vector = energies * basis[-1]
        hoppings.append(norm)
        on_site.append(vector @ basis[-1])
        noise = 1e-13 * float(np.linalg.norm(vector))
        for _ in range(3):
            vector = vector - basis.T @ (basis @ vector)
    return Chain(np.array(on_site), np.array(hoppings))


class BathOnMatsubara(NamedTuple):
    """Δ at Matsubara frequencies from πT to beyond the band. No G exceeds 1 / `scale`, whatever U and the level are."""

    nu: Float[np.ndarray, " points"]
    values: Complex[np.ndarray, " points"]

    @classmethod
    def of(cls, bath: Bath, beta: float) -> "BathOnMatsubara":
        decades = math.log10(10 + 10 * beta * np.abs(bath.energies).max() / math.pi)
        multiples = np.logspace(0, decades, math.ceil(_FREQUENCIES_PER_DECADE * decades))
        nu = math.pi / beta * np.unique(2 * (multiples // 2) + 1)
        return cls(nu, bath(1j * nu))

    @property
    def scale(self) -> Float[np.ndarray, " points"]:
        return self.nu - self.values.imag

    def error_of(self, values: Complex[np.ndarray, " points"]) -> float:
        """The largest relative error of G that these values of Δ can cause."""
        return float((np.abs(values - self.values) / self.scale).max())


def _adjusted(band: Bath, target: BathOnMatsubara, ratio: float, shift: float, finest: float) -> Levels:
    """The mean over all shifts is the band, but an interacting impurity does not average: each chain has to be it."""
    levels = discretised(band, ratio, shift, finest)
    if len(levels.energies) > _MOST_ADJUSTED:
        return levels
    own, opposite = (
        some.hybridisation(target.nu) for some in (levels, discretised(band, ratio, (shift + 0.5) % 1 or 1.0, finest))
    )
    mean, ripple = (own + opposite) / 2, (own - opposite) / 2
    excess = np.clip(target.error_of(mean) / _BIAS - 1, 0, 1) * (mean - target.values)
    excess += ripple * np.maximum(0, 1 - _RIPPLE / (target.error_of(target.values + ripple) or 1.0))
    if not np.any(excess):
        return levels
    # Far above |Δ| an error hardly changes G. But it does change the exchange coupling of a local moment.
    return nearest_fit(
        levels, target.nu, own - excess, _STIFFNESS * np.minimum(target.scale, 10 * np.abs(target.values))
    )


def _is_symmetric(band: Bath) -> bool:
    mirrored = (-band.energies[::-1], band.strengths[::-1])
    return all(np.allclose(*pair, rtol=1e-12, atol=0) for pair in zip((band.energies, band.strengths), mirrored))


def wilson_chain(bath: Bath, beta: float, ratio: float, shift: float) -> Chain:
    """For discrete levels, the exact chain. For a band, one that reaches down to the temperature."""
    if bath.is_discrete:
        return _tridiagonalised(bath.energies, bath.strengths)
    target = BathOnMatsubara.of(bath, beta)
    levels = _adjusted(bath, target, ratio, shift, 1e-4 / beta)
    chain = _tridiagonalised(levels.energies, np.sqrt(levels.weights))
    if _is_symmetric(bath):
        # Rounding errors in the site energies would break particle-hole symmetry, and grow along the chain.
        chain = Chain(np.zeros(len(chain)), chain.hoppings)
    lowest, allowed = 1j * target.nu[0], _END_TOLERANCE * min(abs(target.values[0]), target.scale[0])
    for sites in range(_FEWEST_SITES, len(chain)):
        if abs(chain.first(sites).hybridisation(lowest) - chain.hybridisation(lowest)) < allowed:
            return chain.first(sites)
    return chain
