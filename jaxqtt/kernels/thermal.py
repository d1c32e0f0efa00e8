"""A broadening that keeps detailed balance: it shifts the many-body levels, and not the transitions between them.

Each state of a trace gets its own random shift x, with a density g that obeys `exp(-βx) g(x) = g(-x)`. The trace stays
cyclic, so every fluctuation-dissipation relation survives. An axis of a spectrum is the energy of one state less that
of the thermal state. So g is the line shape of each axis, and the thermal state's shift moves all axes together.

With G the Gaussian of variance v = γ²/2 and mean βv/2, and the `correction` c:

    g = G - c (v/2) (G″ - βG′)

In imaginary time each interval τ between two operators gains the factor `exp(-y) (1 + c y)`, with y = v τ (β - τ) / 2.
So c = 1 removes the leading bias, at the price of a negative lobe.
"""

import math
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Complex, Float, Inexact

from jaxqtt.arrays import Array, RealScalar, namespace

# Below this many T the log-Gaussian fades out, since it does not keep detailed balance.
_FADING = 6.0
# From this |u| on, derivatives of the Faddeeva function cancel, and so many terms of its asymptotic series serve.
_FAR, _FAR_TERMS = 8.0, 16


class Thermal(NamedTuple):
    """What the thermal line shape needs besides its width γ."""

    beta: RealScalar
    correction: RealScalar

    def transform(self, gamma: RealScalar, x: Inexact[Array, "*points"]) -> Complex[Array, "*points"]:
        """`∫ dx′ g(x′) / (x - x′ + i0)`, all in units of γ, in the upper half plane."""
        xp, tilt = namespace(self, gamma, x), self.beta * gamma
        u = x - tilt / 4 + 0j
        is_far = xp.abs(u) > _FAR
        near, inverse = xp.where(is_far, 0, u), 1 / xp.where(is_far, u, _FAR)

        gaussian = -1j * math.sqrt(math.pi) * (scipy.special if xp is np else jax.scipy.special).wofz(near)
        slope = 2 - 2 * near * gaussian
        curvature = -2 * gaussian - 2 * near * slope

        # The series of the slope is -Σ 2 m(n + 1) / u^(2n + 2), with the moments m of the Gaussian.
        square, tail = inverse * inverse, 1.0
        for n in range(_FAR_TERMS, 1, -1):
            tail = 1 + (n + 0.5) * square * tail
        far_slope = -square * (1 + 1.5 * square * tail)
        gaussian = xp.where(is_far, inverse * (1 - far_slope / 2), gaussian)
        slope = xp.where(is_far, far_slope, slope)
        curvature = xp.where(is_far, inverse * (far_slope + 3 * square * tail), curvature)
        return gaussian - self.correction / 4 * (curvature - tilt * slope)

    def shifts(self, gamma: RealScalar, count: int) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
        """The points and weights of a Gauss-Hermite rule for an average over g."""
        (u, weights), tilt = np.polynomial.hermite.hermgauss(count), self.beta * gamma
        corrected = 1 - self.correction / 2 * (2 * u**2 - 1 + tilt * u)
        return gamma * (u + tilt / 4), weights / math.sqrt(math.pi) * corrected

    def fading(self, energies: Float[Array, "*points"]) -> Float[Array, "*points"]:
        """The share of σ that a peak at these energies gets."""
        xp = namespace(self, energies)
        return xp.abs(energies) / xp.hypot(energies, _FADING / self.beta)

    def widths(
        self, gamma: float, sigma: float, energies: Float[np.ndarray, "*points"]
    ) -> Float[np.ndarray, "*points"]:
        """Those of the line shape and the log-Gaussian together, in the sense of γ."""
        return np.hypot(gamma, sigma * self.fading(energies) * energies)

    def least_width(self, gamma: float, sigma: float, scale: float, reach: float) -> float:
        """The least of those in `asinh(ε / scale)`, up to `reach`."""
        energies = np.geomspace(scale / 4, max(reach, scale), 64)
        return float((self.widths(gamma, sigma, energies) / np.hypot(scale, energies)).min())
