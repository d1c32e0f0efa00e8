"""Traceable compression: at a fixed rank, or from the pivots of an adaptive run."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxqtt.arrays import Array, is_traced
from jaxqtt.compression.adaptive import require_function, require_one_component
from jaxqtt.compression.targets import at_digits, central_points, explore_frequencies, grid_of
from jaxqtt.errors import InputError, require_integer
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.interpolate import on_digits
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.fixed import fix_rank
from jaxqtt.tci.rebuilding import rebuild_target
from jaxqtt.tci.report import Pivots, Report
from jaxqtt.tci.sampler import Target
from jaxqtt.vertices.function import FrequencyFunction


def _description(function: FrequencyFunction, layout: str | None) -> tuple[QuanticsGrid, dict[str, Any]]:
    """Grid and parameters. A grid is static, so under a traced temperature it counts in units of T."""
    parameters = function.parameters
    if not is_traced(function.formalism.step):
        return grid_of(function, layout), parameters
    if "beta" in parameters:
        return grid_of(function, layout, step=2 * math.pi / parameters["beta"]), parameters
    return grid_of(function, layout, step=2 * math.pi), parameters | {"frequency_unit": "T"}


def _traceable_target(function: FrequencyFunction, grid: QuanticsGrid) -> Target:
    require_one_component(function)
    function = function.tabulated()
    function = dataclasses.replace(function, formalism=function.formalism.for_many_grid_points())
    if function.table is not None:
        function = dataclasses.replace(function, rule=None)
    explore = partial(explore_frequencies, function, grid)
    return Target(
        partial(at_digits, grid), grid.dims, (function,), explore=explore, chunk=function.points_at_once, analytic=True
    )


def compress_fixed(
    function: FrequencyFunction,
    *,
    rank: int,
    layout: str | None = None,
    sweeps: int = 4,
    pivots: Array | Pivots | None = None,
    seed: int = 0,
    mesh: Mesh | None = None,
    return_error: bool = False,
) -> Any:
    """`cross_fixed` for what `compress` takes. `pivots` are grid indices, or those of an adaptive run.

    If the spectra, widths or component of a four-point function are traced, every sample is an exact sum, which is
    about a thousand times slower than the table. `rebuild` then needs far fewer samples.
    """
    grid, parameters = _description(require_function(function), layout)
    if pivots is None:
        central = central_points(function)
        nearest = np.argsort(np.abs(function.half_steps(central)).sum(axis=1), kind="stable")
        pivots = central[nearest[: 1 + require_integer("rank", rank, 1) // 4]]
    pivots = pivots if isinstance(pivots, Pivots) else grid.index_to_digits(pivots)
    train, error = fix_rank(_traceable_target(function, grid), rank, sweeps, pivots, seed, mesh, return_error)
    qtt = QuanticsTrain(train, grid, parameters)
    return (qtt, error) if return_error else qtt


def rebuild(
    f: Callable[..., Array] | FrequencyFunction,
    like: QuanticsTrain | Report | Pivots,
    *,
    args: tuple[Any, ...] = (),
    mesh: Mesh | None = None,
) -> Any:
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
        grid, parameters = _description(f, "interleaved" if max(pivots.dims) == 2 else "fused")
        grid = grid.with_layout(like.grid.layout) if isinstance(like, QuanticsTrain) else grid
        return QuanticsTrain(rebuild_target(_traceable_target(f, grid), pivots, mesh), grid, parameters)
    if isinstance(like, QuanticsTrain):
        return QuanticsTrain(
            rebuild_target(Target(on_digits(f, like.grid), like.grid.dims, args), pivots, mesh), like.grid
        )
    return rebuild_target(Target(f, pivots.dims, args), pivots, mesh)
