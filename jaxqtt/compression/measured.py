"""Compression of measured data. It is at hand as a whole, so it is decomposed and checked entry by entry."""

import math
import time
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int

from jaxqtt.errors import ConvergenceWarning, InputError, require_memory
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.report import CONVERGED, Report
from jaxqtt.vertices.function import FrequencyFunction
from jaxqtt.vertices.measurement import MeasuredVertex

# If the noise is as large as the values, this coarse a train still shows their outline.
_COARSEST_TOL = 0.5
_BYTES_PER_POINT = 200


class _Data(NamedTuple):
    """The `values` at the known points of `grid`, and their `noise` over the largest of them."""

    grid: QuanticsGrid
    values: Complex[np.ndarray, "..."]
    noise: float

    def as_train(self, tol: float | None, max_rank: int | None) -> QuanticsTrain:
        # Any values would do at the unknown points. Repeating the nearest known one adds least to the rank.
        filled = np.pad(self.values, [axis.margins for axis in self.grid.axes], mode="edge")
        return QuanticsTrain.from_dense(filled, self.grid, tol=tol, max_rank=max_rank)

    def error_of(self, qtt: QuanticsTrain) -> float:
        known = np.asarray(qtt.dense())[np.ix_(*self.grid.known)]
        return float(np.abs(known - self.values).max() / (np.abs(self.values).max() or 1.0))


def _points(ranges: list[range] | list[tuple[int, int]]) -> Int[np.ndarray, "... variables"]:
    return np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1)


def _known_grid(function: FrequencyFunction, grid: QuanticsGrid) -> QuanticsGrid:
    """The grid itself if the function is known on all of it, or else with margins around the measured box."""
    assert function.measured is not None
    margins = [
        (max(0, size // 2 - count // 2), max(0, size - size // 2 - (count + 1) // 2))
        for size, count in zip(grid.shape, (function.measured[fermionic] for fermionic in function.fermionic))
    ]
    for candidate in (grid, grid.with_axes(axis._replace(margins=own) for axis, own in zip(grid.axes, margins))):
        # The measured region is convex, so it holds a box if it holds its corners.
        if np.isfinite(function.evaluate(_points([(own[0], own[-1]) for own in candidate.known]))).all():
            return candidate
    raise InputError(
        f"in the channel {function.description.channel}, the measured frequencies form no box on this grid; "
        "take the channel t, or so few bits that the grid lies inside"
    )


def _data_of(function: FrequencyFunction, grid: QuanticsGrid) -> _Data:
    size = _BYTES_PER_POINT * math.prod(grid.shape)
    require_memory(f"measured data on {grid.bits} bits", size, "more bits than hold the measured box add nothing")
    grid = _known_grid(function, grid)
    points, noise = _points(list(grid.known)), 0.0
    if isinstance(function.rule, MeasuredVertex):
        noise = function.rule.relative_noise(list(np.moveaxis(np.asarray(function.leg_frequencies(points)), -1, 0)))
    return _Data(grid, np.asarray(function.evaluate(points)), noise)


def compress_measured(
    function: FrequencyFunction, grid: QuanticsGrid, tol: float, max_rank: int | None
) -> tuple[QuanticsTrain, Report]:
    """`compress` for a function from a `Measurement`. A `tol` below the noise is not pursued, and is missed."""
    started, data = time.perf_counter(), _data_of(function, grid)
    is_noisy, reason = tol < data.noise, "max_rank or the precision allows no better; raise max_rank or tol"
    if is_noisy:
        reason = (
            f"tol = {tol:.2g} lies below the noise of the data, {data.noise:.2g} of the largest value, so the train is "
            "fitted only to that level. The noise grows with the frequency: fewer bits lower it"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        qtt = data.as_train(max(tol, min(data.noise, _COARSEST_TOL)), max_rank)
    error = max(data.error_of(qtt), data.noise if is_noisy else 0.0)
    report = Report(
        converged=error <= tol,
        error=error,
        tol=tol,
        reason=CONVERGED if error <= tol else reason,
        rank=qtt.rank,
        evaluations=data.values.size,
        max_abs=float(np.abs(data.values).max()),
        seconds=time.perf_counter() - started,
    )
    return QuanticsTrain(qtt.train, qtt.grid, function.parameters, report), report


def measured_at_rank(
    function: FrequencyFunction, grid: QuanticsGrid, rank: int, return_error: bool
) -> QuanticsTrain | tuple[QuanticsTrain, float]:
    """`compress_fixed` for a function from a `Measurement`."""
    data = _data_of(function, grid)
    qtt = data.as_train(None, rank).with_parameters(**function.parameters)
    return (qtt, data.error_of(qtt)) if return_error else qtt
