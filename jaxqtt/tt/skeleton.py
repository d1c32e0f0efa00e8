"""Rounding in the maximum norm.

The Frobenius norm of a quantics train is dominated by its smooth background, so a plain SVD drops narrow peaks
first. Here each bond is truncated by the SVD of a small matrix of true entries, on rows and columns from which all
others follow with coefficients of order one. An error on that matrix is then about the error anywhere.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxqtt.arrays import adjoint
from jaxqtt.tt.search import largest

_BEAM = 128
# In rounding errors.
_NOISE = 8


def interpolation_matrix(lower: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """`Z` with `A = Z A[pivots]`, from the factor `lower` of an LU decomposition of `A`."""
    solve = scipy.linalg.get_blas_funcs("trsm", (lower,))
    return solve(1.0, lower[pivots], lower, side=1, lower=1, diag=1)


def _eliminate(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pivot rows and the lower factor of an LU decomposition with partial pivoting."""
    packed, swaps, _ = scipy.linalg.get_lapack_funcs("getrf", (matrix,))(matrix)
    order = list(range(len(matrix)))
    for row, other in enumerate(swaps.tolist()):
        order[row], order[other] = order[other], order[row]
    rank = len(swaps)
    lower = np.empty((len(matrix), rank), matrix.dtype)
    lower[order] = np.tril(packed[:, :rank], -1) + np.eye(len(matrix), rank, dtype=matrix.dtype)
    return np.array(order[:rank]), lower


