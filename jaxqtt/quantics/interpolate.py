"""Cross interpolation of functions on quantics grids."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Integer, PyTree
from numpy.typing import ArrayLike

from jaxqtt.arrays import Indices, RealsLike, namespace
from jaxqtt.errors import InputError
from jaxqtt.quantics.combined import CombinedTrain
from jaxqtt.quantics.exploring import OnAllScales
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.adaptive.components import adapt_array
from jaxqtt.tci.adaptive.driver import adapt
from jaxqtt.tci.course import warn_unless_converged
from jaxqtt.tci.family import adapt_over, stacked_outcomes
from jaxqtt.tci.fixed.driver import fix_rank
from jaxqtt.tci.report import Pivots, Progress, Report, Start
from jaxqtt.tci.strategy import Strategy
from jaxqtt.tci.target import Target
from jaxqtt.tci.tracing import ArrayValued
from jaxqtt.tt.tolerance import MaybeWithError


def on_digits(f: Callable[..., ArrayLike], grid: QuanticsGrid) -> Callable[..., ArrayLike]:
    """`f(x, y, .., *args)` as a function of digits."""
    if not isinstance(grid, QuanticsGrid):
        raise InputError(f"grid must be a QuanticsGrid; got {type(grid).__name__}")

    def at_digits(digits: Indices, *args: object) -> ArrayLike:
        coordinates = grid.index_to_coordinate(grid.digits_to_index(digits))
        return f(*(coordinates[..., variable] for variable in range(grid.ndim)), *args)

    return at_digits


def pivot_digits(pivots: Start, grid: QuanticsGrid) -> Start:
    """Initial pivots given as coordinates, as digits. Pivots of an earlier run pass as they are."""
    if pivots is None or isinstance(pivots, Pivots | Progress):
        return pivots
    coordinates = namespace(pivots).asarray(pivots, float)
    return grid.index_to_digits(grid.coordinate_to_index(coordinates.reshape(-1, 1) if grid.ndim == 1 else coordinates))


def describe_point(grid: QuanticsGrid, digits: Integer[np.ndarray, " sites"]) -> str:
    index = grid.digits_to_index(digits)
    return f"{tuple(grid.index_to_coordinate(index).tolist())}, grid index {index.tolist()}"


def interpolate(
    f: Callable[..., ArrayLike],
    grid: QuanticsGrid,
    *,
    tol: float = 1e-8,
    max_rank: int | None = None,
    pivots: Start = None,
    seed: int = 0,
    args: tuple[object, ...] = (),
    batched: bool = False,
    strategy: Strategy | None = None,
    over: PyTree = None,
) -> tuple[QuanticsTrain | CombinedTrain, Report | list[Report]]:
    """Interpolate `f(x, y, .., *args)` on `grid`. The options are those of `cross`; `pivots` are coordinates.

    With `batched`, `f` takes one NumPy vector per variable. If `f` returns an array, the result is a `CombinedTrain`
    of its entries, each within `tol` of its own largest value.

        qtt, report = interpolate(lambda x: jnp.sin(10 * x), QuanticsGrid(bits=30), tol=1e-10)
        batch, reports = interpolate(lambda x, k: jnp.sin(k * x), QuanticsGrid(bits=30), over=np.arange(1.0, 9))
    """
    target = Target(
        on_digits(f, grid),
        grid.dims,
        args,
        batched,
        OnAllScales.of(grid),
        describe=partial(describe_point, grid),
        grid=grid,
    )
    options = tol, max_rank, pivot_digits(pivots, grid), seed, strategy
    if over is not None:
        outcomes = adapt_over(target, over, *options)
        reports = [outcome.report for outcome in outcomes]
        warn_unless_converged(*reports)
        return QuanticsTrain(stacked_outcomes(outcomes, grid.dims), grid, reports=tuple(reports)), reports
    result: QuanticsTrain | CombinedTrain
    try:
        train, report = adapt(target, *options)
        result = QuanticsTrain(train, grid, report=report)
    except ArrayValued as values:
        train, scales, report = adapt_array(target, values.shape, *options)
        result = CombinedTrain(train, tuple(map(str, range(len(scales)))), scales, grid, {}, report, values.shape)
    warn_unless_converged(report)
    return result, report


def interpolate_fixed(
    f: Callable[..., ArrayLike],
    grid: QuanticsGrid,
    *,
    rank: int,
    sweeps: int = 4,
    pivots: RealsLike | Pivots | None = None,
    seed: int = 0,
    args: tuple[object, ...] = (),
    mesh: Mesh | None = None,
    return_error: bool = False,
) -> MaybeWithError[QuanticsTrain]:
    """`cross_fixed` for `f(x, y, .., *args)` on `grid`. `pivots` are coordinates, or those of an adaptive run."""
    target = Target(on_digits(f, grid), grid.dims, args, explore=OnAllScales.of(grid))
    train, error = fix_rank(target, rank, sweeps, pivot_digits(pivots, grid), seed, mesh, return_error)
    return QuanticsTrain(train, grid) if error is None else (QuanticsTrain(train, grid), error)
