"""The product of two trains to a tolerance, at O(χ⁴). It runs on the host, in double precision.

Zip-up and one sweep each way fit the product on pivot rows and columns, which keeps narrow features that weigh nothing
in the Frobenius norm. The rank grows until the result passes its check.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxqtt.arrays import Array, adjoint
from jaxqtt.errors import available_memory, require_memory
from jaxqtt.progress import activity
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.factors import Factors, extend, mirrored
from jaxqtt.tt.rounding import in_double, largest_difference
from jaxqtt.tt.search import largest, random_points
from jaxqtt.tt.skeleton import Skeleton, interpolating_rows, left_interpolative
from jaxqtt.tt.subspace import dominant_basis
from jaxqtt.tt.tolerance import Measured

MAX_RANK = 1024
# The share of the tolerance below which a direction of a bond gets no pivot.
_NEGLIGIBLE = 3e-3
_EXACT_CHECKS, _NOISE_CHECKS = 48, 8
# An error within the first multiple of the rounding errors is noise; within the second, it is if more rank is no help.
_SURELY_NOISE, _PERHAPS_NOISE = 30, 3000


def _interpolate(matrix: Array, guide: Array, rank: int, negligible: float) -> tuple[Array, Array]:
    """The core, and the rows of the matrix that it interpolates from."""
    if guide is not None:
        # These are true entries. Pivots for directions far below the tolerance would only amplify rounding errors.
        entries = matrix @ guide.T
        u, singular, _ = np.linalg.svd(entries, full_matrices=False)
        needed = max(1, (singular > negligible * np.abs(entries).max()).sum())
        pivots, core = interpolating_rows(u[:, : min(rank, needed)])
        return core, matrix[pivots]
    if min(matrix.shape) > rank + 16:
        # A random sketch and one power step are good enough to start from.
        sketch = np.random.default_rng(0).standard_normal((rank, len(matrix))).astype(matrix.dtype)
        guide = np.linalg.qr(matrix @ adjoint(sketch @ matrix))[0].conj().T @ matrix
        guide = (guide / np.maximum(np.abs(guide).max(axis=1, keepdims=True), 1e-300)).conj()
    pivots, core = interpolating_rows(dominant_basis(matrix if guide is None else matrix @ guide.T, rank))
    return core, matrix[pivots]


def _sweep(
    factors: Factors, ranks: Sequence[int], guides: list[Array] | None, tol: float
) -> tuple[list[Array], list[Array]]:
    """Cores from left to right, and the carry on each bond. `guides`, the last sweep's carries, are used up.

    Without them this is zip-up, which has to choose each bond without knowing what follows.
    """
    cores, carries, carry = [], [], np.ones((1, 1), factors.first[0].dtype)
    for first, second, rank in zip(*factors, ranks):
        matrix = extend(carry, first, second)
        core, reduced = _interpolate(
            matrix, None if guides is None else guides.pop(), min(rank, *matrix.shape), _NEGLIGIBLE * tol
        )
        cores.append(core.reshape(len(carry), -1, core.shape[1]))
        carries.append(carry := reduced)
    return [*cores, extend(carry, factors.first[-1], factors.second[-1]).reshape(len(carry), -1, 1)], carries


def _zip_up_ranks(factors: Factors, limit: float) -> list[int]:
    """Zip-up cannot know which few directions the last sites need, so it keeps more than these have digits."""
    return [int(min(limit, bond, math.prod(factors.dims[:b]))) for b, bond in enumerate(factors.bonds, start=1)]


class _Attempt(NamedTuple):
    product: Measured[list[np.ndarray]]
    # The size of the rounding errors, which is measured only if the tolerance is missed.
    noise: float = 0.0


def _attempt(given: Factors, regauged: Factors, rank: int, tol: float) -> _Attempt:
    """Each sweep is exact on its own pivots, so the difference of two shows the error of both. Exact entries at the
    worst and at random points guard against what both have missed.
    """
    ranks = regauged.ranks(rank)
    _, carries = _sweep(regauged, _zip_up_ranks(regauged, rank), None, tol)
    backward, carries = _sweep(regauged.mirrored(), ranks[::-1], carries, tol)
    cores, previous = _sweep(regauged, ranks, carries, tol)[0], mirrored(backward)
    skeleton, lookup = Skeleton(cores), Lookup(cores, 256)
    suspects = skeleton.worst_points(previous)
    worst = suspects[largest(np.abs(lookup(suspects) - Lookup(previous, 256)(suspects)), _EXACT_CHECKS // 2)]
    points = np.concatenate([worst, random_points(np.random.default_rng(0), given.dims, _EXACT_CHECKS // 2)])
    error = max(float(np.abs(lookup(points) - given.entries(points)).max()), largest_difference(skeleton, previous))
    if error <= tol * skeleton.peak:
        return _Attempt(Measured(cores, error, skeleton.peak))
    highest = skeleton.worst_points()
    probes = np.concatenate([highest[largest(np.abs(lookup(highest)), _NOISE_CHECKS)], worst[:_NOISE_CHECKS]])
    exact = given.entries(probes)
    if not exact.any() and not given.entries(points).any():
        # The product is exactly zero just where its approximation is largest.
        return _Attempt(Measured([np.zeros((1, size, 1), cores[0].dtype) for size in given.dims]))
    noise = float(np.abs(exact - regauged.entries(probes)).max() + np.finfo(float).eps * skeleton.peak)
    return _Attempt(Measured(cores, error, skeleton.peak), noise)


def _first_rank(factors: Factors) -> int:
    # A result of fewer variables than its factors tends to have a much lower rank.
    largest_site = max(math.prod(cores[-1].shape[1:-1]) for cores in factors)
    if max(factors.dims) < largest_site and max(factors.dims) <= 4:
        return 40
    return 3 * max(core.shape[-1] for cores in factors for core in cores) // 2 + 8


@activity("multiplying")
def contract_to_tolerance(
    first: Sequence[np.ndarray], second: Sequence[np.ndarray], tol: float, max_rank: int | None = None
) -> Measured[list[np.ndarray]]:
    """Unrounded cores within `tol`, or as near as `max_rank`, the memory and double precision allow."""
    given = Factors(in_double(first), in_double(second))
    regauged = given.regauged(lambda cores: mirrored(left_interpolative(mirrored(cores))[0]))
    limit = MAX_RANK if max_rank is None else 3 * max_rank // 2 + 4
    rank, last_error = min(limit, _first_rank(given)), math.inf
    require_memory(f"a product at rank {rank}", regauged.working_memory(rank), "round the factors first")
    while True:
        product, noise = _attempt(given, regauged, rank, tol)
        is_noise = product.error <= noise * (_PERHAPS_NOISE if product.error > last_error / 2 else _SURELY_NOISE)
        if product.relative_error <= tol or is_noise or rank >= max(_zip_up_ranks(regauged, math.inf), default=1):
            return product
        larger = int(rank * min(2.0, max(1.3, 1.15 * (product.relative_error / tol) ** 0.2)))
        if rank >= limit or regauged.working_memory(larger) > available_memory() / 2:
            return product
        rank, last_error = min(limit, larger), product.error
