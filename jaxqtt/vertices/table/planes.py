"""A split's term on whole planes of constant `b`, as a few large matrix products. This is what fills a table.

It is the regrouped sum `L(b, x) M(b) R(b, y)` with all spectra in one basis per statistics, so that the four
permutations in which a given pair leads form a single matrix. Kernels and dressings come from `Curves`.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Inexact

from jaxqtt.arrays import Array, Frozen, Module, complex_product, namespace, times_real
from jaxqtt.kernels.formalism import Formalism, Kernel
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.estimator import Piece, pair_weights
from jaxqtt.vertices.regrouped import Folds, Half, Product, factorised, features_of
from jaxqtt.vertices.sums import Leg, defining_sum, outer
from jaxqtt.vertices.table.curves import Curves

Pair = tuple[int, int]
Named = Mapping[Hashable, Complex[Array, "..."]]
Legs = Mapping[tuple[int, ...], Leg]
# A product for either order within the pairs, and the values of its middle kernel.
_BothOrders = tuple[Sequence[Product], Complex[Array, "rows bosonic"]]
_ALL_KERNELS = Kernel("regular and anomalous")


class Factors(NamedTuple):
    """What the spectra meet in one product. The `middle` kernel has the values `kernel`, up to conjugation."""

    heads: Complex[Array, "rows x features"]
    middle: Kernel
    kernel: Complex[Array, "rows bosonic"]
    tails: Complex[Array, "rows y features"]


class _KnownLeg(Leg):
    """A leg whose kernels are given, under the names (kernel, sign). Those that are not given vanish."""

    def __init__(self, formalism: Formalism, known: Named, sign: int, weights: Inexact[Array, "..."]) -> None:
        super().__init__(formalism, None, weights)
        self._known, self._sign = known, sign

    def _computed(self, kernel: Kernel, sign: int, energies: Frozen | None) -> Complex[Array, "..."] | None:
        return self._known.get((kernel, sign * self._sign))


class PairFirstSpectra(Module):
    """The four-point spectra in which the pair `head` comes first: `sign` times `spectra`. A feature runs over the
    two orders of a pair, the choices of its operators, and the fermionic basis.

    Where both pairs are of `like_fermions`, the other order has the same spectra with the opposite sign. Its features
    are then subtracted, which halves their number. If there are `reductions`, the spectra meet only so many
    combinations of the features of the head and of the tail.
    """

    spectra: Float[Array, "bosonic feature_pairs"]
    head: Pair = eqx.field(static=True)
    tail: Pair = eqx.field(static=True)
    widths: tuple[int, ...] = eqx.field(static=True)
    alone: bool = eqx.field(static=True)
    sign: int = eqx.field(static=True)
    like_fermions: bool = eqx.field(static=True)
    reductions: Float[Array, "2 features fewer"] | None = None

    @property
    def leading(self) -> Pair:
        """The head, as a split names it."""
        return min(self.head), max(self.head)

    @property
    def feature_count(self) -> int:
        return math.isqrt(self.spectra.shape[1]) if self.reductions is None else self.reductions.shape[1]

    def _folded(self, kernel: Complex[Array, "rows bosonic"]) -> Complex[Array, "rows head tail"]:
        size = math.isqrt(self.spectra.shape[1])
        return times_real(kernel, self.spectra).reshape(-1, size, size)

    def _joined(self, features: Sequence[Complex[Array, "..."] | None]) -> Complex[Array, "..."]:
        """The features of a pair from those of its two orders, of which one may vanish."""
        given = next(own for own in features if own is not None)
        xp = namespace(features)
        first, second = (xp.zeros_like(given) if own is None else own for own in features)
        return first - second if self.like_fermions else xp.concatenate([first, second], axis=-1)

    @property
    def _orders(self) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        return [(self.head[::step], self.tail[::step]) for step in (1, -1)]

    def _products(self, formalism: Formalism, legs: Legs) -> list[_BothOrders]:
        """Each product for both orders, with its middle kernel. Most anomalous ones vanish."""
        products = [
            factorised(formalism.terms((False, True, False), [self.widths[leg] for leg in head + tail], self.alone))
            for head, tail in self._orders
        ]
        # The middle kernels do not depend on the order within a pair.
        middles = [legs[self.leading].kernel(own.middle._replace(conjugate=False), 1, None) for own in products[0]]
        return [(both, kernel[:, 0]) for both, kernel in zip(zip(*products), middles) if kernel is not None]

    def factors(self, formalism: Formalism, legs: Legs) -> Iterator[Factors]:
        """Those of each product that causality does not make zero."""
        for both, kernel in self._products(formalism, legs):
            pairs = [(_legs_of(legs, head), _legs_of(legs, tail)) for head, tail in self._orders]
            heads = [features_of(head, own.heads, True, None) for (head, _), own in zip(pairs, both)]
            if all(own is None for own in heads):
                continue
            tails = [features_of(tail, own.tails, False, None) for (_, tail), own in zip(pairs, both)]
            if all(own is None for own in tails):
                continue
            yield Factors(self._joined(heads), both[0].middle, kernel, self._joined(tails))

    def planes(self, formalism: Formalism, legs: Legs, folds: Folds) -> Complex[Array, "rows head tail"] | None:
        """These permutations' sum without the `sign`, at all points of the head and all of the tail. None if 0."""
        if formalism.anomalous_kernels and len(present := self._products(formalism, legs)) > 1:
            return self._with_anomalous_terms(legs, present, folds)
        total = None
        for heads, middle, kernel, tails in self.factors(formalism, legs):
            if self.reductions is not None:
                heads, tails = times_real(heads, self.reductions[0]), times_real(tails, self.reductions[1])
            plain = middle._replace(conjugate=False)
            matrix, is_conjugate = folds.of(id(self.spectra), 0 in self.head, plain, self._folded, kernel)
            term = _sandwich(heads, matrix, tails, is_conjugate != middle.conjugate)
            total = term if total is None else total + term
        return total

    def _with_anomalous_terms(
        self, legs: Legs, present: Sequence[_BothOrders], folds: Folds
    ) -> Complex[Array, "rows head tail"]:
        """The Matsubara products differ in their kernels alone, so they pass as further rows of a single product.

        That compiles several times faster than a product for each.
        """
        products, kernels = zip(*present)
        heads, tails = [], []
        for (head, tail), of_order in zip(self._orders, zip(*products)):
            heads.append(_stacked_features(_legs_of(legs, head), [own.heads for own in of_order], is_head=True))
            tails.append(_stacked_features(_legs_of(legs, tail), [own.tails for own in of_order], is_head=False))
        middle = namespace(kernels).concatenate(kernels)
        matrix, is_conjugate = folds.of(id(self.spectra), 0 in self.head, _ALL_KERNELS, self._folded, middle)
        terms = _sandwich(self._joined(heads), matrix, self._joined(tails), is_conjugate)
        return terms.reshape(len(present), -1, *terms.shape[1:]).sum(axis=0)


