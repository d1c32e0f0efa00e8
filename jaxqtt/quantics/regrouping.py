"""Moving single bits of a quantics train from one site to another."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxqtt.arrays import Array, namespace
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.tt.factors import mirrored
from jaxqtt.tt.shapes import Cores


class Bit(NamedTuple):
    """The bit of weight `2**shift` in the index of a variable."""

    variable: int
    shift: int


class LabelledTrain(NamedTuple):
    """One core per scale, and for each the `bits` that make up its digit, the most significant first."""

    cores: Cores
    bits: list[list[Bit]]

    def mirrored(self) -> "LabelledTrain":
        return LabelledTrain(mirrored(self.cores), self.bits[::-1])

    def home_of(self, bit: Bit) -> int:
        """The site at which a grid expects this bit."""
        return len(self.cores) - 1 - bit.shift

    def misplaced(self) -> list[Bit]:
        """The bits that are away from home, the farthest first."""
        distances = {bit: abs(site - self.home_of(bit)) for site, own in enumerate(self.bits) for bit in own}
        return sorted(filter(distances.get, distances), key=lambda bit: -distances[bit])

    def with_bit_at_home(self, bit: Bit) -> "LabelledTrain":
        """The same tensor, exactly. The bonds on the way carry the bit along, which doubles them."""
        start, end = next(site for site, own in enumerate(self.bits) if bit in own), self.home_of(bit)
        if start < end:
            return self._moved_right(bit, start, end)
        last = len(self.cores) - 1
        return self.mirrored()._moved_right(bit, last - start, last - end).mirrored()

    def _moved_right(self, bit: Bit, start: int, end: int) -> "LabelledTrain":
        xp, cores, bits = namespace(self.cores), list(self.cores), list(self.bits)
        left, _, right = cores[start].shape
        split = cores[start].reshape(left, 2 ** bits[start].index(bit), 2, -1, right)
        cores[start] = xp.moveaxis(split, 2, 3).reshape(left, -1, 2 * right)
        identity = np.eye(2, dtype=cores[start].dtype)
        for site in range(start + 1, end):
            cores[site] = xp.kron(identity[:, None, :], cores[site])
        cores[end] = xp.kron(identity[:, :, None], cores[end])
        bits[start], bits[end] = [other for other in bits[start] if other != bit], [bit, *bits[end]]
        return LabelledTrain(cores, bits)

    def scale_cores(self) -> list[Inexact[Array, "..."]]:
        """Once all bits are at home: the cores with one axis per bit, in the order of the variables."""
        result = []
        for core, bits in zip(self.cores, self.bits):
            order = 1 + np.argsort([bit.variable for bit in bits])
            result.append(core.reshape(len(core), *(2,) * len(bits), -1).transpose(0, *order, len(bits) + 1))
        return result


def bits_by_scale(grid: QuanticsGrid) -> list[list[Bit]]:
    """The bits at each scale of a grid, in the order of the variables."""
    return [
        [Bit(variable, shift) for variable, bits in enumerate(grid.variable_bits) if bits > shift]
        for shift in reversed(range(grid.scales))
    ]
