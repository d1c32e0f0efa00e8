"""A tolerance is a promise: each step measures its error, and the operation that a user called warns of a miss."""

import math
import warnings
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias, TypeVar, overload

from jaxqtt.arrays import RealScalar
from jaxqtt.errors import ConvergenceWarning
from jaxqtt.progress import activity

Result = TypeVar("Result")
Other = TypeVar("Other")
# A result alone, or with `return_error` beside its error.
MaybeWithError: TypeAlias = Result | tuple[Result, RealScalar]
# Double precision leaves no room to ask a step for less.
FINEST_TOLERANCE = 2e-15
# A step that has taken this share of a tolerance leaves the next one nothing to work with.
_USED_UP = 0.95
# The next step sees a slightly different peak.
_PEAK_MARGIN = 0.99
# After a miss, rounding may add this share of the error, and never more than the second share of the values.
_SHARE_OF_A_MISS, _COARSEST = 0.25, 0.5
# A repeat aims at this share of the tolerance, since errors fall more slowly than the strictness. It has a floor.
_RETRY_SHARE, _STEEPEST_RETRY = 0.1, 1e-6
# A miss within this multiple of the tolerance first gets a repeat that aims at the second number: a steep one can cost
# ten times the first attempt.
_NEAR_MISS, _NEAR_RETRY_SHARE = 2, 0.5
# Repeats end after so many, or when one does not lower the error by this factor.
_RETRIES, _LEAST_GAIN = 4, 0.7
# A result with a relative error above this is probably zero, with rounding errors as its largest values.
_MERE_NOISE = 0.3


class Measured(NamedTuple, Generic[Result]):
    """A result with its largest `error` and its largest magnitude, `peak`. Both are 0 if nothing was measured,
    and traced if the result is.
    """

    result: Result
    error: RealScalar = 0.0
    peak: RealScalar = 0.0

    @property
    def relative_error(self) -> float:
        if not self.error:
            return 0.0
        return float(self.error / self.peak) if self.peak else math.inf

    def with_result(self, result: Other) -> "Measured[Other]":
        return Measured(result, self.error, self.peak)

    def after(self, earlier_error: RealScalar) -> "Measured[Result]":
        """With the error of the steps before it."""
        return self._replace(error=self.error + earlier_error)

    def promised(self, what: str, tol: float | None, max_rank: int | None, stacklevel: int = 3) -> Result:
        """The result, with a warning if it misses `tol`."""
        if tol is not None and not self.relative_error <= tol:
            causes = "max_rank, memory or the precision" if max_rank else "memory or the precision"
            cause = f"{causes} of the numbers allows no better"
            if self.relative_error > _MERE_NOISE and not max_rank:
                cause = "it may vanish up to rounding"
            message = f"{what} has the error {self.relative_error:.2g}, and tol is {tol:.2g}; {cause}"
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
        return self.result


@overload
def share_of(tol: float, share: float) -> float: ...
@overload
def share_of(tol: None, share: float) -> None: ...
def share_of(tol: float | None, share: float) -> float | None:
    """The tolerance of one step. On the route with a fixed rank there is none."""
    return None if tol is None else max(share * tol, min(tol, FINEST_TOLERANCE))


def left_of(tol: float, step: Measured[Result]) -> float:
    """The tolerance for rounding the result of `step`. If that has missed, digits below its error are worth nothing."""
    used = step.relative_error
    if used < _USED_UP * tol:
        return _PEAK_MARGIN * (tol - used)
    return min(_SHARE_OF_A_MISS * used, _COARSEST)


@activity("meeting the tolerance")
def tightened(attempt: Callable[[float], Measured[Result]], tol: float | None) -> Measured[Result]:
    """The best of `attempt(strictness)`, from 1 down, until it meets `tol` or stops gaining.

    `strictness` scales the tolerances of inner steps, whose errors grow when terms cancel or are summed.
    """
    strictness, best = 1.0, attempt(1.0)
    if tol is not None and tol < best.relative_error < _NEAR_MISS * tol:
        strictness = _NEAR_RETRY_SHARE * tol / best.relative_error
        best = min(best, attempt(strictness), key=lambda measured: float(measured.error))
    for _ in range(_RETRIES):
        if tol is None or best.relative_error <= tol or strictness * tol <= FINEST_TOLERANCE:
            break
        strictness *= max(_STEEPEST_RETRY, _RETRY_SHARE * min(1, tol / best.relative_error))
        stricter = attempt(strictness)
        gained = stricter.error < _LEAST_GAIN * best.error
        best = min(best, stricter, key=lambda measured: float(measured.error))
        if not gained:
            break
    return best
