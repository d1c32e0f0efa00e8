"""Partial rank-revealing LU, as traceable kernels of static shape.

Small matrices get full pivoting. For large ones that is bound by memory traffic, so pivots are found by *rook moves*,
which look along one row and then one column. They come in blocks, and the residual is updated once per block by a
matrix product. Both methods stop on the true largest residual.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Inexact, Integer

from jaxqtt.arrays import TracedMatrix

_FULL_PIVOTING_SIZE = 64 * 64


Index = Integer[jax.Array, ""]
Threshold = Float[jax.Array, ""]
RowMaxima = Float[jax.Array, " rows"]


class PaddedElimination(NamedTuple):
    """`rank` pivots at (`rows`, `columns`). `lower[k]` is the k-th column of L. Entries past `rank` mean nothing."""

    rank: Index
    rows: Integer[jax.Array, " slots"]
    columns: Integer[jax.Array, " slots"]
    lower: Inexact[jax.Array, "slots rows"]


class _State(NamedTuple):
    """The `residual` is the matrix less what the pivots explain. `row_maxima` are its largest squared entries."""

    residual: TracedMatrix
    row_maxima: RowMaxima
    found: PaddedElimination

    @classmethod
    def start(cls, matrix: TracedMatrix, slots: int) -> "_State":
        return cls(matrix, _magnitude(matrix).max(axis=1), _empty(matrix, slots))

    def is_unfinished(self, threshold: Threshold, max_rank: Index) -> Bool[jax.Array, ""]:
        return (self.found.rank < max_rank) & (self.row_maxima.max() > threshold**2)


def _magnitude(values: Inexact[jax.Array, "*shape"]) -> Float[jax.Array, "*shape"]:
    """Squared moduli; the caller scales the matrix to order one."""
    return values.real**2 + values.imag**2 if jnp.iscomplexobj(values) else values**2


def _empty(matrix: TracedMatrix, slots: int) -> PaddedElimination:
    positions = jnp.zeros(slots, jnp.int32)
    return PaddedElimination(jnp.int32(0), positions, positions, jnp.zeros((slots, len(matrix)), matrix.dtype))


def _record(
    found: PaddedElimination, row: Index, column: Index, lower: Inexact[jax.Array, " rows"]
) -> PaddedElimination:
    return PaddedElimination(
        found.rank + 1,
        found.rows.at[found.rank].set(row.astype(jnp.int32)),
        found.columns.at[found.rank].set(column.astype(jnp.int32)),
        found.lower.at[found.rank].set(lower),
    )


def _full_pivoting(matrix: TracedMatrix, threshold: Threshold, max_rank: Index, slots: int) -> PaddedElimination:
    def eliminate_one(state: _State) -> _State:
        residual, row_maxima, found = state
        row = row_maxima.argmax()
        column = _magnitude(residual[row]).argmax()
        lower = residual[:, column] / residual[row, column]
        spent = (jnp.arange(matrix.shape[0]) == row)[:, None] | (jnp.arange(matrix.shape[1]) == column)
        residual = jnp.where(spent, 0, residual - lower[:, None] * residual[row])
        return _State(residual, _magnitude(residual).max(axis=1), _record(found, row, column, lower))

    unfinished = partial(_State.is_unfinished, threshold=threshold, max_rank=max_rank)
    return jax.lax.while_loop(unfinished, eliminate_one, _State.start(matrix, slots)).found


class _Block(NamedTuple):
    """The pivots of one block so far, with their rows of the factor U. Rows and columns without a pivot are *free*.

    A row's *lead* is its present residual in the column where it was largest at the start of the block.
    """

    found: PaddedElimination
    upper: TracedMatrix
    leads: Inexact[jax.Array, " rows"]
    free_rows: Bool[jax.Array, " rows"]
    free_columns: Bool[jax.Array, " columns"]


def _rook_block(residual: TracedMatrix, row_maxima: RowMaxima, threshold: Threshold, room: Index, size: int) -> _Block:
    """Up to `size` pivots, from rows and columns of the residual that are brought up to date on demand."""
    # Two plain reductions are several times faster than an argmax.
    positions = jnp.arange(residual.shape[1], dtype=jnp.int32)
    lead_columns = jnp.where(_magnitude(residual) >= 0.999 * row_maxima[:, None], positions, 0).max(axis=1)

    def unfinished(block: _Block) -> Bool[jax.Array, ""]:
        return (block.found.rank < jnp.minimum(room, size)) & (_magnitude(block.leads).max() > threshold**2)

    def eliminate_one(block: _Block) -> _Block:
        def row_at(row: Index) -> Inexact[jax.Array, " columns"]:
            return jnp.where(block.free_columns, residual[row] - block.found.lower[:, row] @ block.upper, 0)

        column = _magnitude(row_at(_magnitude(block.leads).argmax())).argmax()
        entries = jnp.where(block.free_rows, residual[:, column] - block.upper[:, column] @ block.found.lower, 0)
        row = _magnitude(entries).argmax()
        lower, upper = entries / jnp.where(entries[row] == 0, 1, entries[row]), row_at(row)
        free_rows, free_columns = block.free_rows.at[row].set(False), block.free_columns.at[column].set(False)
        leads = jnp.where(free_rows & free_columns[lead_columns], block.leads - lower * upper[lead_columns], 0)
        stacked = block.upper.at[block.found.rank].set(upper)
        return _Block(_record(block.found, row, column, lower), stacked, leads, free_rows, free_columns)

    height, width = residual.shape
    leads = jnp.take_along_axis(residual, lead_columns[:, None], axis=1)[:, 0]
    upper = jnp.zeros((size, width), residual.dtype)
    start = _Block(_empty(residual, size), upper, leads, jnp.ones(height, bool), jnp.ones(width, bool))
    return jax.lax.while_loop(unfinished, eliminate_one, start)


def _rook_pivoting(matrix: TracedMatrix, threshold: Threshold, max_rank: Index, slots: int) -> PaddedElimination:
    size = 16 if matrix.size <= 512 * 512 else 32

    def eliminate_block(state: _State) -> _State:
        residual, row_maxima, found = state
        block = _rook_block(residual, row_maxima, threshold, max_rank - found.rank, size)
        free = block.free_rows[:, None] & block.free_columns
        residual = jnp.where(free, residual - block.found.lower.T @ block.upper, 0)
        grown = [jax.lax.dynamic_update_slice_in_dim(a, b, found.rank, 0) for a, b in zip(found[1:], block.found[1:])]
        row_maxima = jnp.where(block.found.rank > 0, _magnitude(residual).max(axis=1), 0)
        return _State(residual, row_maxima, PaddedElimination(found.rank + block.found.rank, *grown))

    unfinished = partial(_State.is_unfinished, threshold=threshold, max_rank=max_rank)
    found = jax.lax.while_loop(unfinished, eliminate_block, _State.start(matrix, slots + size)).found
    return PaddedElimination(found.rank, *(array[:slots] for array in found[1:]))


def eliminate(matrix: TracedMatrix, threshold: Threshold, max_rank: Index, slots: int) -> PaddedElimination:
    """Pivots of `matrix` until no residual exceeds `threshold`, at most `max_rank` <= `slots` of them."""
    method = _full_pivoting if matrix.size <= _FULL_PIVOTING_SIZE else _rook_pivoting
    return method(matrix, threshold, max_rank, slots)
