"""The points of one variable of a grid."""

import math
from typing import NamedTuple

import numpy as np

from jaxqtt.errors import InputError


class Axis(NamedTuple):
    """`2**bits` evenly spaced points from `lower`. The last is `upper` if that is included, else one step before it.

    Measured data seldom fills a power of two. `margins` counts the points at either end whose values are unknown.
    """

    bits: int
    lower: float
    upper: float
    include_upper: bool = False
    margins: tuple[int, int] = (0, 0)

    @property
    def size(self) -> int:
        return 2**self.bits

    @property
    def step(self) -> float:
        return (self.upper - self.lower) / (self.size - self.include_upper)

    @property
    def known(self) -> range:
        """The indices of the points that have values."""
        return range(self.margins[0], self.size - self.margins[1])

    def require_usable(self) -> None:
        if self.include_upper and not self.bits:
            raise InputError("a variable of 0 bits has one point, so it cannot include its upper end")
        if not self.lower < self.upper or math.isinf(self.step):
            raise InputError(f"upper must exceed lower by a finite amount; got {self.lower} and {self.upper}")
        if self.step < 2 * np.spacing(np.nextafter(max(abs(self.lower), abs(self.upper)), 0)):
            raise InputError(
                f"double precision cannot tell 2**{self.bits} points in [{self.lower}, {self.upper}) apart; lower bits"
            )
        if min(self.margins) < 0 or not self.known:
            raise InputError(f"no point of [{self.lower}, {self.upper}) has a known value")

    def has_points_of(self, other: "Axis") -> bool:
        ends = [(own.lower, own.lower + own.size * own.step) for own in (self, other)]
        return self.bits == other.bits and all(abs(a - b) <= 1e-9 * self.step + 1e-14 * abs(a) for a, b in zip(*ends))

    def known_to_both(self, other: "Axis") -> "Axis":
        (first, last), (other_first, other_last) = self.margins, other.margins
        return self._replace(margins=(max(first, other_first), max(last, other_last)))

    def __str__(self) -> str:
        return f"[{self.lower:.4g}, {self.upper:.4g}{']' if self.include_upper else ')'}"
