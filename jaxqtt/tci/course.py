"""The course of an adaptive run: sweep, check, feed the failures back, round, and check again.

A run has converged if `|train - f| <= tol max|f|` at every point that the check finds. That is the error measure of
the paper's Sec. II E, which the paper applies to the pivots alone.

The course only decides. It is a generator of requests, which the host driver answers at once, and the compiled rounds
for all members together. All errors and thresholds are relative to the function's largest value.
"""

import math
import warnings
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, SupportsFloat, TypeAlias

from jaxqtt.errors import ConvergenceWarning
from jaxqtt.tci.report import CONVERGED, Pivots, Progress, Report, Start
from jaxqtt.tt.search import SEARCH_MARGIN

# The share of the tolerance that one bond may lose. Interpolating finely and rounding afterwards gives lower ranks.
_BOND_SHARE = 0.15
# The share that a train may have lost before it is rounded. More leaves rounding too little room.
UNROUNDED_SHARE = 0.6
# The first sweep chooses its rows against random columns, or those of another function. Its errors have rare spikes,
# which a search can miss.
_FIRST_SWEEP_SHARE = 0.15
# Each sweep has to reproduce so many of the worst check points of the last one, its *failures*.
FAILURES_PER_SWEEP = 12
# At first one cut may lose this share of what the whole train may. The errors of bonds seldom peak at the same point.
_CUT_SHARE = 0.55
# Each further attempt at rounding lowers that by at least this factor.
_RETREAT, _ATTEMPTS = 0.8, 6
# A rank that grows by no more than the first factor has settled, and an error above the second has not fallen.
_SETTLED_RANK, _STALLED_ERROR = 1.1, 0.8
_THRESHOLD_STEP = 0.7
# So many sweeps without progress end a run; the second number if its rank is at the cap.
_PATIENCE, _PATIENCE_AT_THE_CAP = 8, 3

# A train as a driver holds it. The course passes it on unopened.
Held: TypeAlias = Any


class Sweep(NamedTuple):
    """Sweep once more, with this error on a single bond. The answer is the train and its rank."""

    threshold: float


class Measure(NamedTuple):
    """The answer is the error of a sweep's train on the pool. Its failures go to the next sweep."""

    swept: Held


class Finish(NamedTuple):
    """Round a sweep's train to this error of a single cut, or with 0 not at all. The answer is the result and the
    largest error that a search finds. That may `give_up` above a limit, and adds its worst points to the pool.
    """

    swept: Held
    threshold: float
    give_up: float


Request: TypeAlias = Sweep | Measure | Finish


def next_request(requests: Generator[Request, Any, None], answer: object) -> Request | None:
    """After the answer to the last one. None once the course is over."""
    try:
        return requests.send(answer)
    except StopIteration:
        return None


def earlier_run(start: Start, tol: float) -> Progress | None:
    if isinstance(start, Pivots):
        return Progress((), 0, _BOND_SHARE * tol, start)
    return start if isinstance(start, Progress) else None


def _stop_reason(history: Sequence[tuple[int, float]], max_rank: int) -> str | None:
    ranks, errors = zip(*history)

    def has_stalled(sweeps: int) -> bool:
        return len(errors) > sweeps and min(errors[-sweeps:]) > _STALLED_ERROR * min(errors[:-sweeps])

    if has_stalled(_PATIENCE_AT_THE_CAP) and min(ranks[-_PATIENCE_AT_THE_CAP:]) >= max_rank:
        return f"the rank reached max_rank = {max_rank}; raise max_rank or tol"
    if has_stalled(_PATIENCE) and ranks[-1] <= _SETTLED_RANK * ranks[-_PATIENCE]:
        return "the error stopped falling; the function may be noisy at this level, or need more pivots"
    return None


