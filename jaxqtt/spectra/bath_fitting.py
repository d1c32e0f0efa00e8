"""Few bath levels with positive weights that reproduce Δ(iν)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

_CANDIDATES_PER_DECADE = 24
# Of longer data, this many frequencies are fitted; the error is measured on all.
_FITTED_POINTS = 600
_TRIED_MERGERS = 3
# A real part below this share of the tolerance is left out, which leaves most of it to the fit.
_ASYMMETRY_SHARE = 0.3


class Levels(NamedTuple):
    energies: Float[np.ndarray, " levels"]
    weights: Float[np.ndarray, " levels"]

    def hybridisation(self, nu: Float[np.ndarray, " points"]) -> Complex[np.ndarray, " points"]:
        return (self.weights / (1j * nu[:, None] - self.energies)).sum(axis=1)


def real_rows(values: Complex[np.ndarray, "points *levels"]) -> Float[np.ndarray, "2*points *levels"]:
    return np.concatenate([values.real, values.imag])


def positive_solution(
    matrix: Float[np.ndarray, "rows unknowns"], values: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " unknowns"]:
    """Non-negative least squares, which leaves most of the unknowns at zero."""
    norms = np.linalg.norm(matrix, axis=0)
    return scipy.optimize.nnls(matrix / norms, values, maxiter=100 * len(norms))[0] / norms


def candidate_energies(reach: float) -> Float[np.ndarray, " levels"]:
    """From 0 on, in units of πT, and logarithmic above that."""
    return np.sinh(np.arange(0, np.arcsinh(reach), np.log(10) / _CANDIDATES_PER_DECADE))


def thinned(count: int) -> Int[np.ndarray, " chosen"]:
    """The positions of the frequencies that are fitted."""
    if count <= _FITTED_POINTS:
        return np.arange(count)
    return np.unique(np.geomspace(1, count, _FITTED_POINTS).astype(int) - 1)


@dataclass(frozen=True)
class _Data:
    """In units of the lowest frequency and the largest value. If `symmetric`, a level stands for the pair ±ε.

    Each equation has been divided by its `scale`.
    """

    nu: Float[np.ndarray, " points"]
    values: Complex[np.ndarray, " points"]
    symmetric: bool
    scale: Float[np.ndarray, " points"] | float = 1.0

    def kernel(self, energies: Float[np.ndarray, " levels"], power: int = 1) -> Complex[np.ndarray, "points levels"]:
        """Of unit weights; with `power` 2 its derivative with respect to the energy."""
        kernel = (1j * self.nu[:, None] - energies) ** -power / np.reshape(self.scale, (-1, 1))
        return 1j * kernel.imag if self.symmetric else kernel

    def error(self, levels: Levels) -> float:
        return float(np.abs(self.kernel(levels.energies) @ levels.weights - self.values).max())

    def best_weights(self, energies: Float[np.ndarray, " levels"]) -> Levels:
        weights = positive_solution(real_rows(self.kernel(energies)), real_rows(self.values))
        return Levels(energies[weights > 0], weights[weights > 0])

    def refined(self, levels: Levels, is_tied: bool = False) -> Levels:
        """The nearest optimum, in coordinates that keep the weights positive and suit all energy scales.

        If the levels are tied, moving a coordinate by 1 costs as much as an error of 1.
        """
        count, farthest = len(levels.energies), np.arcsinh(10 * self.nu.max())

        def unpacked(x: Float[np.ndarray, " unknowns"]) -> Levels:
            return Levels(np.sinh(np.clip(x[:count], -farthest, farthest)), np.exp(np.minimum(x[count:], 100)))

        def residual(x: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, " equations"]:
            energies, weights = unpacked(x)
            return np.append(real_rows(self.kernel(energies) @ weights - self.values), ties @ (x - start))

        def jacobian(x: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, "equations unknowns"]:
            energies, weights = unpacked(x)
            by_energy = self.kernel(energies, 2) * np.hypot(1, energies)
            return np.vstack([real_rows(np.hstack([by_energy * weights, self.kernel(energies) * weights])), ties])

        start = np.concatenate([np.arcsinh(levels.energies), np.log(levels.weights)])
        ties = np.eye(len(start) if is_tied else 0, len(start))
        options = {"method": "lm", "max_nfev": 1000} if is_tied else {"max_nfev": 80, "gtol": 1e-14}
        energies, weights = unpacked(scipy.optimize.least_squares(residual, start, jacobian, **options).x)
        if self.symmetric:
            energies = np.where(levels.energies == 0, 0, np.abs(energies))
        return Levels(np.sort(energies), weights[np.argsort(energies)])

    def with_one_fewer(self, levels: Levels) -> Iterator[Levels]:
        """Each two neighbours merged, and the innermost pair ±ε merged at 0."""
        energies, influence = levels.energies, levels.weights / np.hypot(1, levels.energies)
        for i in range(len(energies) - 1):
            merged = np.sinh(np.average(np.arcsinh(energies[i : i + 2]), weights=influence[i : i + 2]))
            merged = 0.0 if self.symmetric and energies[i] == 0 else merged
            yield self.best_weights(np.concatenate([energies[:i], [merged], energies[i + 2 :]]))
        if self.symmetric and energies[0] != 0:
            yield self.best_weights(np.append(0.0, energies[1:]))


def nearest_fit(
    levels: Levels,
    nu: Float[np.ndarray, " points"],
    values: Complex[np.ndarray, " points"],
    scale: Float[np.ndarray, " points"],
) -> Levels:
    """As many levels of nearly the same total weight, moved a little to meet the values. An error of `scale` counts
    like a change by a factor e.
    """
    unit, largest, far = nu.min(), np.abs(values).max(), 1e5 * nu.max(keepdims=True)
    # Far away, Δ is the total weight over iν.
    tail = levels.hybridisation(far)
    nu, values, scale = np.append(nu, far), np.append(values, tail), np.append(scale, 1e-4 * np.abs(tail))
    data = _Data(nu / unit, values / scale, False, scale / largest)
    energies, weights = data.refined(Levels(levels.energies / unit, levels.weights / (unit * largest)), is_tied=True)
    return Levels(unit * energies, unit * largest * weights)


def fit_levels(
    nu: Float[np.ndarray, " points"], values: Complex[np.ndarray, " points"], tol: float
) -> tuple[Float[np.ndarray, " levels"], Float[np.ndarray, " levels"], float]:
    """Energies, weights V² and the relative error, for positive `nu`. The error exceeds `tol` if nothing meets it.

    A fit on a fine grid of energies comes first. Neighbours are then merged for as long as `tol` holds.
    """
    unit, largest, order = nu.min(), np.abs(values).max(), np.argsort(nu)
    # A symmetric bath should stay so exactly.
    symmetric = bool(np.abs(values.real).max() <= _ASYMMETRY_SHARE * tol * largest)
    everything = _Data(nu[order] / unit, values[order] / largest, symmetric)
    chosen = thinned(len(nu))
    data = _Data(everything.nu[chosen], everything.values[chosen], symmetric)
    # Levels far beyond the data would only imitate a constant.
    grid = candidate_energies(2 * data.nu.max())
    best = data.best_weights(grid if symmetric else np.concatenate([-grid[:0:-1], grid]))
    if len(best.energies) and everything.error(best) > tol:
        best = min(best, data.refined(best), key=everything.error)
    while everything.error(best) <= tol:
        mergers = sorted((own for own in data.with_one_fewer(best) if len(own.energies)), key=data.error)
        attempts = (data.refined(merger) for merger in mergers[:_TRIED_MERGERS])
        fewer = next((attempt for attempt in attempts if everything.error(attempt) <= tol), None)
        if fewer is None:
            break
        best = fewer
    energies, weights = best
    if symmetric:
        energies, places = np.unique(np.concatenate([-energies, energies]), return_inverse=True)
        weights = np.bincount(places, np.tile(weights, 2) / 2)
    return unit * energies + 0.0, unit * largest * weights, everything.error(best)
