"""The λ correction."""

import numpy as np
import scipy.optimize
from jaxtyping import Float, Inexact

from jaxqtt.errors import InputError
from jaxqtt.lattice.ladder.peak import StaticPeak

# The gap is looked for from the first to the second power of e times the static χ's own range.
_LEAST_GAP, _LARGEST_GAP = -90.0, 15.0


def corrected(susceptibility: Inexact[np.ndarray, "*points"], shift: float) -> Inexact[np.ndarray, "*points"]:
    return susceptibility / (1 + shift * susceptibility)


def sum_rule_gap(
    static: StaticPeak,
    dynamic: Inexact[np.ndarray, "bosons points"],
    weights: Float[np.ndarray, "bosons points"],
    total: float,
) -> float:
    """The corrected 1/χ at the peak, for which the sum of χ over q and ω is `total`. λ is that less `static.least`.

    The `weights` are those of the `dynamic` χ, at ω > 0, beside 1 for the static one.
    """
    unit = 1 / abs(total)

    def excess(logarithm: float) -> float:
        gap = unit * np.exp(logarithm)
        return static.mean(gap) + (weights * corrected(dynamic, gap - static.least).real).sum() - total

    if not excess(_LARGEST_GAP) < 0 < excess(_LEAST_GAP):
        raise InputError(
            "no λ meets the sum rule: the density susceptibility of the lattice alone exceeds the impurity's sum"
        )
    while True:
        gap = unit * np.exp(scipy.optimize.brentq(excess, _LEAST_GAP, _LARGEST_GAP, xtol=1e-12))
        if not static.refine(gap):
            return float(gap)
