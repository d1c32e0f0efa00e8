"""The site-by-site product of two trains, by zip-up and variational sweeps, at O(χ⁴).

Cores have shapes (rank, batch, kept, shared, rank) and (rank, batch, shared, kept, rank). The shared digits are
summed, and the result's digit is (batch, kept of the first, kept of the second). The product's own bond of χ² is
only ever one side of a matrix whose other side is the result's bond.

At a fixed rank the sweeps minimise the Frobenius error, which is smooth and so differentiable. For a tolerance they
fit on pivot rows and columns instead, which keeps narrow features that weigh nothing in that norm.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxqtt.arrays import Array, adjoint, namespace
from jaxqtt.errors import ConvergenceWarning, available_memory, require_memory
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.rounding import largest_difference, right_orthogonal
from jaxqtt.tt.search import largest, random_points
from jaxqtt.tt.skeleton import Skeleton, interpolating_rows, left_interpolative
from jaxqtt.tt.subspace import dominant_basis

MAX_RANK = 1024
_EXACT_CHECKS = 48

# From a matrix, a guide to the columns that matter and a rank: the core, and the matrix reduced to the new bond.
_Reduce = Callable[[Array, Array, int], tuple[Array, Array]]


class _Factors(NamedTuple):
    first: Sequence[Array]
    second: Sequence[Array]

    def mirrored(self) -> "_Factors":
        return _Factors(*(_mirrored(cores) for cores in self))

    def regauged(self, gauge: Callable[[list[Array]], list[Array]]) -> "_Factors":
        def apply(cores: Sequence[Array]) -> list[Array]:
            moved = gauge([core.reshape(len(core), -1, core.shape[-1]) for core in cores])
            return [new.reshape(len(new), *old.shape[1:-1], -1) for new, old in zip(moved, cores)]

        return _Factors(*map(apply, self))

    @property
    def dims(self) -> list[int]:
        return [a.shape[1] * a.shape[2] * b.shape[3] for a, b in zip(*self)]

    def ranks(self, limit: float) -> list[int]:
        """The result's ranks under a limit; without one, those at which it is exact."""
        dims, bonds = self.dims, [a.shape[-1] * b.shape[-1] for a, b in zip(*self)]
        return [int(min(limit, bonds[b - 1], math.prod(dims[:b]), math.prod(dims[b:]))) for b in range(1, len(dims))]

    def working_memory(self, rank: int) -> float:
        sizes = [r * d * a.shape[-1] * b.shape[-1] for r, d, a, b in zip([1, *self.ranks(rank)], self.dims, *self)]
        return 16.0 * (3 * max(sizes) + 2 * sum(size / d for size, d in zip(sizes, self.dims)))


def _mirrored(cores: Sequence[Array]) -> list[Array]:
    return [core.swapaxes(0, -1) for core in cores[::-1]]


def _extend(carry: Array, first: Array, second: Array) -> Array:
    """From (new bond, old bonds) to (new bond and digit, next old bonds)."""
    (a, batch, kept, shared, next_a), (b, _, _, other, next_b) = first.shape, second.shape
    xp, count = namespace(carry, first, second), len(carry)
    left = first.transpose(1, 2, 4, 3, 0).reshape(batch, kept * next_a * shared, a)
    right = second.transpose(1, 3, 2, 0, 4).reshape(batch, other, shared * b, next_b)
    if xp is not np:
        halfway = xp.einsum("zma,cab->zcmb", left, carry.reshape(count, a, b)).reshape(batch, -1, shared * b)
        full = xp.einsum("zms,zysn->zmyn", halfway, right).reshape(batch, count, kept, next_a, other, next_b)
        return full.transpose(1, 0, 2, 4, 3, 5).reshape(-1, next_a * next_b)
    # Matrix products straight into the result, without copies of arrays this large.
    result = np.empty((count, batch, kept, other, next_a, next_b), np.result_type(carry, first, second))
    for digit in range(batch):
        halfway = (left[digit] @ carry.reshape(count, a, b)).reshape(count, kept, 1, next_a, shared * b)
        np.matmul(halfway, np.ascontiguousarray(right[digit]), out=result[:, digit])
    return result.reshape(-1, next_a * next_b)


def _project(matrix: Array, guide: Array, rank: int) -> tuple[Array, Array]:
    candidate = matrix if guide is None else matrix @ guide.T
    if candidate.shape[1] > 8 * len(matrix) > 8 * rank and candidate.size > 2**16:
        # Half the digits are lost here, and the following sweeps restore them.
        candidate = candidate @ adjoint(candidate)
    # The next sweep would make use of arbitrary directions, and the result would not be smooth.
    basis = dominant_basis(candidate, rank, drop_null=True)
    return basis, adjoint(basis) @ matrix


def _interpolate(matrix: Array, guide: Array, rank: int) -> tuple[Array, Array]:
    if guide is None and min(matrix.shape) > rank + 16:
        # A random sketch and one power step are good enough to start from.
        sketch = np.random.default_rng(0).standard_normal((rank, len(matrix))).astype(matrix.dtype)
        guide = np.linalg.qr(matrix @ adjoint(sketch @ matrix))[0].conj().T @ matrix
        guide = (guide / np.maximum(np.abs(guide).max(axis=1, keepdims=True), 1e-300)).conj()
    pivots, core = interpolating_rows(dominant_basis(matrix if guide is None else matrix @ guide.T, rank))
    return core, matrix[pivots]


