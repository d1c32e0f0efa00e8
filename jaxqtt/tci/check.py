"""The independent check of an interpolation. Pivot errors say nothing of points never sampled; this does."""

import math
from collections.abc import Sequence

import numpy as np

from jaxqtt.tci.report import Pivots
from jaxqtt.tci.sampler import Sampler
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.search import Score, all_points, climb, is_small, largest, random_points
from jaxqtt.tt.skeleton import single_precision

# From this rank and this tolerance on, rounding and checking work in single precision.
LARGE_RANK, SINGLE_TOL = 48, 5e-4
_REGIONS = 16
_CLIMBERS = 24
_EFFORT_RATIO = 16
_MAX_EFFORT = 2**18
_MAX_ROUNDS = 5
_EDGE_CELLS = 32
_EDGE_SAMPLES = 256


class Checker:
    """Keeps a pool of points with known values, and hunts for fresh ones where a train is wrong.

    `anchors` are the local maxima of the function's magnitude, one from each region of the box.
    """

    def __init__(
        self, sampler: Sampler, given: np.ndarray, count: int, rng: np.random.Generator, tol: float = 0.0
    ) -> None:
        self.sampler, self.count, self.rng, self.tol = sampler, count, rng, tol
        self.dims = sampler.target.dims
        self.exhaustive = is_small(self.dims)
        self.points = all_points(self.dims) if self.exhaustive else self._uniform(count)
        self.values = sampler.at_points(self.points)
        self.anchors = self._strongest(self._regional_maxima())
        self._add(given)
        if not self.exhaustive:
            starts = np.concatenate([self.anchors, given[largest(self._magnitude(given), 4)]])
            self.anchors = self._strongest(self._ascend(starts))
            # The uniform points have found the peaks. A quarter of them is enough to steer the sweeps.
            self.points, self.values = self.points[3 * count // 4 :], self.values[3 * count // 4 :]
            self._add(np.concatenate([self.anchors, self._around(self.anchors, count // 4), self._edges()]))

    def _strongest(self, points: np.ndarray) -> np.ndarray:
        """The distinct points where the function does not vanish, the largest first, and at least one."""
        points = np.unique(points, axis=0)
        heights = self._magnitude(points)
        return points[largest(heights, int(np.count_nonzero(heights)) or 1)]

    def _magnitude(self, points: np.ndarray) -> np.ndarray:
        return np.abs(self.sampler.at_points(points))

    def _uniform(self, count: int) -> np.ndarray:
        """Random points, spread evenly over the leading digits so that they leave no wide gap."""
        points, cells = random_points(self.rng, self.dims, count), 1
        positions = (self.rng.permutation(count) + self.rng.random(count)) / count
        for site, size in enumerate(self.dims):
            if cells >= count:
                break
            cells *= size
            points[:, site] = (positions * cells).astype(np.int64) % size
        return points

    def _ascend(self, starts: np.ndarray) -> np.ndarray:
        """Local maxima of the magnitude. Faint ones may be stuck on the tail of a peak, and get to jump."""
        points, heights = climb(self._magnitude, starts, self.dims, self.rng)
        for _ in range(6):
            faint = np.flatnonzero((heights > 0) & (heights < 1e-3 * self.sampler.scale))
            if not len(faint):
                break
            tries = np.stack([self._around(points[[anchor]], 128) for anchor in faint])
            found = self._magnitude(tries.reshape(-1, len(self.dims))).reshape(len(faint), -1)
            best = np.arange(len(faint)), found.argmax(axis=1)
            better = found[best] > heights[faint]
            points[faint[better]], heights[faint[better]] = tries[best][better], found[best][better]
        return points

    def _regional_maxima(self) -> np.ndarray:
        # Ranking within regions lets the far tail of a second peak compete, however small it is there.
        order = np.lexsort(self.points[:, :16].T[::-1])
        regions = np.array_split(order, min(_REGIONS, len(order)))
        return self.points[[region[np.abs(self.values[region]).argmax()] for region in regions]]

    def _edges(self) -> np.ndarray:
        """Both sides of the function's jumps: a misplaced step is wrong on too few points for sampling to find.

        Cells with common leading digits are subdivided, following those whose first and last point differ most.
        """
        last = np.array(self.dims) - 1
        cells, found, start = np.zeros((1, len(last)), np.int64), [self.points[:0]], 0
        while start < len(last) and self.dims[start] <= _EDGE_SAMPLES // len(cells):
            stop = start + 1
            while stop < len(last) and len(cells) * math.prod(self.dims[start : stop + 1]) <= _EDGE_SAMPLES:
                stop += 1
            digits = all_points(self.dims[start:stop])
            firsts = cells.repeat(len(digits), axis=0)
            firsts[:, start:stop] = np.tile(digits, (len(cells), 1))
            corners = np.stack([firsts, np.where(np.arange(len(last)) < stop, firsts, last)])
            values = self.sampler.at_points(corners.reshape(-1, len(last))).reshape(2, -1)
            steepest = largest(np.abs(values[0] - values[1]), _EDGE_CELLS)
            cells, start = firsts[steepest], stop
            found.extend(corners[:, steepest] if stop < len(last) else [firsts])
        return np.concatenate(found)

    def _add(self, points: np.ndarray) -> None:
        self.points = np.concatenate([self.points, points])
        self.values = np.concatenate([self.values, self.sampler.at_points(points)])

    def _around(self, anchors: np.ndarray, count: int) -> np.ndarray:
        """Points at every scale around the anchors: a run of digits redrawn, or whatever the target proposes."""
        rng, explore = self.rng, self.sampler.target.explore
        own = count if explore is None else count // 4
        # Narrow integers, and sites along the first axis, make these steps several times faster.
        digit, site = np.min_scalar_type(max(self.dims)), np.min_scalar_type(len(self.dims))
        sizes, sites = np.array(self.dims, digit)[:, None], np.arange(len(self.dims), dtype=site)[:, None]
        bounds = rng.integers(0, len(self.dims) + 1, (2, own), site)
        first, last = bounds.min(axis=0), bounds.max(axis=0)
        redrawn = (sites >= first) & ((sites <= last) | (rng.random(own) < 0.5))
        points, other = anchors.T.astype(digit).take(rng.integers(len(anchors), size=(2, own)), axis=1).swapaxes(0, 1)
        drawn = np.stack([rng.integers(size, size=own, dtype=digit) for size in self.dims])
        # Unsigned differences wrap around, and come back in the sum.
        drawn += (other - drawn) * (rng.random(own) < 0.5 - 4 / len(anchors))
        points += (drawn - points) * redrawn
        # Like those of polynomials, the errors of a train tend to peak at the ends of a cell.
        ends = rng.integers(0, 2, own, digit) * (sizes - 1)
        points += (ends - points) * ((sites >= last) & (rng.random(own) < 0.3))
        points = np.ascontiguousarray(points.T, np.int64)
        return points if explore is None else np.concatenate([points, explore(rng, anchors, count - own)])

    def _relative(self, error: float) -> float:
        if not np.isfinite(error):
            return np.inf
        return float(error) / self.sampler.scale if self.sampler.scale else float(error)

    def _lookup(self, cores: Sequence[np.ndarray], count: int) -> Score:
        """The train at points. A large one is evaluated in single precision where that is far below the tolerance."""
        if self.exhaustive or self.tol < SINGLE_TOL or max(map(len, cores)) < LARGE_RANK:
            return Lookup(cores, count)
        # A sweep leaves the function's magnitude in one of the outer cores.
        units = [float(np.abs(core).max()) or 1.0 for core in (cores[0], cores[-1])]
        scaled = (cores[0] / units[0], *cores[1:-1], cores[-1] / units[1])
        lookup = Lookup([core.astype(single_precision(core.dtype)) for core in scaled], count)
        return lambda points: lookup(points) * np.prod(units)

    def _errors(self, lookup: Score) -> Score:
        return lambda points: np.abs(lookup(points) - self.sampler.at_points(points))

    def pool_error(self, cores: Sequence[np.ndarray], above: float, count: int = 0) -> tuple[float, np.ndarray]:
        """The relative error on the pool, and up to `count` of its worst points with an error `above` that given."""
        errors = np.abs(self._lookup(cores, len(self.points))(self.points) - self.values)
        worst = largest(errors, count)
        return self._relative(errors.max()), self.points[worst[errors[worst] > above * self.sampler.scale]]

    def hunt(self, cores: Sequence[np.ndarray], pivots: Pivots, suspects: np.ndarray, give_up: float = np.inf) -> float:
        """The relative error on the pool, fresh points and greedy climbs. The worst points join the pool.

        The search ends early once the error is known to exceed `give_up`.
        """
        # A harder function has more places to hide an error, so the effort follows that of the interpolation.
        count = max(self.count, min(self.sampler.memory.evaluations // _EFFORT_RATIO, _MAX_EFFORT))
        lookup, climbers = self._lookup(cores, 2 * count), max(_CLIMBERS, count // 500)
        points, errors = self.points, np.abs(lookup(self.points) - self.values)
        if self.exhaustive:
            return self._relative(errors.max())
        score, fresh = self._errors(lookup), np.zeros(len(points), bool)

        def examine(new: np.ndarray) -> float:
            """Keep the worst distinct points, worst first."""
            nonlocal points, errors, fresh
            points, errors = np.concatenate([points, new]), np.concatenate([errors, score(new)])
            fresh = np.concatenate([fresh, np.ones(len(new), bool)])
            kept = largest(errors, 16 * climbers)
            kept = kept[np.sort(np.unique(self.sampler.packing.pack(points[kept]), axis=0, return_index=True)[1])]
            points, errors, fresh = points[kept], errors[kept], fresh[kept]
            return self._relative(errors[0])

        error = examine(np.concatenate([suspects, self._uniform(count // 4)]))
        if error <= give_up:
            # Pivots mark what was hard to interpolate, and a singularity often sits in a corner of the box.
            corners = np.outer([0, 1], np.array(self.dims) - 1)
            centres = (
                (self.anchors, count // 2),
                (np.concatenate([suspects, *pivots.points, corners]), count // 2),
                (corners, count // 8),
            )
            error = examine(np.concatenate([self._around(*centre) for centre in centres]))
        for _ in range(_MAX_ROUNDS):
            if error > give_up:
                break
            before = error
            examine(self._around(points[: 4 * climbers], count // 2))
            error = examine(climb(score, points[:climbers], self.dims, self.rng)[0])
            if error <= 1.03 * before:
                break
        self._add(points[fresh][: 4 * climbers])
        return error
