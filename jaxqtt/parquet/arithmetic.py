"""The sums and products of which the parquet equations consist, each truncated once.

They keep the directions that stand out (see `tt.products.filtered`) and check nothing: the iteration checks its result.
Every operation takes a list of terms and gives their sum, since the derivative of a product is such a sum.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxqtt.parquet.box import Box
from jaxqtt.parquet.channels import Matrix, Term
from jaxqtt.quantics.operators import affine_cores
from jaxqtt.tt.factors import Factors, Terms
from jaxqtt.tt.products.checked import MAX_RANK
from jaxqtt.tt.products.filtered import filtered_sum
from jaxqtt.tt.projection import contract_to_rank
from jaxqtt.tt.shapes import Core, HostCore
from jaxqtt.tt.tolerance import FINEST_TOLERANCE
from jaxqtt.tt.train import TensorTrain

Pairs = Sequence[tuple[TensorTrain, TensorTrain]]
_SPARE_RANK = 20
_FINEST = 50 * FINEST_TOLERANCE


def _shaped(train: TensorTrain, *digits: int) -> list[Core]:
    return [core.reshape(len(core), *digits, core.shape[-1]) for core in train.working_cores()]


def transposed(vertex: TensorTrain) -> TensorTrain:
    """With ν and ν' exchanged."""
    return TensorTrain([core.swapaxes(2, 3).reshape(len(core), 8, -1) for core in _shaped(vertex, 2, 2, 2)])


def as_product(train: TensorTrain) -> Factors:
    return Factors.of_one(train.working_cores())


@functools.lru_cache(maxsize=64)
def _periodic_map(box: Box, matrix: Matrix) -> list[HostCore]:
    cores = affine_cores(np.array(matrix), box.offset(np.array(matrix)), box.bits, box.bits, periodic=True)
    return [core.swapaxes(1, 2)[:, None] for core in cores]


def periodically_mapped(box: Box, train: TensorTrain, matrix: Matrix) -> Factors:
    """`train(matrix @ frequencies)`, as the product of the train and the map."""
    return Factors(_shaped(train, 1, 1, train.dims[0]), _periodic_map(box, matrix))


@dataclass
class Arithmetic:
    """Operations on `box`, to the tolerance `tol` or, if that is None, at the fixed `max_rank`.

    An error is measured against the result's largest value, or against `floor` if that is larger. `capped` collects
    the tolerances of the operations that `max_rank` has cut short.
    """

    box: Box
    tol: float | None
    max_rank: int | None
    floor: float = 0.0
    capped: list[float] = field(default_factory=list)

    def with_share(self, share: float, floor: float = 0.0) -> "Arithmetic":
        """For intermediate results, which by default are measured against their own size."""
        tol = None if self.tol is None else max(share * self.tol, _FINEST)
        return Arithmetic(self.box, tol, self.max_rank, floor, self.capped)

    def sum_of(self, products: Sequence[Factors], growth: float = 1.0) -> TensorTrain:
        """`growth` is a guess of the result's rank, over the largest of any factor. It only affects the time."""
        if self.tol is None:
            rank = self.max_rank or 1
            trains = [TensorTrain(_truncated(product, rank)) for product in products]
            return sum(trains[1:], trains[0]).round(max_rank=rank)
        terms = Terms(products)
        likely = max(core.shape[-1] for product in products for cores in product for core in cores)
        cores, is_capped = filtered_sum(
            terms, self.tol, self.floor, int(growth * likely) + _SPARE_RANK, self.max_rank or MAX_RANK
        )
        if is_capped:
            self.capped.append(self.tol)
        return TensorTrain(cores)

    def added(self, trains: Sequence[TensorTrain]) -> TensorTrain:
        return self.sum_of([as_product(train) for train in trains])

    def gathered(self, terms: Sequence[Term], sources: Mapping[str, TensorTrain], *others: TensorTrain) -> TensorTrain:
        """The sum of the terms whose sources are given, and of other vertices as they are."""
        mapped = [
            periodically_mapped(self.box, sources[term.source] * term.weight, term.matrix)
            for term in terms
            if term.source in sources
        ]
        return self.sum_of([*mapped, *map(as_product, others)], growth=1.5)

    def multiplied(self, pairs: Pairs) -> TensorTrain:
        """`a b`, point by point."""
        return self.sum_of(
            [Factors(*(_shaped(train, train.dims[0], 1, 1) for train in pair)) for pair in pairs], growth=0.9
        )

    def times_line_behind(self, pairs: Pairs) -> TensorTrain:
        """`a(ω, ν, x) b(x)`."""
        bit_of_x = np.arange(8) % 2
        return self.multiplied([(a, TensorTrain([core[:, bit_of_x] for core in b.working_cores()])) for a, b in pairs])

    def times_line_in_front(self, pairs: Pairs) -> TensorTrain:
        """`a(ω, x, ν') b(ω, x)`."""
        return self.sum_of([Factors(_shaped(a, 4, 2, 1), _shaped(b, 4, 1, 1)) for a, b in pairs], growth=0.7)

    def joined(self, pairs: Pairs) -> TensorTrain:
        """`Σ_x a(ω, ν, x) b(ω, x, ν')`."""
        return self.sum_of([Factors(_shaped(a, 2, 2, 2), _shaped(b, 2, 2, 2)) for a, b in pairs], growth=0.7)

    def joined_both_ways(self, pairs: Pairs) -> TensorTrain:
        """The mean of `joined` and its transpose in ν and ν'."""
        half = self.joined(pairs) / 2
        return self.added([half, transposed(half)])

    def closed(self, pairs: Pairs) -> TensorTrain:
        """`Σ_x a(ω, ν, x) b(ω, x)`, or `Σ_x a(ω, x) b(ω, x)`."""
        return self.sum_of(
            [Factors(_shaped(a, 2, a.dims[0] // 4, 2), _shaped(b, 2, 2, 1)) for a, b in pairs], growth=0.3
        )

    def summed_over_omega(self, pairs: Pairs) -> TensorTrain:
        """`Σ_ω a(ω, ν) b(ω, ν)`."""

        def nu_first(train: TensorTrain) -> list[Core]:
            return [core.swapaxes(1, 2) for core in _shaped(train, 2, 2)]

        return self.sum_of(
            [
                Factors([core[:, :, None] for core in nu_first(a)], [core[:, :, :, None] for core in nu_first(b)])
                for a, b in pairs
            ]
        )


def _truncated(product: Factors, rank: int) -> list[Core]:
    if product.is_single_train:
        return [core[:, 0, :, 0] for core in product.first]
    return contract_to_rank(product.first, product.second, rank)
