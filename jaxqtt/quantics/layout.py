"""Reordering the bits of a quantics train.

Operations on variables work on one core per scale, with one axis per variable, and convert back at the end.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxqtt.arrays import Array
from jaxqtt.errors import InputError
from jaxqtt.quantics.grid import MAX_FUSED_VARIABLES, QuanticsGrid
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.evaluation import join_all
from jaxqtt.tt.train import TensorTrain


def require_single(qtt: Any) -> QuanticsTrain:
    if not isinstance(qtt, QuanticsTrain):
        raise InputError(f"expected a QuanticsTrain; got {type(qtt).__name__}")
    if qtt.train.batch_shape:
        raise InputError("this operation takes single trains; map it over the stack with jax.vmap, or take a member")
    return qtt


def _reversed_bits(core: Array) -> Array:
    return core.transpose(0, *range(core.ndim - 2, 0, -1), core.ndim - 1)


def scale_cores(qtt: QuanticsTrain, *others: Any) -> list[Array]:
    """One core per scale, of shape (left rank, 2, .., 2, right rank) with the variables in order."""
    ndim, cores = require_single(qtt).grid.ndim, qtt.train.operands(others)[1]
    if ndim > MAX_FUSED_VARIABLES:
        raise InputError(f"this operation takes at most {MAX_FUSED_VARIABLES} variables; got {ndim}")
    if qtt.grid.layout == "interleaved":
        cores = [join_all(cores[site : site + ndim]) for site in range(0, len(cores), ndim)]
    cores = [core.reshape(len(core), *(2,) * ndim, -1) for core in cores]
    return cores if qtt.grid.layout == "interleaved" else [_reversed_bits(core) for core in cores]


def _split_bits(core: Array) -> list[Array]:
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


def from_scale_cores(cores: Sequence[Array], grid: QuanticsGrid, parameters: Mapping[str, Any]) -> QuanticsTrain:
    """The inverse of `scale_cores`. Exact, so bonds within a scale of an interleaved train are not minimal."""
    cores = [core.reshape(len(core), *(2,) * grid.ndim, -1) for core in cores]
    if grid.layout == "fused":
        sites = [_reversed_bits(core).reshape(len(core), 2**grid.ndim, -1) for core in cores]
    else:
        sites = [site for core in cores for site in _split_bits(core)]
    return QuanticsTrain(TensorTrain(sites), grid, parameters)


def rounded_if_asked(qtt: QuanticsTrain, tol: float | None, max_rank: int | None) -> QuanticsTrain:
    return qtt if tol is None and max_rank is None else qtt.round(tol=tol, max_rank=max_rank)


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
    grid = qtt.grid.with_variables([(qtt.grid.lower[v], qtt.grid.upper[v]) for v in inverse])
    return from_scale_cores(
        [core.transpose(0, *(inverse + 1), core.ndim - 1) for core in scale_cores(qtt)], grid, qtt.parameters
    )
