"""Rounding in the maximum norm.

The Frobenius norm of a quantics train is dominated by its smooth background, so a plain SVD drops narrow peaks
first. Here each bond is truncated by the SVD of a small matrix of true entries, on rows and columns from which all
others follow with coefficients of order one. An error on that matrix is then about the error anywhere. A train
with these matrices is a *skeleton*.
"""

import math
import sys
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Inexact, Int, Integer
from numpy.typing import DTypeLike

from jaxqtt.arrays import HostMatrix, adjoint
from jaxqtt.tt.search import largest
from jaxqtt.tt.shapes import HostCore, HostCores, Points, Positions

_BEAM = 128
_ROOK_LINES = 32
# In rounding errors.
_NOISE = 8
# From these tolerances on, large trains are decomposed through Gram matrices, and held in single precision.
COARSE_TOL, _SINGLE_TOL = 1e-5, 5e-5
_LARGE_RANK = 32
# Errors of different bonds add up. Only the widest, which set the cost, get a whole threshold; the others this share.
NARROW_SHARE = 0.5
# Outside these magnitudes, squares would leave the range of single precision.
_MODERATE = 1e-12, 1e12


def interpolation_matrix(
    lower: Inexact[np.ndarray, "rows pivots"], pivots: Integer[np.ndarray, " pivots"]
) -> Inexact[np.ndarray, "rows pivots"]:
    """`Z` with `A = Z A[pivots]`, from the factor `lower` of an LU decomposition of `A`."""
    solve = scipy.linalg.get_blas_funcs("trsm", (lower,))
    return solve(1.0, lower[pivots], lower, side=1, lower=1, diag=1)


def single_precision(dtype: DTypeLike) -> type[np.inexact]:
    return np.complex64 if np.dtype(dtype).kind == "c" else np.float32


def allows_single_precision(tol: float, *magnitudes: float) -> bool:
    return tol >= _SINGLE_TOL and all(_MODERATE[0] < magnitude < _MODERATE[1] for magnitude in magnitudes)


def in_single(cores: HostCores) -> list[HostCore]:
    """Entries far below a core's precision become zero. Their products would be subnormal, which is very slow."""
    return [
        np.where(np.abs(core) > 1e-14 * np.abs(core).max(), core, 0).astype(single_precision(core.dtype))
        for core in cores
    ]


def row_order(swaps: Int[np.ndarray, " pivots"], count: int) -> Int[np.ndarray, " rows"]:
    """The order in which LAPACK's `swaps` leave `count` rows."""
    return scipy.linalg.lapack.dlaswp(np.arange(count, dtype=float)[:, None], swaps)[:, 0].astype(np.intp)


@lru_cache(maxsize=128)
def _triangle(size: int) -> tuple[Bool[np.ndarray, "size size"], Bool[np.ndarray, "size size"]]:
    """Masks of the entries below the diagonal and on it. Making them takes longer than a small decomposition."""
    return np.tri(size, k=-1, dtype=bool), np.eye(size, dtype=bool)


def unit_lower(
    packed: Inexact[np.ndarray, "rows columns"], order: Int[np.ndarray, " rows"]
) -> Inexact[np.ndarray, "rows pivots"]:
    """The factor L of LAPACK's `packed` decomposition, with the rows back in their places."""
    rank = min(packed.shape)
    lower = np.empty((len(packed), rank), packed.dtype)
    lower[order[rank:]] = packed[rank:, :rank]
    is_below, identity = _triangle(rank)
    lower[order[:rank]] = np.where(is_below, packed[:rank, :rank], identity)
    return lower


def _eliminate(matrix: HostMatrix) -> tuple[Positions, HostMatrix]:
    """Pivot rows and the lower factor of an LU decomposition with partial pivoting."""
    packed, swaps, _ = scipy.linalg.get_lapack_funcs("getrf", (matrix,))(matrix)
    order = row_order(swaps, len(matrix))
    return order[: len(swaps)], unit_lower(packed, order)


def _pivot_rows(matrix: HostMatrix) -> Positions:
    swaps = scipy.linalg.get_lapack_funcs("getrf", (matrix,))(matrix)[1]
    return row_order(swaps, len(matrix))[: len(swaps)]


def interpolating_rows(matrix: HostMatrix) -> tuple[Positions, HostMatrix]:
    """Pivot rows, and the matrix that gives all rows from them."""
    pivots, lower = _eliminate(matrix)
    return pivots, interpolation_matrix(lower, pivots)


def _independent_columns(matrix: HostMatrix) -> HostMatrix:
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


