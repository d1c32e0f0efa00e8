"""Entries of a train at scattered points.

The outer cores are multiplied out into two tables, so a point costs two look-ups and a pass through the middle.
"""

import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, Integer

from jaxqtt.arrays import Array, SameArray
from jaxqtt.devices import full_precision
from jaxqtt.threads import in_threads
from jaxqtt.tt.shapes import Cores

# Joined cores have up to so many entries, and for very many points up to twice that.
_TABLE_ENTRIES, _ENTRIES_PER_POINT = 2**22, 16
# From so many multiplications on, a call is shared between threads.
_THREADED_WORK = 2**26
# Points at a time. Sorting them for the middle of a train needs many; without a middle, few stay in the CPU's cache.
_CHUNK, _CHUNK_WITHOUT_MIDDLE = 2**15, 2**11
_POINTS_PER_MATRIX, _MOST_MATRICES = 32, 256
# Up to this matrix size, gathering one matrix per point beats sorting the points for BLAS.
_GATHERED_ENTRIES = 100
# Compiled code cannot sort cheaply. Above this rank it multiplies by the matrices of all digits, so those are few.
_GATHERED_RANK, _FEW_DIGITS = 16, 4


def join(
    left: Inexact[SameArray, "left a inner"], right: Inexact[SameArray, "inner b right"]
) -> Inexact[SameArray, "left a*b right"]:
    """Two neighbouring cores as one, the left digit the more significant."""
    product = left.reshape(-1, left.shape[2]) @ right.reshape(right.shape[0], -1)
    return cast(SameArray, product.reshape(left.shape[0], -1, right.shape[2]))


