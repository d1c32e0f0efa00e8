"""Checked compression of a frequency function."""

import dataclasses
import time

import numpy as np

from jaxqtt.arrays import IndicesLike
from jaxqtt.compression.measured import compress_measured
from jaxqtt.compression.targets import central_digits, grid_of, target_for_sweeps
from jaxqtt.errors import InputError, require_memory, require_tolerance
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.adaptive.compiled import require_untraced
from jaxqtt.tci.adaptive.driver import adapt
from jaxqtt.tci.course import warn_unless_converged
from jaxqtt.tci.report import Pivots, Progress, Report
from jaxqtt.tci.strategy import Strategy, require_max_rank
from jaxqtt.tt.shapes import Points
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.function import FrequencyFunction

# The share of the tolerance that the evaluator may use. Its errors act as noise, which would raise the ranks.
EVALUATOR_SHARE = 0.04
# An imaginary part below this share is dropped and counted as an error: real arithmetic is several times faster.
_IMAGINARY_SHARE = 0.1


def require_function(function: object) -> FrequencyFunction:
    if not isinstance(function, FrequencyFunction):
        kind = type(function).__name__
        raise InputError(f"expected what vertex, asymptotic, correlator or self_energy return; got {kind}")
    return function


def require_one_component(function: FrequencyFunction) -> None:
    if function.selectors is None:
        raise InputError("this function has all Keldysh components; give component, or use compress_components")


def prepared(function: FrequencyFunction, tol: float) -> tuple[FrequencyFunction, float]:
    """The function with an evaluator good enough for `tol`, and that evaluator's measured relative error."""
    require_one_component(function)
    if function.is_small:
        return dataclasses.replace(function, table=None), 0.0
    fast = function.with_grid_table(min(function.accuracy or 1.0, EVALUATOR_SHARE * tol))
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


def finished(report: Report, tol: float, evaluator_error: float, started: float) -> Report:
    """The engine's report, with the evaluator's error and set-up time added."""
    return dataclasses.replace(
        report, tol=tol, error=report.error + evaluator_error, seconds=time.perf_counter() - started
    )


def as_complex(train: TensorTrain) -> TensorTrain:
    """Frequency functions have complex trains, also where they were computed in real arithmetic."""
    return TensorTrain([core.astype(complex) for core in train.working_cores()])


def compress(
    function: FrequencyFunction,
    *,
    tol: float = 1e-3,
    layout: str | None = None,
    max_rank: int | None = None,
    pivots: IndicesLike | Pivots | Progress | None = None,
    seed: int = 0,
    strategy: Strategy | None = None,
) -> tuple[QuanticsTrain, Report]:
    """A vertex, asymptotic class, correlator or self-energy as a quantics tensor train.

    The layout is interleaved in Matsubara and fused in Keldysh unless given. `pivots` are grid indices to add to
    the central ones, or the `report.pivots` of a similar run. `report.error` includes the evaluator's error.

    A function from a `Measurement` is compressed whole, and no further than its noise. The train is unknown where the
    grid reaches beyond the measured box.

        qtt, report = compress(vertex(psfs, Matsubara(bits=8)), tol=1e-3)
    """
    started, grid = time.perf_counter(), checked_grid(require_function(function), layout, tol, max_rank)
    if function.measured is not None:
        return compress_measured(function, grid, tol, max_rank)
    pivots = initial_pivots(pivots, function, grid)
    fast, evaluator_error = prepared(function, tol)
    train, report = adapt(target_for_sweeps(fast, grid, tol), tol - evaluator_error, max_rank, pivots, seed, strategy)
    report = finished(report, tol, evaluator_error, started)
    warn_unless_converged(report)
    return QuanticsTrain(as_complex(train), grid, function.parameters, report), report
