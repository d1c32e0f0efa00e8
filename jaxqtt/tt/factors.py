"""The site-by-site product of two trains, without its bonds of χ² ever standing on both sides of a matrix.

Cores have shapes (rank, batch, kept, shared, rank) and (rank, batch, shared, kept, rank). The shared digits are
summed, and the result's digit is (batch, kept of the first, kept of the second). A sweep holds a *carry*: the matrix
from the result's bond to the factors' bonds, at the place that it has reached.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Inexact, Integer

from jaxqtt.arrays import Array, HostMatrix, Matrix, namespace
from jaxqtt.threads import in_threads
from jaxqtt.tt.shapes import Core, Cores, SameCore

_ENTRIES_AT_ONCE, _FEWEST_THREADED = 2**19, 4


def mirrored(cores: Sequence[SameCore]) -> list[SameCore]:
    """The same tensor with its sites in reverse order."""
    return [cast(SameCore, core.swapaxes(0, -1)) for core in cores[::-1]]


def added(trains: Sequence[Cores]) -> list[Core]:
    """The exact sum, whose ranks are the sums of the ranks. The cores may have leading axes of a stack."""
    xp, sites, summed = namespace(trains), len(trains[0]), []
    for site, cores in enumerate(zip(*trains)):
        lefts = np.cumsum([0, *(core.shape[-3] * (site > 0) for core in cores)])
        rights = np.cumsum([0, *(core.shape[-1] * (site < sites - 1) for core in cores)])
        widths = [
            [(0, 0)] * (core.ndim - 3)
            + [(lefts[n], lefts[-1] - lefts[n + 1]), (0, 0), (rights[n], rights[-1] - rights[n + 1])]
            for n, core in enumerate(cores)
        ]
        summed.append(reduce(add, map(xp.pad, cores, widths)))
    return summed


def as_plain_cores(cores: Sequence[SameCore]) -> list[SameCore]:
    """With all digits of a site along one axis."""
    return [cast(SameCore, core.reshape(len(core), -1, core.shape[-1])) for core in cores]


class Factors(NamedTuple):
    first: Cores
    second: Cores

    @classmethod
    def of_one(cls, cores: Cores) -> "Factors":
        """A single train, as its product with 1."""
        return cls([core[:, None, :, None] for core in cores], [np.ones((1,) * 5, cores[0].dtype)] * len(cores))

    @property
    def is_single_train(self) -> bool:
        """Whether this came from `of_one`."""
        return all(isinstance(core, np.ndarray) and core.size == 1 and core.item() == 1 for core in self.second)

    def as_single_train(self) -> "Factors":
        return Factors.of_one(as_plain_cores(self.first))

    def split_like(self, model: "Factors") -> "Factors":
        """A single train, as a product whose digits have the parts of the model's. It shares the last of them."""
        parts = [(a.shape[1], a.shape[2], b.shape[3]) for a, b in zip(*model)]
        first = [core.reshape(len(core), *own, -1) for core, own in zip(self.first, parts)]
        eyes = [np.tile(np.eye(other, dtype=first[0].dtype), (batch, 1, 1)) for batch, _, other in parts]
        return Factors(first, [eye[None, ..., None] for eye in eyes])

    def mirrored(self) -> "Factors":
        return Factors(*(mirrored(cores) for cores in self))

    def regauged(self, gauge: Callable[[list[Core]], Cores]) -> "Factors":
        def apply(cores: Cores) -> list[Core]:
            return [
                new.reshape(len(new), *old.shape[1:-1], -1) for new, old in zip(gauge(as_plain_cores(cores)), cores)
            ]

        return Factors(*map(apply, self))

    @property
    def dims(self) -> list[int]:
        return [a.shape[1] * a.shape[2] * b.shape[3] for a, b in zip(*self)]

    @property
    def bonds(self) -> list[int]:
        """The sizes of the factors' inner bonds, taken together."""
        return [a.shape[-1] * b.shape[-1] for a, b in zip(*self)][:-1]

    def ranks(self, limit: float) -> list[int]:
        """The result's ranks under a limit; without one, those at which it is exact."""
        return _ranks(self.dims, self.bonds, limit)

    def working_memory(self, rank: int) -> float:
        sizes = [r * d * a.shape[-1] * b.shape[-1] for r, d, a, b in zip([1, *self.ranks(rank)], self.dims, *self)]
        itemsize = np.result_type(self.first[0].dtype, self.second[0].dtype).itemsize
        return itemsize * (3.0 * max(sizes) + 2 * sum(size / d for size, d in zip(sizes, self.dims)))

    def entries(self, points: Integer[np.ndarray, "points sites"]) -> Inexact[np.ndarray, " points"]:
        """Exact entries of the product, on the host."""
        values = []
        for point in points:
            carry: Matrix = np.ones((1, 1), np.float32)
            for first, second, digit in zip(*self, point):
                batch, kept, other = np.unravel_index(digit, (*first.shape[1:3], second.shape[3]))
                shared = range(first.shape[3])
                carry = reduce(add, (first[:, batch, kept, s].T @ carry @ second[:, batch, s, other] for s in shared))
            values.append(carry[0, 0])
        return np.array(values)

    def flat(self) -> Inexact[np.ndarray, " entries"]:
        """All entries of the product, exactly and on the host. Two halves meet in the middle."""
        middle, halves = len(self.first) // 2, []
        for factors, count in ((self, middle), (self.mirrored(), len(self.first) - middle)):
            carry: Matrix = np.ones((1, 1))
            for first, second in zip(factors.first[:count], factors.second):
                carry = extend(carry, first, second)
            halves.append(carry)
        behind = halves[1].reshape(*self.dims[middle:][::-1], -1).T
        return np.ravel(halves[0] @ behind.reshape(len(behind), -1))