@full_precision
def join_all(cores: Sequence[Inexact[SameArray, "_left _digit _right"]]) -> Inexact[SameArray, "left digits right"]:
    """A run of cores as one; halving keeps the intermediate results small."""
    if len(cores) == 1:
        return cores[0]
    return join(join_all(cores[: len(cores) // 2]), join_all(cores[len(cores) // 2 :]))


def _group_sites(shapes: Sequence[tuple[int, ...]], count: int, most_matrices: int) -> list[range]:
    """Runs of sites worth joining before `count` points are evaluated: one at either end, and some in between."""
    most_entries = min(max(_TABLE_ENTRIES, _ENTRIES_PER_POINT * count), 2 * _TABLE_ENTRIES)

    def worthwhile(start: int, stop: int) -> bool:
        digits = math.prod(shape[1] for shape in shapes[start:stop])
        left, right = shapes[start][0], shapes[stop - 1][2]
        # A run in the middle is a matrix per digit, and pays only if many points share each.
        is_shared = digits * _POINTS_PER_MATRIX <= count and digits <= most_matrices
        at_an_end = start == 0 or stop == len(shapes)
        is_cheap = digits * min(left, right) <= count and (at_an_end or is_shared)
        return is_cheap and digits * left * right <= most_entries

    # The first run ends before the site `low`, and the last begins at `high`. They grow in turn.
    low, high = 1, len(shapes) - 1
    if high < 1:
        return [range(1)]
    while low < high:
        grow_left, grow_right = worthwhile(0, low + 1), worthwhile(high - 1, len(shapes))
        if grow_left and (low <= len(shapes) - high or not grow_right):
            low += 1
        elif grow_right:
            high -= 1
        else:
            break
    groups = [range(low)]
    while low < high:
        stop = low + 1
        while stop < high and worthwhile(low, stop + 1):
            stop += 1
        groups.append(range(low, stop))
        low = stop
    return [*groups, range(high, len(shapes))]


def _row_products(
    left: Inexact[np.ndarray, "points bond"], right: Inexact[np.ndarray, "points bond"]
) -> Inexact[np.ndarray, " points"]:
    """Each row of `left` times the same row of `right`. For complex numbers, `einsum` is several times slower."""
    if np.iscomplexobj(left):
        return (left[:, None] @ right[:, :, None]).ravel()
    return np.einsum("pa,pa->p", left, right)


def _sorting(digits: Integer[np.ndarray, " points"], size: int) -> Integer[np.ndarray, " points"]:
    """Small integers are sorted by counting."""
    return np.argsort(digits.astype(np.min_scalar_type(size)), kind="stable")


def _takes_one_product(block: Inexact[Array, "digits left right"]) -> bool:
    """For many points, one product with the matrices of all digits beats gathering a matrix for each."""
    return len(block) <= 8 and min(block.shape[1:]) > 8


class Lookup:
    """A train prepared for evaluation at about `count` points, in one call or several, with so many `threads`."""

    def __init__(self, cores: Cores, count: int, threads: int = 1) -> None:
        self._threads = threads
        takes_all_digits = not isinstance(cores[0], np.ndarray) and max(map(len, cores)) > _GATHERED_RANK
        most_matrices = _FEW_DIGITS if takes_all_digits else _MOST_MATRICES
        groups = _group_sites([core.shape for core in cores], count, most_matrices)
        self.blocks = [join_all([cores[site] for site in group]).transpose(1, 0, 2) for group in groups]
        if isinstance(cores[0], np.ndarray):
            self.blocks = [np.ascontiguousarray(block) for block in self.blocks]
        self.strides = np.zeros((len(cores), len(groups)))
        for column, group in enumerate(groups):
            for site in group:
                self.strides[site, column] = math.prod(core.shape[1] for core in cores[site + 1 : group.stop])

    def __call__(self, points: Integer[Array, "points sites"]) -> Inexact[np.ndarray, " points"]:
        """Entries at host points of shape (count, sites)."""
        values = np.empty(len(points), self.blocks[0].dtype)
        size = _CHUNK_WITHOUT_MIDDLE if len(self.blocks) == 2 else _CHUNK
        threads = self._threads if len(points) * sum(block[0].size for block in self.blocks) >= _THREADED_WORK else 1
        chunks = threads * math.ceil(len(points) / size / threads)

        def fill(chunk: int) -> None:
            own = slice(len(points) * chunk // chunks, len(points) * (chunk + 1) // chunks)
            # Joined digits are far below 2**53, so the product is exact in floats, where BLAS does it.
            values[own] = self._host_chunk((np.asarray(points[own]) @ self.strides).astype(np.intp).T)

        list(in_threads(fill, range(chunks), threads))
        return values

    def _host_chunk(self, digits: Integer[np.ndarray, "blocks points"]) -> Inexact[np.ndarray, " points"]:
        """Before a large block the points are sorted by its digit, so that each of its matrices takes one product."""
        if len(self.blocks) == 1:
            return np.asarray(self.blocks[0][digits[0], 0, 0])
        is_sorted = len(self.blocks) > 2 and self.blocks[1][0].size > _GATHERED_ENTRIES
        order = _sorting(digits[1], len(self.blocks[1])) if is_sorted else np.arange(digits.shape[1])
        vectors = self.blocks[0][:, 0].take(digits[0][order], axis=0)
        for block, digit in zip(self.blocks[1:-1], digits[1:-1]):
            digit = digit[order]
            if block[0].size <= _GATHERED_ENTRIES:
                vectors = np.einsum("pa,pab->pb", vectors, block.take(digit, axis=0))
                continue
            if block is not self.blocks[1]:
                shuffle = _sorting(digit, len(block))
                order, vectors = order[shuffle], vectors.take(shuffle, axis=0)
            grouped, vectors = vectors, np.empty((len(order), block.shape[2]), block.dtype)
            stops = np.cumsum(np.bincount(digit)).tolist()
            for matrix, start, stop in zip(block, [0, *stops], stops):
                if stop > start:
                    np.dot(grouped[start:stop], matrix, out=vectors[start:stop])
        values = np.empty(len(order), vectors.dtype)
        last_vectors = self.blocks[-1][:, :, 0].take(digits[-1][order], axis=0)
        values[order] = _row_products(np.asarray(vectors), np.asarray(last_vectors))
        return values

    @full_precision
    def traced(self, points: Integer[Array, "points sites"]) -> Inexact[jax.Array, " points"]:
        """Entries in compiled code, in bounded memory."""
        largest = max(block[0].size for block in self.blocks if not _takes_one_product(block))
        return jax.lax.map(self._at_point, points, batch_size=max(1, min(len(points), _TABLE_ENTRIES // largest)))

    def _at_point(self, point: Integer[jax.Array, " sites"]) -> Inexact[jax.Array, ""]:
        digits = point @ self.strides.astype(np.int32)
        vector = self.blocks[0][digits[0], 0]
        for position, block in enumerate(self.blocks[1:], start=1):
            if _takes_one_product(block):
                vector = jnp.einsum("a,dab->db", vector, block)[digits[position]]
            else:
                vector = vector @ block[digits[position]]
        return vector[0]


@jax.jit
@full_precision
def evaluate_traced(cores: Cores, points: Integer[Array, "points sites"]) -> Inexact[jax.Array, " points"]:
    """Entries at points of shape (count, sites); NaN where a point is out of range."""
    values = Lookup(cores, len(points)).traced(points)
    inside = ((points >= 0) & (points < np.array([core.shape[1] for core in cores]))).all(axis=1)
    return jnp.where(inside, values, jnp.nan)