def interpolating_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pivot rows, and the matrix that gives all rows from them."""
    pivots, lower = _eliminate(matrix)
    return pivots, interpolation_matrix(lower, pivots)


def _independent_columns(matrix: np.ndarray) -> np.ndarray:
    """Columns that span all others up to their own rounding errors, and at least one.

    A pivot chosen by rounding noise interpolates at random, and along a train that amplifies errors exponentially.
    """
    sizes, noise = np.abs(matrix).max(axis=0), _NOISE * np.finfo(matrix.dtype).eps
    packed = scipy.linalg.get_lapack_funcs("getrf", (matrix,))(matrix)[0]
    if (np.abs(np.diag(packed)) > 100 * noise * sizes[: min(matrix.shape)]).all():
        return matrix
    triangle, order = scipy.linalg.qr(
        matrix / np.where(sizes > 0, sizes, 1), mode="r", pivoting=True, check_finite=False
    )
    return matrix[:, order[: max(1, (np.abs(np.diag(triangle)) > noise * abs(triangle[0, 0])).sum())]]


def left_interpolative(cores: Sequence[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The same tensor with true entries in the last core and interpolation matrices before it, and their pivots."""
    gauged, rows, carry = [], [], np.ones((1, 1), cores[0].dtype)
    for core in cores[:-1]:
        matrix = (carry @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        pivots, interpolation = interpolating_rows(_independent_columns(matrix))
        gauged.append(interpolation.reshape(len(carry), core.shape[1], -1))
        rows.append(pivots)
        carry = matrix[pivots]
    return [*gauged, (carry @ cores[-1][:, :, 0])[:, :, None]], rows


class _Bond(NamedTuple):
    columns: np.ndarray  # the pivot columns, among those of `right`
    left: np.ndarray  # left @ right are the entries, and left has orthonormal columns
    right: np.ndarray
    into: np.ndarray  # into @ back is the identity on the bond, most important direction first
    back: np.ndarray


class Skeleton:
    """A train with nested pivot rows and columns on every bond. `peak` is its largest entry on them."""

    def __init__(self, cores: Sequence[np.ndarray]) -> None:
        self.cores, self.rows = left_interpolative(cores)
        self.bonds = self._decompose_bonds()
        self.peak = max([float(np.abs(self.cores[-1]).max())] + [self._tail(bond, 0) for bond in self.bonds])

    def _decompose_bonds(self) -> list[_Bond]:
        bonds = []
        entries = self.cores[-1][:, :, 0]
        for core in self.cores[-2::-1]:
            matrix = core.reshape(-1, core.shape[2])
            # The matrix holds the identity among its rows, so its Gram matrix is well conditioned.
            triangle = adjoint(np.linalg.cholesky(adjoint(matrix) @ matrix))
            u, singular, vh = np.linalg.svd(triangle @ entries, full_matrices=False)
            into = np.linalg.solve(triangle, u)
            columns, _ = _eliminate(vh.T)
            bonds.append(_Bond(columns, matrix @ into, singular[:, None] * vh, into, adjoint(u) @ triangle))
            entries = (matrix @ entries[:, columns]).reshape(len(core), -1)
        return bonds[::-1]

    @staticmethod
    def _tail(bond: _Bond, rank: int) -> float:
        return float(np.abs(bond.left[:, rank:] @ bond.right[rank:]).max())

    def _rank_for(self, bond: _Bond, threshold: float) -> int:
        low, high = 1, len(bond.right)
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if self._tail(bond, middle) <= threshold else (middle + 1, high)
        return low

    def truncate(self, threshold: float) -> list[np.ndarray]:
        """Cores in which no single bond's truncation moves a sampled entry by more than `threshold`."""
        if not self.bonds:
            return self.cores
        # Errors of different bonds add up. Only the widest bonds, which set the cost, get the whole allowance.
        careful = [self._rank_for(bond, threshold / 2) for bond in self.bonds]
        cap = 1
        for rank, bond in sorted(zip(careful, self.bonds), key=lambda pair: -pair[0]):
            if rank > cap:
                cap = max(cap, self._rank_for(bond, threshold))
        cores, back = [], np.ones((1, 1), self.cores[0].dtype)
        for core, bond, rank in zip(self.cores, self.bonds, np.minimum(careful, cap)):
            narrowed = core.reshape(-1, core.shape[2]) @ bond.into[:, :rank]
            cores.append((back @ narrowed.reshape(len(core), -1)).reshape(len(back), -1, rank))
            back = bond.back[:rank]
        return [*cores, (back @ self.cores[-1][:, :, 0])[:, :, None]]

    def _columns(self, other: Sequence[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Per bond, the digits of its sampled columns, and the right halves of this train and of `other` on them."""
        found, suffix, carry = [], np.zeros((1, 0), np.int64), np.ones((1, 1))
        for bond, core in zip(self.bonds[::-1], other[:0:-1]):
            size = core.shape[1]
            suffixes = np.column_stack([np.arange(size).repeat(len(suffix)), np.tile(suffix, (size, 1))])
            carry = (core.reshape(-1, len(carry)) @ carry).reshape(len(core), -1)
            found.append((suffixes, np.concatenate([bond.into @ bond.right, -carry])))
            suffix, carry = suffixes[bond.columns], carry[:, bond.columns]
        return found[::-1]

    def worst_points(self, other: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """Points where this train differs most from `other`, or is largest.

        A beam search: on each bond, the pivot rows and the rows that are worst on the sampled columns are extended.
        """
        other = other or [np.zeros((1, core.shape[1], 1), core.dtype) for core in self.cores]
        if not self.bonds:
            return np.array([[np.abs(self.cores[0] - other[0]).argmax()]])
        points, prefixes, halves = [], np.zeros((1, 0), np.int64), [np.ones((1, 1))] * 2
        for site, (pivots, (suffixes, right)) in enumerate(zip(self.rows, self._columns(other))):
            cores, size = (self.cores[site], other[site]), other[site].shape[1]
            prefixes = np.column_stack([prefixes.repeat(size, axis=0), np.arange(len(prefixes) * size) % size])
            halves = [
                (half @ core.reshape(len(core), -1)).reshape(len(prefixes), -1) for half, core in zip(halves, cores)
            ]
            magnitude = np.abs(np.hstack(halves) @ right)
            worst = largest(magnitude.max(axis=1), max(8, min(_BEAM, 4 * _BEAM // size)))
            points.append(np.hstack([prefixes[worst[:8]], suffixes[magnitude[worst[:8]].argmax(axis=1)]]))
            kept = np.concatenate([pivots, worst[~np.isin(worst, pivots, kind="table")]])
            prefixes, halves = prefixes[kept], [half[kept] for half in halves]
        return np.concatenate(points)
