"""Concrete factors in the gauge and the precision that the sweeps on the host work in."""

import math

import numpy as np

from jaxqtt.arrays import on_host
from jaxqtt.tt.factors import Factors, Terms, mirrored
from jaxqtt.tt.rounding import in_double, real_if_exactly
from jaxqtt.tt.shapes import Core
from jaxqtt.tt.skeleton import allows_single_precision, in_single, left_interpolative

# Single precision pays from this size of the factors' bonds on, and keeps its range for trains up to this length.
_LARGE_BOND, _SHORT_TRAIN = 128, 40


def _double_and_perhaps_real(factors: Factors) -> Factors:
    return Factors(*(in_double(real_if_exactly(cores)) for cores in factors))


def _with_true_entries_in_front(factors: Factors) -> Factors:
    return factors.regauged(lambda cores: mirrored(left_interpolative(mirrored(on_host(cores)))[0]))


def prepared(terms: Terms) -> tuple[Terms, Terms]:
    """The terms in double precision, and in the gauge that zip-up needs."""
    given = terms.each(_double_and_perhaps_real)
    return given, given.each(_with_true_entries_in_front)


def _terms_in_a_digit(first: Core, second: Core) -> int:
    """At most so many terms add up at one site. A map between indices has few that are not zero."""
    return min(
        int(np.count_nonzero(first.any(axis=0), axis=2).max()), int(np.count_nonzero(second.any(axis=0), axis=1).max())
    )


def cheapest_precision(terms: Terms, tol: float) -> Terms:
    """The terms in single precision, if that is quicker and holds both their smallest and their largest sums."""
    largest_term = max(float(np.abs(first[0]).max() * np.abs(second[0]).max()) for first, second in terms.products)
    summed = max(math.prod(map(_terms_in_a_digit, *factors)) for factors in terms.products)
    is_worthwhile = max(terms.bonds, default=1) >= _LARGE_BOND and len(terms.dims) <= _SHORT_TRAIN
    if is_worthwhile and allows_single_precision(tol, largest_term, largest_term * summed):
        return terms.each(lambda factors: Factors(*(in_single(on_host(cores)) for cores in factors)))
    return terms
