"""The λ correction, and the correlation length that it leaves."""

import itertools
import math

import numpy as np
import scipy.optimize
from jaxtyping import Float, Inexact

from jaxqtt.errors import InputError
from jaxqtt.lattice.mesh import Mesh

_DOUBLINGS = 200


def corrected(susceptibility: Inexact[np.ndarray, "*points"], shift: float) -> Inexact[np.ndarray, "*points"]:
    return susceptibility / (1 + shift * susceptibility)


def sum_rule_shift(
    magnetic: Inexact[np.ndarray, "bosons points"], weights: Float[np.ndarray, "bosons points"], total: float
) -> float:
    """The λ at which `Σ weights χ^λ` is `total`, and the static χ^λ, which is the first row, is positive everywhere."""
    inverse = 1 / magnetic[0].real
    pole = -inverse.min()

    def excess(distance: float) -> float:
        static = weights[0] @ (1 / (inverse + pole + distance))
        return static + (weights[1:] * corrected(magnetic[1:], pole + distance).real).sum() - total

    # The sum falls from +∞ at the pole. Here the point of the pole alone is as large as all the terms are.
    near = weights[0, inverse.argmin()] / (abs(total) + (weights[1:] * np.abs(corrected(magnetic[1:], pole))).sum())
    for far in near * 2.0 ** np.arange(1, _DOUBLINGS):
        if excess(far) < 0:
            return float(pole + scipy.optimize.brentq(excess, far / 2, far, xtol=1e-14 * far))
    raise InputError(
        "no λ meets the sum rule: the density susceptibility of the lattice alone exceeds the impurity's sum"
    )


def correlation_length(mesh: Mesh, static: Float[np.ndarray, " points"], peak: int) -> float:
    """In primitive vectors, the longest along any. It is that of `χ(Q + δ) = χ(Q) / (1 + δ·Hδ)`, the form of Ornstein
    and Zernike, with the matrix H from the neighbours of the peak.
    """
    count = len(mesh.shape)
    inverse = (static[peak] / static[mesh.neighbourhood(peak)]).reshape((3,) * count)
    stencils = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])
    curvature, steps = np.zeros((count, count)), 2 * np.sin(math.pi / np.maximum(mesh.shape, 2))
    for axes in itertools.product(range(count), repeat=2):
        derivative = inverse
        for axis in range(count):
            derivative = np.tensordot(stencils[axes.count(axis)], derivative, 1)
        curvature[axes] = derivative / (2 * steps[list(axes)].prod())
    # On a ridge the curvature along it is not resolved, and may come out below 0.
    values, vectors = np.linalg.eigh(curvature)
    return float(1 / np.sqrt((vectors**2 @ (1 / np.maximum(np.abs(values), 1e-12))).min()))
