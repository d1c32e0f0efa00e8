"""Finding the peaks and the jumps of a function before it is interpolated."""

import math

import numpy as np
from jaxtyping import Inexact

from jaxqtt.tci.adaptive.sampler import Sampler
from jaxqtt.tci.proposals import Proposals
from jaxqtt.tt.search import all_points, climb, largest
from jaxqtt.tt.shapes import Points

_REGIONS = 16
# A local maximum below this share of the largest value may be stuck on the tail of a peak, and gets to jump.
_FAINT = 1e-3
_JUMPS, _TRIES_PER_JUMP = 6, 128
_EDGE_CELLS, _EDGE_SAMPLES = 32, 256


def regional_maxima(points: Points, values: Inexact[np.ndarray, " points"]) -> Points:
    """The largest in each region of the box. That lets the far tail of a second peak compete, however small it is."""
    order = np.lexsort(points[:, :16].T[::-1])
    regions = np.array_split(order, min(_REGIONS, len(order)))
    return points[[region[np.abs(values[region]).argmax()] for region in regions]]


def strongest(sampler: Sampler, points: Points) -> Points:
    """The distinct points where the function does not vanish, the largest first, and at least one."""
    points = np.unique(points, axis=0)
    heights = sampler.magnitudes(points)
    return points[largest(heights, int(np.count_nonzero(heights)) or 1)]


def local_maxima(sampler: Sampler, proposals: Proposals, starts: Points) -> Points:
    """Of the function's magnitude, one for each start."""
    points, heights = climb(sampler.magnitudes, starts, sampler.dims, proposals.rng)
    for _ in range(_JUMPS):
        faint = np.flatnonzero((heights > 0) & (heights < _FAINT * sampler.scale))
        if not len(faint):
            break
        tries = np.stack([proposals.around(points[[position]], _TRIES_PER_JUMP) for position in faint])
        found = sampler.magnitudes(tries.reshape(-1, len(sampler.dims))).reshape(len(faint), -1)
        best = np.arange(len(faint)), found.argmax(axis=1)
        is_better = found[best] > heights[faint]
        points[faint[is_better]], heights[faint[is_better]] = tries[best][is_better], found[best][is_better]
    return points


def edges(sampler: Sampler) -> Points:
    """Both sides of the function's jumps: a misplaced step is wrong on too few points for sampling to find.

    A *cell* is the set of points with some common leading digits. Cells are subdivided, a few sites at a time,
    following those whose first and last point differ most.
    """
    dims, last_point = sampler.dims, np.array(sampler.dims) - 1
    cells, start = np.zeros((1, len(dims)), np.int64), 0
    found = [cells[:0]]
    while start < len(dims) and dims[start] <= _EDGE_SAMPLES // len(cells):
        stop = start + 1
        while stop < len(dims) and len(cells) * math.prod(dims[start : stop + 1]) <= _EDGE_SAMPLES:
            stop += 1
        digits = all_points(dims[start:stop])
        firsts = cells.repeat(len(digits), axis=0)
        firsts[:, start:stop] = np.tile(digits, (len(cells), 1))
        ends = np.stack([firsts, np.where(np.arange(len(dims)) < stop, firsts, last_point)])
        at_first, at_last = sampler.at_points(ends.reshape(-1, len(dims))).reshape(2, -1)
        steepest = largest(np.abs(at_first - at_last), _EDGE_CELLS)
        cells, start = firsts[steepest], stop
        found.extend(ends[:, steepest] if stop < len(dims) else [firsts])
    return np.concatenate(found)
