"""The four-point sum, regrouped by its bosonic frequency. Exact.

A permutation of the four legs has a *head*, its first two legs, and a *tail*, its last two. Its three kernels take the
frequency of the first leg, the total frequency b of the head, and minus that of the last leg. A *split* divides the
legs into two pairs, and eight permutations have these as head and tail. At fixed b their sum is

    Σ L(b, x) M(b) R(b, y)

M(b) is the spectrum, summed over its middle energy with the middle kernel. The *features* L of the head, whose first
leg has the frequency x, are the dressings of its two operators times the outer kernel; R is the same for the tail. So
all points of equal b share the costly part. This takes the place of the SVDs of the paper's Sec. II F.
"""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from jaxtyping import Inexact

from jaxqtt.arrays import Array, Frozen, RealScalar, is_traced, namespace
from jaxqtt.kernels.formalism import Formalism, Kernel, Term
from jaxqtt.kernels.shapes import Values
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.partials import Correlator, Partial
from jaxqtt.vertices.sums import Leg, outer, terms_of

Features = Inexact[Array, "*_points _features"]
Matrices = Inexact[Array, "_rows _left _right"]


class Half(NamedTuple):
    """What a term of the formalism does to a head or a tail: the `roles` of its two operators, and its outer kernel."""

    coefficient: RealScalar
    roles: tuple[int, ...]
    kernel: Kernel

    def is_like(self, other: "Half") -> bool:
        return (self.roles, self.kernel) == (other.roles, other.kernel)


class Product(NamedTuple):
    """(The sum of the `heads`) times the `middle` kernel times (the sum of the `tails`)."""

    middle: Kernel
    heads: list[Half]
    tails: list[Half]

    def absorb(self, head: Half, tail: Half) -> bool:
        """Take in a term if it shares one half with this product. The term's coefficient is in its head."""
        for shared, own, others, other in ((self.tails, tail, self.heads, head), (self.heads, head, self.tails, tail)):
            if len(shared) == 1 and shared[0].is_like(own):
                others.append(other._replace(coefficient=head.coefficient / shared[0].coefficient))
                return True
        return False


def factorised(terms: Sequence[Term]) -> list[Product]:
    """The terms as few products of sums, since each product costs one multiplication by M."""
    products: list[Product] = []
    for term in terms:
        first, middle, last = term.kernels
        head, tail = Half(term.coefficient, term.roles[:2], first), Half(1.0, term.roles[2:], last)
        if not any(product.middle == middle and product.absorb(head, tail) for product in products):
            products.append(Product(middle, [head], [tail]))
    return products


def features_of(pair: Sequence[Leg], halves: Sequence[Half], is_head: bool, energies: Frozen | None) -> Features | None:
    """L or R, at these outer `energies`. None if causality makes the weights vanish."""
    features = None
    for coefficient, (first_role, second_role), kernel in halves:
        weights = outer(coefficient * pair[0].weights_in(first_role), pair[1].weights_in(second_role))
        if not is_traced(weights) and not weights.any():
            continue
        values = pair[0].kernel(kernel, 1, energies) if is_head else pair[1].kernel(kernel, -1, energies)
        assert values is not None, "only the middle kernel can vanish"
        term = outer(weights.astype(values.dtype), values)
        features = term if features is None else features + term
    return features


def _times_conjugate(head: Features, matrix: Inexact[Array, "rows left right"]) -> Features:
    """`head @ conj(matrix)`. In a short row, it is cheaper to conjugate the features twice than the matrix once."""
    return (head.conj() @ matrix).conj() if 2 * head.size < matrix.size else head @ matrix.conj()


class Folds:
    """The matrices M(b) of the latest spectra in one split, for the next order of operators that has the same.

    The two pairs have opposite b. With Matsubara kernels, equal spectra then give conjugate matrices.
    """

    def __init__(self, formalism: Formalism) -> None:
        self._serves_both_pairs = formalism.name == "matsubara"
        self._spectra: Hashable = None
        self._matrices: dict[Hashable, tuple[Matrices, bool]] = {}

    def of(
        self,
        spectra: Hashable,
        first_pair_leads: bool,
        kernel: Kernel,
        fold: Callable[[Inexact[Array, "rows middle"]], Matrices],
        values: Inexact[Array, "rows middle"],
    ) -> tuple[Matrices, bool]:
        """`fold(values)`, which the first three arguments name, or else its conjugate; and whether it is the latter."""
        if spectra != self._spectra:
            self._spectra, self._matrices = spectra, {}
        if (name := (kernel, self._serves_both_pairs or first_pair_leads)) not in self._matrices:
            self._matrices[name] = fold(values), first_pair_leads
        matrix, was_leading = self._matrices[name]
        return matrix, was_leading != first_pair_leads


