"""The train that given pivots define: `T1 P1⁻¹ T2 P2⁻¹ .. TL`, from values of the function. Differentiable."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxqtt.arrays import Array, unbatched_on_cpu
from jaxqtt.tci.adaptive import require_pivots_for
from jaxqtt.tci.derivative_check import with_checked_derivative
from jaxqtt.tci.devices import automatic, mapped, replicate
from jaxqtt.tci.report import Pivots
from jaxqtt.tci.sampler import Target
from jaxqtt.tci.tracing import TracedFunction
from jaxqtt.tt.factors import mirrored
from jaxqtt.tt.train import TensorTrain

Evaluate = Callable[[Array], Array]


def traced_target(target: Target) -> TracedFunction:
    return TracedFunction(
        target.function, jax.ShapeDtypeStruct((len(target.dims),), _digit_type()), target.args
    ).require_scalar()


def _digit_type() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(int)


def batch_evaluator(
    function: TracedFunction, dims: tuple[int, ...], samples: int, chunk: int, mesh: Mesh | None
) -> Evaluate:
    """Values at an array of points. A tensor with fewer entries than the `samples` to come is computed whole."""

    def evaluate(points: Array) -> Array:
        values = mapped(function, points.astype(_digit_type()), mesh, chunk)
        return values.astype(float if values.dtype.kind in "biu" else jnp.promote_types(values.dtype, jnp.float32))

    if (size := np.prod(dims, dtype=float)) > samples:
        return evaluate
    strides = np.cumprod((1, *dims[:0:-1]))[::-1]
    table = evaluate(jnp.arange(int(size))[:, None] // strides % np.array(dims))
    return lambda points: table[(points * strides).sum(axis=1)]


def sample_count(dims: Sequence[int], ranks: Sequence[int]) -> int:
    return sum(a * d * b for a, d, b in zip((1, *ranks), dims, (*ranks, 1))) + sum(rank**2 for rank in ranks)


def _solve(matrix: Array, right: Array) -> Array:
    fixed = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        solve=lambda _, b: unbatched_on_cpu(jnp.linalg.solve, fixed, b),
        transpose_solve=lambda _, b: unbatched_on_cpu(jnp.linalg.solve, fixed.T, b),
    )


def cores_from_pivots(
    evaluate: Evaluate, dims: Sequence[int], ranks: Sequence[int], points: Array, counts: Array
) -> list[Array]:
    """Cores with the static `ranks`. On bond `b`, the first `counts[b]` of `points[b]` are pivots."""
    sites, widest = len(dims), max(ranks, default=1)
    bonds = np.array([1, *ranks, 1])
    ends = jnp.pad(points, [(1, 1), (0, 0), (0, 0)])
    row, digit, column = np.arange(widest)[:, None, None], np.arange(max(dims))[:, None], np.arange(widest)
    in_core = (
        (row < bonds[:-1, None, None, None])
        & (digit < np.array(dims)[:, None, None, None])
        & (column < bonds[1:, None, None, None])
    )
    in_pivots = (
        (row[:, 0] < bonds[1:, None, None])
        & (column < bonds[1:, None, None])
        & (np.arange(sites) < sites - 1)[:, None, None]
    )
    position = np.arange(sites)
    site, left, middle, right = (index.astype(np.int32) for index in np.nonzero(in_core))
    beyond = jnp.where(position == jnp.asarray(site)[:, None], middle[:, None], ends[site + 1, right])
    core_points = jnp.where(position < jnp.asarray(site)[:, None], ends[site, left], beyond)
    site, left, right = (index.astype(np.int32) for index in np.nonzero(in_pivots))
    pivot_points = jnp.where(position <= jnp.asarray(site)[:, None], ends[site + 1, left], ends[site + 1, right])
    values = evaluate(jnp.concatenate([core_points, pivot_points]))

    def spread(mask: np.ndarray, flat: Array) -> Array:
        return (
            jnp.zeros(mask.size, flat.dtype).at[np.flatnonzero(mask)].set(flat, unique_indices=True).reshape(mask.shape)
        )

    scale = jax.lax.stop_gradient(jnp.abs(values).max())
    scale = jnp.where(scale > 0, scale, 1)
    blocks, pivots = (
        spread(in_core, values[: len(core_points)] / scale),
        spread(in_pivots, values[len(core_points) :] / scale),
    )
    # Slots without a pivot get the identity, and so does the end of the train. A pivot of 0 stands for none.
    used = (column < jnp.append(counts, 0)[:, None]) & (pivots[:, :1, 0] != 0)
    pivots = jnp.where(used[:, :, None] & used[:, None], pivots, jnp.eye(widest, dtype=pivots.dtype))
    blocks = jnp.where(used.at[-1].set(True)[:, None, None], blocks, 0)
    solved = jax.vmap(_solve)(pivots.swapaxes(1, 2), blocks.reshape(sites, -1, widest).swapaxes(1, 2))
    padded = solved.swapaxes(1, 2).reshape(blocks.shape)
    cores = [padded[site, : bonds[site], : dims[site], : bonds[site + 1]] for site in range(sites)]
    return [*cores[:-1], cores[-1] * scale]


def _oriented_cores(
    evaluate: Evaluate, dims: tuple[int, ...], ranks: tuple[int, ...], points: Array, counts: Array, backward: bool
) -> list[Array]:
    """The inverses go to the side on which the pivots are nested, where that is stable."""
    if not backward:
        return cores_from_pivots(evaluate, dims, ranks, points, counts)
    flipped = points[::-1, :, ::-1]
    return mirrored(cores_from_pivots(lambda p: evaluate(p[:, ::-1]), dims[::-1], ranks[::-1], flipped, counts[::-1]))


def differentiable_cores(
    function: TracedFunction,
    evaluate: Evaluate,
    dims: tuple[int, ...],
    ranks: tuple[int, ...],
    pivots: tuple[Array, Array],
    chunk: int,
    is_table: bool,
    backward: bool = False,
) -> list[Array]:
    """The cores for `pivots` = (points, counts). They warn if they are differentiated where that goes wrong."""

    def interpolation_of(changed: TracedFunction, pivots: tuple[Array, Array]) -> tuple[Evaluate, list[Array]]:
        values_at = batch_evaluator(changed, dims, sample_count(dims, ranks), chunk, None)
        return values_at, _oriented_cores(values_at, dims, ranks, *pivots, backward)

    *cores, last = _oriented_cores(evaluate, dims, ranks, *pivots, backward)
    check = None if is_table else interpolation_of
    return [*cores, with_checked_derivative(last, function, pivots, dims, check) if ranks else last]


@partial(jax.jit, static_argnames=("dims", "ranks", "backward", "chunk", "is_table", "mesh"))
def _rebuilt(
    function: TracedFunction,
    points: Array,
    dims: tuple[int, ...],
    ranks: tuple[int, ...],
    backward: bool,
    chunk: int,
    is_table: bool,
    mesh: Mesh | None,
) -> list[Array]:
    evaluate = batch_evaluator(function, dims, sample_count(dims, ranks), chunk, mesh)
    return differentiable_cores(
        function, evaluate, dims, ranks, (points, np.array(ranks, int)), chunk, is_table, backward
    )


def rebuild_target(target: Target, pivots: Pivots, mesh: Mesh | None) -> TensorTrain:
    ranks, mesh = tuple(map(len, require_pivots_for(pivots, target.dims).points)), automatic(mesh)
    points = np.zeros((len(ranks), max(ranks, default=1), len(target.dims)), np.int32)
    for bond, own in enumerate(pivots.points):
        points[bond, : len(own)] = own
    function, points = replicate((traced_target(target), points), mesh)
    return TensorTrain(
        _rebuilt(function, points, target.dims, ranks, pivots.backward, target.chunk, target.is_table, mesh)
    )
