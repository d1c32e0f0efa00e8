"""From a band to discrete levels, on intervals that shrink geometrically towards the Fermi level.

The level energies are those of Žitko and Pruschke. Stretches with next to no weight get no cuts, since their levels
would enter the chain late, with hoppings that rise.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.bath_fitting import Levels

# Less than this share of the largest -Im Δ counts as a gap, or as outside the band.
_EMPTY = 1e-8
_FEWEST_INTERVALS, _MOST_INTERVALS = 4, 200_000
_QUADRATURE_POINTS, _MOST_QUADRATURE_POINTS = 2048, 2**22
# An interval takes a step of the ratio in energy, and at least this power of it in the weight that lies below.
_WEIGHT_POWER = 0.25
_POINTS_PER_DECADE = 400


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

    def _depths(
        self, origin: float, finest: float
    ) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
        """Logarithms of falling distances from `origin`, and how deep into the band each lies.

        In a flat band the depth is the logarithm by which the distance has fallen. It stands still where there is
        next to no weight, as in a gap or a tail. Levels there would enter the chain late, with hoppings that rise.
        """
        width = self.nodes[-1] - origin
        distances = np.geomspace(width, finest, 2 + math.ceil(_POINTS_PER_DECADE * math.log10(width / finest)))
        areas = self.area_below(np.maximum(origin + distances, self.nodes[0]))
        by_weight = -np.diff(np.log(np.maximum(areas, 1e-300))) / _WEIGHT_POWER
        steps = np.minimum(-np.diff(np.log(distances)), np.maximum(by_weight, 0))
        return np.log(distances), np.append(0, np.cumsum(steps))

    def levels(self, origin: float, ratio: float, shift: float, finest: float) -> Levels:
        """One for each interval. The cuts lie at the depths `(shift + k) ln(ratio)`, down to the distance `finest`.

        The energies are those of Žitko and Pruschke (Phys. Rev. B 79, 085106), for which the mean over all shifts is
        the true density. Their equation has a closed solution: the area below an interval's level is the mean of the
        area below the cut, as the cut moves through the interval.
        """
        finest, step = min(max(finest, 1e-6 * origin), self.nodes[-1] - origin), math.log(ratio)
        count = max(_FEWEST_INTERVALS, math.ceil(self._depths(origin, finest)[1][-1] / step - 1e-9))
        if count > _MOST_INTERVALS:
            raise InputError(f"ratio = {ratio} cuts the band {count} times; raise it, to 2 or more")
        logarithms, depths = self._depths(origin, finest / max(ratio, 2) ** (_FEWEST_INTERVALS + 2))
        outer, points = shift - 1 + np.arange(count + 1), min(_QUADRATURE_POINTS, _MOST_QUADRATURE_POINTS // count)

        def area_at(cuts: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points"]:
            omega = origin + np.exp(np.interp(step * cuts, depths, logarithms))
            return np.where(cuts > 0, self.area_below(np.maximum(omega, self.nodes[0])), self.areas[-1])

        weights = -np.diff(area_at(outer), append=0) / math.pi
        energies = self.frequency_with(area_at(outer[:, None] + (np.arange(points) + 0.5) / points).mean(axis=1))
        return Levels(energies[weights > 0], weights[weights > 0])


def discretised(band: Bath, ratio: float, shift: float, finest: float) -> Levels:
    """Both sides are cut towards the Fermi level, or if that lies in a gap, towards the distance of its nearer edge."""
    halves = {1: _HalfBand(band.energies, band.strengths), -1: _HalfBand(-band.energies[::-1], band.strengths[::-1])}
    halves = {sign: half for sign, half in halves.items() if len(half.nodes) > 1}
    origin = min(half.nodes[0] for half in halves.values())
    sides = {sign: half.levels(origin, ratio, shift, finest) for sign, half in halves.items()}
    energies = np.concatenate([sign * side.energies for sign, side in sides.items()])
    return Levels(energies, np.concatenate([side.weights for side in sides.values()]))