def _stacked_features(
    pair: Sequence[Leg], sums: Sequence[Sequence[Half]], is_head: bool
) -> Complex[Array, "sums*rows x features"]:
    """`features_of` for several sums of halves, in a formalism whose operators have a single role."""
    leg, sign = (pair[0], 1) if is_head else (pair[1], -1)

    def kernel_of(half: Half) -> Complex[Array, "rows x basis"]:
        values = leg.kernel(half.kernel, sign, None)
        assert values is not None, "only the middle kernel can vanish"
        return half.coefficient * values

    kernels = [sum(map(kernel_of, halves)) for halves in sums]
    features = outer(outer(pair[0].weights_in(0), pair[1].weights_in(0)), namespace(kernels).stack(kernels))
    return features.reshape(-1, *features.shape[2:])


def _sandwich(
    heads: Complex[Array, "rows x head"],
    matrix: Complex[Array, "rows head tail"],
    tails: Complex[Array, "rows y tail"],
    conjugate: bool,
) -> Complex[Array, "rows x y"]:
    """`heads @ matrix @ tails.T`, with the matrix conjugated if asked."""
    if conjugate and heads.size + tails.size < matrix.size:
        return _sandwich(heads.conj(), matrix, tails.conj(), conjugate=False).conj()
    matrix, transposed = matrix.conj() if conjugate else matrix, tails.swapaxes(1, 2)
    # The side with fewer points meets the matrix first.
    if heads.shape[1] <= tails.shape[1]:
        return complex_product(complex_product(heads, matrix), transposed)
    return complex_product(heads, complex_product(matrix, transposed))


