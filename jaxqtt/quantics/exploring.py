"""Check points at all distances from given ones. Neighbours on a grid can differ in every digit."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Integer

from jaxqtt.arrays import Array
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.tci.check.random import Random, namespace_of


def offsets_at_all_scales(rng: Random, bits: int, shape: tuple[int, ...]) -> Integer[Array, "points variables"]:
    """Random integer vectors whose entries are up to `2**octaves` long, in three kinds.

    All entries share their octaves; or each has its own; or each is either tiny or anywhere, as on a ridge.
    """
    xp, kind, fraction = namespace_of(rng), rng.integers(3, size=(shape[0], 1)), rng.random(shape)
    on_a_ridge = xp.where(fraction < 0.5, 1.0, bits - 1.0)
    octaves = xp.where(kind == 0, bits * fraction[:, :1], xp.where(kind == 1, (bits + 1) * fraction - 1, on_a_ridge))
    return xp.rint((2 * rng.random(shape) - 1) * xp.exp2(octaves)).astype(int)


def wrapped(indices: Integer[Array, "points ndim"], grid: QuanticsGrid) -> Integer[Array, "points ndim"]:
    """Into the box, which is taken to be periodic."""
    return indices & (np.array(grid.shape) - 1)


@dataclass(frozen=True)
class OnAllScales:
    """An `Explorer` for a quantics grid."""

    grid: QuanticsGrid

    @classmethod
    def of(cls, grid: QuanticsGrid) -> "OnAllScales":
        """Without the bounds, so that grids of equal bits share their compiled programs."""
        return cls(QuanticsGrid(grid.variable_bits, layout=grid.layout))

    def __call__(self, rng: Random, digits: Integer[Array, "points sites"]) -> Integer[Array, "points sites"]:
        xp, grid, count = namespace_of(rng), self.grid, len(digits)
        centres = grid.digits_to_index(digits)
        points = centres + offsets_at_all_scales(rng, grid.scales, centres.shape)
        # The tail of a peak is most easily lost just across a boundary between cells, at any scale.
        scale, is_above = rng.integers(grid.scales, size=(count, 1)), rng.integers(2, size=centres.shape)
        beyond_the_boundary = (((centres >> scale) + is_above) << scale) + is_above - 1
        across = xp.where(rng.random(centres.shape) < 1 / grid.ndim, beyond_the_boundary, centres)
        return grid.index_to_digits(wrapped(xp.where(rng.random((count, 1)) < 0.3, across, points), grid))
