"""What every compression of a frequency function needs: checked arguments, its evaluator, and its report."""

import dataclasses
from typing import TypedDict

import jax
import numpy as np

from jaxqtt.arrays import IndicesLike
from jaxqtt.compression.targets import central_digits, grid_of
from jaxqtt.errors import InputError, require_memory, require_tolerance
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.tci.adaptive.compiled import require_untraced
from jaxqtt.tci.report import Outcome, Pivots, Progress, Report
from jaxqtt.tci.strategy import Strategy, require_max_rank
from jaxqtt.tt.real import real_within
from jaxqtt.tt.shapes import Points
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.function import FrequencyFunction

# The share of the tolerance that the evaluator may use. Its errors act as noise, which would raise the ranks.
EVALUATOR_SHARE = 0.04
# An imaginary part below this share is dropped and counted as an error: real arithmetic is several times faster.
_IMAGINARY_SHARE = 0.1


class Options(TypedDict):
    """Those of `compress` that all members of a family share."""

    tol: float
    layout: str | None
    max_rank: int | None
    seed: int
    strategy: Strategy | None


def require_function(function: object) -> FrequencyFunction:
    if not isinstance(function, FrequencyFunction):
        kind = type(function).__name__
        raise InputError(f"expected what vertex, asymptotic, correlator or self_energy return; got {kind}")
    return function


def require_one_component(function: FrequencyFunction) -> None:
    if function.selectors is None:
        raise InputError("this function has all Keldysh components; give component, or use compress_components")


def prepared(
    function: FrequencyFunction, tol: float, filled_on: jax.Device | None = None
) -> tuple[FrequencyFunction, float]:
    """The function with an evaluator good enough for `tol`, and that evaluator's measured relative error.

    A new table is filled on the host, or on the accelerator that is given.
    """
    require_one_component(function)
    if function.is_small:
        return dataclasses.replace(function, table=None), 0.0
    fast = function.with_grid_table(min(function.accuracy or 1.0, EVALUATOR_SHARE * tol), filled_on=filled_on)
    if fast.table is not None and 0 < float(fast.table.imaginary) <= _IMAGINARY_SHARE * tol:
        fast = dataclasses.replace(fast, table=fast.table.real())
    return fast, float(fast.table_error)


def initial_pivots(
    pivots: IndicesLike | Pivots | Progress | None, function: FrequencyFunction, grid: QuanticsGrid
) -> Points | Pivots | Progress:
    """The digits of the central points and of the given grid indices. Pivots of an earlier run pass as they are."""
    if isinstance(pivots, Pivots | Progress):
        return pivots
    given = [] if pivots is None else [grid.index_to_digits(pivots).reshape(-1, len(grid.dims))]
    return np.concatenate([central_digits(function, grid), *given])


def checked_grid(function: FrequencyFunction, layout: str | None, tol: float, max_rank: int | None) -> QuanticsGrid:
    """The grid for a request. A hopeless one is refused here, before any table is built."""
    require_untraced(function)
    grid = grid_of(function, layout)
    require_tolerance("tol", tol)
    if max_rank is not None:
        rank = min(require_max_rank(max_rank), 2 ** (sum(grid.variable_bits) // 2))
        require_memory(f"a train with max_rank = {max_rank}", 48.0 * sum(grid.dims) * rank**2, "lower max_rank")
    return grid


def finished(report: Report, tol: float, evaluator_error: float, seconds: float) -> Report:
    """The engine's report, with the evaluator's error and set-up time added."""
    return dataclasses.replace(report, tol=tol, error=report.error + evaluator_error, seconds=report.seconds + seconds)


def real_if_possible(outcome: Outcome) -> Outcome:
    """With real cores, if the imaginary part is negligible beside the tolerance. It then counts as an error."""
    cores, report = outcome
    if cores is None or not (room := min(_IMAGINARY_SHARE * report.tol, report.tol - report.error)) > 0:
        return outcome
    real = real_within(cores, room)
    return Outcome(list(real.result), dataclasses.replace(report, error=report.error + real.relative_error))


def in_double_precision(train: TensorTrain) -> TensorTrain:
    """A table may work in single precision, which the diagrams of its train should not inherit."""
    return train.astype(np.result_type(train.dtype, float))


def as_complex(train: TensorTrain) -> TensorTrain:
    """A traceable compression has one type, whatever the values."""
    return TensorTrain([core.astype(complex) for core in train.working_cores()])
