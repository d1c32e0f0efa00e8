"""The four-point sum, regrouped by its bosonic frequency. Exact.

The middle kernel of a permutation depends on the total frequency `b` of its first two legs. At fixed `b`, the eight
permutations that split the legs in the same way add up to `L(b, x) M(b) R(b, y)`: the spectra enter only through
the matrix `M`, and the dressings and outer kernels only through the features `L` and `R` of either pair.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from jaxqtt.arrays import Array, Frozen, is_traced, namespace
from jaxqtt.kernels.formalism import Formalism, Kernel, Term
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.partials import Correlator, Partial
from jaxqtt.vertices.sums import Leg, outer, terms_of

# The roles of two neighbouring slots, and the kernel of the outer one.
_Half = tuple[int, int, Kernel]


class _Product(NamedTuple):
    middle: Kernel
    head: list[tuple[Any, _Half]]
    tail: list[tuple[Any, _Half]]


def factorised(terms: Sequence[Term]) -> list[_Product]:
    """The terms as few products of sums: each new term joins a product with which it shares one half."""
    products: list[_Product] = []
    for term in terms:
        first, middle, last = term.kernels
        head, tail = (term.roles[0], term.roles[1], first), (term.roles[2], term.roles[3], last)
        for product in (product for product in products if product.middle == middle):
            if len(product.tail) == 1 and product.tail[0][1] == tail:
                product.head.append((term.coefficient / product.tail[0][0], head))
                break
            if len(product.head) == 1 and product.head[0][1] == head:
                product.tail.append((term.coefficient / product.head[0][0], tail))
                break
        else:
            products.append(_Product(middle, [(term.coefficient, head)], [(1.0, tail)]))
    return products


def features_of(
    pair: Sequence[Leg], halves: Sequence[tuple[Any, _Half]], is_head: bool, energies: Frozen | None
) -> Array | None:
    """`L` or `R`: the weights of both operators times the outer kernel. None if causality makes the weights vanish."""
    features = None
    for coefficient, (first, second, kernel) in halves:
        weights = outer(coefficient * pair[0].weights[..., first], pair[1].weights[..., second])
        if not is_traced(weights) and not weights.any():
            continue
        values: Array = pair[0].kernel(kernel, 1, energies) if is_head else pair[1].kernel(kernel, -1, energies)
        term = outer(weights.astype(values.dtype), values)
        features = term if features is None else features + term
    return features


def split_sum(
    formalism: Formalism, correlator: Correlator, split: Split, bosonic: Leg, legs: Sequence[Leg], all_pairs: bool
) -> Array:
    """The permutations that keep the two pairs of `split` together.

    `bosonic` has shape (B, 1) and is the total frequency of the first pair. That pair's legs have shape (B, X), the
    other's (B, Y). The result has shape (B, X, Y) with `all_pairs`; without, X = Y and it is the diagonal (B, X).
    """
    known: dict[Hashable, Array] = {}

    def features(partial: Partial, product: _Product, is_head: bool) -> Hashable:
        pair, energies = (partial.order[:2], partial.axes[0]) if is_head else (partial.order[2:], partial.axes[2])
        halves = product.head if is_head else product.tail
        # Coefficients may be traced, so the key names all that they follow from.
        key = pair, is_head, energies, product.middle, *(tuple(half for _, half in side) for side in product[1:])
        if key not in known:
            known[key] = features_of([legs[operator] for operator in pair], halves, is_head, energies)
        return key

    # Products with the same tail are added before they meet it.
    by_tail: dict[tuple[Hashable, bool], Array] = {}
    for partial in correlator.partials:
        if set(partial.order[:2]) not in map(set, split):
            continue
        leads, folded = 0 in partial.order[:2], {}
        for product in factorised(terms_of(formalism, correlator, partial)):
            plain = product.middle._replace(conjugate=False)
            kernel = bosonic.kernel(plain, 1 if leads else -1, partial.axes[1])
            if kernel is None:
                continue
            head, key = known[features(partial, product, True)], (features(partial, product, False), leads)
            if head is None or known[key[0]] is None:
                continue
            if plain not in folded:
                folded[plain] = partial.fold(correlator.sign(partial) * kernel[:, 0])
            matrix = folded[plain].conj() if product.middle.conjugate else folded[plain]
            term = head @ matrix
            if key in by_tail:
                by_tail[key] += term
            else:
                by_tail[key] = term
    total: Array = 0
    for (tail, leads), heads in by_tail.items():
        left, right = (heads, known[tail]) if leads else (known[tail], heads)
        total += left @ right.swapaxes(1, 2) if all_pairs else namespace(left, right).einsum("bxf,bxf->bx", left, right)
    return total
