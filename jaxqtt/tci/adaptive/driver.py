"""The host's answers to the `Course` of one function."""

import time

import numpy as np

from jaxqtt.errors import require_integer, require_tolerance
from jaxqtt.progress import activity
from jaxqtt.tci.adaptive.check import Checker
from jaxqtt.tci.adaptive.compiled import require_untraced
from jaxqtt.tci.adaptive.finishing import Rounder
from jaxqtt.tci.adaptive.sampler import Sampler
from jaxqtt.tci.adaptive.sweep import SweepSettings, Swept, sweep
from jaxqtt.tci.course import (
    FAILURES_PER_SWEEP,
    UNROUNDED_SHARE,
    Course,
    Finish,
    Measure,
    Request,
    earlier_run,
    next_request,
)
from jaxqtt.tci.report import Outcome, Pivots, Report, Start
from jaxqtt.tci.strategy import Strategy, given_points, require_max_rank, require_pivots_for
from jaxqtt.tci.target import Target
from jaxqtt.threads import blas, blas_threads, one_pool
from jaxqtt.tt.search import random_points
from jaxqtt.tt.shapes import AtPoints, HostCore
from jaxqtt.tt.train import TensorTrain

# Check points with an error above this share of the tolerance count as failures.
_FAILURE_SHARE = UNROUNDED_SHARE / 2
# A sweep can only find as many pivots as it has columns. Random ones let the first sweep reach a useful rank.
_FIRST_COLUMNS = 112
# From this rank on, rounding and checking are mostly BLAS, and get all its threads.
_THREADED_RANK = 220


class _Driver:
    """`threads` is the number that BLAS may use on a large train."""

    def __init__(
        self, target: Target, tol: float, max_rank: int, start: Start, seed: int, strategy: Strategy, threads: int
    ) -> None:
        self._tol, self._max_rank, self._search, self._threads = tol, max_rank, strategy.search, threads
        self._rng, dims = np.random.default_rng(seed), target.dims
        given, earlier = given_points(start, dims), earlier_run(start, tol)
        self.sampler = Sampler(target, strategy.mesh)
        self._checker = Checker(self.sampler, given, strategy.checks or target.checks, self._rng, tol, threads)
        # Only now is a function with array values known, whose pivots have one more site.
        self._pivots = require_pivots_for(earlier.pivots, dims) if earlier else None
        self.course = Course(tol, max_rank, strategy.max_sweeps, self._checker.exhaustive, earlier)
        random_count = 0 if earlier else max(0, max(4, _FIRST_COLUMNS // max(dims)) - len(given))
        # Groups of points that the next sweep has to reproduce. The last is replaced by each measurement.
        self._seeds = [np.concatenate([given, self._checker.anchors, random_points(self._rng, dims, random_count)])]
        # Of the latest sweep. Preparing them takes longer than using them.
        self._unrounded: AtPoints | None = None
        self._rounder: Rounder | None = None

    def _sweep(self, threshold: float) -> tuple[Swept, int]:
        backward = self._pivots is not None and not self._pivots.backward
        settings = SweepSettings(threshold, self._max_rank, self._search, backward)
        swept = sweep(self.sampler, self._pivots, np.concatenate(self._seeds), settings, self._rng)
        # Failures stay for three sweeps. The random seeds of the first one have done their work.
        kept = self._seeds[-2:] if self.course.history else [self._checker.anchors[:1]]
        self._pivots, self._seeds = swept.pivots, [*kept, self._checker.anchors[:0]]
        self._unrounded, self._rounder = self._checker.prepared(swept.train), None
        return swept, swept.rank

    def _measure(self) -> float:
        assert self._unrounded is not None
        above = _FAILURE_SHARE * self._tol
        error, self._seeds[-1] = self._checker.pool_error(self._unrounded, above, FAILURES_PER_SWEEP)
        return error

    def _finish(self, swept: Swept, threshold: float, give_up: float) -> tuple[tuple[list[HostCore], Pivots], float]:
        cores, suspects = swept.train, self._checker.anchors
        with blas().limit(limits=self._threads if swept.rank >= _THREADED_RANK else None), one_pool():
            if threshold:
                self._rounder = self._rounder or Rounder(swept, self._checker.scale, self._tol)
                cores, suspects = self._rounder.rounded(threshold * self._checker.scale)
            return (cores, swept.pivots), self._checker.searched_error(cores, swept.pivots, suspects, give_up)

    def answer(self, request: Request) -> object:
        if isinstance(request, Finish):
            return self._finish(*request)
        return self._measure() if isinstance(request, Measure) else self._sweep(request.threshold)


def adapt_on_host(
    target: Target, tol: float, max_rank: int | None, start: Start, seed: int, strategy: Strategy | None
) -> Outcome:
    """The host driver behind `cross`, `interpolate` and `compress`. It leaves the warning to them."""
    require_untraced(start, target.args)
    tol, max_rank, seed = require_tolerance("tol", tol), require_max_rank(max_rank), require_integer("seed", seed, 0)
    started, strategy, threads = time.perf_counter(), strategy or Strategy(), blas_threads()
    # Idle BLAS threads spin, and would take the cores from the compiled kernels that run in between.
    with blas().limit(limits=None if target.batched else 1), activity("interpolating") as shown:
        driver = _Driver(target, tol, max_rank, start, seed, strategy, threads)
        course, sampler = driver.course, driver.sampler

        def after_sweep(swept: Swept) -> None:
            shown.detail = f"(sweep {len(course.history)}: rank {swept.rank}, error {course.history[-1][1]:.1e})"
            if strategy.monitor:
                strategy.monitor(course.progress(sampler.evaluations, swept.pivots))

        requests, answer = course.requests(after_sweep), None
        while (request := next_request(requests, answer)) is not None:
            answer = driver.answer(request)
    cores, pivots = course.result
    rank, seconds = max(map(len, cores)), time.perf_counter() - started
    report = course.report(rank, sampler.evaluations, sampler.scale, seconds, pivots, target.analytic)
    return Outcome(list(cores), report)


def adapt(
    target: Target, tol: float, max_rank: int | None, start: Start, seed: int, strategy: Strategy | None
) -> tuple[TensorTrain, Report]:
    """`adapt_on_host`, with its train on the default device."""
    cores, report = adapt_on_host(target, tol, max_rank, start, seed, strategy)
    assert cores is not None
    return TensorTrain(cores), report
