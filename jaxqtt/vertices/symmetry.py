"""Crossing and conjugation of the four legs, and whether the spectra of an estimator obey them exactly."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.vertices.channels import SPLITS, Split
from jaxqtt.vertices.estimator import Estimator, Piece
from jaxqtt.vertices.partials import Partial

# Spectra that agree to this share of their largest weight differ by their own rounding.
_ROUNDING = 1e-14


class LegSymmetry(NamedTuple):
    """`Γ[k](ω) = factor(k) Γ[k[legs]](ω[legs])` for the Keldysh indices k and the frequencies ω of the legs.

    With `conjugate`, the right side is conjugated and taken at the opposite frequencies.
    """

    legs: tuple[int, ...]
    sign: int
    conjugate: bool

    def source(self, component: str) -> str:
        return "".join(component[leg] for leg in self.legs)

    def factor(self, component: str) -> int:
        return self.sign * (-((-1) ** component.count("1")) if self.conjugate else 1)

    def pairs(self, source: Split) -> Split:
        """The legs on the left side that take the places of a split's on the right."""
        (first, second), (third, fourth) = source
        return (self.legs[first], self.legs[second]), (self.legs[third], self.legs[fourth])

    def split(self, source: Split) -> Split:
        """The split of those pairs."""
        return next(split for split in SPLITS.values() if tuple(sorted(self.pairs(source)[0])) in split)

    def reverses_b(self, source: Split) -> bool:
        """Whether the two splits have opposite bosonic frequencies, each that of the pair with leg 0."""
        return self.conjugate != (0 in self.pairs(source)[1])


def _exchange(conjugate: bool, annihilators: bool, creators: bool) -> LegSymmetry:
    legs = (2 * annihilators, 1 + 2 * creators, 2 - 2 * annihilators, 3 - 2 * creators)
    legs = (legs[1], legs[0], legs[3], legs[2]) if conjugate else legs
    return LegSymmetry(legs, (-1) ** (annihilators + creators), conjugate)


# All that a vertex of four equal spins has. With opposite spins, those of sign +1 remain.
LEG_SYMMETRIES = tuple(itertools.starmap(_exchange, itertools.product((False, True), repeat=3)))[1:]


class _Ordering(NamedTuple):
    """What one order of operators contributes to a sum."""

    sign: int
    partial: Partial
    widths: tuple[int, ...]


def _orderings(pieces: Sequence[Piece]) -> dict[tuple[frozenset[int], ...], _Ordering]:
    """Under the legs of each operator in turn."""
    return {
        tuple(frozenset(piece.operators[operator]) for operator in partial.order): _Ordering(
            piece.sign * piece.correlator.sign(partial),
            partial,
            tuple(piece.correlator.widths[operator] for operator in partial.order),
        )
        for piece in pieces
        for partial in piece.correlator.partials
    }


def _by_slot_and_axis(partial: Partial, reverse: bool) -> Float[np.ndarray, "..."]:
    """A view of dense weights, with shape (*choices, *axes), or the same for the reversed order of operators."""
    weights, choices, sizes = np.asarray(partial.weights), partial.choices, tuple(map(len, partial.axes))
    if len(choices) == 4:
        weights = weights.reshape(sizes[1], *choices[:2], sizes[0], *choices[2:], sizes[2])
        weights = weights.transpose(1, 2, 4, 5, 3, 0, 6)
    else:
        weights = weights.reshape(*choices, *sizes)
    slots, axes = range(len(choices)), range(len(choices), weights.ndim)
    return weights.transpose(*slots[::-1], *axes[::-1]) if reverse else weights


def _are_alike(first: Partial, second: Partial, sign: int, reverse: bool) -> bool:
    step = -1 if reverse else 1
    if (first.choices, first.axes) != (second.choices[::step], second.axes[::step]):
        return False
    if first.weights is second.weights and first.entries == second.entries and sign == 1 and not reverse:
        return True
    if first.entries is not None or second.entries is not None:
        return False
    own, other = _by_slot_and_axis(first, False), _by_slot_and_axis(second, reverse)
    return all(
        np.abs(own[choice] - sign * other[choice]).max(initial=0) <= _ROUNDING * np.abs(own[choice]).max(initial=0)
        for choice in np.ndindex(first.choices)
    )


def _maps_onto(pieces: Sequence[Piece], others: Sequence[Piece], symmetry: LegSymmetry) -> bool:
    step, images, seen = -1 if symmetry.conjugate else 1, _orderings(others), set()
    for operators, own in _orderings(pieces).items():
        image = images.get(tuple(frozenset(symmetry.legs[leg] for leg in legs) for legs in operators[::step]))
        if image is None or image.widths[::step] != own.widths:
            return False
        sign = symmetry.sign * own.sign * image.sign
        # Most orders share their weights with others.
        comparison = frozenset((id(own.partial.weights), id(image.partial.weights))), sign
        if comparison not in seen and not _are_alike(own.partial, image.partial, sign, symmetry.conjugate):
            return False
        seen.add(comparison)
    return True


def _has_conjugate_dressings(estimator: Estimator) -> bool:
    """Whether Σ_R is the conjugate of Σ_L. It is not where each is completed from its retarded part."""
    if estimator.dressing is None or any(sigma.equilibrium_beta is not None for sigma in estimator.dressing):
        return False
    left, right = ([Piece(sigma.correlator, ((0,), (1,)))] for sigma in estimator.dressing)
    return _maps_onto(left, right, LegSymmetry((1, 0), 1, conjugate=True))


def obeys(estimator: Estimator, symmetry: LegSymmetry) -> bool:
    """Whether the symmetry takes each term of the concrete estimator's sums to another one.

    It then holds at all frequencies, and for each split on its own. Spectra that obey it only roughly do not count.
    """
    if symmetry.conjugate and not _has_conjugate_dressings(estimator):
        return False
    orders = sum(len(piece.correlator.partials) for piece in estimator.pieces)
    is_unambiguous = len(_orderings(estimator.pieces)) == orders
    return is_unambiguous and _maps_onto(estimator.pieces, estimator.pieces, symmetry)
