"""Traceable compression: at a fixed rank, or from the pivots of an adaptive run."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxqtt.arrays import IndicesLike, RealScalar, is_traced
from jaxqtt.compression.measured import measured_at_rank
from jaxqtt.compression.request import as_complex, require_function, require_one_component
from jaxqtt.compression.ridges import AlongRidges
from jaxqtt.compression.targets import at_digits, central_points, from_table, grid_of
from jaxqtt.errors import InputError, require_integer
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.interpolate import on_digits
from jaxqtt.quantics.parameters import AnyParameter, Label
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.fixed.driver import fix_rank, sweep_samples
from jaxqtt.tci.fixed.rebuilding import rebuild_target, sample_count
from jaxqtt.tci.report import Pivots, Report
from jaxqtt.tci.target import Target
from jaxqtt.tt.tolerance import MaybeWithError
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.function import DEFAULT_ACCURACY, FrequencyFunction

# What `compress` asks of a table at the usual tolerances. Planned nodes for more would cost many times as much.
_TRACED_ACCURACY = {"matsubara": 1e-5, "keldysh": 1e-4}


def _grid_and_parameters(
    function: FrequencyFunction, layout: str | None
) -> tuple[QuanticsGrid, dict[str, AnyParameter]]:
    """A grid is static, so under a traced temperature it counts in units of T."""
    about, selectors = function.description, function.selectors
    parameters: dict[str, AnyParameter] = {**function.traced, **about.parameters}
    if function.components and about.component is None and selectors is not None:
        # The names count in binary, with the index 2 for a one.
        position = (selectors[:, 1] * 2.0 ** np.arange(len(selectors))[::-1]).sum()
        parameters["component"] = Label(position, tuple(function.components))
    if not is_traced(function.formalism.step):
        return grid_of(function, layout), parameters
    if about.beta is not None:
        return grid_of(function, layout, step=2 * math.pi / about.beta), parameters
    return grid_of(function, layout, step=2 * math.pi), parameters | {"frequency_unit": "T"}


def _traceable_target(function: FrequencyFunction, grid: QuanticsGrid, samples: float) -> tuple[Target, RealScalar]:
    """The target for a run that takes so many `samples`, and the error of its table."""
    require_one_component(function)
    default = _TRACED_ACCURACY[function.formalism.name] if is_traced(function) else DEFAULT_ACCURACY
    function = function.with_grid_table(function.accuracy or default, min(samples, math.prod(function.shape)))
    explore = AlongRidges.of(function, grid)
    target = partial(Target, dims=grid.dims, explore=explore, chunk=function.points_at_once, analytic=True)
    if function.table is None:
        function = dataclasses.replace(function, formalism=function.formalism.for_many_grid_points())
        return target(partial(at_digits, grid), args=(function,)), 0.0
    return target(from_table(function, grid), args=(function.table,), is_table=True), function.table_error


def compress_fixed(
    function: FrequencyFunction,
    *,
    rank: int,
    layout: str | None = None,
    sweeps: int = 4,
    pivots: IndicesLike | Pivots | None = None,
    seed: int = 0,
    mesh: Mesh | None = None,
    return_error: bool = False,
) -> MaybeWithError[QuanticsTrain]:
    """`cross_fixed` for what `compress` takes. `pivots` are grid indices, or those of an adaptive run.

    A four-point function whose spectra, widths or component are traced fills its table as part of the computation,
    to its `accuracy`: by default 1e-5 in Matsubara and 1e-4 in Keldysh. The error returned includes the table's.
    """
    grid, parameters = _grid_and_parameters(require_function(function), layout)
    rank = require_integer("rank", rank, 1)
    if function.measured is not None:
        return measured_at_rank(function, grid, rank, return_error)
    if pivots is None:
        # A quarter of the starting points lie at the origin; the others are drawn.
        central = central_points(function)
        nearest = np.argsort(np.abs(function.half_steps(central)).sum(axis=1), kind="stable")
        pivots = central[nearest[: 1 + rank // 4]]
    pivots = pivots if isinstance(pivots, Pivots) else grid.index_to_digits(pivots)
    samples = sweep_samples(grid.dims, rank, require_integer("sweeps", sweeps, 1))
    target, table_error = _traceable_target(function, grid, samples)
    train, error = fix_rank(target, rank, sweeps, pivots, seed, mesh, return_error)
    qtt = QuanticsTrain(as_complex(train), grid, parameters)
    return qtt if error is None else (qtt, error + table_error)


def rebuild(
    f: Callable[..., ArrayLike] | FrequencyFunction,
    like: QuanticsTrain | Report | Pivots,
    *,
    args: tuple[object, ...] = (),
    mesh: Mesh | None = None,
) -> TensorTrain | QuanticsTrain:
    """Interpolate `f` on the pivots of an earlier adaptive run. Works under `jit`, `vmap` and `grad`.

    `like` is the train from `interpolate` or `compress`, or the report from `cross`, and `f` is what that function
    took. The ranks are those before rounding. Nothing is checked: the result is as good as the earlier one only while
    `f` stays near the function it was made for.

        qtt, _ = interpolate(f, grid, args=(1.0,))
        slope = jax.grad(lambda a: rebuild(f, qtt, args=(a,)).integral())(1.0)
    """
    report = like.report if isinstance(like, QuanticsTrain) else like
    pivots = report.pivots if isinstance(report, Report) else report
    if not isinstance(pivots, Pivots):
        raise InputError("like has no pivots; use the result of an adaptive run, not one passed through jit or algebra")
    if isinstance(f, FrequencyFunction):
        grid, parameters = _grid_and_parameters(f, "interleaved" if max(pivots.dims) == 2 else "fused")
        grid = grid.with_layout(like.grid.layout) if isinstance(like, QuanticsTrain) else grid
        target, _ = _traceable_target(f, grid, sample_count(pivots.dims, [len(own) for own in pivots.points]))
        return QuanticsTrain(as_complex(rebuild_target(target, pivots, mesh)), grid, parameters)
    if isinstance(like, QuanticsTrain):
        return QuanticsTrain(
            rebuild_target(Target(on_digits(f, like.grid), like.grid.dims, args), pivots, mesh), like.grid
        )
    return rebuild_target(Target(f, pivots.dims, args), pivots, mesh)
