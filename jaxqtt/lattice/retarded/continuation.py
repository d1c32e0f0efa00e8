"""From real frequencies to the imaginary axis, which unlike the way back is well posed:

    χ(iΩ) = 2/π ∫ dω ω Im χ(ω) / (ω² + Ω²)

This is for the mean of q and -q, and over ω > 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.interpolate import CubicSpline

# The static value and the first two Matsubara frequencies.
COMPARED = 3
# In asinh(2ω / πT): the finest step, and how many of them the first steps take.
_STEP, _FIRST_STEPS = 1 / 32, 8
# A step is halved if a straight line across it changes the integral by more than this share.
_ROUGH = 0.006


class CheckedAxis(NamedTuple):
    """The frequencies at which χ is computed, as multiples of the finest step."""

    places: Int[np.ndarray, " omega"]
    beta: float

    @classmethod
    def up_to(cls, omega_max: float, beta: float) -> "CheckedAxis":
        return cls(np.arange(0, math.ceil(math.asinh(2 * beta * omega_max / math.pi) / _STEP), _FIRST_STEPS), beta)

    def frequency(self, place: int) -> float:
        return math.pi / (2 * self.beta) * math.sinh(_STEP * place)

    @property
    def frequencies(self) -> Float[np.ndarray, " omega"]:
        return np.array([self.frequency(place) for place in self.places.tolist()])

    def _integrals(self, values: Complex[np.ndarray, "omega points"]) -> Float[np.ndarray, "2 steps bosons points"]:
        """Over each step, by a spline and by a straight line."""
        u = _STEP * self.places
        x, bosons = np.sinh(u)[:, None], 4 * np.arange(1, COMPARED)
        terms = (2 / math.pi * np.cosh(u)[:, None] * x / (x**2 + bosons**2))[..., None] * values.imag[:, None]
        straight = np.diff(u)[:, None, None] * (terms[1:] + terms[:-1]) / 2
        return np.stack([np.diff(CubicSpline(u, terms).antiderivative()(u), axis=0), straight])

    def continued(self, values: Complex[np.ndarray, "omega points"]) -> Float[np.ndarray, "bosons points"]:
        return np.vstack([values[0].real, self._integrals(values)[0].sum(axis=0)])

    def resolving(
        self,
        values_on: Callable[["CheckedAxis"], Complex[np.ndarray, "omega points"]],
        scale: Float[np.ndarray, "bosons points"],
    ) -> "CheckedAxis":
        """With more frequencies at sharp peaks, until there are none to add. `values_on` should keep what it solved."""
        curved, straight = self._integrals(values_on(self))
        is_rough = (np.abs(curved - straight) > _ROUGH * scale).any(axis=(1, 2)) & (np.diff(self.places) > 1)
        if not is_rough.any():
            return self
        middles = (self.places[1:] + self.places[:-1])[is_rough] // 2
        return self._replace(places=np.union1d(self.places, middles)).resolving(values_on, scale)
