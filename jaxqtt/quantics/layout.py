"""Reordering the bits of a quantics train.

Operations on variables work on one core per scale, with one axis per variable, and convert back at the end.
"""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxqtt.devices import full_precision
from jaxqtt.errors import InputError
from jaxqtt.quantics.axis import Axis
from jaxqtt.quantics.grid import MAX_FUSED_VARIABLES, QuanticsGrid
from jaxqtt.quantics.known import indicator_cores
from jaxqtt.quantics.parameters import AnyParameter
from jaxqtt.quantics.stacks import for_each_member
from jaxqtt.quantics.train import QuanticsTrain, require_same_grid
from jaxqtt.tt.evaluation import join_all
from jaxqtt.tt.factors import as_plain_cores
from jaxqtt.tt.shapes import Core, Cores
from jaxqtt.tt.train import TensorTrain


def require_single(qtt: object) -> QuanticsTrain:
    if not isinstance(qtt, QuanticsTrain):
        raise InputError(f"expected a QuanticsTrain; got {type(qtt).__name__}")
    if qtt.is_stack:
        raise InputError("this operation takes single trains; take a member, or map it over the stack with jax.vmap")
    return qtt


def _reversed_bits(core: Core) -> Core:
    return core.transpose(0, *range(core.ndim - 2, 0, -1), core.ndim - 1)


def scale_cores(qtt: QuanticsTrain, *others: PyTree, scales: int = 0) -> list[Core]:
    """One core per scale, of shape (left rank, 2, .., 2, right rank) with the variables in order.

    A variable that has no bit at a scale has an axis of length 1. Trivial cores in front make up `scales`.
    """
    ndim, cores = require_single(qtt).grid.ndim, qtt.working_cores(others)
    if ndim > MAX_FUSED_VARIABLES:
        raise InputError(f"this operation takes at most {MAX_FUSED_VARIABLES} variables; got {ndim}")
    shapes = [qtt.grid.scale_shape(scale) for scale in range(qtt.grid.scales)]
    if qtt.grid.layout == "interleaved":
        ends = np.cumsum([shape.count(2) for shape in shapes]).tolist()
        cores = [join_all(cores[start:end]) for start, end in zip([0, *ends], ends)]
        cores = [core.reshape(len(core), *shape, -1) for core, shape in zip(cores, shapes)]
    else:
        cores = [_reversed_bits(core.reshape(len(core), *shape[::-1], -1)) for core, shape in zip(cores, shapes)]
    return [np.ones((1,) * (ndim + 2), cores[0].dtype)] * (scales - len(cores)) + cores


def split_bits(core: Core) -> list[Core]:
    """One core per bit, exactly. Identities do it, so derivatives pass through whatever the ranks."""
    xp, count = np if isinstance(core, np.ndarray) else jax.numpy, core.ndim - 2
    left, right = core.shape[0], core.shape[-1]
    centre = min(range(count), key=lambda bit: max(left * 2**bit, right * 2 ** (count - 1 - bit)))
    before = [xp.eye(left * 2 ** (bit + 1), dtype=core.dtype).reshape(left * 2**bit, 2, -1) for bit in range(centre)]
    after = [
        xp.eye(right * 2 ** (count - bit), dtype=core.dtype).reshape(-1, 2, right * 2 ** (count - bit - 1))
        for bit in range(centre + 1, count)
    ]
    return [*before, core.reshape(left * 2**centre, 2, -1), *after]


def site_cores(cores: Cores, grid: QuanticsGrid) -> list[Core]:
    """The inverse of `scale_cores`. Exact, so bonds within a scale of an interleaved train are not minimal."""
    leading = len(cores) - grid.scales + 1
    cores = [join_all(as_plain_cores(cores[:leading])), *cores[leading:]]
    cores = [core.reshape(len(core), *(2,) * grid.scale_shape(scale).count(2), -1) for scale, core in enumerate(cores)]
    if grid.layout == "fused":
        return [_reversed_bits(core).reshape(len(core), -1, core.shape[-1]) for core in cores]
    return [site for core in cores for site in split_bits(core)]


def from_scale_cores(cores: Cores, grid: QuanticsGrid, parameters: Mapping[str, AnyParameter]) -> QuanticsTrain:
    return QuanticsTrain(TensorTrain(site_cores(cores, grid)), grid, parameters)


def start_cores(start: object, grid: QuanticsGrid, scales: int = 0) -> list[Core]:
    """The scale cores of an earlier result, which has to be on the `grid` of the new one."""
    require_same_grid((earlier := require_single(start)).grid, grid)
    return scale_cores(earlier, scales=scales)


@full_precision
def weighted(qtt: QuanticsTrain, weights: Sequence[Float[np.ndarray, "left digits right"]]) -> QuanticsTrain:
    """Times the train of these cores, point by point and exactly, so the ranks multiply."""
    xp, cores = qtt.train.operands()
    products = [
        xp.einsum("adb,cde->acdbe", core, own.astype(core.dtype)).reshape(len(core) * len(own), core.shape[1], -1)
        for core, own in zip(cores, weights)
    ]
    return qtt.with_train(TensorTrain(products))


def zero_where_unknown(qtt: QuanticsTrain, variables: Sequence[int]) -> QuanticsTrain:
    """For a sum over these variables. Exact, so each one with unknown points can triple the rank."""
    if not any(any(qtt.grid.axes[variable].margins) for variable in variables):
        return qtt
    return weighted(qtt, indicator_cores(qtt.grid, variables))


def limited_to(qtt: QuanticsTrain, axes: Sequence[Axis], summed: Sequence[int]) -> QuanticsTrain:
    """For a sum with other trains: on the `axes` that all know, and zero where a summed variable is unknown."""
    if not any(any(axes[variable].margins) for variable in summed):
        return qtt
    return zero_where_unknown(QuanticsTrain(qtt.train, qtt.grid.with_axes(axes), qtt.parameters), summed)


def rounded_if_asked(qtt: QuanticsTrain, tol: float | None, max_rank: int | None) -> QuanticsTrain:
    return qtt if tol is None and max_rank is None else qtt.round(tol=tol, max_rank=max_rank)


@for_each_member
def to_layout(
    qtt: QuanticsTrain, layout: str, *, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """The same function in the "fused" or "interleaved" layout. Exact unless `tol` or `max_rank` is given."""
    grid = require_single(qtt).grid.with_layout(layout)
    return rounded_if_asked(
        qtt if grid == qtt.grid else from_scale_cores(scale_cores(qtt), grid, qtt.parameters), tol, max_rank
    )


def permute_variables(qtt: QuanticsTrain, order: Sequence[int]) -> QuanticsTrain:
    """`g(x) = f(x[order[0]], x[order[1]], ..)`, exactly."""
    inverse = np.argsort(order)
    grid = qtt.grid.with_axes(qtt.grid.axes[variable] for variable in inverse)
    return from_scale_cores(
        [core.transpose(0, *(inverse + 1), core.ndim - 1) for core in scale_cores(qtt)], grid, qtt.parameters
    )
