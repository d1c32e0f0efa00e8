"""From a bath to a Wilson chain: logarithmic discretisation, and Lanczos tridiagonalisation."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.spectra.bath import Bath

# The chain ends where the sites beyond change Δ(iπT) by less than this share.
_END_TOLERANCE = 3e-3
# So many sites cost next to nothing, and fill in the spectra at high temperature.
_FEWEST_SITES = 4
MAX_SITES = 200
# Less than this share of the largest -Im Δ counts as a gap, or as outside the band.
_EMPTY = 1e-8
_QUADRATURE_POINTS = 2048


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


class _HalfBand:
    """-Im Δ at positive frequencies, without the empty stretches at either end, and its integral from below."""

    def __init__(self, omega: Float[np.ndarray, "*points"], delta: Float[np.ndarray, "*points"]) -> None:
        nodes = np.concatenate([[0.0] if omega[0] < 0 else [], omega[omega >= 0]])
        values = np.interp(nodes, omega, delta)
        filled = np.flatnonzero(values > _EMPTY * delta.max())
        band = slice(max(filled[0] - 1, 0), filled[-1] + 2) if len(filled) else slice(0)
        self.nodes, distinct = np.unique(nodes[band], return_index=True)
        self.values = values[band][distinct]
        widths = np.diff(self.nodes)
        self.slopes = np.diff(self.values) / widths
        self.areas = np.append(0, np.cumsum(widths * (self.values[1:] + self.values[:-1]) / 2))

    def area_below(self, omega: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points"]:
        i = np.clip(np.searchsorted(self.nodes, omega) - 1, 0, len(self.slopes) - 1)
        width = omega - self.nodes[i]
        return self.areas[i] + width * (self.values[i] + self.slopes[i] * width / 2)

    def frequency_with(self, area: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points"]:
        """The inverse of `area_below`."""
        i = np.clip(np.searchsorted(self.areas, area) - 1, 0, len(self.slopes) - 1)
        rest, start = area - self.areas[i], self.values[i]
        end = np.sqrt(np.maximum(start**2 + 2 * self.slopes[i] * rest, 0))
        return self.nodes[i] + 2 * rest / np.maximum(start + end, 1e-300)

    def levels(
        self, ratio: float, shift: float, finest: float
    ) -> tuple[Float[np.ndarray, " levels"], Float[np.ndarray, " levels"]]:
        """One energy and weight V² per interval. The cuts lie `ratio**-(shift + k)` of the band above its lower edge.

        The energies are those of Žitko and Pruschke (Phys. Rev. B 79, 085106), for which the mean over all shifts is
        the true density. Their equation has a closed solution: the area below an interval's level is the mean of the
        area below the cut, as the cut moves through the interval.
        """
        if len(self.nodes) < 2:
            return np.empty(0), np.empty(0)
        edge, width = self.nodes[0], self.nodes[-1] - self.nodes[0]
        count = max(_FEWEST_SITES, math.ceil(math.log(width / max(finest, 1e-6 * edge), ratio)))
        outer = shift - 1 + np.arange(count + 1)

        def area_at(exponent: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points"]:
            return self.area_below(edge + width * float(ratio) ** -np.maximum(exponent, 0))

        through = (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS
        weights = -np.diff(area_at(outer), append=0) / math.pi
        return self.frequency_with(area_at(outer[:, None] + through).mean(axis=1)), np.maximum(weights, 0)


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


def wilson_chain(bath: Bath, beta: float, ratio: float, shift: float) -> Chain:
    """For discrete levels, the exact chain. For a band, one that reaches down to the temperature."""
    if bath.is_discrete:
        return _tridiagonalised(bath.energies, bath.strengths)
    omega, delta, finest = bath.energies, bath.strengths, 1e-4 / beta
    above, below = (
        _HalfBand(*side).levels(ratio, shift, finest) for side in ((omega, delta), (-omega[::-1], delta[::-1]))
    )
    chain = _tridiagonalised(np.concatenate([above[0], -below[0]]), np.sqrt(np.concatenate([above[1], below[1]])))
    if np.allclose(omega, -omega[::-1], rtol=1e-12, atol=0) and np.allclose(delta, delta[::-1], rtol=1e-12, atol=0):
        # Rounding errors in the site energies would break particle-hole symmetry, and grow along the chain.
        chain = Chain(np.zeros(len(chain)), chain.hoppings)
    lowest = 1j * math.pi / beta
    for sites in range(_FEWEST_SITES, len(chain)):
        if abs(chain.first(sites).hybridisation(lowest) / chain.hybridisation(lowest) - 1) < _END_TOLERANCE:
            return chain.first(sites)
    return chain
