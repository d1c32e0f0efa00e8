"""Random points for a check: all over the tensor, or at all distances from given ones."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxqtt.tt.search import random_points
from jaxqtt.tt.shapes import Points

# From a random generator, some points and a count: so many points near those, by a target's own idea of near.
Explorer: TypeAlias = Callable[[np.random.Generator, Points, int], Points]


class Proposals(NamedTuple):
    """For a tensor of shape `dims`. If it has an `explore`, that proposes three quarters of the points `around`."""

    dims: tuple[int, ...]
    rng: np.random.Generator
    explore: Explorer | None

    def uniform(self, count: int) -> Points:
        """Spread evenly over the leading digits, so that they leave no wide gap."""
        points, cells = random_points(self.rng, self.dims, count), 1
        positions = (self.rng.permutation(count) + self.rng.random(count)) / count
        for site, size in enumerate(self.dims):
            if cells >= count:
                break
            cells *= size
            points[:, site] = (positions * cells).astype(np.int64) % size
        return points

    def around(self, centres: Points, count: int) -> Points:
        if self.explore is None:
            return self._with_redrawn_digits(centres, count)
        points = self._with_redrawn_digits(centres, count // 4)
        return np.concatenate([points, self.explore(self.rng, centres, count - len(points))])

    def _with_redrawn_digits(self, centres: Points, count: int) -> Points:
        """Copies of the centres, each with a random run of digits changed.

        Narrow unsigned integers, with the sites along the first axis, make this several times faster. So does
        `a += (b - a) * mask` in place of `where`: the difference wraps around, and comes back in the sum.
        """
        rng, length = self.rng, len(self.dims)
        digit_type, site_type = np.min_scalar_type(max(self.dims)), np.min_scalar_type(length)
        sizes, sites = np.array(self.dims, digit_type)[:, None], np.arange(length, dtype=site_type)[:, None]

        # The run reaches from `first` to `last`, or in half of the cases to the end.
        bounds = rng.integers(0, length + 1, (2, count), site_type)
        first, last = bounds.min(axis=0), bounds.max(axis=0)
        is_redrawn = (sites >= first) & ((sites <= last) | (rng.random(count) < 0.5))

        # New digits are random, or those of a partner if there are many centres to choose from.
        chosen = rng.integers(len(centres), size=(2, count))
        points, partners = centres.T.astype(digit_type).take(chosen, axis=1).swapaxes(0, 1)
        new = np.stack([rng.integers(size, size=count, dtype=digit_type) for size in self.dims])
        new += (partners - new) * (rng.random(count) < 0.5 - 4 / len(centres))
        points += (new - points) * is_redrawn

        # Like those of polynomials, the errors of a train tend to peak at the ends of a cell.
        ends = rng.integers(0, 2, count, digit_type) * (sizes - 1)
        points += (ends - points) * ((sites >= last) & (rng.random(count) < 0.3))
        return np.ascontiguousarray(points.T, np.int64)
