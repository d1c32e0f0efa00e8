"""Lowering the ranks of a train: to a tolerance in the maximum norm, or to a fixed rank."""

from collections.abc import Sequence

import numpy as np

from jaxqtt.arrays import Array, adjoint
from jaxqtt.tt.evaluation import Lookup, join_all
from jaxqtt.tt.search import SEARCH_MARGIN, climb, is_small, largest, random_points
from jaxqtt.tt.skeleton import Skeleton
from jaxqtt.tt.subspace import dominant_basis


def mirrored(cores: Sequence[Array]) -> list[Array]:
    """The same tensor with its sites in reverse order."""
    return [core.transpose(2, 1, 0) for core in cores[::-1]]


def sweep_left_to_right(cores: Sequence[Array], max_rank: int | None = None) -> list[Array]:
    """Make every core but the last an isometry, keeping at most `max_rank` directions on each bond."""
    swept, core = [], cores[0]
    for following in cores[1:]:
        matrix = core.reshape(-1, core.shape[2])
        basis = dominant_basis(matrix, max_rank or core.shape[2])
        swept.append(basis.reshape(*core.shape[:2], -1))
        carried = adjoint(basis) @ matrix @ following.reshape(len(following), -1)
        core = carried.reshape(-1, *following.shape[1:])
    return [*swept, core]


def right_orthogonal(cores: Sequence[Array]) -> list[Array]:
    """The same tensor with all its weight in the first core."""
    return mirrored(sweep_left_to_right(mirrored(cores)))


def round_to_rank(cores: Sequence[Array], max_rank: int) -> list[Array]:
    """The TT-SVD truncation, near-optimal in the Frobenius norm. Traceable and differentiable."""
    if all(core.shape[2] <= max_rank for core in cores):
        return list(cores)
    return sweep_left_to_right(right_orthogonal(cores), max_rank)


def largest_difference(skeleton: Skeleton, other: Sequence[np.ndarray] | None = None) -> float:
    """The largest entry of a train, less `other`: exact for a small tensor, else the best that a search finds."""
    dims = [core.shape[1] for core in skeleton.cores]
    if is_small(dims):
        return float(np.abs(join_all(skeleton.cores) - (0 if other is None else join_all(other))).max())
    rng = np.random.default_rng(0)
    exact, rounded = Lookup(skeleton.cores, 4096), None if other is None else Lookup(other, 4096)

    def score(points: np.ndarray) -> np.ndarray:
        return np.abs(exact(points) - (0 if rounded is None else rounded(points)))

    points = np.concatenate([skeleton.worst_points(other), random_points(rng, dims, 1024)])
    return float(climb(score, points[largest(score(points), 16)], dims, rng)[1].max())


def round_to_tolerance(cores: Sequence[np.ndarray], tol: float) -> list[np.ndarray]:
    """Low-rank cores whose largest deviation is within `tol` of the largest entry."""
    skeleton = Skeleton(cores)
    limit = tol * skeleton.peak * (1 if is_small([core.shape[1] for core in cores]) else SEARCH_MARGIN)
    threshold = 0.6 * limit
    for _ in range(8):
        rounded = skeleton.truncate(threshold)
        error = largest_difference(skeleton, rounded)
        if error <= limit:
            return rounded
        threshold *= min(0.7, limit / error)
    return list(cores)


def split_dense(array: Array, max_rank: int | None = None) -> list[Array]:
    """Cores of a dense array, one site per axis; exact unless `max_rank` truncates."""
    cores, rest = [], array.reshape(1, -1)
    for size in array.shape[:-1]:
        matrix = rest.reshape(len(rest) * size, -1)
        basis = dominant_basis(matrix, max_rank or len(matrix))
        cores.append(basis.reshape(len(rest), size, -1))
        rest = adjoint(basis) @ matrix
    return [*cores, rest[:, :, None]]
