"""The coefficients with which SU(2) symmetry replaces sums over spin components.

Spins are given doubled, so that they are integers, and components run from +j down to -j. The reduced element of an
operator of spin k is defined by `<j' m'|O_μ|j m> = <j m, k μ|j' m'> O`. Each coefficient is a small network of
Clebsch-Gordan tensors that is summed as it stands, so there is no phase convention of 6j symbols to get wrong.
"""

import itertools
import math
from fractions import Fraction
from functools import cache

import numpy as np
from jaxtyping import Float


def coupled_spins(first: int, second: int) -> range:
    return range(abs(first - second), first + second + 1, 2)


@cache
def clebsch_gordan(first: int, second: int, total: int) -> Float[np.ndarray, "first second total"]:
    """`<j1 m1, j2 m2|j m>` by Racah's formula; zeros if the three spins do not couple."""
    tensor = np.zeros((first + 1, second + 1, total + 1))
    if total not in coupled_spins(first, second):
        return tensor
    excess, factorial = (first + second - total) // 2, math.factorial
    triangle = Fraction(
        (total + 1) * factorial(excess) * factorial(first - excess) * factorial(second - excess),
        factorial(total + excess + 1),
    )
    # a, b and c are j - m of the three spins.
    for a, b in itertools.product(range(first + 1), range(second + 1)):
        if 0 <= (c := a + b - excess) <= total:
            series = Fraction(0)
            for k in range(excess + 1):
                terms = (k, excess - k, a - k, second - b - k, first - excess - a + k, b - excess + k)
                if min(terms) >= 0:
                    series += Fraction((-1) ** k, math.prod(map(factorial, terms)))
            norm = math.prod(map(factorial, (a, first - a, b, second - b, c, total - c)))
            tensor[a, b, c] = math.sqrt(triangle * norm) * series
    return tensor


def _reduced(network: str, *triples: tuple[int, int, int]) -> float:
    """The reduced element of the operator that all tensors but the last make; the last one projects it out."""
    value = np.einsum(network, *(clebsch_gordan(*triple) for triple in triples), optimize=True) / (triples[-1][2] + 1)
    return float(value) if abs(value) > 1e-12 else 0.0


@cache
def product_factor(left: int, right: int, total: int, row: int, middle: int, column: int) -> float:
    """For operators of spins `left` and `right`, coupled to `total`, through intermediate states of spin `middle`."""
    return _reduced(
        "abc,iar,jbi,jcr", (left, right, total), (middle, left, row), (column, right, middle), (column, total, row)
    )


@cache
def old_factor(operator: int, site: int, old_row: int, old_column: int, row: int, column: int) -> float:
    """For an operator on the old states, after these are coupled with a new site of spin `site`."""
    return _reduced(
        "asr,bma,bsc,cmr",
        (old_row, site, row),
        (old_column, operator, old_row),
        (old_column, site, column),
        (column, operator, row),
    )


@cache
def site_factor(operator: int, old: int, site_row: int, site_column: int, row: int, column: int) -> float:
    """For an operator on the new site, after this is coupled with old states of spin `old`."""
    return _reduced(
        "asr,tms,atc,cmr",
        (old, site_row, row),
        (site_column, operator, site_row),
        (old, site_column, column),
        (column, operator, row),
    )
