"""Coordinates in which a split's term is smooth.

The term depends on the bosonic frequency `b` of the split and on one leg of each pair. It has structure only where
`b` or a leg is near 0, and is smooth on a logarithmic scale elsewhere. A *position* is such a logarithm. Of the legs
`x` and `b - x` of a pair, the smaller one is the *near* leg: for `b >= 0`, only it can pass through 0.
"""

from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxqtt.arrays import AnyArray, Module, namespace

# Keeps the two signs of a discrete frequency, between which functions jump, apart on the logarithmic axis.
SIGN_GAP = 20.0

Reals = Float[AnyArray, "..."]


class Chart(Module):
    """Frequencies count in multiples of `unit`. There are three kinds:

    - "continuous", for any real frequency, with the position `asinh(frequency / scale)`;
    - "grid", for the points of a real-frequency grid: bosons are even and fermions odd, and `scale` is 0;
    - "matsubara", the same, where negative `b` follows by complex conjugation because the spectra are real.
    """

    kind: Literal["continuous", "grid", "matsubara"] = eqx.field(static=True)
    scale: Float[AnyArray, ""]
    unit: Float[AnyArray, ""]

    @property
    def discrete(self) -> bool:
        return self.kind != "continuous"

    @property
    def signs(self) -> tuple[int, ...]:
        """The signs of `b` that a table holds."""
        return (1,) if self.kind == "matsubara" else (1, -1)

    def _pole(self, b: Reals) -> Reals:
        return namespace(b).maximum(b, 2) if self.discrete else self._ramp(b) + 2 * self.scale

    def _ramp(self, x: Reals) -> Reals:
        """A smooth `max(x, 0)`."""
        xp = namespace(x, self.scale)
        return xp.maximum(x, 0) if self.discrete else (x + xp.sqrt(x * x + self.scale**2)) / 2

    def stretch(self, near: Reals, b: Reals) -> Reals:
        """Sends `near = b`, where the other leg vanishes, to infinity, so that no stencil comes close to it.

        A "grid" keeps its points as they are, to use them as nodes. Its stencils are too short to need this.
        """
        return near + 0 * b if self.kind == "grid" else near / (1 - self._ramp(near) / self._pole(b))

    def unstretch(self, stretched: Reals, b: Reals) -> Reals:
        if self.kind == "grid":
            return stretched + 0 * b
        pole, square = self._pole(b), self.scale**2
        root = namespace(stretched, b).sqrt(stretched**2 + square * (1 + stretched / pole))
        return stretched * (2 * pole - square / (2 * pole)) / (2 * pole + (stretched + root))

    def position(self, frequency: Reals) -> Reals:
        xp = namespace(frequency, self.scale)
        if self.discrete:
            return xp.sign(frequency) * (SIGN_GAP + xp.log(xp.maximum(xp.abs(frequency), 1e-3)))
        # The inverse hyperbolic sine, written out because that compiles to faster code.
        sign, size = xp.where(frequency < 0, -1, 1), xp.where(frequency < 0, -frequency, frequency) / self.scale
        return sign * xp.log(size + xp.sqrt(size * size + 1))

    def frequency(self, position: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points"]:
        if self.discrete:
            return np.sign(position) * np.exp(np.abs(position) - SIGN_GAP)
        return np.asarray(self.scale) * np.sinh(position)

    def locate(self, b: Reals, x: Reals) -> tuple[Bool[AnyArray, "..."], Reals]:
        """Whether the near leg of the pair (x, b - x) is the second, and its position. Negative `b` is mirrored."""
        xp = namespace(b, x)
        x, b = xp.where(b < 0, -x, x), xp.abs(b)
        is_second = 2 * x > b
        return is_second, self.position(self.stretch(xp.where(is_second, b - x, x), b))

    def last_position(self, b: Float[np.ndarray, "*rows"]) -> Float[np.ndarray, "*rows"]:
        """That of the largest near leg, `b / 2`."""
        b = np.maximum(b, 0)
        return np.asarray(self.position(self.stretch(b / 2, b)))

    def snap(self, frequencies: Float[np.ndarray, "*points"], fermionic: bool) -> Float[np.ndarray, "*points"]:
        """The nearest frequencies that exist."""
        return 2 * np.round((frequencies - fermionic) / 2) + fermionic if self.discrete else frequencies
