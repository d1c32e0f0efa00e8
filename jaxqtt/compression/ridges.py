"""Check points for a function of frequencies. Its structure lies on *ridges*, where a leg or a pair has frequency 0."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Integer

from jaxqtt.arrays import Array
from jaxqtt.quantics.exploring import OnAllScales, offsets_at_all_scales, wrapped
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.tci.check.random import Random, namespace_of
from jaxqtt.vertices.function import FrequencyFunction

# An offset in any basis is at most 16 half widths of the box.
_HALVINGS = 4


@dataclass(frozen=True)
class AlongRidges:
    """An `Explorer` for a function with these `legs` and statistics of its variables."""

    legs: tuple[tuple[int, ...], ...]
    fermionic: tuple[bool, ...]
    on_all_scales: OnAllScales

    @classmethod
    def of(cls, function: FrequencyFunction, grid: QuanticsGrid) -> "AlongRidges":
        return cls(function.legs, function.fermionic, OnAllScales.of(grid))

    @cached_property
    def _bases(self) -> Integer[np.ndarray, "bases variables variables"]:
        """Every set of leg and pair frequencies that could serve as the variables, as integer matrices."""
        legs, ndim = np.array(self.legs), len(self.fermionic)
        forms = np.concatenate([legs, legs[0] + legs[1:]]) if len(legs) == 4 else legs
        bases = np.array(list(itertools.combinations(forms, ndim)))
        return np.concatenate([bases[np.isclose(np.abs(np.linalg.det(bases)), 1)], np.eye(ndim, dtype=int)[None]])

    @cached_property
    def _inverses(self) -> Integer[np.ndarray, "bases variables variables"]:
        return np.linalg.inv(self._bases).round().astype(int)

    def near_the_origin(self, rng: Random, count: int) -> Integer[Array, "points variables"]:
        """Grid indices at all distances from the origin and the ridges."""
        xp, grid = namespace_of(rng), self.on_all_scales.grid
        chosen, sizes = rng.integers(len(self._bases), size=count), np.array(grid.shape)
        origins = xp.asarray((self._bases @ np.array(self.fermionic, int) + 1) // 2)
        in_the_basis = offsets_at_all_scales(rng, grid.scales, (count, grid.ndim)) - origins[chosen]
        offsets = xp.einsum("pab,pb->pa", xp.asarray(self._inverses)[chosen], in_the_basis)
        # Halving brings a point into the box and keeps it near its ridge.
        distance = xp.maximum(offsets, -1 - offsets).max(axis=1, keepdims=True)
        halvings = (distance >= sizes.max() // 2 << np.arange(_HALVINGS)).sum(axis=1, keepdims=True)
        return wrapped((offsets >> halvings) + sizes // 2, grid)

    def _moved_along(
        self, rng: Random, indices: Integer[Array, "points variables"]
    ) -> Integer[Array, "points variables"]:
        """Copies of these grid indices in which one frequency of a basis has changed, and the others have not."""
        xp, grid, shape = namespace_of(rng), self.on_all_scales.grid, (len(indices), 1)
        # Half of the steps have any length. The others are powers of two, and so keep the finer digits.
        powers = (2 * rng.integers(2, size=shape).astype(int) - 1) << rng.integers(grid.scales, size=shape)
        steps = xp.where(rng.random(shape) < 0.5, offsets_at_all_scales(rng, grid.scales, shape), powers)
        directions = xp.asarray(self._inverses.swapaxes(1, 2).reshape(-1, grid.ndim))
        return wrapped(indices + steps * directions[rng.integers(len(directions), size=len(indices))], grid)

    def __call__(self, rng: Random, digits: Integer[Array, "points sites"]) -> Integer[Array, "points sites"]:
        """Half of the points lie around the origin, a third are moved along ridges, and the rest in any direction."""
        xp, grid = namespace_of(rng), self.on_all_scales.grid
        half, third = len(digits) // 2, len(digits) // 3
        moved = self._moved_along(rng, grid.digits_to_index(digits[half : half + third]))
        on_ridges = grid.index_to_digits(xp.concatenate([self.near_the_origin(rng, half), moved]))
        return xp.concatenate([on_ridges, self.on_all_scales(rng, digits[half + third :])])


def structured_points(
    function: FrequencyFunction, rng: np.random.Generator, count: int
) -> Integer[np.ndarray, "points variables"]:
    """Grid indices at all distances from the origin and the ridges of a function."""
    return np.asarray(AlongRidges.of(function, QuanticsGrid(function.variable_bits)).near_the_origin(rng, count))