def _sweep(
    factors: _Factors, ranks: Sequence[int], guides: list[Array] | None, reduce: _Reduce
) -> tuple[list[Array], list[Array]]:
    """Cores from left to right, and the carry on each bond. `guides`, the last sweep's carries, are used up.

    Without them this is zip-up, which has to choose each bond without knowing what follows.
    """
    cores, carries, carry = [], [], np.ones((1, 1), factors.first[0].dtype)
    for first, second, rank in zip(*factors, ranks):
        matrix = _extend(carry, first, second)
        core, reduced = reduce(matrix, None if guides is None else guides.pop(), min(rank, *matrix.shape))
        cores.append(core.reshape(len(carry), -1, core.shape[1]))
        carries.append(carry := reduced)
    return [*cores, _extend(carry, factors.first[-1], factors.second[-1]).reshape(len(carry), -1, 1)], carries


def contract_to_rank(first: Sequence[Array], second: Sequence[Array], max_rank: int) -> list[Array]:
    """Zip-up and one variational sweep each way, a little above `max_rank`. Traceable and differentiable."""
    factors, rank = _Factors(first, second), max_rank + max_rank // 5 + 6
    require_memory(f"a product at rank {max_rank}", factors.working_memory(rank), "lower the ranks")
    factors = factors.regauged(right_orthogonal)
    ranks = factors.ranks(rank)
    _, carries = _sweep(factors, ranks, None, _project)
    _, carries = _sweep(factors.mirrored(), ranks[::-1], carries, _project)
    return _sweep(factors, ranks, carries, _project)[0]


def _exact_entries(factors: _Factors, points: np.ndarray) -> np.ndarray:
    values = []
    for point in points:
        carry: Array = np.ones((1, 1))
        for first, second, digit in zip(*factors, point):
            batch, kept, other = np.unravel_index(digit, (*first.shape[1:3], second.shape[3]))
            carry = sum(first[:, batch, kept, s].T @ carry @ second[:, batch, s, other] for s in range(first.shape[3]))
        values.append(carry[0, 0])
    return np.array(values)


def _checked(factors: _Factors, cores: list[np.ndarray], previous: list[np.ndarray]) -> tuple[float, float]:
    """The error and the largest entry.

    Each sweep is exact on its own pivots, so the difference of two shows the error of both. Exact entries at the
    worst and at random points guard against what both have missed.
    """
    skeleton, lookup = Skeleton(cores), Lookup(cores, 256)
    suspects = skeleton.worst_points(previous)
    worst = suspects[largest(np.abs(lookup(suspects) - Lookup(previous, 256)(suspects)), _EXACT_CHECKS // 2)]
    points = np.concatenate([worst, random_points(np.random.default_rng(0), factors.dims, _EXACT_CHECKS // 2)])
    sampled = float(np.abs(lookup(points) - _exact_entries(factors, points)).max())
    return max(sampled, largest_difference(skeleton, previous)), skeleton.peak


def contract_to_tolerance(
    first: Sequence[np.ndarray], second: Sequence[np.ndarray], tol: float, max_rank: int | None = None
) -> tuple[list[np.ndarray], float]:
    """Unrounded cores within about half of `tol`, and the tolerance that is left for rounding them."""
    factors = _Factors(first, second).regauged(lambda cores: _mirrored(left_interpolative(_mirrored(cores))[0]))
    # In this gauge the first cores hold entries of the factors. A product far below theirs is rounding noise.
    noise = 100 * np.finfo(np.result_type(first[0], second[0])).eps * math.prod(core.shape[3] for core in first) ** 0.5
    noise *= np.abs(factors.first[0]).max() * np.abs(factors.second[0]).max()
    limit = MAX_RANK if max_rank is None else 3 * max_rank // 2 + 4
    widest = max(core.shape[-1] for core in (*first, *second))
    # A result of fewer variables than its factors tends to have a much lower rank.
    shrinks = (
        max(factors.dims) < max(math.prod(core.shape[1:-1]) for core in (first[-1], second[-1]))
        and max(factors.dims) <= 4
    )
    rank = min(limit, 40 if shrinks else 3 * widest // 2 + 8)
    require_memory(f"a product at rank {rank}", factors.working_memory(rank), "round the factors first")
    while True:
        ranks = factors.ranks(rank)
        _, carries = _sweep(factors, ranks, None, _interpolate)
        previous, carries = _sweep(factors.mirrored(), ranks[::-1], carries, _interpolate)
        cores, _ = _sweep(factors, ranks, carries, _interpolate)
        error, peak = _checked(factors, cores, _mirrored(previous))
        if error <= max(tol / 2 * peak, noise) or ranks == factors.ranks(math.inf):
            return cores, min(0.5, max(tol / 2, tol - error / peak, noise / peak)) if peak else tol
        growth = min(2.0, max(1.3, (2 * error / (tol * peak)) ** 0.2 * 1.15)) if peak else 2.0
        if rank >= limit or factors.working_memory(int(growth * rank)) > available_memory() / 2:
            message = f"a product has the error {error / (peak or 1):.2g} at rank {rank}, the most that fits"
            if max_rank is None:
                warnings.warn(f"{message}; tol is {tol:.2g}", ConvergenceWarning, stacklevel=4)
            return cores, tol / 2
        rank = min(limit, int(growth * rank))