class Course:
    """Of one function. Once its `requests` are answered, it has the `result` with its `error`.

    `history` has the rank and the error after each sweep. If the check `is_exhaustive`, it sees every point.
    """

    def __init__(
        self, tol: float, max_rank: int, max_sweeps: int, is_exhaustive: bool, earlier: Progress | None
    ) -> None:
        self._tol, self._max_rank, self._max_sweeps, self._is_exhaustive = tol, max_rank, max_sweeps, is_exhaustive
        self.threshold = earlier.threshold if earlier else _BOND_SHARE * tol
        self.history = earlier.history if earlier else ()
        self._earlier_evaluations = earlier.evaluations if earlier else 0
        self.result: Held = None
        self.error, self._reason = math.inf, "max_sweeps was reached; raise it or tol"

    def _rounding(self, swept: Held) -> Generator[Request, Any, float | None]:
        """Finds the smallest rounding that passes the check. If none does, it returns the sweep's own error."""
        limit = self._tol if self._is_exhaustive else SEARCH_MARGIN * self._tol
        threshold = _CUT_SHARE * limit
        for _ in range(_ATTEMPTS):
            result, error = yield Finish(swept, threshold, give_up=limit)
            if error <= limit:
                self.result, self.error = result, error
                return None
            unrounded_error = yield Measure(swept)
            if not unrounded_error <= UNROUNDED_SHARE * self._tol:
                break
            threshold *= min(_RETREAT, limit / error)
        return float(unrounded_error)

    def _record(self, rank: int, error: float) -> None:
        """If neither rank nor error moves, no features are left to find: the errors of the bonds add up to too much."""
        if self.history:
            last_rank, last_error = self.history[-1]
            if rank <= _SETTLED_RANK * last_rank and error > last_error / 2:
                self.threshold *= _THRESHOLD_STEP
        self.history = (*self.history, (rank, error))

    def requests(self, after_sweep: Callable[[Held], None]) -> Generator[Request, Any, None]:
        best, best_error = None, math.inf
        for _ in range(self._max_sweeps):
            swept, rank = yield Sweep(self.threshold)
            error = yield Measure(swept)
            share = UNROUNDED_SHARE if self.history or self._is_exhaustive else _FIRST_SWEEP_SHARE
            if error <= share * self._tol:
                error = (yield from self._rounding(swept)) or error
            self._record(rank, error)
            after_sweep(swept)
            if self.result is not None:
                return
            if best is None or error <= best_error:
                best, best_error = swept, error
            if reason := _stop_reason(self.history, self._max_rank):
                self._reason = reason
                break
        self.result, self.error = yield Finish(best, 0.0, math.inf)

    def progress(self, evaluations: int, pivots: Pivots) -> Progress:
        return Progress(self.history, self._earlier_evaluations + evaluations, self.threshold, pivots)

    def report(
        self, rank: int, evaluations: int, scale: float, seconds: float, pivots: Pivots, is_analytic: bool
    ) -> Report:
        """`scale` is the largest magnitude of any sample."""
        error, reason = self.error, self._reason
        if not scale and not (self._is_exhaustive or is_analytic):
            error = math.inf
            reason = "every sample was zero; if the function is not, give pivots where it does not vanish"
        return Report(
            converged=error <= self._tol,
            error=error,
            tol=self._tol,
            reason=reason if error > self._tol else CONVERGED,
            rank=rank,
            evaluations=self._earlier_evaluations + evaluations,
            max_abs=scale,
            seconds=seconds,
            history=self.history,
            pivots=pivots,
        )


def relative(error: SupportsFloat, scale: SupportsFloat) -> float:
    return float(error) / (float(scale) or 1.0) if math.isfinite(error) else math.inf


def warn_unless_converged(*reports: Report) -> None:
    """Of one run, or of the members of a batch."""
    missed = [number for number, report in enumerate(reports) if not report.converged]
    if not missed:
        return
    first = reports[missed[0]]
    message = f"not converged: the error is {first.error:.2g} and tol is {first.tol:.2g}; {first.reason}"
    if len(reports) > 1:
        message = f"member {missed[0]} has {message}. Of all {len(reports)} members, {len(missed)} miss tol"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