class Terms(NamedTuple):
    """A sum of products with equal digits. Its carry holds theirs side by side.

    `growth` is a guess of the result's rank, over the largest of any factor. It only affects the time.
    """

    products: Sequence[Factors]
    growth: float = 1.0

    def each(self, change: Callable[[Factors], Factors]) -> "Terms":
        return Terms([change(product) for product in self.products], self.growth)

    def mirrored(self) -> "Terms":
        return self.each(Factors.mirrored)

    @property
    def dims(self) -> list[int]:
        return self.products[0].dims

    @property
    def bonds(self) -> list[int]:
        return [sum(sizes) for sizes in zip(*(product.bonds for product in self.products))]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(cores[0].dtype for product in self.products for cores in product))

    def ranks(self, limit: float) -> list[int]:
        return _ranks(self.dims, self.bonds, limit)

    def working_memory(self, rank: int) -> float:
        return sum(product.working_memory(rank) for product in self.products)

    def entries(self, points: Integer[np.ndarray, "points sites"]) -> Inexact[np.ndarray, " points"]:
        return np.sum([product.entries(points) for product in self.products], axis=0)

    def extend(self, carry: HostMatrix, site: int) -> HostMatrix:
        """See `extend`. Before the first site and after the last, the carry has one column for each product."""
        parts, start = [], 0
        for first, second in self.products:
            stop = start + len(first[site]) * len(second[site])
            parts.append(np.asarray(extend(carry[:, start:stop], first[site], second[site])))
            start = stop
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def widest_ranks(dims: Sequence[int], limit: float) -> list[int]:
    """The largest inner ranks that a train of these sites can use, under a limit."""
    return [int(min(limit, math.prod(dims[:b]), math.prod(dims[b:]))) for b in range(1, len(dims))]


def _ranks(dims: Sequence[int], bonds: Sequence[int], limit: float) -> list[int]:
    return list(map(min, widest_ranks(dims, limit), bonds))


def extend(
    carry: Inexact[Array, "new old"],
    first: Inexact[Array, "a batch kept shared next_a"],
    second: Inexact[Array, "b batch shared other next_b"],
) -> Inexact[Array, "new*batch*kept*other next_a*next_b"]:
    """From (new bond, old bonds) to (new bond and digit, next old bonds)."""
    (a, batch, kept, shared, next_a), (b, _, _, other, next_b) = first.shape, second.shape
    xp, count = namespace(carry, first, second), len(carry)
    if second.size == 1:
        return (carry @ first.reshape(a, -1)).reshape(-1, next_a) * second.reshape(())
    left = first.transpose(1, 2, 4, 3, 0).reshape(batch, kept * next_a * shared, a)
    right = second.transpose(1, 3, 2, 0, 4).reshape(batch, other, shared * b, next_b)
    if xp is not np:
        halfway = xp.einsum("zma,cab->zcmb", left, carry.reshape(count, a, b)).reshape(batch, -1, shared * b)
        full = xp.einsum("zms,zysn->zmyn", halfway, right).reshape(batch, count, kept, next_a, other, next_b)
        return full.transpose(1, 0, 2, 4, 3, 5).reshape(-1, next_a * next_b)
    # Matrix products straight into the result, without copies of arrays this large.
    result = np.empty(
        (count, batch, kept, other, next_a, next_b), np.result_type(carry.dtype, first.dtype, second.dtype)
    )

    def fill(rows: slice) -> None:
        for digit in range(batch):
            halfway = (left[digit] @ carry[rows].reshape(-1, a, b)).reshape(-1, kept, 1, next_a, shared * b)
            np.matmul(halfway, np.ascontiguousarray(right[digit]), out=result[rows, digit])

    # Each of these products is too small for the threads of BLAS, and the `halfway` of a few rows stays in the cache.
    step = max(1, _ENTRIES_AT_ONCE * count // result.size)
    parts = [slice(start, start + step) for start in range(0, count, step)]
    list(in_threads(fill, parts) if len(parts) >= _FEWEST_THREADED else map(fill, parts))
    return result.reshape(-1, next_a * next_b)
