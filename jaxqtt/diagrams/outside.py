"""What a change of frequencies does about the points that come from outside the box of a train.

If the train has died out at its edge they are zero, and that edge counts as an error. Otherwise they are unknown, and
the result is known only on the largest central box that holds none of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Integer

from jaxqtt.arrays import RealScalar, is_traced, namespace
from jaxqtt.diagrams.loop_check import indices_at_all_scales
from jaxqtt.errors import InputError
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.quantics.variables import fix_variable

_POINTS_ON_A_FACE = 512
Reach = Integer[np.ndarray, " variables"]


class IndexMap(NamedTuple):
    """A point `i` of a result comes from `matrix @ i + offset` on the grid `source`."""

    matrix: Integer[np.ndarray, "old new"]
    offset: Integer[np.ndarray, " old"]
    source: QuanticsGrid

    def leaving(self, first: Integer[np.ndarray, " new"], last: Integer[np.ndarray, " new"]) -> list[int]:
        """The variables of the source that leave their known range, for points from `first` to `last`."""
        ends = np.stack([self.matrix * first, self.matrix * last])
        lowest, highest = ends.min(axis=0).sum(axis=1) + self.offset, ends.max(axis=0).sum(axis=1) + self.offset
        ranges = enumerate(self.source.known)
        return [variable for variable, known in ranges if lowest[variable] < known[0] or highest[variable] > known[-1]]

    def leaving_from(self, grid: QuanticsGrid) -> list[int]:
        return self.leaving(np.zeros(grid.ndim, int), np.array(grid.shape) - 1)


def known_part(grid: QuanticsGrid, maps: Sequence[IndexMap]) -> QuanticsGrid:
    """The grid, with margins around a central box from which none of the maps leaves its source."""
    half, is_fermionic = np.array(grid.shape) // 2, np.arange(grid.ndim) > 0
    lowest, highest = np.array([(own[0], own[-1]) for own in grid.known]).T

    def ends(reach: Reach) -> tuple[Reach, ...]:
        """Symmetric about the frequency 0, with so many more frequencies a side than the lowest."""
        return np.maximum(half - is_fermionic - reach, lowest), np.minimum(half + reach, highest)

    def fits(reach: Reach) -> bool:
        return not any(own.leaving(*ends(reach)) for own in maps)

    def grown(reach: Reach, growing: Reach) -> Reach:
        """By bisection."""
        lower, upper = 0, int(half.max())
        while lower < upper:
            middle = (lower + upper + 1) // 2
            lower, upper = (middle, upper) if fits(reach + middle * growing) else (lower, middle - 1)
        return reach + lower * growing

    reach = np.zeros(grid.ndim, int)
    if not fits(reach):
        raise InputError("no point of the result is known, since all come from outside the box; take more bits")
    # All variables grow together, and then each by itself.
    for growing in (np.ones(grid.ndim, int), *np.eye(grid.ndim, dtype=int)):
        reach = grown(reach, growing)
    first, last = (own.tolist() for own in ends(reach))
    return grid.with_axes(
        axis._replace(margins=(start, axis.size - 1 - end)) for axis, start, end in zip(grid.axes, first, last)
    )


def _sampled_face(qtt: QuanticsTrain, variable: int, index: int) -> RealScalar:
    """At points on all scales, of which half lie on the diagonals, where a vertex has its ridges."""
    rng, bits = np.random.default_rng(0), qtt.grid.variable_bits
    points = np.stack([indices_at_all_scales(rng, own, _POINTS_ON_A_FACE) for own in bits], axis=1)
    others = [own for own in range(len(bits)) if own != variable]
    if len(others) == 2 and bits[others[0]] == bits[others[1]]:
        first, second = others
        points[::4, second], points[1::4, second] = points[::4, first], 2 ** bits[first] - 1 - points[1::4, first]
    points[:, variable] = index
    return abs(qtt.evaluate(points)).max()


def edge_of(qtt: QuanticsTrain, variables: Sequence[int]) -> RealScalar:
    """The largest magnitude on the faces of the box, through which these variables leave it."""
    faces: list[RealScalar] = [0.0]
    for variable in variables:
        axis = qtt.grid.axes[variable]
        for index in (0, axis.size - 1):
            if is_traced(qtt) or qtt.grid.ndim == 1:
                faces.append(_sampled_face(jax.lax.stop_gradient(qtt), variable, index))
            else:
                faces.append(fix_variable(qtt, variable, axis.lower + index * axis.step).train.max_abs())
    return namespace(faces).array(faces).max()
