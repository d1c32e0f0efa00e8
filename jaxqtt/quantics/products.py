"""Products of quantics trains."""

import math
import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxqtt.errors import InputError
from jaxqtt.quantics.axis import Axis
from jaxqtt.quantics.layout import from_scale_cores, require_single, scale_cores, zero_where_unknown
from jaxqtt.quantics.train import QuanticsTrain, require_same_layout, shared_grid, shared_parameters
from jaxqtt.tt.products.checked import contract_to_tolerance
from jaxqtt.tt.projection import contract_to_rank
from jaxqtt.tt.shapes import Core, Cores
from jaxqtt.tt.tolerance import Measured, left_of
from jaxqtt.tt.train import TensorTrain, check_truncation

Train = TypeVar("Train", TensorTrain, QuanticsTrain)


def contracted(
    first: Cores,
    second: Cores,
    finish: Callable[[Cores], Train],
    tol: float | None,
    max_rank: int | None,
) -> Measured[Train]:
    """The truncated product of cores shaped as in `tt.factors`. `finish` makes a train of the result's cores."""
    check_truncation(tol, max_rank, first, second)
    if tol is None:
        return finish(contract_to_rank(first, second, max_rank or 1)).measured_round(None, max_rank)
    product = contract_to_tolerance(first, second, tol, max_rank)
    dtype = np.result_type(first[0].dtype, second[0].dtype)
    return finish(product.result).measured_round(left_of(tol, product), max_rank, dtype).after(product.error)


def multiply(first: Train, second: Train, *, tol: float | None = None, max_rank: int | None = None) -> Train:
    """The elementwise product of two trains or two quantics trains."""
    if isinstance(first, TensorTrain) and isinstance(second, TensorTrain):
        first.require_like(second)
        if first.batch_shape:
            raise InputError("multiply takes single trains; map it over the stack with jax.vmap")
        left, right = ([core[:, :, None, None] for core in own.working_cores(first, second)] for own in (first, second))
        return contracted(left, right, TensorTrain, tol, max_rank).promised("the product", tol, max_rank)
    parameters, grid = require_single(first).parameters_with(require_single(second)), shared_grid(first, second)
    return QuanticsTrain(multiply(first.train, second.train, tol=tol, max_rank=max_rank), grid, parameters)


def _parse(subscripts: str, first: QuanticsTrain, second: QuanticsTrain) -> tuple[str, str, str]:
    match = re.fullmatch(r"([a-zA-Z]+),([a-zA-Z]+)->([a-zA-Z]+)", subscripts.replace(" ", ""))
    if not match or any(len(set(part)) < len(part) for part in match.groups()):
        raise InputError(
            f'subscripts must look like "wab,wbc->wac", with no letter twice in a part; got {subscripts!r}'
        )
    left, right, result = match.groups()
    if (len(left), len(right)) != (first.grid.ndim, second.grid.ndim):
        raise InputError(f"{subscripts!r} does not fit trains of {first.grid.ndim} and {second.grid.ndim} variables")
    if not set(left) ^ set(right) <= set(result) <= set(left + right):
        raise InputError(f"in {subscripts!r}, the result must keep every letter that only one train has, and add none")
    return left, right, result


def grouped(cores: Cores, names: str, *groups: str) -> list[Core]:
    """Scale cores whose variables are called `names`, with one axis for each group of them."""
    order = [1 + names.index(name) for name in "".join(groups)]

    def regrouped(core: Core) -> Core:
        shape = [math.prod(core.shape[1 + names.index(name)] for name in group) for group in groups]
        return core.transpose(0, *order, core.ndim - 1).reshape(len(core), *shape, core.shape[-1])

    return [regrouped(core) for core in cores]


def contract(
    subscripts: str,
    first: QuanticsTrain,
    second: QuanticsTrain,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
) -> QuanticsTrain:
    """A product over variables, written as for `einsum`. Shared variables are summed over their grid points.

    For example, this is a matrix product for each w:

        contract("wab,wbc->wac", A, B, tol=1e-4)
    """
    return measured_contraction(subscripts, first, second, tol, max_rank).promised("the product", tol, max_rank)


def _axes_by_name(left: str, first: QuanticsTrain, right: str, second: QuanticsTrain) -> dict[str, Axis]:
    require_same_layout(first.grid, second.grid)
    axes = dict(zip(left, first.grid.axes))
    for name, axis in zip(right, second.grid.axes):
        if not axes.setdefault(name, axis).has_points_of(axis):
            raise InputError(f"the trains differ in grid, in the variable {name}: {first.grid} and {second.grid}")
        axes[name] = axes[name].known_to_both(axis)
    return axes


def _limited(qtt: QuanticsTrain, names: str, axes: dict[str, Axis], summed: str) -> QuanticsTrain:
    """The train with zeros wherever one of the `summed` variables is unknown on the common `axes`."""
    if not any(any(axes[name].margins) for name in summed):
        return qtt
    qtt = QuanticsTrain(qtt.train, qtt.grid.with_axes(axes[name] for name in names), qtt.parameters)
    return zero_where_unknown(qtt, [names.index(name) for name in summed])


def measured_contraction(
    subscripts: str, first: QuanticsTrain, second: QuanticsTrain, tol: float | None, max_rank: int | None
) -> Measured[QuanticsTrain]:
    """`contract` as a step of another operation."""
    left, right, result = _parse(subscripts, require_single(first), require_single(second))
    parameters = shared_parameters(first, second)
    axes, common = _axes_by_name(left, first, right, second), [name for name in left if name in right]
    batch, shared = ("".join(name for name in common if (name in result) == kept) for kept in (True, False))
    only_left, only_right = ("".join(name for name in names if name not in common) for names in (left, right))
    grid, scales = first.grid.with_axes(axes[name] for name in result), max(first.grid.scales, second.grid.scales)
    # Sums run over the points that both trains know. Cutting off the one of lower rank is enough.
    if first.rank <= second.rank:
        first = _limited(first, left, axes, shared)
    else:
        second = _limited(second, right, axes, shared)

    def finish(cores: Cores) -> QuanticsTrain:
        names = batch + only_left + only_right
        shapes = [[1 + (axes[name].bits > shift) for name in names] for shift in reversed(range(scales))]
        cores = [core.reshape(len(core), *shape, -1) for core, shape in zip(cores, shapes)]
        return from_scale_cores(grouped(cores, names, result), grid, parameters)

    first_cores = grouped(scale_cores(first, second, scales=scales), left, batch, only_left, shared)
    second_cores = grouped(scale_cores(second, first, scales=scales), right, batch, shared, only_right)
    return contracted(first_cores, second_cores, finish, tol, max_rank)
