"""The sums and products of which the parquet equations consist, each truncated once.

A function here takes a list of terms and gives their sum, since the derivative of a product is such a sum. An
`Arithmetic` then truncates it. That checks nothing: the iteration checks its result.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxqtt.arrays import RealScalar
from jaxqtt.diagrams import loop_terms
from jaxqtt.parquet.box import Box
from jaxqtt.parquet.channels import Matrix, Term
from jaxqtt.parquet.propagator import OnBox
from jaxqtt.quantics.operators import affine_cores, map_factors
from jaxqtt.quantics.products import Wiring
from jaxqtt.tt.factors import Factors, Terms, as_plain_cores
from jaxqtt.tt.products.stacked import rearranged
from jaxqtt.tt.products.truncation import CrossFit, Filter, Truncation, sums_of
from jaxqtt.tt.shapes import Core, HostCore
from jaxqtt.tt.train import TensorTrain

Pairs = Sequence[tuple[TensorTrain, TensorTrain]]


@dataclass(frozen=True)
class Arithmetic:
    """Truncation on `box`. `errors` collects the relative errors of the sums, if the truncation measures them."""

    box: Box
    truncation: Truncation
    errors: list[RealScalar] = field(default_factory=list)

    @classmethod
    def aiming_at(cls, box: Box, tol: float, max_rank: int | None, floor: float = 0.0) -> "Arithmetic":
        """An error is measured against the result's largest value, or against `floor` if that is larger."""
        return cls(box, Filter(tol, max_rank, floor))

    @property
    def aim(self) -> float | None:
        """None at a fixed rank."""
        return self.truncation.aim if isinstance(self.truncation, Filter) else None

    @property
    def is_capped(self) -> bool:
        """Whether `max_rank` has kept some sum from its aim."""
        return isinstance(self.truncation, Filter) and bool(self.truncation.capped)

    @property
    def is_padded(self) -> bool:
        """Whether each sum costs what its ranks allow, however few directions it needs."""
        return isinstance(self.truncation, CrossFit)

    def for_low_rank(self, least: int, share: float) -> "Arithmetic":
        """For functions of fewer frequencies: if padded, at the rank `least` plus a share of that of the vertices."""
        if not isinstance(self.truncation, CrossFit):
            return self
        rank = self.truncation.max_rank
        return replace(self, truncation=replace(self.truncation, max_rank=min(rank, least + int(share * rank))))

    def with_share(self, share: float, floor: float = 0.0) -> "Arithmetic":
        """For intermediate results, which by default are measured against their own size."""
        return replace(self, truncation=self.truncation.with_share(share).with_floor(floor))

    def each(self, sums: Sequence[Terms]) -> list[TensorTrain]:
        """Sums of one kind. Traced, they share one compiled loop."""
        found = sums_of(sums, self.truncation)
        self.errors.extend(self.truncation.relative_error(own) for own in found if self.truncation.with_error)
        return [TensorTrain(own.result) for own in found]

    def sum_of(self, terms: Terms) -> TensorTrain:
        return self.each([terms])[0]

    def symmetrised(self, sums: Sequence[Terms]) -> list[TensorTrain]:
        """The mean of each sum and its transpose in ν and ν'."""
        halves = [train / 2 for train in self.each(sums)]
        return self.each([added([half, transposed(half)]) for half in halves])


def by_variable(train: TensorTrain) -> list[Core]:
    """The cores, with one axis for each variable."""
    return [core.reshape(len(core), *(2,) * (core.shape[1].bit_length() - 1), -1) for core in train.working_cores()]


def transposed(vertex: TensorTrain) -> TensorTrain:
    """With ν and ν' exchanged."""
    return TensorTrain(as_plain_cores(rearranged(by_variable(vertex), lambda cores: cores.swapaxes(3, 4))))


@functools.lru_cache(maxsize=64)
def _periodic_map(box: Box, matrix: Matrix) -> list[HostCore]:
    return affine_cores(np.array(matrix), box.offset(np.array(matrix)), box.bits, box.bits, periodic=True)


def periodically_mapped(box: Box, train: TensorTrain, matrix: Matrix) -> Factors:
    """`train(matrix @ frequencies)`, as the product of the train and the map."""
    return map_factors(train.working_cores(), _periodic_map(box, matrix))


def added(trains: Sequence[TensorTrain]) -> Terms:
    return Terms([Factors.of_one(train.working_cores()) for train in trains])


def gathered(box: Box, terms: Sequence[Term], sources: Mapping[str, TensorTrain], *others: TensorTrain) -> Terms:
    """The terms whose sources are given, and other vertices as they are."""
    present = [term for term in terms if term.source in sources]
    mapped = [periodically_mapped(box, sources[term.source] * term.weight, term.matrix) for term in present]
    return Terms([*mapped, *added(others).products], growth=1.5)


def _cores_of(pairs: Pairs) -> loop_terms.Pairs:
    return [(by_variable(first), by_variable(second)) for first, second in pairs]


def multiplied(pairs: Pairs) -> Terms:
    """`a(ω, x) b(ω, x)`."""
    return Terms([Wiring("wx", "wx", "wx").factors(*pair) for pair in _cores_of(pairs)], growth=0.9)


def dressed(pairs: Pairs) -> Terms:
    return loop_terms.dressed(_cores_of(pairs))


def joined(pairs: Pairs) -> Terms:
    return loop_terms.joined(_cores_of(pairs))


def closed(pairs: Pairs) -> Terms:
    return loop_terms.closed(_cores_of(pairs))


def closed_by_a_line(pairs: Pairs, arithmetic: Arithmetic) -> OnBox:
    """The last sum of the Schwinger-Dyson equation, for pairs of a line and a vertex that its bubble has closed."""
    return as_self_energy(loop_terms.closed_by_a_line(_cores_of(pairs), arithmetic.truncation), arithmetic.box)


def as_self_energy(cores: list[Core], box: Box) -> OnBox:
    """With the T of the sum over ω, and without the factor i of its line."""
    return TensorTrain(cores).flat() * (1j / box.beta)
