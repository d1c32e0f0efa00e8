"""Partial rank-revealing LU on the host. It runs in LAPACK, so nothing has to be compiled.

Pivots are found in groups, by one rook move: the rows with the largest residuals choose columns, and these choose
rows among all. The residual is updated once per group, and the search stops on its true largest entry.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Inexact, Int

from jaxqtt.arrays import HostMatrix
from jaxqtt.tt.shapes import Positions
from jaxqtt.tt.skeleton import row_order, single_precision, unit_lower

# In rounding errors of the largest entry.
_NOISE = 8
# Large blocks are eliminated in single precision if the threshold is far above its rounding errors.
_SINGLE_SIZE, _SINGLE_THRESHOLD = 2**14, 5e-5
_LARGE_SIZE = 2**18


class Elimination(NamedTuple):
    """Pivots at (`rows`, `columns`). `lower[k]` is the k-th column of the factor L."""

    rows: Positions
    columns: Positions
    lower: Inexact[np.ndarray, "pivots rows"]

    @property
    def rank(self) -> int:
        return len(self.rows)


def _pivot_group(
    residual: HostMatrix, candidates: Int[np.ndarray, " group"], threshold: float
) -> tuple[Int[np.ndarray, " pivots"], Int[np.ndarray, " pivots"], Inexact[np.ndarray, "rows pivots"]]:
    """Rows and columns of pivots above `threshold`, at least one, and their columns of L."""
    factorise = scipy.linalg.get_lapack_funcs("getrf", (residual,))
    packed, swaps, _ = factorise(residual[candidates].T, overwrite_a=True)
    columns, is_tentative = row_order(swaps, residual.shape[1])[: len(swaps)], True
    while True:
        is_large = np.abs(packed.diagonal()) > threshold
        is_large[0] = True
        if is_large.all() and not is_tentative:
            order = row_order(swaps, len(residual))
            return order[: len(columns)], columns, unit_lower(packed, order)
        columns, is_tentative = columns[is_large], False
        packed, swaps, _ = factorise(residual.T[columns].T, overwrite_a=True)


def _single_pivot(block: HostMatrix) -> Elimination:
    row, column = np.unravel_index(np.abs(block).argmax(), block.shape)
    usable = abs(block[row, column]) > np.finfo(block.dtype).tiny
    lower = block[:, column] / block[row, column] if usable else (np.arange(len(block)) == row).astype(block.dtype)
    return Elimination(np.array([row]), np.array([column]), lower[None])


def update_host_bond(block: HostMatrix, threshold: float, max_rank: int) -> Elimination:
    """Pivots that interpolate `block` to the absolute `threshold`, or to rounding noise. The rank is at least 1."""
    row_maxima = np.abs(block).max(axis=1)
    scale = float(row_maxima.max())
    if scale <= max(threshold, np.finfo(block.dtype).tiny):
        return _single_pivot(block)
    is_coarse = block.size >= _SINGLE_SIZE and threshold >= _SINGLE_THRESHOLD * scale
    residual = np.ascontiguousarray(block * (1 / scale), single_precision(block.dtype) if is_coarse else block.dtype)
    row_maxima, threshold = row_maxima / scale, max(threshold / scale, _NOISE * float(np.finfo(residual.dtype).eps))
    solve, multiply = scipy.linalg.get_blas_funcs(("trsm", "gemm"), (residual,))
    groups, room, group_size = [], min(max_rank, *block.shape), 64 if block.size >= _LARGE_SIZE else 32
    while room and (unfinished := np.count_nonzero(row_maxima > threshold)):
        # Under a cap on the rank, groups shrink as the room does, so that the last pivots are well chosen.
        size = min(group_size, unfinished, room if max_rank >= min(block.shape) else 1 + room // 4)
        rows, columns, lower = _pivot_group(residual, np.argsort(-row_maxima, kind="stable")[:size], threshold)
        groups.append((rows, columns, lower.T))
        if room := room - len(rows):
            upper = solve(1.0, lower[rows].T, residual[rows].T, side=1, diag=1, overwrite_b=True)
            residual = multiply(-1.0, upper, lower.T, 1.0, residual.T, overwrite_c=True).T
            residual[rows], residual[:, columns] = 0, 0
            row_maxima = np.abs(residual).max(axis=1)
    rows, columns, lower = map(np.concatenate, zip(*groups))
    return Elimination(rows, columns, lower)
