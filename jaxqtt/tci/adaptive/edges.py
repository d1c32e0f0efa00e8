"""Following the jumps of a function on a grid, such as a Fermi surface.

A train can misplace an edge at a few points, which no sampling finds. But an edge is connected, so from one point of
it the others are reached step by step, and all of them can be checked.
"""

import numpy as np
from jaxtyping import Bool, Inexact, Integer

from jaxqtt.tci.adaptive.sampler import Sampler
from jaxqtt.tci.target import Grid
from jaxqtt.tt.shapes import Points

# A step counts as a jump if it is so many times larger than the steps before and after it, along the same line.
_ABRUPT = 8.0
# An edge is followed for at most so many points, and so many steps from where it was found.
_MOST_POINTS, _MOST_STEPS = 2**18, 2**12
_MOST_VARIABLES, _LINES = 3, 1024


def _values(
    sampler: Sampler, grid: Grid, indices: Integer[np.ndarray, "*points variables"]
) -> Inexact[np.ndarray, "*points"]:
    digits = grid.index_to_digits(indices.reshape(-1, indices.shape[-1]))
    return sampler.at_points(np.asarray(digits)).reshape(indices.shape[:-1])


def _is_at_a_jump(
    sampler: Sampler, grid: Grid, indices: Integer[np.ndarray, "points variables"], least: float
) -> Bool[np.ndarray, " points"]:
    """Whether the function jumps by `least` or more to a neighbour. A ridge that is one point wide jumps twice."""
    count = len(grid.shape)
    lines = indices[:, None, None] + np.eye(count, dtype=int)[:, None] * np.arange(-3, 4)[:, None]
    # Mirrored at the sides of the box, a smooth function keeps the size of its steps.
    last = np.array(grid.shape) - 1
    steps = np.abs(np.diff(_values(sampler, grid, np.clip(last - np.abs(last - np.abs(lines)), 0, last))))
    return (steps[..., 2:4].max(axis=2) > np.maximum(least, _ABRUPT * np.sort(steps)[..., 3])).any(axis=1)


def _bisected(sampler: Sampler, grid: Grid, rng: np.random.Generator) -> Integer[np.ndarray, "points variables"]:
    """The steepest steps on some random lines, which meet the pieces of an edge that are not connected."""
    ends = rng.integers(grid.shape, size=(2, _LINES, len(grid.shape)))
    values = _values(sampler, grid, ends)
    for _ in range(max(grid.shape).bit_length()):
        middle = ends.sum(axis=0) // 2
        between = _values(sampler, grid, middle)
        replaced = np.abs(values - between).argmin(axis=0), np.arange(_LINES)
        ends[replaced], values[replaced] = middle, between
    return ends.reshape(-1, len(grid.shape))


def along_edges(sampler: Sampler, suspects: Points, least: float, rng: np.random.Generator) -> Points:
    """The points beside all jumps of at least this size, if any of the `suspects` lies at one."""
    grid = sampler.grid
    assert grid is not None
    count, indices = len(grid.shape), np.asarray(grid.digits_to_index(suspects))
    if not 1 < count <= _MOST_VARIABLES or not _is_at_a_jump(sampler, grid, indices, least).any():
        return suspects[:0]
    moves = np.indices((3,) * count).reshape(count, -1).T - 1
    new = set(map(tuple, np.concatenate([indices, _bisected(sampler, grid, rng)]).tolist()))
    seen = set(new)
    found: list[Integer[np.ndarray, "_points variables"]] = []
    while new and len(seen) <= _MOST_POINTS and len(found) < _MOST_STEPS:
        indices = np.array(sorted(new))
        found.append(indices[_is_at_a_jump(sampler, grid, indices, least)])
        # An edge that leaves the box may come back on its other side.
        around = (found[-1][:, None] + moves).reshape(-1, count) % grid.shape
        new = set(map(tuple, around.tolist())) - seen
        seen |= new
    return np.asarray(grid.index_to_digits(np.concatenate(found)))
