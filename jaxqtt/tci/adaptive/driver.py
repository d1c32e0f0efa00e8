"""Adaptive cross interpolation: sweep, check, feed the failures back, round, and check again.

A run has converged if `|train - f| <= tol max|f|` at every point that the check finds. That is the error measure of
the paper's Sec. II E, which the paper applies to the pivots alone.
"""

import math
import time
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxqtt.errors import ConvergenceWarning, require_integer, require_tolerance
from jaxqtt.progress import activity
from jaxqtt.tci.adaptive.check import Checker
from jaxqtt.tci.adaptive.compiled import require_untraced
from jaxqtt.tci.adaptive.finishing import UNROUNDED_SHARE, Candidate, rounded_and_checked
from jaxqtt.tci.adaptive.sampler import Sampler
from jaxqtt.tci.adaptive.sweep import SweepSettings, Swept, sweep
from jaxqtt.tci.report import CONVERGED, Pivots, Progress, Report, Start
from jaxqtt.tci.strategy import Strategy, given_points, require_max_rank, require_pivots_for
from jaxqtt.tci.target import Target
from jaxqtt.threads import blas, blas_threads, one_pool
from jaxqtt.tt.search import random_points
from jaxqtt.tt.shapes import AtPoints, Points
from jaxqtt.tt.train import TensorTrain

# The share of the tolerance that one bond may lose. Interpolating finely and rounding afterwards gives lower ranks.
_BOND_SHARE = 0.15
# The first sweep chooses its rows against random columns, or those of another function. Its errors have rare spikes,
# which a search can miss.
_FIRST_SWEEP_SHARE = 0.15
# Check points with an error above this share are the failures, which the next sweep has to reproduce.
_FAILURE_SHARE = UNROUNDED_SHARE / 2
_FAILURES_PER_SWEEP = 12
# A sweep can only find as many pivots as it has columns. Random ones let the first sweep reach a useful rank.
_FIRST_COLUMNS = 112
# A rank that grows by no more than the first factor has settled, and an error above the second has not fallen.
_SETTLED_RANK, _STALLED_ERROR = 1.1, 0.8
_THRESHOLD_STEP = 0.7
# So many sweeps without progress end a run; the second number if its rank is at the cap.
_PATIENCE, _PATIENCE_AT_THE_CAP = 8, 3
# From this rank on, rounding and checking are mostly BLAS, and get all its threads.
_THREADED_RANK = 220


class _State(NamedTuple):
    """What one sweep hands to the next."""

    pivots: Pivots | None
    # The error allowed on a single bond, over the largest value.
    threshold: float
    # The rank and the error after each sweep.
    history: tuple[tuple[int, float], ...]
    # Groups of points that the next sweep has to reproduce.
    seeds: tuple[Points, ...]
    sweeps_left: int
    best: Candidate | None = None
    # Why the run is over, once it is.
    reason: str | None = None


def _stop_reason(history: Sequence[tuple[int, float]], max_rank: int, sweeps_left: int) -> str | None:
    ranks, errors = zip(*history)

    def has_stalled(sweeps: int) -> bool:
        return len(errors) > sweeps and min(errors[-sweeps:]) > _STALLED_ERROR * min(errors[:-sweeps])

    if has_stalled(_PATIENCE_AT_THE_CAP) and min(ranks[-_PATIENCE_AT_THE_CAP:]) >= max_rank:
        return f"the rank reached max_rank = {max_rank}; raise max_rank or tol"
    if has_stalled(_PATIENCE) and ranks[-1] <= _SETTLED_RANK * ranks[-_PATIENCE]:
        return "the error stopped falling; the function may be noisy at this level, or need more pivots"
    return None if sweeps_left else "max_sweeps was reached; raise it or tol"


def _next_threshold(state: _State, rank: int, error: float) -> float:
    """If neither rank nor error moves, no features are left to find: the errors of single bonds add up to too much."""
    if not state.history:
        return state.threshold
    last_rank, last_error = state.history[-1]
    is_stuck = rank <= _SETTLED_RANK * last_rank and error > last_error / 2
    return state.threshold * _THRESHOLD_STEP if is_stuck else state.threshold


