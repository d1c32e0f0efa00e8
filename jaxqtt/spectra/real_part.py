"""What Re Δ on the real axis holds beyond the Kramers-Kronig transform of Im Δ: a constant, and weight outside."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.bath_fitting import Levels, positive_solution

# So many frequencies are compared. The transform at each is a sum over the whole table.
_FEWEST_POINTS, _MOST_POINTS, _MOST_WORK = 60, 600, 10**7
# Levels outside lie between these multiples of the window's width from its edges. Further ones look like a constant.
_NEAREST, _FARTHEST, _CANDIDATES = 2e-3, 3.0, 120
# Of the mean |Δ|: a misfit that needs no explanation. A simpler explanation may leave this many times the least misfit.
_NEGLIGIBLE, _SIMPLER = 1e-3, 1.5
# A level becomes a triangle whose half width is this share of its distance from the window.
_LEVEL_WIDTH = 1e-3


class Excess(NamedTuple):
    """`misfit` is the mean of what stays unexplained, over the mean |Δ|. It is largest at the frequency `worst`."""

    constant: float
    outside: Levels
    misfit: float
    worst: float


def _robust_solution(
    matrix: Float[np.ndarray, "rows unknowns"], values: Float[np.ndarray, " rows"], floor: float
) -> Float[np.ndarray, " unknowns"]:
    """Of least absolute errors, since the transform of a table is poor beside each step and sharp peak."""
    solution, weights = np.zeros(matrix.shape[1]), 1 / np.sqrt(floor + np.abs(values - np.median(values)))
    for _ in range(6 if matrix.shape[1] else 0):
        solution = positive_solution(matrix * weights[:, None], values * weights)
        weights = 1 / np.sqrt(floor + np.abs(values - matrix @ solution))
    return solution


def excess_of(real: Float[np.ndarray, " points"], band: Bath) -> Excess:
    """`real` is Re Δ at the frequencies of the table. Of all explanations that fit, this gives the simplest."""
    size, (lower, upper) = len(real), band.energies[[0, -1]]
    chosen = np.unique(
        np.linspace(1, size - 2, np.clip(_MOST_WORK // size, _FEWEST_POINTS, _MOST_POINTS)).round().astype(int)
    )
    omega, typical = band.energies[chosen], np.hypot(real - np.median(real), band.strengths)[chosen].mean()
    excess = real[chosen] - band(omega).real
    distances = (upper - lower) * np.geomspace(_NEAREST, _FARTHEST, _CANDIDATES)
    candidates, found = np.append(lower - distances, upper + distances), []
    for energies, signs in itertools.product((candidates[:0], candidates), (np.empty(0), np.array([1.0, -1.0]))):
        matrix = np.hstack([1 / (omega[:, None] - energies), np.tile(signs, (len(omega), 1))])
        solution = _robust_solution(matrix, excess, 1e-5 * typical)
        (weights, constants), rest = np.split(solution, [len(energies)]), np.abs(excess - matrix @ solution)
        outside = Levels(energies[weights > 0], weights[weights > 0])
        found.append(
            Excess(float(constants @ signs), outside, float(rest.mean() / typical), float(omega[rest.argmax()]))
        )
    enough = max(_NEGLIGIBLE, _SIMPLER * min(own.misfit for own in found))
    return next(own for own in found if own.misfit <= enough)


def with_levels_outside(band: Bath, levels: Levels) -> Bath:
    (lower, upper), margin = band.energies[[0, -1]], 1e-9 * np.ptp(band.energies)
    half_widths = _LEVEL_WIDTH * np.maximum(lower - levels.energies, levels.energies - upper)
    corners = levels.energies[:, None] + half_widths[:, None] * np.array([-1, 0, 1])
    heights = (np.pi * levels.weights / half_widths)[:, None] * np.array([0, 1, 0])
    omega = np.concatenate([band.energies, [lower - margin, upper + margin], corners.ravel()])
    delta = np.concatenate([band.strengths, [0, 0], heights.ravel()])
    return Bath.tabulated(np.sort(omega), delta[np.argsort(omega)])
