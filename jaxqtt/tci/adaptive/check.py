"""The check of one function on the host. Its pool grows by the worst points of each search."""

import math

import numpy as np
from jaxtyping import Float

from jaxqtt.devices import accelerator
from jaxqtt.tci.adaptive.edges import along_edges
from jaxqtt.tci.adaptive.sampler import Sampler
from jaxqtt.tci.check.proposals import uniform_points
from jaxqtt.tci.check.search import Climbers, Search, checks_after, trouble_spots
from jaxqtt.tci.check.survey import Pool, first_points, survey
from jaxqtt.tci.course import relative
from jaxqtt.tci.keys import first_copies
from jaxqtt.tci.report import Pivots
from jaxqtt.tt.evaluation import Lookup, join_all
from jaxqtt.tt.search import all_points, is_small, largest
from jaxqtt.tt.shapes import AtPoints, HostCores, Points
from jaxqtt.tt.skeleton import single_precision

# From this rank and this tolerance on, rounding and checking work in single precision.
LARGE_RANK, SINGLE_TOL = 48, 5e-4
_EDGE_STARTS = 64
# Once a run has sampled this share of a tensor, the rest costs little, and is checked too. Up to so many entries.
_SAMPLED_SHARE, _MOST_CHECKED = 1 / 5, 2**22


class Checker:
    """Measures errors against one function, relative to its largest value.

    `count` is the least number of fresh points in a search, and `given` are points that a user has named. For a small
    tensor the check is `exhaustive`: the pool holds all its points.
    """

    def __init__(
        self, sampler: Sampler, given: Points, count: int, rng: np.random.Generator, tol: float = 0.0, threads: int = 1
    ) -> None:
        self._sampler, self._count, self._tol, self._threads, self._rng = sampler, count, tol, threads, rng
        self.exhaustive = is_small(sampler.dims)
        first = first_points(rng, sampler.dims, count)
        self._pool, anchors, _ = survey(rng, sampler.at_points, sampler.proposals, first, given)
        self.anchors = np.asarray(anchors)[np.sort(first_copies(sampler.packing.pack(np.asarray(anchors))))]
        # `survey` puts both sides of the steepest steps at the end of the pool.
        edges = np.asarray(self._pool.points[-_EDGE_STARTS:])
        is_followed = sampler.grid is not None and not self.exhaustive
        edges = along_edges(sampler, edges, tol * self.scale, rng) if is_followed else edges[:0]
        self.has_edges = len(edges) > 0
        if self.has_edges:
            self._pool = self._pool.joined(Pool(edges, sampler.at_points(edges)))

    @property
    def scale(self) -> float:
        """The function's largest magnitude so far."""
        return self._sampler.scale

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
        return self._lookup(cores, len(self._pool.points))

    def pool_error(self, train_at: AtPoints, above: float, count: int) -> tuple[float, Points]:
        """The error on the pool, and up to `count` of its worst points with an error `above` that given."""
        points, errors = self._pool.worst(train_at, count)
        return relative(errors[0], self.scale), np.asarray(points[errors > above * self.scale])

    def _worst_of_all(self, cores: HostCores, count: int) -> Climbers:
        """The largest errors of the whole tensor, which is taken as one matrix."""
        dims, half = self._sampler.dims, len(cores) // 2
        rows = np.pad(all_points(dims[:half]), [(0, 0), (0, len(dims) - half)])
        columns = np.pad(all_points(dims[half:]), [(0, 0), (half, 0)])
        pack = self._sampler.packing.pack
        exact = self._sampler.block(pack(rows), pack(columns), backward=False)
        errors = np.abs(join_all(cores[:half])[0] @ join_all(cores[half:])[..., 0] - exact).ravel()
        worst = largest(errors, count)
        return Climbers(np.stack(np.unravel_index(worst, dims), axis=1), errors[worst])

    def searched_error(self, cores: HostCores, pivots: Pivots, suspects: Points, give_up: float = np.inf) -> float:
        """The error on the pool, on the `suspects`, and wherever a search leads from there.

        It ends early once the error is known to exceed `give_up`.
        """
        sampler, checks = self._sampler, checks_after(self._sampler.evaluations, self._count)
        train_at, search = self._lookup(cores, 2 * checks), Search.for_errors(sampler.proposals, checks)
        if self.exhaustive:
            return relative(self._pool.worst(train_at, 1).scores[0], self.scale)

        def error_at(points: Points) -> Float[np.ndarray, " points"]:
            return np.abs(train_at(points) - sampler.at_points(points))

        start = self._pool.joined(Pool(suspects, sampler.at_points(suspects))).worst(train_at, search.climbers)
        uniform = uniform_points(self._rng, sampler.dims, search.stage_size)
        centres = trouble_spots(sampler.dims, self.anchors, np.concatenate([suspects, *pivots.points]))
        is_affordable = math.prod(sampler.dims) <= min(sampler.evaluations / _SAMPLED_SHARE, _MOST_CHECKED)
        # From an accelerator, each chunk of samples would be a round trip.
        if is_affordable and len(cores) > 1 and accelerator() is None:
            points, errors = self._worst_of_all(cores, search.climbers)
        else:
            limit = give_up * (self.scale or 1.0)
            (points, errors), _ = search.run(self._rng, error_at, start, uniform, centres, limit)
        self._pool = self._pool.joined(Pool(points, sampler.at_points(np.asarray(points))))
        return relative(errors.max(), self.scale)
