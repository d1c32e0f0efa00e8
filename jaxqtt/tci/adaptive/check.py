"""The independent check of an interpolation. Pivot errors say nothing of points never sampled; this does.

The *pool* is a set of points with known values, on which a sweep's error is quick to measure. The *hunt* looks for
fresh points where a train is wrong, and adds the worst to the pool. The *anchors* are local maxima of the function's
magnitude, one from each region of the box.
"""

import numpy as np
from jaxtyping import Float

from jaxqtt.tci.adaptive.features import edges, local_maxima, regional_maxima, strongest
from jaxqtt.tci.adaptive.sampler import Sampler
from jaxqtt.tci.keys import Packing, first_copies
from jaxqtt.tci.report import Pivots
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.search import all_points, climb, is_small, largest
from jaxqtt.tt.shapes import AtPoints, HostCores, Points, Score
from jaxqtt.tt.skeleton import single_precision

# From this rank and this tolerance on, rounding and checking work in single precision.
LARGE_RANK, SINGLE_TOL = 48, 5e-4
# A harder function has more places to hide an error. So a hunt draws one point for so many samples, up to a limit.
_SAMPLES_PER_CHECK, _MAX_CHECKS = 16, 2**18
_FEWEST_CLIMBERS, _CHECKS_PER_CLIMBER = 24, 500
# The hunt goes on for as long as a round raises the error by the second factor.
_MAX_ROUNDS, _WORTHWHILE_GAIN = 5, 1.03


class _WorstPoints:
    """The worst distinct points of a hunt so far, at most `size` of them. `error_at` measures new ones."""

    def __init__(
        self, points: Points, errors: Float[np.ndarray, " points"], error_at: Score, size: int, packing: Packing
    ) -> None:
        self.points, self.errors, self.is_fresh = points, errors, np.zeros(len(points), bool)
        self._error_at, self._size, self._packing = error_at, size, packing

    def examine(self, new: Points) -> float:
        """Take these points in, and sort all, the worst first. Returns the largest error."""
        at_new = self._error_at(new)
        chosen = largest(at_new, self._size)
        points, errors = np.concatenate([self.points, new[chosen]]), np.concatenate([self.errors, at_new[chosen]])
        is_fresh = np.concatenate([self.is_fresh, np.ones(len(chosen), bool)])
        kept = largest(errors, self._size)
        kept = kept[np.sort(first_copies(self._packing.pack(points[kept])))]
        self.points, self.errors, self.is_fresh = points[kept], errors[kept], is_fresh[kept]
        return float(self.errors[0])