def _legs_of(legs: Legs, pair: Sequence[int]) -> list[Leg]:
    return [legs[(leg,)] for leg in pair]


class LegCurves(Module):
    """The kernels in one pair of bases, and the dressings, from which the legs of any split are interpolated."""

    fermionic: Curves
    bosonic: Curves

    def __call__(
        self,
        formalism: Formalism,
        selectors: Float[Array, "legs indices"],
        split: Split,
        b: Float[Array, " rows"],
        first: Float[Array, "rows x"],
        second: Float[Array, "rows y"],
        at_zero: bool,
    ) -> dict[tuple[int, ...], Leg]:
        """The four legs and the two pairs, at the frequencies that `Planes` describes."""
        xp = namespace(self, b)
        on_first = self.fermionic(xp.hstack([first, b[:, None] - first]))
        on_second = on_first if second is first else self.fermionic(xp.hstack([second, b[:, None] - second]))
        legs = _legs_of_pair(formalism, split[0], 1, on_first) | _legs_of_pair(formalism, split[1], -1, on_second)
        vanishing = () if at_zero else tuple(itertools.product(formalism.anomalous_kernels, (1, -1)))
        on_b = {name: own for name, own in self.bosonic(b[:, None]).items() if name not in vanishing}
        for pair, sign in zip(split, (1, -1)):
            legs[pair] = _KnownLeg(formalism, on_b, sign, pair_weights(formalism, selectors, pair))
        return legs


def _legs_of_pair(formalism: Formalism, pair: Pair, sign: int, on_sides: Named) -> dict[tuple[int, ...], Leg]:
    """At `sign` times the frequencies. The second leg has those of the first, the sides swapped."""
    xp = namespace(list(on_sides.values()))
    swapped = {name: xp.roll(values, values.shape[1] // 2, axis=1) for name, values in on_sides.items()}
    return {
        (leg,): _KnownLeg(formalism, known, sign, known[leg, sign]) for leg, known in zip(pair, (on_sides, swapped))
    }


class Planes(Module):
    """A four-point estimator, prepared for planes. `lower` are its pieces with two or three operators, K1 and K2.

    These cost little and cancel more digits, so they may have `finer` curves of their own. `kernel_error` is the
    relative error that the bases and the curves leave in a kernel.
    """

    formalism: Formalism
    selectors: Float[Array, "legs indices"]
    curves: LegCurves
    pair_first: tuple[PairFirstSpectra, ...]
    lower: tuple[Piece, ...]
    kernel_error: Float[Array, ""]
    finer: LegCurves | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.curves.fermionic.dtype

    @property
    def feature_count(self) -> int:
        return max((own.feature_count for own in self.pair_first), default=1)

    def __call__(
        self,
        split: Split,
        b: Float[Array, " rows"],
        first: Float[Array, "rows x"],
        second: Float[Array, "rows y"],
        at_zero: bool,
    ) -> Complex[Array, "rows 2*x 2*y"]:
        """The first pair has the frequencies (x, b - x) and the second (-y, y - b). On side 0, `x` is `first` and `y`
        is `second`; on side 1 they are `b` less those. `at_zero` says whether `b` may be 0.
        """
        xp, where = namespace(self, b), (self.formalism, self.selectors, split, b, first, second, at_zero)
        legs, folds = self.curves(*where), Folds(self.formalism)
        total = xp.zeros((len(b), 2 * first.shape[1], 2 * second.shape[1]), self.dtype)
        for own in self.pair_first:
            if own.leading in split and (term := own.planes(self.formalism, legs, folds)) is not None:
                term = term if own.leading == split[0] else term.swapaxes(1, 2)
                total += term if own.sign > 0 else -term
        legs = legs if self.finer is None else self.finer(*where)
        for piece in self.lower:
            if piece.belongs_to(split):
                values = defining_sum(self.formalism, piece.correlator, [legs[own] for own in piece.operators])
                values = (piece.sign * values + xp.zeros((len(b), 1))).astype(total.dtype)
                total += values[:, None, :] if piece.operators[0] == split[0] else values[:, :, None]
        return total
