"""Partial rank-revealing LU, as traceable kernels of static shape.

Small matrices get full pivoting. For large ones that is bound by memory traffic, so pivots are found by rook moves
in blocks, and the residual is updated once per block by a matrix product. Both stop on the true largest residual.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxqtt.arrays import Array
from jaxqtt.tt.elimination import Elimination

_FULL_PIVOTING_SIZE = 64 * 64


def _magnitude(values: Array) -> Array:
    """Squared moduli; the caller scales the matrix to order one."""
    return values.real**2 + values.imag**2 if jnp.iscomplexobj(values) else values**2


def _empty(matrix: Array, slots: int) -> Elimination:
    positions = jnp.zeros(slots, jnp.int32)
    return Elimination(jnp.int32(0), positions, positions, jnp.zeros((slots, len(matrix)), matrix.dtype))


def _record(found: Elimination, row: Array, column: Array, lower: Array) -> Elimination:
    return Elimination(
        found.rank + 1,
        found.rows.at[found.rank].set(row.astype(jnp.int32)),
        found.columns.at[found.rank].set(column.astype(jnp.int32)),
        found.lower.at[found.rank].set(lower),
    )


def _full_pivoting(matrix: Array, threshold: Array, max_rank: Array, slots: int) -> Elimination:
    def unfinished(state: tuple[Array, Array, Elimination]) -> Array:
        return (state[2].rank < max_rank) & (state[1].max() > threshold**2)

    def eliminate_one(state: tuple[Array, Array, Elimination]) -> tuple[Array, Array, Elimination]:
        residual, row_maxima, found = state
        row = row_maxima.argmax()
        column = _magnitude(residual[row]).argmax()
        lower = residual[:, column] / residual[row, column]
        spent = (jnp.arange(matrix.shape[0]) == row)[:, None] | (jnp.arange(matrix.shape[1]) == column)
        residual = jnp.where(spent, 0, residual - lower[:, None] * residual[row])
        return residual, _magnitude(residual).max(axis=1), _record(found, row, column, lower)

    start = matrix, _magnitude(matrix).max(axis=1), _empty(matrix, slots)
    return jax.lax.while_loop(unfinished, eliminate_one, start)[2]


class _Block(NamedTuple):
    found: Elimination
    upper: Array
    leads: Array  # each row's current residual in the column where it was largest at the start of the block
    free_rows: Array
    free_columns: Array


def _rook_block(residual: Array, row_maxima: Array, threshold: Array, room: Array, size: int) -> _Block:
    """Up to `size` pivots, from rows and columns of the residual that are brought up to date on demand."""
    # Two plain reductions are several times faster than an argmax.
    positions = jnp.arange(residual.shape[1], dtype=jnp.int32)
    lead_columns = jnp.where(_magnitude(residual) >= 0.999 * row_maxima[:, None], positions, 0).max(axis=1)

    def unfinished(block: _Block) -> Array:
        return (block.found.rank < jnp.minimum(room, size)) & (_magnitude(block.leads).max() > threshold**2)

    def eliminate_one(block: _Block) -> _Block:
        def row_at(row: Array) -> Array:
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


def _rook_pivoting(matrix: Array, threshold: Array, max_rank: Array, slots: int) -> Elimination:
    size = 16 if matrix.size <= 512 * 512 else 32

    def unfinished(state: tuple[Array, Elimination, Array]) -> Array:
        return (state[2].max() > threshold**2) & (state[1].rank < max_rank)

    def eliminate_block(state: tuple[Array, Elimination, Array]) -> tuple[Array, Elimination, Array]:
        residual, found, row_maxima = state
        block = _rook_block(residual, row_maxima, threshold, max_rank - found.rank, size)
        free = block.free_rows[:, None] & block.free_columns
        residual = jnp.where(free, residual - block.found.lower.T @ block.upper, 0)
        grown = [jax.lax.dynamic_update_slice_in_dim(a, b, found.rank, 0) for a, b in zip(found[1:], block.found[1:])]
        row_maxima = jnp.where(block.found.rank > 0, _magnitude(residual).max(axis=1), 0)
        return residual, Elimination(found.rank + block.found.rank, *grown), row_maxima

    start = matrix, _empty(matrix, slots + size), _magnitude(matrix).max(axis=1)
    found = jax.lax.while_loop(unfinished, eliminate_block, start)[1]
    return Elimination(found.rank, *(array[:slots] for array in found[1:]))


def eliminate(matrix: Array, threshold: Array, max_rank: Array, slots: int) -> Elimination:
    """Pivots of `matrix` until no residual exceeds `threshold`, at most `max_rank` <= `slots` of them."""
    method = _full_pivoting if matrix.size <= _FULL_PIVOTING_SIZE else _rook_pivoting
    return method(matrix, threshold, max_rank, slots)