def left_interpolative(cores: HostCores) -> tuple[list[HostCore], list[Positions]]:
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
    """The SVD of a bond's true entries, `left @ right`. `left` has orthonormal columns, and the rows of `right` have
    the norms `singular`. `columns` are the pivots among the columns of `right`.

    `into @ back` is the identity on the bond, with the most important direction first. Cutting both short rounds it.
    """

    columns: Positions
    left: Inexact[np.ndarray, "rows directions"]
    right: Inexact[np.ndarray, "directions columns"]
    singular: Float[np.ndarray, " directions"]
    into: Inexact[np.ndarray, "bond directions"]
    back: Inexact[np.ndarray, "directions bond"]


def _gram(matrix: HostMatrix) -> HostMatrix:
    """The upper triangle of `matrix† matrix`."""
    name = "herk" if matrix.dtype.kind == "c" else "syrk"
    return scipy.linalg.get_blas_funcs(name, (matrix,))(1.0, matrix.T).conj()


def _cut_exceeds(bond: _Bond, rank: int, threshold: float) -> bool:
    """Whether a cut to `rank` changes a sampled entry by more than `threshold`.

    The change is the product of the dropped directions. In a large one the search starts from the longest rows.
    """
    left, right, singular = bond.left[:, rank:], bond.right[rank:], bond.singular[rank:]
    count = max(_ROOK_LINES, len(left) // 32)
    if 3 * count > min(len(left), right.shape[1]):
        return bool(np.abs(left @ right).max() > threshold)
    norms = np.abs(left) ** 2 @ ((singular / (singular[0] or 1)) ** 2).astype(left.real.dtype)
    on_longest_rows = np.abs(left[np.argpartition(norms, -count)[-count:]] @ right).max(axis=0)
    if on_longest_rows.max() > threshold:
        return True
    worst_columns = np.argpartition(on_longest_rows, -count)[-count:]
    return bool(np.abs(left @ right[:, worst_columns]).max() > threshold)


def _rank_for(bond: _Bond, threshold: float, at_least: int = 1, at_most: int = sys.maxsize) -> int:
    """The lowest rank whose cut stays within `threshold`, or the nearer of the two limits if it lies beyond them."""
    # A cut changes no entry by more than the largest singular value that it drops, and some by their mean.
    dropped = np.hypot.accumulate(bond.singular[::-1]) / math.sqrt(len(bond.left) * bond.right.shape[1])
    low, high = (max(1, int((sizes > threshold).sum())) for sizes in (dropped, bond.singular))
    while max(low, at_least) < min(high, at_most):
        middle = (low + high) // 2
        low, high = (middle + 1, high) if _cut_exceeds(bond, middle, threshold) else (low, middle)
    return min(max(low, at_least), at_most)


class Skeleton:
    """A train with nested pivot rows and columns on every bond.

    `rows` are given for cores in the form of `left_interpolative`, with those pivots. A skeleton that
    is `coarse` is quicker, and serves thresholds from about 1e-5 of the largest entry. That entry must be of order one.
    """

    def __init__(self, cores: HostCores, rows: Sequence[Positions] | None = None, coarse: bool = False) -> None:
        self.cores, self.rows = left_interpolative(cores) if rows is None else (list(cores), list(rows))
        self.is_coarse = coarse
        self.bonds = self._decompose_bonds(coarse)

    @classmethod
    def good_for(cls, tol: float, cores: HostCores, rows: Sequence[Positions] | None = None) -> "Skeleton":
        """The quickest skeleton that resolves `tol` of the largest entry."""
        if rows is None:
            cores, rows = left_interpolative(cores)
        magnitude = float(np.abs(cores[-1]).max())
        if tol < COARSE_TOL or max(map(len, cores)) < _LARGE_RANK or not _MODERATE[0] < magnitude < _MODERATE[1]:
            return cls(cores, rows)
        return cls(in_single(cores) if allows_single_precision(tol) else cores, rows, coarse=True)

    @cached_property
    def peak(self) -> float:
        """The largest entry on the pivot rows and columns."""
        on_bonds = [float(np.abs(bond.left @ bond.right).max()) for bond in self.bonds]
        return max([float(np.abs(self.cores[-1]).max()), *on_bonds])

    def _decompose_bonds(self, coarse: bool) -> list[_Bond]:
        bonds = []
        entries = self.cores[-1][:, :, 0]
        for core in self.cores[-2::-1]:
            matrix = core.reshape(-1, core.shape[2])
            # The matrix holds the identity among its rows, so its Gram matrix is well conditioned.
            triangle = scipy.linalg.cholesky(_gram(matrix), overwrite_a=True, check_finite=False)
            weighted = triangle @ entries
            if coarse:
                # Squaring loses half of the digits, so this step is in double precision.
                gram = _gram(adjoint(weighted).astype(np.promote_types(matrix.dtype, float)))
                squares, vectors = (found[..., ::-1][..., : min(weighted.shape)] for found in np.linalg.eigh(gram, "U"))
                u, singular = vectors.astype(matrix.dtype), np.sqrt(np.abs(squares))
                right = directions = adjoint(u) @ weighted
            else:
                u, singular, directions = np.linalg.svd(weighted, full_matrices=False)
                right = singular[:, None] * directions
            into, columns = scipy.linalg.solve_triangular(triangle, u, check_finite=False), _pivot_rows(directions.T)
            bonds.append(_Bond(columns, matrix @ into, right, singular, into, adjoint(u) @ triangle))
            entries = (matrix @ entries[:, columns]).reshape(len(core), -1)
        return bonds[::-1]

    def truncate(self, threshold: float) -> list[HostCore]:
        """Cores in which no single bond's truncation moves a sampled entry by more than `threshold`."""
        if not self.bonds:
            return self.cores
        # The bonds that are likely to be the widest come first, so that the others are quick to rule out.
        widest = 1
        for bond in sorted(self.bonds, key=lambda bond: -np.count_nonzero(bond.singular > threshold)):
            widest = _rank_for(bond, threshold, at_least=widest)
        ranks = [_rank_for(bond, NARROW_SHARE * threshold, at_most=widest) for bond in self.bonds]
        return self.cut_to(np.array(ranks))

    def ranks_above(self, threshold: float) -> list[int]:
        """For each bond, how many directions reach to the last that alone moves a sampled entry by `threshold`."""
        sizes = (np.abs(bond.left).max(axis=0) * np.abs(bond.right).max(axis=1) for bond in self.bonds)
        return [1 + int(np.flatnonzero(own > threshold).max(initial=0)) for own in sizes]

    def cut_to(self, ranks: Int[np.ndarray, " bonds"]) -> list[HostCore]:
        """Cores that keep the most important directions of each bond."""
        cores, back = [], np.ones((1, 1), self.cores[0].dtype)
        for core, bond, rank in zip(self.cores, self.bonds, ranks):
            narrowed = core.reshape(-1, core.shape[2]) @ bond.into[:, :rank]
            cores.append((back @ narrowed.reshape(len(core), -1)).reshape(len(back), -1, rank))
            back = bond.back[:rank]
        return [*cores, (back @ self.cores[-1][:, :, 0])[:, :, None]]

    def _columns(self, other: HostCores) -> list[tuple[Points, HostMatrix]]:
        """Per bond, the digits of its sampled columns, and the right halves of this train and of `other` on them."""
        found, suffix, carry = [], np.zeros((1, 0), np.int64), np.ones((1, 1), np.float32)
        for bond, core in zip(self.bonds[::-1], other[:0:-1]):
            size = core.shape[1]
            suffixes = np.column_stack([np.arange(size).repeat(len(suffix)), np.tile(suffix, (size, 1))])
            carry = (core.reshape(-1, len(carry)) @ carry).reshape(len(core), -1)
            found.append((suffixes, np.concatenate([bond.into @ bond.right, -carry])))
            suffix, carry = suffixes[bond.columns], carry[:, bond.columns]
        return found[::-1]

    def _searched_product(self, left: HostMatrix, right: HostMatrix) -> HostMatrix:
        """A search needs no more precision than this skeleton has. What it finds is evaluated again."""
        is_single = self.cores[0].dtype == single_precision(self.cores[0].dtype)
        if is_single and allows_single_precision(_SINGLE_TOL, np.abs(left).max(), np.abs(right).max()):
            left, right = (own.astype(single_precision(own.dtype)) for own in (left, right))
        return left @ right

    def worst_points(self, other: HostCores | None = None) -> Points:
        """Points where this train differs most from `other`, or is largest.

        A beam search: on each bond, the pivot rows and the rows that are worst on the sampled columns are extended.
        """
        other = other or [np.zeros((1, core.shape[1], 1), core.dtype) for core in self.cores]
        if not self.bonds:
            return np.array([[np.abs(self.cores[0] - other[0]).argmax()]])
        points, prefixes, halves = [], np.zeros((1, 0), np.int64), [np.ones((1, 1), np.float32)] * 2
        for site, (pivots, (suffixes, right)) in enumerate(zip(self.rows, self._columns(other))):
            cores, size = (self.cores[site], other[site]), other[site].shape[1]
            prefixes = np.column_stack([prefixes.repeat(size, axis=0), np.arange(len(prefixes) * size) % size])
            halves = [
                (half @ core.reshape(len(core), -1)).reshape(len(prefixes), -1) for half, core in zip(halves, cores)
            ]
            magnitude = np.abs(self._searched_product(np.hstack(halves), right))
            worst = largest(magnitude.max(axis=1), max(8, min(_BEAM, 4 * _BEAM // size)))
            points.append(np.hstack([prefixes[worst[:8]], suffixes[magnitude[worst[:8]].argmax(axis=1)]]))
            is_other = np.ones(len(prefixes), bool)
            is_other[pivots] = False
            kept = np.concatenate([pivots, worst[is_other[worst]]])
            prefixes, halves = prefixes[kept], [half[kept] for half in halves]
        return np.concatenate(points)