class Checker:
    """Measures errors against one function, relative to its largest value.

    `count` is the least number of fresh points in a hunt, and `given` are points that a user has named. For a small
    tensor the check is `exhaustive`: the pool holds all its points.
    """

    def __init__(
        self, sampler: Sampler, given: Points, count: int, rng: np.random.Generator, tol: float = 0.0, threads: int = 1
    ) -> None:
        self._sampler, self._count, self._tol, self._threads = sampler, count, tol, threads
        self._rng, self._proposals = rng, sampler.proposals(rng)
        self.exhaustive = is_small(sampler.dims)
        self._pool = all_points(sampler.dims) if self.exhaustive else self._proposals.uniform(count)
        self._values = sampler.at_points(self._pool)
        self.anchors = strongest(sampler, regional_maxima(self._pool, self._values))
        self._add_to_pool(given)
        if self.exhaustive:
            return
        starts = np.concatenate([self.anchors, given[largest(sampler.magnitudes(given), 4)]])
        self.anchors = strongest(sampler, local_maxima(sampler, self._proposals, starts))
        # The uniform points have found the peaks. A quarter of them is enough to steer the sweeps.
        self._pool, self._values = self._pool[3 * count // 4 :], self._values[3 * count // 4 :]
        near_anchors = self._proposals.around(self.anchors, count // 4)
        self._add_to_pool(np.concatenate([self.anchors, near_anchors, edges(sampler)]))

    @property
    def scale(self) -> float:
        """The function's largest magnitude so far."""
        return self._sampler.scale

    def _add_to_pool(self, points: Points) -> None:
        self._pool = np.concatenate([self._pool, points])
        self._values = np.concatenate([self._values, self._sampler.at_points(points)])

    def _relative(self, error: float) -> float:
        return float(error) / (self.scale or 1.0) if np.isfinite(error) else np.inf

    def _lookup(self, cores: HostCores, count: int) -> AtPoints:
        """The train at points. A large one is evaluated in single precision where that is far below the tolerance."""
        if self.exhaustive or self._tol < SINGLE_TOL or max(map(len, cores)) < LARGE_RANK:
            return Lookup(cores, count, self._threads)
        # A sweep leaves the function's magnitude in one of the outer cores.
        units = [float(np.abs(core).max()) or 1.0 for core in (cores[0], cores[-1])]
        scaled = (cores[0] / units[0], *cores[1:-1], cores[-1] / units[1])
        lookup = Lookup([core.astype(single_precision(core.dtype)) for core in scaled], count, self._threads)
        return lambda points: lookup(points) * np.prod(units)

    def prepared(self, cores: HostCores) -> AtPoints:
        """The train for `pool_error`. Preparing it takes longer than one measurement, so a caller keeps it."""
        return self._lookup(cores, len(self._pool))

    def pool_error(self, train_at: AtPoints, above: float, count: int = 0) -> tuple[float, Points]:
        """The error on the pool, and up to `count` of its worst points with an error `above` that given."""
        errors = np.abs(train_at(self._pool) - self._values)
        worst = largest(errors, count)
        return self._relative(errors.max()), self._pool[worst[errors[worst] > above * self.scale]]

    def _near_trouble(self, pivots: Pivots, suspects: Points, count: int) -> Points:
        """Pivots mark what was hard to interpolate, and a singularity often sits in a corner of the box."""
        around, corners = self._proposals.around, np.outer([0, 1], np.array(self._sampler.dims) - 1)
        hard = np.concatenate([suspects, *pivots.points, corners])
        return np.concatenate([around(self.anchors, count // 2), around(hard, count // 2), around(corners, count // 8)])

    def hunt(self, cores: HostCores, pivots: Pivots, suspects: Points, give_up: float = np.inf) -> float:
        """The error on the pool, on the `suspects`, on fresh points, and along greedy climbs from the worst of all.

        The search ends early once the error is known to exceed `give_up`.
        """
        sampler = self._sampler
        count = max(self._count, min(sampler.evaluations // _SAMPLES_PER_CHECK, _MAX_CHECKS))
        train_at, climbers = self._lookup(cores, 2 * count), max(_FEWEST_CLIMBERS, count // _CHECKS_PER_CLIMBER)
        on_pool = np.abs(train_at(self._pool) - self._values)
        if self.exhaustive:
            return self._relative(on_pool.max())

        def error_at(points: Points) -> Float[np.ndarray, " points"]:
            return np.abs(train_at(points) - sampler.at_points(points))

        worst = _WorstPoints(self._pool, on_pool, error_at, 16 * climbers, sampler.packing)
        error = self._relative(worst.examine(np.concatenate([suspects, self._proposals.uniform(count // 4)])))
        if error <= give_up:
            error = self._relative(worst.examine(self._near_trouble(pivots, suspects, count)))
        for _ in range(_MAX_ROUNDS):
            if error > give_up:
                break
            worst.examine(self._proposals.around(worst.points[: 4 * climbers], count // 2))
            summits, _ = climb(error_at, worst.points[:climbers], sampler.dims, self._rng)
            before, error = error, self._relative(worst.examine(summits))
            if error <= _WORTHWHILE_GAIN * before:
                break
        self._add_to_pool(worst.points[worst.is_fresh][: 4 * climbers])
        return error
