"""The train that given pivots define: `T₁ P₁⁻¹ T₂ P₂⁻¹ .. T_L`, from values of the function. Differentiable.

P_b is the function on the pivot rows and columns of bond b. The *block* T_l is the function on the pivot rows before
site l, all digits of that site, and the pivot columns after it.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Inexact, Integer

from jaxqtt.arrays import Array, TracedMatrix, unbatched_on_cpu
from jaxqtt.devices import full_precision
from jaxqtt.tci.devices import automatic, mapped, replicate
from jaxqtt.tci.fixed.derivative_check import with_checked_derivative
from jaxqtt.tci.padded.rounding import PaddedCores, unpadded
from jaxqtt.tci.padded.sweep import Evaluate, PaddedPivots
from jaxqtt.tci.report import Pivots
from jaxqtt.tci.strategy import require_pivots_for
from jaxqtt.tci.target import Target, working_dtype
from jaxqtt.tci.tracing import TracedFunction
from jaxqtt.tt.factors import mirrored
from jaxqtt.tt.shapes import AnyPoints, Core
from jaxqtt.tt.train import TensorTrain


def traced_target(target: Target) -> TracedFunction:
    return TracedFunction(
        target.function, jax.ShapeDtypeStruct((len(target.dims),), _digit_type()), target.args
    ).require_scalar()


def _digit_type() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(int)


def sample_dtype(function: TracedFunction) -> np.dtype:
    return working_dtype(function.program.dtypes[0])


def batch_evaluator(
    function: TracedFunction, dims: tuple[int, ...], samples: int, chunk: int, mesh: Mesh | None
) -> Evaluate:
    """Values at an array of points. A tensor with fewer entries than the `samples` to come is computed whole."""

    def evaluate(points: Integer[Array, "points sites"]) -> Inexact[jax.Array, " points"]:
        return mapped(function, points.astype(_digit_type()), mesh, chunk).astype(sample_dtype(function))

    if (size := np.prod(dims, dtype=float)) > samples:
        return evaluate
    strides = np.cumprod((1, *dims[:0:-1]))[::-1]
    table = evaluate(jnp.arange(int(size))[:, None] // strides % np.array(dims))
    return lambda points: table[(points * strides).sum(axis=1)]


def sample_count(dims: Sequence[int], ranks: Sequence[int]) -> int:
    return sum(a * d * b for a, d, b in zip((1, *ranks), dims, (*ranks, 1))) + sum(rank**2 for rank in ranks)


def _solve(matrix: TracedMatrix, right: TracedMatrix) -> TracedMatrix:
    fixed = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        solve=lambda _, b: unbatched_on_cpu(jnp.linalg.solve, fixed, b),
        transpose_solve=lambda _, b: unbatched_on_cpu(jnp.linalg.solve, fixed.T, b),
    )


def _used_entries(
    dims: Sequence[int], ranks: Sequence[int]
) -> tuple[Bool[np.ndarray, "sites slots digits slots"], Bool[np.ndarray, "sites slots slots"]]:
    """All blocks T and matrices P are padded to one shape. These are the masks of their true entries."""
    slots, digits = np.arange(max(ranks, default=1)), np.arange(max(dims))
    is_slot, is_digit = slots < np.array([1, *ranks, 1])[:, None], digits < np.array(dims)[:, None]
    of_blocks = is_slot[:-1, :, None, None] & is_digit[:, None, :, None] & is_slot[1:, None, None, :]
    of_matrices = is_slot[1:, :, None] & is_slot[1:, None, :]
    # The end of the train has no pivots.
    of_matrices[-1] = False
    return of_blocks, of_matrices


def _sample_points(
    pivots: Integer[Array, "bonds slots sites"],
    of_blocks: Bool[np.ndarray, "sites slots digits slots"],
    of_matrices: Bool[np.ndarray, "sites slots slots"],
) -> tuple[AnyPoints, AnyPoints]:
    """The points of all true entries of the blocks, and of the matrices."""
    # With an empty bond at either end, `around[l]` lies before site l and `around[l + 1]` after it.
    around, position = jnp.pad(pivots, [(1, 1), (0, 0), (0, 0)]), np.arange(len(of_blocks))
    site, row, digit, column = (index.astype(np.int32) for index in np.nonzero(of_blocks))
    from_site_on = jnp.where(position == jnp.asarray(site)[:, None], digit[:, None], around[site + 1, column])
    in_blocks = jnp.where(position < jnp.asarray(site)[:, None], around[site, row], from_site_on)
    site, row, column = (index.astype(np.int32) for index in np.nonzero(of_matrices))
    return in_blocks, jnp.where(position <= jnp.asarray(site)[:, None], around[site + 1, row], around[site + 1, column])


def _spread(mask: Bool[np.ndarray, "*shape"], values: Inexact[jax.Array, " entries"]) -> Inexact[jax.Array, "*shape"]:
    flat = jnp.zeros(mask.size, values.dtype).at[np.flatnonzero(mask)].set(values, unique_indices=True)
    return flat.reshape(mask.shape)


@full_precision
def padded_from_pivots(
    evaluate: Evaluate, dims: Sequence[int], ranks: Sequence[int], pivots: PaddedPivots
) -> tuple[PaddedCores, PaddedCores]:
    """The cores `T_l P_l⁻¹`, and the blocks `T_l` over their largest magnitude, for these static `ranks`."""
    of_blocks, of_matrices = _used_entries(dims, ranks)
    in_blocks, in_matrices = _sample_points(pivots.points, of_blocks, of_matrices)
    values = evaluate(jnp.concatenate([in_blocks, in_matrices]))
    scale = jax.lax.stop_gradient(jnp.abs(values).max())
    scale = jnp.where(scale > 0, scale, 1)
    blocks = _spread(of_blocks, values[: len(in_blocks)] / scale)
    matrices = _spread(of_matrices, values[len(in_blocks) :] / scale)

    # Slots without a pivot get the identity, and so does the end of the train. A pivot of 0 stands for none.
    slots = matrices.shape[1]
    is_used = (jnp.arange(slots) < jnp.append(pivots.counts, 0)[:, None]) & (matrices[:, :1, 0] != 0)
    matrices = jnp.where(is_used[:, :, None] & is_used[:, None], matrices, jnp.eye(slots, dtype=matrices.dtype))
    rows, columns = jnp.roll(is_used, 1, axis=0).at[0].set(True), is_used.at[-1].set(True)
    blocks = jnp.where(rows[:, :, None, None] & columns[:, None, None], blocks, 0)

    solved = jax.vmap(_solve)(matrices.swapaxes(1, 2), blocks.reshape(len(dims), -1, slots).swapaxes(1, 2))
    return solved.swapaxes(1, 2).reshape(blocks.shape).at[-1].multiply(scale), blocks


def _oriented_cores(
    evaluate: Evaluate, dims: tuple[int, ...], ranks: tuple[int, ...], pivots: PaddedPivots, backward: bool
) -> list[Core]:
    """The inverses go to the side on which the pivots are nested, where that is stable."""
    if not backward:
        return unpadded(padded_from_pivots(evaluate, dims, ranks, pivots)[0], dims, ranks)
    flipped = PaddedPivots(pivots.points[::-1, :, ::-1], pivots.counts[::-1])
    return mirrored(_oriented_cores(lambda p: evaluate(p[:, ::-1]), dims[::-1], ranks[::-1], flipped, backward=False))


def with_tested_derivative(
    cores: list[Core],
    function: TracedFunction,
    dims: tuple[int, ...],
    ranks: tuple[int, ...],
    pivots: PaddedPivots,
    chunk: int,
    is_table: bool,
    backward: bool = False,
) -> list[Core]:
    """The same cores, which come from these pivots. They warn if they are differentiated where that goes wrong."""

    def interpolation_of(changed: TracedFunction, pivots: PaddedPivots) -> tuple[Evaluate, list[Core]]:
        values_at = batch_evaluator(changed, dims, sample_count(dims, ranks), chunk, None)
        return values_at, _oriented_cores(values_at, dims, ranks, pivots, backward)

    check = None if is_table else interpolation_of
    return [*cores[:-1], with_checked_derivative(cores[-1], function, pivots, dims, check)] if ranks else cores


@partial(jax.jit, static_argnames=("dims", "ranks", "backward", "chunk", "is_table", "mesh"))
def _rebuilt(
    function: TracedFunction,
    points: Integer[Array, "bonds slots sites"],
    dims: tuple[int, ...],
    ranks: tuple[int, ...],
    backward: bool,
    chunk: int,
    is_table: bool,
    mesh: Mesh | None,
) -> list[Core]:
    evaluate = batch_evaluator(function, dims, sample_count(dims, ranks), chunk, mesh)
    pivots = PaddedPivots(points, np.array(ranks, int))
    cores = _oriented_cores(evaluate, dims, ranks, pivots, backward)
    return with_tested_derivative(cores, function, dims, ranks, pivots, chunk, is_table, backward)


def rebuild_target(target: Target, pivots: Pivots, mesh: Mesh | None) -> TensorTrain:
    ranks, mesh = tuple(map(len, require_pivots_for(pivots, target.dims).points)), automatic(mesh)
    points = np.zeros((len(ranks), max(ranks, default=1), len(target.dims)), np.int32)
    for bond, own in enumerate(pivots.points):
        points[bond, : len(own)] = own
    function, points = replicate((traced_target(target), points), mesh)
    return TensorTrain(
        _rebuilt(function, points, target.dims, ranks, pivots.backward, target.chunk, target.is_table, mesh)
    )
