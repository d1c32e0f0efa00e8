"""Finding the peaks and the jumps of a function before it is interpolated."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Inexact, Integer

from jaxqtt.arrays import Array, namespace
from jaxqtt.tci.check.proposals import Proposals, uniform_points
from jaxqtt.tci.check.random import Random, namespace_of, repeat_while
from jaxqtt.tci.check.search import Climbers, Count, Search
from jaxqtt.tt.search import all_points, is_small
from jaxqtt.tt.shapes import AnyPoints, Points

# It takes points of the kind that the pool holds.
Evaluate: TypeAlias = Callable[..., Inexact[Array, " _points"]]

# So many climbers start from regions of the box, and so many from points that a user has named.
_REGIONS, _GIVEN_STARTS = 16, 4
_EDGE_CELLS, _EDGE_SAMPLES = 32, 256


class Pool(NamedTuple):
    """Points with the function's values at them."""

    points: Integer[Array, "points sites"]
    values: Inexact[Array, " points"]

    def joined(self, other: "Pool") -> "Pool":
        xp = namespace(self, other)
        return Pool(xp.concatenate([self.points, other.points]), xp.concatenate([self.values, other.values]))

    def worst(self, train_at: Evaluate, count: int) -> Climbers:
        """The points with the largest errors of a train, the worst first."""
        errors = namespace(self).abs(train_at(self.points) - self.values)
        # The best of many short runs are nearly the best of all, and a compiled sort is slow.
        points, errors = Climbers.among(self.points, errors, min(len(errors), 8 * count))
        order = _descending(errors)[np.arange(count) % len(errors)]
        return Climbers(points[order], errors[order])


class Survey(NamedTuple):
    """The `anchors` are local maxima of the magnitude, the largest first. `samples` counts calls of the function."""

    pool: Pool
    anchors: AnyPoints
    samples: Count


def _descending(scores: Float[Array, " count"]) -> Integer[Array, " count"]:
    """NaN comes first."""
    return namespace(scores).argsort(scores, stable=True)[::-1]


def _distinct_peaks(found: Climbers) -> AnyPoints:
    """Those where the function does not vanish, the largest first, and at least one. They repeat to keep the shape."""
    xp, count = namespace(found), len(found.scores)
    is_copy = ((found.points[:, None] == found.points).all(axis=2) & np.tri(count, k=-1, dtype=bool)).any(axis=1)
    heights = xp.where(is_copy, -1, found.scores)
    return found.points[_descending(heights)[np.arange(count) % xp.maximum((heights > 0).sum(), 1)]]


class _Subdivision(NamedTuple):
    """One step of `_edges`. Each new cell is one of the `parents` with more `digits`; `rest` takes it to its end."""

    parents: Integer[np.ndarray, "*steps samples"]
    digits: Integer[np.ndarray, "*steps samples sites"]
    rest: Integer[np.ndarray, "*steps 1 sites"]
    is_new: Bool[np.ndarray, "*steps samples"]


def _subdivisions(dims: tuple[int, ...]) -> list[_Subdivision]:
    steps, cells, start, samples = [], 1, 0, np.arange(_EDGE_SAMPLES)
    while start < len(dims) and dims[start] <= _EDGE_SAMPLES // cells:
        stop = start + 1
        while stop < len(dims) and cells * math.prod(dims[start : stop + 1]) <= _EDGE_SAMPLES:
            stop += 1
        parts = all_points(dims[start:stop])
        digits = np.pad(parts[samples % len(parts)], [(0, 0), (start, len(dims) - stop)])
        rest = np.where(np.arange(len(dims)) < stop, 0, np.array(dims) - 1)
        steps.append(_Subdivision(samples // len(parts) % cells, digits, rest[None], samples < cells * len(parts)))
        cells, start = min(_EDGE_CELLS, cells * len(parts)), stop
    return steps


def _edges(rng: Random, values_at: Evaluate, dims: tuple[int, ...], dtype: np.dtype) -> AnyPoints:
    """Both sides of the function's jumps: a misplaced step is wrong on too few points for sampling to find.

    A *cell* is the set of points with some common leading digits. Cells are subdivided, a few sites at a time,
    following those whose first and last point differ most.
    """
    xp, steps = namespace_of(rng), _subdivisions(dims)
    found = xp.zeros((len(steps), 2, _EDGE_CELLS, len(dims)), dtype)
    if not steps:
        return found.reshape(-1, len(dims))
    plan = [xp.asarray(np.stack(parts)) for parts in zip(*steps)]

    def subdivide(step: Count, _: Random, found: Integer[Array, "steps 2 cells sites"]) -> Integer[Array, "..."]:
        parents, digits, rest, is_new = (part[step] for part in plan)
        firsts = found[step - 1, 0][parents] + digits
        ends = xp.stack([firsts, firsts + rest]).astype(dtype)
        at_first, at_last = values_at(ends.reshape(-1, len(dims))).reshape(2, -1)
        steepest = _descending(xp.where(is_new, abs(at_first - at_last), -1))[:_EDGE_CELLS]
        return xp.where((np.arange(len(steps)) == step)[:, None, None, None], ends[:, steepest], found)

    return repeat_while(rng, lambda step, _: step < len(steps), subdivide, found)[1].reshape(-1, len(dims))


def first_points(rng: np.random.Generator, dims: tuple[int, ...], checks: int) -> Points:
    """Where a survey begins. A small tensor is checked at all its points."""
    return all_points(dims) if is_small(dims) else uniform_points(rng, dims, checks)


def survey(rng: Random, values_at: Evaluate, proposals: Proposals, first: AnyPoints, given: AnyPoints) -> Survey:
    """`first` are the `first_points`, and `given` any that a user has named."""
    xp, dims = namespace_of(rng), proposals.dims
    points = xp.concatenate([first, given])
    pool = Pool(points, values_at(points))
    heights = xp.abs(pool.values)
    # With a start in each region, the far tail of a second peak can compete, however small it is.
    starts = [Climbers.among(first, heights[: len(first)], _REGIONS)]
    starts += [Climbers.among(given, heights[len(first) :], _GIVEN_STARTS)] if len(given) else []
    start = Climbers(*map(xp.concatenate, zip(*starts)))
    if is_small(dims):
        return Survey(pool, _distinct_peaks(start), len(points))
    peaks, tried = Search.for_peaks(proposals, len(start.scores)).run(rng, lambda own: xp.abs(values_at(own)), start)
    anchors, edges = _distinct_peaks(peaks), _edges(rng, values_at, dims, first.dtype)
    features = xp.concatenate([anchors, proposals.around(rng, anchors, len(first) // 4), edges])
    # The uniform points have found the peaks. A quarter of them is enough to steer the sweeps.
    kept = np.append(np.arange(0, len(first), 4), np.arange(len(first), len(points)))
    pool = Pool(points[kept], pool.values[kept]).joined(Pool(features, values_at(features)))
    return Survey(pool, anchors, len(points) + tried + len(features) + len(edges) * _EDGE_SAMPLES // _EDGE_CELLS)
