"""Removing and adding variables. All of it is exact unless `tol` or `max_rank` asks for rounding afterwards."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxqtt.arrays import Array, namespace
from jaxqtt.errors import InputError, require_integer
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.layout import from_scale_cores, require_single, rounded_if_asked, scale_cores
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.rounding import in_double
from jaxqtt.tt.train import TensorTrain, check_truncation


def _reduce(qtt: QuanticsTrain, weights: Mapping[int, Array]) -> QuanticsTrain:
    """Contract each given variable with its weights, of shape (bits, 2)."""
    kept = [variable for variable in range(qtt.grid.ndim) if variable not in weights]
    if not kept:
        raise InputError("no variable would be left; use sum, integral or evaluate for a number")
    grid, xp = (
        qtt.grid.with_variables([(qtt.grid.lower[v], qtt.grid.upper[v]) for v in kept]),
        namespace(qtt, dict(weights)),
    )
    if grid.layout == "fused":
        cores = scale_cores(qtt, dict(weights))
        for variable in sorted(weights, reverse=True):
            cores = [
                xp.moveaxis(core, 1 + variable, -1) @ pair.astype(core.dtype)
                for core, pair in zip(cores, weights[variable])
            ]
        return from_scale_cores(cores, grid, qtt.parameters)
    cores, leading = [], xp.ones((1, 1), qtt.train.dtype)
    for site, core in enumerate(qtt.train.operands(dict(weights))[1]):
        scale, variable = divmod(site, qtt.grid.ndim)
        if variable in kept:
            cores.append(core if cores else xp.tensordot(leading, core, 1))
        else:
            matrix = core.swapaxes(1, 2) @ weights[variable][scale].astype(core.dtype)
            if cores:
                cores[-1] = cores[-1] @ matrix
            else:
                leading = leading @ matrix
    return QuanticsTrain(TensorTrain(cores), grid, qtt.parameters)


def _summed(qtt: QuanticsTrain, weights: Mapping[int, Array], tol: float | None, max_rank: int | None) -> QuanticsTrain:
    """With a tolerance the sum is taken in double precision, since its terms may cancel."""
    if tol is None:
        return rounded_if_asked(_reduce(qtt, weights), tol, max_rank)
    check_truncation(tol, max_rank, qtt)
    exact = _reduce(qtt.with_train(TensorTrain(in_double(qtt.train.cores))), weights)
    return exact.measured_round(tol, max_rank, qtt.train.dtype).promised("the sum", tol, max_rank)


def _variables(qtt: QuanticsTrain, variables: int | Sequence[int]) -> list[int]:
    ndim = require_single(qtt).grid.ndim
    return [
        require_integer("a variable's position", v, -ndim, ndim - 1) % ndim for v in np.atleast_1d(variables).tolist()
    ]


def partial_sum(
    qtt: QuanticsTrain, variables: int | Sequence[int], *, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """The sum over the grid points of the variables at these positions."""
    weights = {variable: np.ones((qtt.grid.bits, 2)) for variable in _variables(qtt, variables)}
    return _summed(qtt, weights, tol, max_rank)


def partial_integral(
    qtt: QuanticsTrain, variables: int | Sequence[int], *, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """The Riemann sum over the variables at these positions."""
    weights = {
        v: np.full((qtt.grid.bits, 2), qtt.grid.steps[v] ** (1 / qtt.grid.bits)) for v in _variables(qtt, variables)
    }
    return _summed(qtt, weights, tol, max_rank)


def fix_variable(
    qtt: QuanticsTrain, variable: int, value: Array, *, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """The slice on which one variable sits at the grid point nearest to the coordinate `value`."""
    (variable,), xp = _variables(qtt, [variable]), namespace(value)
    line = qtt.grid.with_variables([(qtt.grid.lower[variable], qtt.grid.upper[variable])])
    index = line.coordinate_to_index(xp.asarray(value).reshape(1))
    weights = xp.where(index >= 0, line.index_to_digits(index)[:, None] == np.arange(2), np.nan)
    return rounded_if_asked(_reduce(qtt, {variable: weights}), tol, max_rank)


def add_variable(
    qtt: QuanticsTrain,
    position: int,
    lower: float,
    upper: float,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
) -> QuanticsTrain:
    """The function of one more variable, on [lower, upper), on which it does not depend."""
    ndim, (xp, cores) = require_single(qtt).grid.ndim, qtt.train.operands()
    bounds = list(zip(qtt.grid.lower, qtt.grid.upper))
    bounds.insert(require_integer("position", position, 0, ndim), (lower, upper))
    grid = qtt.grid.with_variables(bounds)
    if grid.layout == "fused":
        wider = [xp.stack([core, core], axis=1 + position) for core in scale_cores(qtt)]
        return rounded_if_asked(from_scale_cores(wider, grid, qtt.parameters), tol, max_rank)
    bonds = qtt.ranks
    for site in range((grid.bits - 1) * ndim + position, position - 1, -ndim):
        cores.insert(site, np.stack([np.eye(bonds[site], dtype=qtt.train.dtype)] * 2, axis=1))
    return rounded_if_asked(QuanticsTrain(TensorTrain(cores), grid, qtt.parameters), tol, max_rank)


def constant(value: Array, like: QuanticsTrain | QuanticsGrid) -> QuanticsTrain:
    """The rank-1 train of a number, on a grid, or on the grid and with the parameters of another train."""
    grid, parameters = (like, {}) if isinstance(like, QuanticsGrid) else (like.grid, like.parameters)
    return QuanticsTrain(TensorTrain([np.ones((1, size, 1)) for size in grid.dims]), grid, parameters) * value
