"""Coordinates in which a split's term is smooth.

A *split* divides the four legs into two pairs. Its term depends on the total frequency b of the first pair, and on one
leg of each pair. It has structure only where b or a leg is near 0, and is smooth on a logarithmic scale elsewhere.
A *chart* takes the frequencies (x, b - x) of a pair to one coordinate, in four steps:

1. Mirror both if b is negative, so that b >= 0.
2. Take the smaller of the two, the *near* leg. Only that one can pass through 0. The *side* says which it is: 0 for
   the first and 1 for the second.
3. *Stretch* the near leg, so that the point where the other one vanishes lies at infinity.
4. Take a signed logarithm of that: the *position*. Nodes of a table are about evenly spaced in it.
"""

from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxqtt.arrays import Array, Module, namespace

# Keeps the two signs of a discrete frequency, between which functions jump, apart on the logarithmic axis.
SIGN_GAP = 20.0

Reals = Float[Array, "..."]


class Chart(Module):
    """Frequencies count in multiples of `unit`. There are three kinds:

    - "continuous", for any real frequency, with the position `asinh(frequency / scale)`;
    - "grid", for the points of a real-frequency grid: bosons are even and fermions odd, and `scale` is 0;
    - "matsubara", the same, where negative `b` follows by complex conjugation because the spectra are real.
    """

    kind: Literal["continuous", "grid", "matsubara"] = eqx.field(static=True)
    scale: Float[Array, ""]
    unit: Float[Array, ""]

    @property
    def discrete(self) -> bool:
        return self.kind != "continuous"

    @property
    def signs(self) -> tuple[int, ...]:
        """The signs of `b` that a table holds."""
        return (1,) if self.kind == "matsubara" else (1, -1)

    def _pole(self, b: Reals) -> Reals:
        """The near leg that `stretch` sends to infinity: b, but kept away from 0."""
        return namespace(b).maximum(b, 2) if self.discrete else self._ramp(b) + 2 * self.scale

    def _ramp(self, x: Reals) -> Reals:
        """A smooth `max(x, 0)`."""
        xp = namespace(x, self.scale)
        return xp.maximum(x, 0) if self.discrete else (x + xp.sqrt(x * x + self.scale**2)) / 2

    def stretch(self, near: Reals, b: Reals) -> Reals:
        """`near / (1 - near / b)` for a positive near leg; a negative one stays. The other leg vanishes at `near = b`,
        and no stencil of the interpolation should come close to that.

        A "grid" keeps its points as they are, to use them as nodes. Its stencils are too short to need this.
        """
        return near + 0 * b if self.kind == "grid" else near / (1 - self._ramp(near) / self._pole(b))

    def unstretch(self, stretched: Reals, b: Reals) -> Reals:
        """The inverse of `stretch`: the root of a quadratic equation, in a form without cancellation."""
        if self.kind == "grid":
            return stretched + 0 * b
        pole, square = self._pole(b), self.scale**2
        root = namespace(stretched, b).sqrt(stretched**2 + square * (1 + stretched / pole))
        return stretched * (2 * pole - square / (2 * pole)) / (2 * pole + (stretched + root))

    def position(self, frequency: Reals) -> Reals:
        """`±(SIGN_GAP + ln|frequency|)` in a discrete chart, else `asinh(frequency / scale)`."""
        xp = namespace(frequency, self.scale)
        if self.discrete:
            return xp.sign(frequency) * (SIGN_GAP + xp.log(xp.maximum(xp.abs(frequency), 1e-3)))
        # The inverse hyperbolic sine, written out because that compiles to faster code.
        sign, size = xp.where(frequency < 0, -1, 1), xp.where(frequency < 0, -frequency, frequency) / self.scale
        return sign * xp.log(size + xp.sqrt(size * size + 1))

    def frequency(self, position: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points"]:
        """The inverse of `position`."""
        if self.discrete:
            return np.sign(position) * np.exp(np.abs(position) - SIGN_GAP)
        return np.asarray(self.scale) * np.sinh(position)

    def locate(self, b: Reals, x: Reals) -> tuple[Bool[Array, "..."], Reals]:
        """All four steps: the side and the position of the pair (x, b - x)."""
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
