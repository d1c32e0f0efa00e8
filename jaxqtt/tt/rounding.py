"""Lowering the ranks of a train to a tolerance in the maximum norm. It runs on the host."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Integer
from numpy.typing import DTypeLike

from jaxqtt.arrays import on_host
from jaxqtt.progress import activity
from jaxqtt.threads import one_pool
from jaxqtt.tt.evaluation import Lookup, join_all
from jaxqtt.tt.projection import round_to_rank
from jaxqtt.tt.search import SEARCH_MARGIN, climb, is_small, largest, random_points
from jaxqtt.tt.shapes import Cores, HostCore, HostCores, Points, Score
from jaxqtt.tt.skeleton import Skeleton
from jaxqtt.tt.tolerance import Measured

# The first threshold on single bonds, as a share of the error allowed for the whole train.
_BOND_SHARE = 0.6
# Each retry lowers it by at least this factor. After a few, the rounding errors are measured, which may be the cause.
_RETREAT, _RETRIES_BEFORE_NOISE = 0.7, 2


def in_double(cores: Cores) -> list[HostCore]:
    return [np.asarray(core, np.promote_types(core.dtype, float)) for core in cores]


def real_if_exactly(cores: Cores) -> list[HostCore]:
    """Real cores, if no core has an imaginary part."""
    if any(np.iscomplexobj(core) and core.imag.any() for core in cores):
        return on_host(cores)
    return [np.ascontiguousarray(core.real) for core in cores]


def searched_maximum(score: Score, suspects: Points, dims: Sequence[int], count: int = 1024) -> float:
    """The largest score on the suspects, on `count` random points, and on climbs from the worst of both."""
    rng = np.random.default_rng(0)
    points = np.concatenate([suspects, random_points(rng, dims, count)])
    return float(climb(score, points[largest(score(points), 16)], dims, rng)[1].max())


def largest_difference(
    skeleton: Skeleton,
    other: HostCores | None = None,
    original: HostCores | None = None,
    suspects: Points | None = None,
) -> float:
    """The largest entry of a train, less `other`: exact for a small tensor, else the best that a search finds.

    The `original` cores of the skeleton also show what its change of gauge has lost to rounding errors.
    `suspects` are its `worst_points`, if the caller has them.
    """
    dims, cores = [core.shape[1] for core in skeleton.cores], original or skeleton.cores
    if is_small(dims):
        return float(np.abs(join_all(cores) - (0 if other is None else join_all(other))).max())
    exact, rounded = Lookup(cores, 4096), None if other is None else Lookup(other, 4096)

    def score(points: Integer[np.ndarray, "points sites"]) -> Float[np.ndarray, " points"]:
        return np.abs(exact(points) - (0 if rounded is None else rounded(points)))

    return searched_maximum(score, skeleton.worst_points(other) if suspects is None else suspects, dims)


@activity("rounding")
@one_pool()
def round_to_tolerance(
    cores: Cores, tol: float, max_rank: int | None, dtype: DTypeLike, skeleton: Skeleton | None = None
) -> Measured[list[HostCore]]:
    """Low-rank cores, with values that `dtype` holds, whose largest deviation is within `tol` of the largest entry.

    If rounding errors alone exceed that, only they are cut off. The error says so, as it does if `max_rank` binds.
    `skeleton` is that of the cores, if the caller has one.
    """
    given = in_double(real_if_exactly(cores))
    dtype = dtype if np.iscomplexobj(given[0]) else np.finfo(np.result_type(dtype)).dtype
    skeleton = skeleton or Skeleton.good_for(tol, given)
    margin = 1 if is_small([core.shape[1] for core in given]) else SEARCH_MARGIN

    def measured(rounded: HostCores) -> Measured[list[HostCore]]:
        stored = in_double([core.astype(dtype, copy=False) for core in rounded])
        return Measured(stored, largest_difference(skeleton, stored, given) / margin, skeleton.peak)

    limit, noise, retries = tol * skeleton.peak, 0.0, 0
    threshold = _BOND_SHARE * margin * limit
    while (best := measured(skeleton.truncate(threshold))).error > limit:
        retries += 1
        if retries == _RETRIES_BEFORE_NOISE and skeleton.is_coarse:
            return round_to_tolerance(given, tol, max_rank, dtype, Skeleton(given))
        if retries == _RETRIES_BEFORE_NOISE:
            noise = float(measured(skeleton.cores).error) + float(np.finfo(np.result_type(dtype)).eps) * skeleton.peak
        if retries >= _RETRIES_BEFORE_NOISE and (noise > limit or threshold <= noise / 8):
            best = measured(skeleton.truncate(2 * noise))
            break
        threshold *= min(_RETREAT, limit / float(best.error))
    if max_rank is not None and any(core.shape[2] > max_rank for core in best.result):
        return measured(on_host(round_to_rank(best.result, max_rank)))
    return best