class _Driver:
    """What stays the same during a run. `threads` is the number that BLAS may use on a large train."""

    def __init__(
        self, target: Target, tol: float, max_rank: int, start: Start, seed: int, strategy: Strategy, threads: int
    ) -> None:
        self.target, self.tol, self.max_rank, self.strategy, self.threads = target, tol, max_rank, strategy, threads
        self.started, self.rng = time.perf_counter(), np.random.default_rng(seed)
        self.given = given_points(start, target.dims)
        self.sampler = Sampler(target, strategy.mesh)
        self.checker = Checker(self.sampler, self.given, strategy.checks or target.checks, self.rng, tol, threads)
        earlier = Progress((), 0, _BOND_SHARE * tol, start) if isinstance(start, Pivots) else start
        self.earlier = earlier if isinstance(earlier, Progress) else None

    @property
    def evaluations(self) -> int:
        return self.sampler.evaluations + (self.earlier.evaluations if self.earlier else 0)

    def first_state(self) -> _State:
        dims, earlier, sweeps = self.target.dims, self.earlier, self.strategy.max_sweeps
        random_count = 0 if earlier else max(0, max(4, _FIRST_COLUMNS // max(dims)) - len(self.given))
        seeds = np.concatenate([self.given, self.checker.anchors, random_points(self.rng, dims, random_count)])
        if earlier is None:
            return _State(None, _BOND_SHARE * self.tol, (), (seeds,), sweeps)
        return _State(require_pivots_for(earlier.pivots, dims), earlier.threshold, earlier.history, (seeds,), sweeps)

    def _sweep(self, state: _State) -> Swept:
        backward = state.pivots is not None and not state.pivots.backward
        settings = SweepSettings(state.threshold, self.max_rank, self.strategy.search, backward)
        return sweep(self.sampler, state.pivots, np.concatenate(state.seeds), settings, self.rng)

    def _error_and_failures(self, train_at: AtPoints) -> tuple[float, Points]:
        return self.checker.pool_error(train_at, _FAILURE_SHARE * self.tol, _FAILURES_PER_SWEEP)

    def _judged(self, swept: Swept, is_first: bool) -> tuple[float, Points, Candidate | None]:
        """The error on the known check points, the failures among them, and the result if the sweep gives one."""
        unrounded = self.checker.prepared(swept.train)
        error, failures = self._error_and_failures(unrounded)
        share = _FIRST_SWEEP_SHARE if is_first and not self.checker.exhaustive else UNROUNDED_SHARE
        if not error <= share * self.tol:
            return error, failures, None
        with blas().limit(limits=self.threads if swept.rank >= _THREADED_RANK else None), one_pool():
            passed = rounded_and_checked(swept, unrounded, self.checker, self.tol)
        if passed is None:
            # The search has added its worst points to the known ones.
            error, failures = self._error_and_failures(unrounded)
        return error, failures, passed

    def step(self, state: _State) -> _State:
        """One sweep, and what follows from it."""
        swept = self._sweep(state)
        error, failures, passed = self._judged(swept, is_first=not state.history)
        state = state._replace(
            pivots=swept.pivots,
            threshold=_next_threshold(state, swept.rank, error),
            history=(*state.history, (swept.rank, error)),
            sweeps_left=state.sweeps_left - 1,
        )
        if self.strategy.monitor:
            self.strategy.monitor(Progress(state.history, self.evaluations, state.threshold, swept.pivots))
        if passed:
            return state._replace(best=passed, reason=CONVERGED)
        latest = Candidate(swept.train, swept.pivots, error)
        best = latest if state.best is None or error <= state.best.error else state.best
        if reason := _stop_reason(state.history, self.max_rank, state.sweeps_left):
            searched_error = self.checker.searched_error(best.cores, best.pivots, failures)
            return state._replace(best=best._replace(error=searched_error), reason=reason)
        # Failures stay for three sweeps. The random seeds of the first one have done their work.
        kept = state.seeds[-2:] if len(state.history) > 1 else (self.checker.anchors[:1],)
        return state._replace(best=best, seeds=(*kept, failures))

    def result(self, state: _State) -> tuple[TensorTrain, Report]:
        assert state.best is not None and state.reason is not None
        (cores, pivots, error), reason = state.best, state.reason
        if not self.sampler.scale and not (self.checker.exhaustive or self.target.analytic):
            error = math.inf
            reason = "every sample was zero; if the function is not, give pivots where it does not vanish"
        train = TensorTrain(cores)
        return train, Report(
            converged=error <= self.tol,
            error=error,
            tol=self.tol,
            reason=reason if error > self.tol else CONVERGED,
            rank=train.rank,
            evaluations=self.evaluations,
            max_abs=self.sampler.scale,
            seconds=time.perf_counter() - self.started,
            history=state.history,
            pivots=pivots,
        )


def adapt(
    target: Target, tol: float, max_rank: int | None, start: Start, seed: int, strategy: Strategy | None
) -> tuple[TensorTrain, Report]:
    """The driver behind `cross`, `interpolate` and `compress`. It leaves the warning to them."""
    require_untraced(start, target.args)
    tol, max_rank, seed = require_tolerance("tol", tol), require_max_rank(max_rank), require_integer("seed", seed, 0)
    threads = blas_threads()
    # Idle BLAS threads spin, and would take the cores from the compiled kernels that run in between.
    with blas().limit(limits=None if target.batched else 1), activity("interpolating") as shown:
        driver = _Driver(target, tol, max_rank, start, seed, strategy or Strategy(), threads)
        state = driver.first_state()
        while state.reason is None:
            state = driver.step(state)
            rank, error = state.history[-1]
            shown.detail = f"(sweep {len(state.history)}: rank {rank}, error {error:.1e})"
        return driver.result(state)


def warn_unless_converged(report: Report) -> None:
    if not report.converged:
        message = f"not converged: the error is {report.error:.2g} and tol is {report.tol:.2g}; {report.reason}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
