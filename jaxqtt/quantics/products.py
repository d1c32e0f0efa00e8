"""Products of quantics trains."""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxqtt.arrays import Array, on_host
from jaxqtt.errors import InputError
from jaxqtt.quantics.layout import from_scale_cores, require_single, scale_cores
from jaxqtt.quantics.train import QuanticsTrain, require_same_grid, shared_parameters
from jaxqtt.tt.contraction import contract_to_tolerance
from jaxqtt.tt.projection import contract_to_rank
from jaxqtt.tt.tolerance import Measured, left_of
from jaxqtt.tt.train import TensorTrain, check_truncation

Train = TypeVar("Train", TensorTrain, QuanticsTrain)


def contracted(
    first: Sequence[Array],
    second: Sequence[Array],
    finish: Callable[[list[Array]], Train],
    tol: float | None,
    max_rank: int | None,
) -> Measured[Train]:
    """The truncated product of cores shaped as in `tt.factors`. `finish` makes a train of the result's cores."""
    check_truncation(tol, max_rank, first, second)
    if tol is None:
        return finish(contract_to_rank(first, second, max_rank or 1)).measured_round(None, max_rank)
    product = contract_to_tolerance(on_host(first), on_host(second), tol / 2, max_rank)
    dtype = np.result_type(first[0].dtype, second[0].dtype)
    return finish(product.result).measured_round(left_of(tol, product), max_rank, dtype).after(product.error)


def multiply(first: Train, second: Train, *, tol: float | None = None, max_rank: int | None = None) -> Train:
    """The elementwise product of two trains or two quantics trains."""
    if isinstance(first, TensorTrain) and isinstance(second, TensorTrain):
        first.require_like(second)
        if first.batch_shape:
            raise InputError("multiply takes single trains; map it over the stack with jax.vmap")
        cores = ([core[:, :, None, None] for core in a.operands(b)[1]] for a, b in ((first, second), (second, first)))
        return contracted(next(cores), next(cores), TensorTrain, tol, max_rank).promised("the product", tol, max_rank)
    left, right = require_single(first), require_single(second)
    parameters = left.parameters_with(right)
    product: Any = QuanticsTrain(multiply(left.train, right.train, tol=tol, max_rank=max_rank), left.grid, parameters)
    return product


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


def grouped(cores: Sequence[Array], names: str, *groups: str) -> list[Array]:
    """Scale cores whose variables are called `names`, with one axis for each group of them."""
    order = [1 + names.index(name) for name in "".join(groups)]
    shape = [2 ** len(group) for group in groups]
    return [core.transpose(0, *order, core.ndim - 1).reshape(len(core), *shape, core.shape[-1]) for core in cores]


def contract(
    subscripts: str,
    first: QuanticsTrain,
    second: QuanticsTrain,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
) -> QuanticsTrain:
    """A product over variables, written as for `einsum`. Shared variables are summed over their grid points.

    contract("wab,wbc->wac", A, B, tol=1e-4)  # a matrix product for each w
    """
    return measured_contraction(subscripts, first, second, tol, max_rank).promised("the product", tol, max_rank)


def measured_contraction(
    subscripts: str, first: QuanticsTrain, second: QuanticsTrain, tol: float | None, max_rank: int | None
) -> Measured[QuanticsTrain]:
    """`contract` as a step of another operation."""
    left, right, result = _parse(subscripts, require_single(first), require_single(second))
    parameters = shared_parameters(first, second)
    bounds = [dict(zip(names, zip(qtt.grid.lower, qtt.grid.upper))) for names, qtt in ((left, first), (right, second))]
    common = [name for name in left if name in right]
    require_same_grid(
        *(
            qtt.grid.with_variables([own[name] for name in common] or [(0, 1)])
            for qtt, own in zip((first, second), bounds)
        )
    )
    batch, shared = ("".join(name for name in common if (name in result) == kept) for kept in (True, False))
    only_left, only_right = ("".join(name for name in names if name not in common) for names in (left, right))
    grid = first.grid.with_variables([(bounds[1] | bounds[0])[name] for name in result])

    def finish(cores: list[Array]) -> QuanticsTrain:
        cores = [core.reshape(len(core), *(2,) * len(result), -1) for core in cores]
        return from_scale_cores(grouped(cores, batch + only_left + only_right, result), grid, parameters)

    first_cores = grouped(scale_cores(first, second), left, batch, only_left, shared)
    return contracted(
        first_cores, grouped(scale_cores(second, first), right, batch, shared, only_right), finish, tol, max_rank
    )
