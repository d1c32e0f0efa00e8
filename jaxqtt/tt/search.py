"""Greedy search for large entries of a tensor that is only known point by point."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Real

from jaxqtt.tt.shapes import Points, Positions, Score

# Tensors up to this size are checked entry by entry.
EXHAUSTIVE_SIZE = 2**16
# A search finds a lower bound of the largest error, so it has to stay below this share of a tolerance.
SEARCH_MARGIN = 0.8
_MOVES_PER_SITE = 15


def is_small(dims: Sequence[int]) -> bool:
    return math.prod(dims) <= EXHAUSTIVE_SIZE


def all_points(dims: Sequence[int]) -> Points:
    strides = [math.prod(dims[site + 1 :]) for site in range(len(dims))]
    return np.arange(math.prod(dims))[:, None] // np.array(strides) % np.array(dims)


def random_points(rng: np.random.Generator, dims: Sequence[int], count: int) -> Points:
    return (rng.random((count, len(dims))) * np.array(dims)).astype(np.int64)


def largest(scores: Real[np.ndarray, " scores"], count: int) -> Positions:
    """Positions of the `count` largest scores, the largest first."""
    if len(scores) > count:
        chosen = np.argpartition(-scores, count)[:count]
        return chosen[np.argsort(-scores[chosen], kind="stable")]
    return np.argsort(-scores, kind="stable")


def climb(
    score: Score, starts: Points, dims: Sequence[int], rng: np.random.Generator, steps: int = 8
) -> tuple[Points, Float[np.ndarray, " _points"]]:
    """Move each start to its best neighbour, one digit away, until none is better. Gives points and scores."""
    sizes = np.array(dims)
    sites = np.repeat(np.arange(len(dims)), np.minimum(sizes - 1, _MOVES_PER_SITE))
    moves = np.arange(len(sites))
    shifts = moves - np.searchsorted(sites, sites) + 1
    sampled = sizes[sites] > _MOVES_PER_SITE + 1
    points, scores = starts.copy(), score(starts)
    active = np.arange(len(points))
    for _ in range(steps):
        if not len(active) or not len(sites):
            break
        if sampled.any():
            shifts[sampled] = rng.integers(1, sizes[sites[sampled]])
        neighbours = np.repeat(points[active, None], len(sites), axis=1)
        neighbours[:, moves, sites] = (points[active][:, sites] + shifts) % sizes[sites]
        found = score(neighbours.reshape(-1, len(dims))).reshape(len(active), -1)
        best = np.arange(len(active)), found.argmax(axis=1)
        # The last digits of a fine grid gain next to nothing; such a step is taken, but is the last.
        better, worthwhile = found[best] > scores[active], found[best] > 1.005 * scores[active]
        points[active[better]], scores[active[better]] = neighbours[best][better], found[best][better]
        active = active[worthwhile]
    return points, scores
