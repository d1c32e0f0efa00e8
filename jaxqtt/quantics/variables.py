"""Removing and adding variables. All of it is exact unless `tol` or `max_rank` asks for rounding afterwards."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Real

from jaxqtt.arrays import Array, RealScalar, Scalar, namespace
from jaxqtt.devices import full_precision
from jaxqtt.errors import InputError, require_integer
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.layout import from_scale_cores, require_single, rounded_if_asked, scale_cores, zero_where_unknown
from jaxqtt.quantics.stacks import for_each_member
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.products.truncation import truncation_of
from jaxqtt.tt.rounding import in_double
from jaxqtt.tt.train import TensorTrain


@full_precision
def _reduce(qtt: QuanticsTrain, weights: Mapping[int, Real[Array, "_bits 2"]]) -> QuanticsTrain:
    """Contract each given variable with its weights, of shape (its bits, 2)."""
    kept, axes = [variable for variable in range(qtt.grid.ndim) if variable not in weights], qtt.grid.axes
    if not kept:
        raise InputError("no variable would be left; use sum, integral or evaluate for a number")
    grid, xp = qtt.grid.with_axes(axes[variable] for variable in kept), namespace(qtt, dict(weights))
    if grid.layout == "fused":
        cores = scale_cores(qtt, dict(weights))
        for variable in sorted(weights, reverse=True):
            pairs = [np.ones(1)] * (len(cores) - axes[variable].bits) + list(weights[variable])
            cores = [xp.moveaxis(core, 1 + variable, -1) @ pair.astype(core.dtype) for core, pair in zip(cores, pairs)]
        return from_scale_cores(cores, grid, qtt.parameters)
    cores, leading = [], xp.ones((1, 1), qtt.dtype)
    for core, variable, shift, _ in zip(qtt.working_cores(dict(weights)), *qtt.grid.places):
        if variable in kept:
            cores.append(core if cores else xp.tensordot(leading, core, 1))
        else:
            matrix = core.swapaxes(1, 2) @ weights[variable][-1 - shift].astype(core.dtype)
            if cores:
                cores[-1] = cores[-1] @ matrix
            else:
                leading = leading @ matrix
    return QuanticsTrain(TensorTrain(cores), grid, qtt.parameters)


def _summed(
    qtt: QuanticsTrain, weights: Mapping[int, Real[Array, "_bits 2"]], tol: float | None, max_rank: int | None
) -> QuanticsTrain:
    """With a tolerance the sum is taken in double precision, since its terms may cancel."""
    qtt = zero_where_unknown(qtt, list(weights))
    if tol is None:
        return rounded_if_asked(_reduce(qtt, weights), tol, max_rank)
    truncation = truncation_of(tol, max_rank, None, qtt)
    exact = _reduce(qtt.with_train(TensorTrain(in_double(qtt.train.cores))), weights)
    return exact.measured_round(truncation, qtt.dtype).promised("the sum", tol, max_rank)


def variable_positions(qtt: QuanticsTrain, variables: int | Sequence[int]) -> list[int]:
    ndim = require_single(qtt).grid.ndim
    return [
        require_integer("a variable's position", v, -ndim, ndim - 1) % ndim for v in np.atleast_1d(variables).tolist()
    ]


@for_each_member
def partial_sum(
    qtt: QuanticsTrain, variables: int | Sequence[int], *, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """The sum over the grid points of the variables at these positions."""
    weights = {
        variable: np.ones((qtt.grid.variable_bits[variable], 2)) for variable in variable_positions(qtt, variables)
    }
    return _summed(qtt, weights, tol, max_rank)


def partial_integral(
    qtt: QuanticsTrain, variables: int | Sequence[int], *, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """The Riemann sum over the variables at these positions."""
    axes = {variable: qtt.grid.axes[variable] for variable in variable_positions(qtt, variables)}
    # Weighting each bit keeps the partial products near the size of the result.
    weights = {
        variable: np.full((axis.bits, 2), axis.step ** (1 / max(axis.bits, 1))) for variable, axis in axes.items()
    }
    of_single_points = math.prod(axis.step for axis in axes.values() if not axis.bits)
    return _summed(qtt * of_single_points, weights, tol, max_rank)


def fix_variable(
    qtt: QuanticsTrain, variable: int, value: RealScalar, *, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """The slice on which one variable sits at the grid point nearest to the coordinate `value`."""
    (variable,), xp, grid = variable_positions(qtt, [variable]), namespace(value), qtt.grid
    axis, is_fixed = grid.axes[variable], np.arange(grid.ndim) == variable
    index = grid.coordinate_to_index(xp.where(is_fixed, xp.asarray(value).reshape(1), np.array(grid.lower)))[variable]
    if xp is np and int(index) not in axis.known:
        raise InputError(f"the train is unknown at {value}, which lies outside its known box")
    is_known = (index >= axis.known.start) & (index < axis.known.stop)
    weights = xp.where(is_known, (index >> np.arange(axis.bits)[::-1, None]) & 1 == np.arange(2), np.nan)
    return rounded_if_asked(_reduce(qtt, {variable: weights}), tol, max_rank)


def add_variable(
    qtt: QuanticsTrain,
    position: int,
    lower: float,
    upper: float,
    *,
    bits: int | None = None,
    include_upper: bool = False,
    tol: float | None = None,
    max_rank: int | None = None,
) -> QuanticsTrain:
    """The function of one more variable, on which it does not depend. By default that has the train's most bits."""
    old = require_single(qtt).grid
    axes, position = list(old.axes), require_integer("position", position, 0, old.ndim)
    line = QuanticsGrid(old.scales if bits is None else bits, lower, upper, include_upper=include_upper)
    axes.insert(position, line.axes[0])
    grid, (xp, cores) = old.with_axes(axes), qtt.train.operands()
    if grid.layout == "fused":
        wider = [
            xp.stack([core] * grid.scale_shape(scale)[position], axis=1 + position)
            for scale, core in enumerate(scale_cores(qtt, scales=grid.scales))
        ]
        return rounded_if_asked(from_scale_cores(wider, grid, qtt.parameters), tol, max_rank)
    for site in np.flatnonzero(grid.places.variable == position):
        bond = cores[site - 1].shape[-1] if site else 1
        cores.insert(site, np.stack([np.eye(bond, dtype=qtt.dtype)] * 2, axis=1))
    return rounded_if_asked(QuanticsTrain(TensorTrain(cores), grid, qtt.parameters), tol, max_rank)


def constant(value: Scalar, like: QuanticsTrain | QuanticsGrid) -> QuanticsTrain:
    """The rank-1 train of a number, on a grid, or on the grid and with the parameters of another train."""
    grid, parameters = (like, {}) if isinstance(like, QuanticsGrid) else (like.grid, like.parameters)
    return QuanticsTrain(TensorTrain([np.ones((1, size, 1)) for size in grid.dims]), grid, parameters) * value
