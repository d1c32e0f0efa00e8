"""Sums over all Matsubara frequencies from about a hundred terms. Frequencies are multiples of πT.

A summand has structure only near a few centres, where a leg's frequency vanishes. There it is summed term by term.
Further out it is an analytic function of the frequency, smooth in the logarithm of the distance, and the sum becomes
an integral with the first Euler-Maclaurin correction. The integral runs to infinity, so no box cuts it off.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# The distance from a centre up to which terms are taken one by one. Even.
MARGIN = 16
_PANEL_RATIO = 8.0
_UNIT_NODES, _UNIT_WEIGHTS = np.polynomial.legendre.leggauss(6)


class Rule(NamedTuple):
    """The sum is `Σ weights f(nodes)`."""

    nodes: Float[np.ndarray, " terms"]
    weights: Float[np.ndarray, " terms"]

    def mirrored(self, centre: float = 0.0) -> "Rule":
        return Rule(2 * centre - self.nodes, self.weights)

    def padded(self, terms: int) -> "Rule":
        extra = terms - len(self.nodes)
        return Rule(np.pad(self.nodes, (0, extra), mode="edge"), np.pad(self.weights, (0, extra)))


def joined(*rules: Rule) -> Rule:
    return Rule(*map(np.concatenate, zip(*rules)))


def _term_by_term(first: float, last: float) -> Rule:
    nodes = np.arange(first, last + 1, 2.0)
    return Rule(nodes, np.ones(len(nodes)))


def _stretch(start: float, stop: float) -> Rule:
    """The terms `start + 1`, `start + 3`, .. up to `stop`, where another integral has to take over."""
    edges = np.linspace(math.log(start), math.log(stop), 1 + max(1, math.ceil(math.log(stop / start, _PANEL_RATIO))))
    half_width = (edges[1] - edges[0]) / 2
    nodes = np.exp(edges[:-1, None] + half_width * (1 + _UNIT_NODES))
    integral = Rule(nodes.ravel(), (nodes * half_width * _UNIT_WEIGHTS / 2).ravel())
    return joined(Rule(start + np.array([-1.0, 1.0]), np.array([-1, 1]) / 24), integral)


def _tail(start: float, far: float) -> Rule:
    """The terms from `start + 1` on. Beyond `far` they must fall as the inverse square, or faster."""
    far, inverse = max(far, 2 * start), (1 + _UNIT_NODES) / 2
    return joined(_stretch(start, far), Rule(far / inverse, far * _UNIT_WEIGHTS / (4 * inverse**2)))


def bosonic_half(outermost_centre: int, far: float) -> Rule:
    """Over the bosonic frequencies from 0 on, with half of the term at 0."""
    # Below twice the margin, `fermionic_pair` needs a true Matsubara frequency.
    last = max(outermost_centre + outermost_centre % 2, MARGIN) + MARGIN
    return joined(Rule(np.zeros(1), np.full(1, 0.5)), _term_by_term(2, last), _tail(last + 1, far))


def fermionic_pair(total: float, far: float) -> Rule:
    """Over the frequency y of one of two legs, where the other has `-total - y`, for `total >= 0`."""
    middle = -total / 2
    if -middle > MARGIN:
        inner = joined(_stretch(MARGIN, -middle).mirrored(), _term_by_term(1 - MARGIN, -1))
    else:
        inner = _term_by_term(2 * math.ceil((middle - 1) / 2) + 1, -1)
        inner.weights[inner.nodes == middle] = 0.5
    half = joined(inner, _term_by_term(1, MARGIN - 1), _tail(MARGIN, max(far, 8 * total)))
    return joined(half, half.mirrored(middle))
