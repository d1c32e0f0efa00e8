"""Points for a check: all over the tensor, or at all distances from given ones."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Integer

from jaxqtt.arrays import Array
from jaxqtt.tci.check.random import Random, namespace_of
from jaxqtt.tt.search import random_points
from jaxqtt.tt.shapes import AnyPoints, Points

# From `Random` numbers and points: for each point another that is near it, by a target's own idea of near.
# Compiled code compares explorers by value.
Explorer: TypeAlias = Callable[..., AnyPoints]
_MOVES_PER_SITE = 15


def uniform_points(rng: np.random.Generator, dims: tuple[int, ...], count: int) -> Points:
    """Spread evenly over the leading digits, so that they leave no wide gap, and in the order of those."""
    points, cells = random_points(rng, dims, count), 1
    positions = (np.arange(count) + rng.random(count)) / count
    for site, size in enumerate(dims):
        if cells >= count:
            break
        cells *= size
        points[:, site] = (positions * cells).astype(np.int64) % size
    return points


class Proposals(NamedTuple):
    """For a tensor of shape `dims`. If it has an `explore`, that proposes three quarters of the points.

    Of the others, the share `crossed` takes its new digits from another centre.
    """

    dims: tuple[int, ...]
    explore: Explorer | None
    crossed: float = 0.45

    @property
    def neighbour_count(self) -> int:
        return sum(min(size - 1, _MOVES_PER_SITE) for size in self.dims)

    def neighbours(
        self, rng: Random, points: Integer[Array, "points sites"]
    ) -> Integer[Array, "neighbours points sites"]:
        """Those that differ in one digit. On a large site, only some of its digits are drawn."""
        sizes = np.array(self.dims, np.int32)
        sites = np.repeat(np.arange(len(sizes)), np.minimum(sizes - 1, _MOVES_PER_SITE))
        shifts = np.arange(len(sites)) - np.searchsorted(sites, sites) + 1
        xp, is_large = namespace_of(rng), sizes[sites] > _MOVES_PER_SITE + 1
        if is_large.any():
            shifts = xp.where(is_large, 1 + rng.random(len(sites)) * (sizes[sites] - 1), shifts)
        moved = points + (shifts.astype(np.int32)[:, None] * (sites[:, None] == np.arange(len(sizes))))[:, None]
        return moved - sizes * (moved >= sizes)

    def anywhere(self, rng: np.random.Generator, count: int) -> Points:
        """Random points, of which `explore` has moved half to where features are likely."""
        points = random_points(rng, self.dims, count)
        if self.explore and count > 1:
            points[::2] = self.explore(rng, points[::2])
        return rng.permutation(points).astype(np.int32)

    def around(self, rng: Random, centres: AnyPoints, count: int) -> AnyPoints:
        return self.near(rng, centres[rng.integers(len(centres), size=count)])

    def near(self, rng: Random, centres: Integer[Array, "points sites"]) -> Integer[Array, "points sites"]:
        """One for each centre."""
        if self.explore is None:
            return self._with_redrawn_digits(rng, centres)
        quarter = max(1, len(centres) // 4)
        explored = self.explore(rng, centres[quarter:]).astype(centres.dtype)
        return namespace_of(rng).concatenate([self._with_redrawn_digits(rng, centres[:quarter]), explored])

    def _with_redrawn_digits(
        self, rng: Random, centres: Integer[Array, "points sites"]
    ) -> Integer[Array, "points sites"]:
        """Copies of the centres, each with a random run of digits changed.

        Narrow unsigned integers, with the sites along the first axis, make this several times faster. So does
        `a += (b - a) * mask` in place of `where`: the difference wraps around, and comes back in the sum.
        """
        xp, (count, length) = namespace_of(rng), centres.shape
        digit_type, site_type = np.min_scalar_type(max(self.dims)), np.min_scalar_type(length)
        sizes, sites = np.array(self.dims, digit_type)[:, None], np.arange(length, dtype=site_type)[:, None]

        # The run reaches from `first` to `last`, or in half of the cases to the end.
        bounds = rng.integers(length + 1, size=(2, count)).astype(site_type)
        first, last = xp.minimum(*bounds), xp.maximum(*bounds)
        is_redrawn = (sites >= first) & ((sites <= last) | (rng.random(count) < 0.5))

        # New digits are random, or those of another centre.
        points = xp.array(centres.T.astype(digit_type).ravel()).reshape(length, count)
        partners = xp.roll(points, 1, axis=1)
        new = (rng.random((length, count), np.float32) * sizes.astype(np.float32)).astype(digit_type)
        new += (partners - new) * (rng.random(count) < self.crossed)
        points += (new - points) * is_redrawn

        # Like those of polynomials, the errors of a train tend to peak at the ends of a cell.
        ends = (rng.random(count) < 0.5) * (sizes - 1)
        points += (ends - points) * ((sites >= last) & (rng.random(count) < 0.3))
        return points.T.astype(centres.dtype)
