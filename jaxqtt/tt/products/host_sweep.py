"""One sweep that fits a sum of products on pivot rows.

At each bond, the *carry* holds the sites behind the sweep at its pivot rows, and the *guide* the sites ahead at the
pivot columns of the sweep before. Together they give true entries, from which the next pivot rows are chosen.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from jaxqtt.arrays import HostMatrix, adjoint
from jaxqtt.tt.elimination import update_host_bond
from jaxqtt.tt.factors import Terms
from jaxqtt.tt.search import largest
from jaxqtt.tt.shapes import HostCore, Points, Positions
from jaxqtt.tt.skeleton import COARSE_TOL, interpolating_rows, interpolation_matrix
from jaxqtt.tt.subspace import dominant_basis

# Shares of the tolerance: what one bond may lose; and the singular value below which a direction gets no pivot.
BOND_SHARE, _NEGLIGIBLE = 0.1, 3e-3
# What a bond may lose has to be this many times the rounding errors of single precision, as found at so many points.
ABOVE_NOISE, NOISE_CHECKS = 2, 8

# The pivot rows of a matrix, and the matrix that gives all its rows from them.
Interpolation = tuple[Int[np.ndarray, " pivots"], Inexact[np.ndarray, "rows pivots"]]


class Swept(NamedTuple):
    """For each bond its pivot `rows` and its carry. All cores but the last interpolate from those rows."""

    cores: list[HostCore]
    rows: list[Positions]
    carries: list[HostMatrix]

    def largest_points(self, count: int) -> Points:
        """Where the last core, which holds true entries, is largest."""
        found = largest(np.abs(self.cores[-1]).ravel(), count)
        digits = []
        for core, rows in zip(self.cores[::-1], [*self.rows[::-1], np.zeros(1, int)]):
            digits.append(found % core.shape[1])
            found = rows[found // core.shape[1]]
        return np.stack(digits[::-1], axis=1)

    def noise_and_peak(self, working: Terms, precise: Terms) -> tuple[float, float]:
        """The rounding errors of the `working` terms at the largest entries, and the largest of these. Cancellation in
        a long sum can raise the noise a hundredfold.
        """
        points = self.largest_points(NOISE_CHECKS)
        exact = precise.entries(points)
        return float(np.abs(exact - working.entries(points)).max()), float(np.abs(exact).max())


@functools.lru_cache(maxsize=4)
def _random_numbers(count: int) -> Float[np.ndarray, " count"]:
    return np.random.default_rng(0).standard_normal(count, np.float32)


def _sketch(rows: int, columns: int) -> Float[np.ndarray, "rows columns"]:
    """Each row is the one before, shifted by one place. That mixes as well, and needs far fewer random numbers."""
    numbers = _random_numbers(1 << (rows + columns).bit_length())
    return np.lib.stride_tricks.sliding_window_view(numbers, columns)[:rows].copy()


def _basis(matrix: HostMatrix, rank: int) -> HostMatrix:
    return np.asarray(dominant_basis(matrix, rank))


def zip_up_ranks(terms: Terms, limit: float) -> list[int]:
    """Zip-up cannot know which few directions the last sites need, so it keeps more than these have digits."""
    return [int(min(limit, bond, math.prod(terms.dims[:b]))) for b, bond in enumerate(terms.bonds, start=1)]


def _unguided(matrix: HostMatrix, rank: int, tol: float) -> Interpolation:
    """Zip-up has to choose each bond without knowing what follows. A random sketch is good enough to start from."""
    if min(matrix.shape) <= rank + 16:
        return interpolating_rows(matrix if rank == matrix.shape[1] and tol >= COARSE_TOL else _basis(matrix, rank))
    if tol >= COARSE_TOL:
        return interpolating_rows(matrix @ _sketch(rank, matrix.shape[1]).T)
    guide = adjoint(np.linalg.qr(matrix @ adjoint(_sketch(rank, len(matrix)) @ matrix))[0]) @ matrix
    guide = (guide / np.maximum(np.abs(guide).max(axis=1, keepdims=True), 1e-300)).conj()
    return interpolating_rows(_basis(matrix @ guide.T, rank))


def _guided(entries: HostMatrix, rank: int, tol: float, floor: float, strictness: float) -> Interpolation:
    """Pivots for directions far below the tolerance would only amplify rounding errors, so these get none."""
    allowed = strictness * tol * max(floor, float(np.abs(entries).max()))
    if tol >= COARSE_TOL:
        found = update_host_bond(entries, BOND_SHARE * allowed, rank)
        return found.rows, interpolation_matrix(found.lower.T, found.rows).astype(entries.dtype, copy=False)
    u, singular, _ = np.linalg.svd(entries, full_matrices=False)
    return interpolating_rows(u[:, : min(rank, max(1, (singular > _NEGLIGIBLE * allowed / strictness).sum()))])


def sweep(
    terms: Terms,
    ranks: Sequence[int],
    guides: list[HostMatrix] | None,
    tol: float,
    floor: float = 0.0,
    strictness: float = 1.0,
) -> Swept:
    """From left to right, up to these ranks. `guides` are the last sweep's carries, and are used up."""
    swept, carry = Swept([], [], []), np.ones((1, len(terms.products)), terms.dtype)
    for site, rank in enumerate(ranks):
        matrix = terms.extend(carry, site)
        if guides is None:
            rows, core = _unguided(matrix, min(rank, *matrix.shape), tol)
        else:
            rows, core = _guided(matrix @ guides.pop().T, min(rank, *matrix.shape), tol, floor, strictness)
        swept.cores.append(core.reshape(len(carry), -1, core.shape[1]))
        swept.rows.append(rows)
        swept.carries.append(carry := matrix[rows])
    swept.cores.append(terms.extend(carry, len(ranks)).sum(axis=1).reshape(len(carry), -1, 1))
    return swept
