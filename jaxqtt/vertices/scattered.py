"""The regrouped sum at scattered points, in pieces of bounded memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Complex, Inexact, Int, Integer, Real

from jaxqtt.arrays import Array, namespace
from jaxqtt.kernels.formalism import Formalism
from jaxqtt.kernels.shapes import Frequencies, Selectors, Values
from jaxqtt.progress import activity
from jaxqtt.threads import in_threads
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.estimator import Estimator

# Complex numbers in the largest intermediate array of one piece of work.
_WORK = 2**21
# The matrix M(b) of a row costs about as much as this many points in it.
POINTS_PER_ROW = 30


def feature_count(estimator: Estimator) -> int:
    """The side of the largest matrix M(b)."""
    axes = [ordering.axes for piece in estimator.pieces for ordering in piece.correlator.partials]
    return max([4 * max(len(own[0]), len(own[-1])) for own in axes], default=4)


def row_groups(
    formalism: Formalism, b: Real[np.ndarray, " rows"], size: int
) -> Iterator[tuple[Int[np.ndarray, " own"], bool]]:
    """Positions in `b` in groups of at most `size`, and whether a group needs the anomalous terms of `b = 0`."""
    special = (b == 0) & bool(formalism.anomalous_kernels)
    for at_zero in (True, False):
        if len(rows := np.flatnonzero(special == at_zero)):
            yield from ((group, at_zero) for group in np.array_split(rows, math.ceil(len(rows) / size)))


def row_chunks(
    estimator: Estimator, formalism: Formalism, b: Real[np.ndarray, " points"], width: int
) -> Iterator[Integer[np.ndarray, " _rows"]]:
    """The `row_groups` that keep the regrouped sum in bounded memory, for rows of `width` points."""
    features = feature_count(estimator)
    size = max(1, _WORK // max(features**2, features * width, width**2))
    return (rows for rows, _ in row_groups(formalism, b, size))


def tiles_of(b: Real[np.ndarray, " points"]) -> Integer[np.ndarray, "rows width"]:
    """Positions of the points in rows of equal `b`. Short rows are filled by repeating their last point."""
    # Sums of real frequencies that should be equal differ by rounding.
    b = np.round(b / (np.abs(b).max() or 1) * 2.0**44)
    order = np.argsort(b, kind="stable")
    _, starts, counts = np.unique(b[order], return_index=True, return_counts=True)
    # Wide rows share more of the work on M(b), and waste more on their filling.
    width = min((2**k for k in range(9)), key=lambda width: (width + POINTS_PER_ROW) * np.ceil(counts / width).sum())
    rows_per_b = -(-counts // width)
    row_within_b = np.arange(rows_per_b.sum()) - np.repeat(np.cumsum(rows_per_b) - rows_per_b, rows_per_b)
    firsts, lasts = np.repeat(starts, rows_per_b) + width * row_within_b, np.repeat(starts + counts - 1, rows_per_b)
    return order[np.minimum(firsts[:, None] + np.arange(width), lasts[:, None])]


def in_pieces(
    evaluate: Callable[[Frequencies], Values], points: Real[Array, "points columns"], size: int, xp: ModuleType
) -> Inexact[Array, " points"]:
    """`evaluate` on at most `size` rows of `points` at a time."""
    if len(points) <= size:
        return evaluate(points)
    if xp is np:
        return np.concatenate([evaluate(points[start : start + size]) for start in range(0, len(points), size)])
    padded = jax.numpy.pad(points, [(0, -len(points) % size), (0, 0)], mode="edge")
    # Recomputing in the backward pass keeps the memory of a gradient bounded too.
    return jax.lax.map(jax.checkpoint(evaluate), padded.reshape(-1, size, points.shape[1])).reshape(-1)[: len(points)]


def piece_size(estimator: Estimator) -> int:
    """How many unrelated points to evaluate at once."""
    features = feature_count(estimator)
    four_point = any(len(piece.operators) == 4 for piece in estimator.pieces)
    return max(1, min(4096, _WORK // (features**2 if four_point else 4 * features)))


@activity("summing")
def regrouped_sum(
    estimator: Estimator, formalism: Formalism, selectors: Selectors, frequencies: Sequence[Real[Array, " points"]]
) -> Inexact[Array, " points"]:
    """A four-point estimator at one vector of frequencies per leg. On the host, points of equal `b` share `M(b)`."""
    xp = namespace(estimator, formalism, selectors, frequencies)

    def term(split: Split, points: Real[Array, "rows width 3"]) -> Complex[Array, "rows width"]:
        return estimator.split_term(
            formalism, selectors, split, points[:, :1, 0], points[..., 1], points[..., 2], False
        )

    def one_per_row(split: Split, points: Real[Array, "points 3"]) -> Inexact[Array, " points"]:
        return term(split, points[:, None])[:, 0]

    total = estimator.constant(formalism, selectors) + 0j * frequencies[0]
    for split in estimator.splits():
        (first, second), (third, _) = split
        points = xp.stack([frequencies[first] + frequencies[second], frequencies[first], frequencies[third]], axis=1)
        if xp is np:
            tiles, values = tiles_of(points[:, 0]), np.empty(len(points), complex)
            chunks = [tiles[rows] for rows in row_chunks(estimator, formalism, points[tiles[:, 0], 0], tiles.shape[1])]
            with activity("rows") as shown:
                found = in_threads(partial(term, split), [points[chunk] for chunk in chunks])
                for chunk, own in zip(shown.counting(chunks), found, strict=True):
                    values[chunk] = own
            total = total + values
        else:
            total = total + in_pieces(partial(one_per_row, split), points, piece_size(estimator), xp)
    return total