class _TailSum(NamedTuple):
    """The features R of a tail, and the sum of all `L M` that meet it."""

    tail: Features
    heads: Features
    # Whether the heads are the split's first pair, and the tail its second.
    first_pair_leads: bool


class _SplitSum:
    """Collects the permutations of one split. Features are computed once, and equal tails are multiplied once."""

    def __init__(self, formalism: Formalism, correlator: Correlator, bosonic: Leg, legs: Sequence[Leg]) -> None:
        self._formalism, self._correlator, self._bosonic, self._legs = formalism, correlator, bosonic, legs
        self._features: dict[Hashable, Features | None] = {}
        self._by_tail: dict[Hashable, _TailSum] = {}
        self._folds = Folds(formalism)

    def _named_features(self, partial: Partial, product: Product, is_head: bool) -> tuple[Hashable, Features | None]:
        pair, energies = (partial.order[:2], partial.axes[0]) if is_head else (partial.order[2:], partial.axes[2])
        # Coefficients may be traced, so the name lists all that they follow from.
        structure = [tuple((half.roles, half.kernel) for half in own) for own in (product.heads, product.tails)]
        name = pair, is_head, energies, product.middle, *structure
        if name not in self._features:
            halves = product.heads if is_head else product.tails
            self._features[name] = features_of([self._legs[leg] for leg in pair], halves, is_head, energies)
        return name, self._features[name]

    def add(self, partial: Partial) -> None:
        first_pair_leads = 0 in partial.order[:2]
        for product in factorised(terms_of(self._formalism, self._correlator, partial)):
            # The spectra are real, so a conjugate kernel gives the conjugate matrix.
            middle = product.middle._replace(conjugate=False)
            kernel = self._bosonic.kernel(middle, 1 if first_pair_leads else -1, partial.axes[1])
            if kernel is None:
                continue
            (_, head), (name, tail) = (self._named_features(partial, product, is_head) for is_head in (True, False))
            if head is None or tail is None:
                continue
            matrix, is_conjugate = self._folds.of(
                partial.identity, first_pair_leads, middle, partial.fold, kernel[:, 0]
            )
            head = self._correlator.sign(partial) * head
            heads = _times_conjugate(head, matrix) if is_conjugate != product.middle.conjugate else head @ matrix
            if earlier := self._by_tail.get(name):
                heads += earlier.heads
            self._by_tail[name] = _TailSum(tail, heads, first_pair_leads)

    def total(self, all_pairs: bool) -> Values | float:
        total: Values | float = 0.0
        for tail, heads, first_pair_leads in self._by_tail.values():
            first, second = (heads, tail) if first_pair_leads else (tail, heads)
            xp = namespace(first, second)
            total += first @ second.swapaxes(1, 2) if all_pairs else xp.einsum("bxf,bxf->bx", first, second)
        return total


def split_sum(
    formalism: Formalism, correlator: Correlator, split: Split, bosonic: Leg, legs: Sequence[Leg], all_pairs: bool
) -> Values | float:
    """The permutations that keep the two pairs of `split` together.

    `bosonic` has shape (B, 1) and is the total frequency of the first pair. That pair's legs have shape (B, X), the
    other's (B, Y). The result has shape (B, X, Y) with `all_pairs`; without, X = Y and it is the diagonal (B, X).
    """
    collected = _SplitSum(formalism, correlator, bosonic, legs)
    by_spectra: dict[Hashable, list[Partial]] = {}
    for partial in (own for own in correlator.partials if own.belongs_to(split)):
        by_spectra.setdefault(partial.identity, []).append(partial)
    for partial in itertools.chain.from_iterable(by_spectra.values()):
        collected.add(partial)
    return collected.total(all_pairs)
