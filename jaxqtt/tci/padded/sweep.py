"""One sweep of two-site cross interpolation, in either direction. See `adaptive.sweep` for the method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Integer, PyTree
from numpy.typing import ArrayLike

from jaxqtt.arrays import Array, RealScalar, TracedMatrix, largest_of_batch, namespace, unbatched_on_cpu
from jaxqtt.errors import require_indices
from jaxqtt.tci.check.proposals import Proposals
from jaxqtt.tci.check.random import HashedNumbers
from jaxqtt.tci.padded.bond import update_bond
from jaxqtt.tci.padded.lu import Index, PaddedElimination
from jaxqtt.tci.report import Pivots
from jaxqtt.tci.strategy import STRIP_SHARE, require_pivots_for
from jaxqtt.tt.shapes import AnyPoints

Evaluate = Callable[[AnyPoints], Inexact[jax.Array, " _points"]]
# A block is sampled in about so many pieces of at least the second size, so that unused slots cost no samples.
_PIECES, _LEAST_PIECE = 16, 256
# From this many rows on, and with more than two digits, strips of a block take fewer samples than all of it.
_ROWS_FOR_STRIPS = 256


class PaddedPivots(NamedTuple):
    """Pivots in arrays of a static shape. On bond `b`, the first `counts[b]` of `points[b]` are in use."""

    points: Integer[Array, "*members bonds slots sites"]
    counts: Integer[Array, "*members bonds"]


class Blocks(NamedTuple):
    """What is static in a sweep. It evaluates at most `chunk` points at once. `search` is that of a `Strategy`."""

    dims: tuple[int, ...]
    chunk: int
    search: str = "auto"

    def has_strips(self, slots: int) -> bool:
        strips_pay = max(self.dims) > 2 and slots * max(self.dims) >= _ROWS_FOR_STRIPS
        return self.search == "rook" or (self.search == "auto" and strips_pay)


class Swept(NamedTuple):
    """The sites are in the order of the sweep, and the pivots in that of the tensor.

    `entries` are the function on the pivot rows before a site, its digits, and the pivot columns after it. `cores`
    give those from their own pivot rows; the last of them holds the entries. `peak` is the largest magnitude of any
    sample, and not finite if one was not.
    """

    pivots: PaddedPivots
    cores: Inexact[Array, "*members sites slots digits slots"]
    entries: Inexact[Array, "*members sites slots digits slots"]
    peak: Float[Array, "*members"]
    samples: Integer[Array, "*members"]


class _Lines(NamedTuple):
    """Rows or columns of a block, of which the first `used` count. A point is the sum of a row and a column."""

    digits: Integer[jax.Array, "lines sites"]
    used: Index

    def after(self, *others: Integer[Array, "_lines sites"]) -> "_Lines":
        return _Lines(jnp.concatenate([*others, self.digits]), self.used + sum(map(len, others)))

    def on(self, sites: Bool[jax.Array, " sites"]) -> "_Lines":
        return _Lines(jnp.where(sites, self.digits, 0), self.used)

    def extended(self, site: Index, dims: tuple[int, ...]) -> "_Lines":
        """Each with each digit of a site. Digits past its size repeat the last, and a copy is never a pivot too."""
        is_site = np.arange(len(dims)) == site
        digits = jnp.minimum(np.arange(max(dims), dtype=np.int32)[:, None], np.array(dims, np.int32) - 1) * is_site
        return _Lines((self.digits[:, None] + digits).reshape(-1, len(dims)), self.used * max(dims))

    def some(self, rng: HashedNumbers, count: int) -> Integer[jax.Array, "count sites"]:
        return self.digits[(rng.random(count) * self.used).astype(jnp.int32)]

    def tie_breakers(self, dtype: np.dtype) -> Float[jax.Array, " lines"]:
        """A factor near 1 for each line, which changes no rank.

        Without it, rounding would choose among the equal entries of a symmetric function, and the train would jump
        under the smallest change of a parameter.
        """
        multipliers = np.random.default_rng(0).integers(1, 2**31, self.digits.shape[1], np.uint32)
        mixed = (self.digits.astype(jnp.uint32) * multipliers).sum(axis=1, dtype=jnp.uint32)
        return 1 + 0.02 * (mixed >> 8).astype(jnp.finfo(dtype).dtype) / 2**24


class _Decomposed(NamedTuple):
    """A sampled block with its pivots. Its rows were multiplied by the `weights` to find them."""

    block: TracedMatrix
    found: PaddedElimination
    weights: Float[jax.Array, " rows"]
    peak: Float[jax.Array, ""]
    samples: Index


def starting_points(
    proposals: Proposals, given: ArrayLike | Pivots | None, slots: int, rng: np.random.Generator
) -> Integer[Array, "bonds slots sites"]:
    """For all slots: the given points or pivots, and then random ones."""
    dims, bonds = proposals.dims, len(proposals.dims) - 1
    starts = np.tile(proposals.anywhere(rng, slots), (bonds, 1, 1))
    if isinstance(given, Pivots):
        for bond, points in enumerate(require_pivots_for(given, dims).points):
            starts[bond, : len(points)] = points[:slots]
    elif given is not None:
        first = require_indices(given, dims).reshape(-1, len(dims))[:slots].astype(np.int32)
        xp = namespace(first)
        starts = xp.concatenate([xp.broadcast_to(first, (bonds, *first.shape)), starts[:, len(first) :]], axis=1)
    return starts


def _sampled(evaluate: Evaluate, rows: _Lines, columns: _Lines, chunk: int, dtype: np.dtype) -> TracedMatrix:
    """The block, with zeros for the lines that are not in use."""
    height, width = len(rows.digits), len(columns.digits)
    size = min(chunk, max(_LEAST_PIECE, height * width // _PIECES), height * width)

    def sample(piece: Index, values: Inexact[jax.Array, "pieces size"]) -> Inexact[jax.Array, "pieces size"]:
        places = jnp.minimum(piece * size + np.arange(size, dtype=np.int32), rows.used * columns.used - 1)
        row, column = jax.lax.div(places, columns.used), jax.lax.rem(places, columns.used)
        return jax.lax.dynamic_update_index_in_dim(
            values, evaluate(rows.digits[row] + columns.digits[column]), piece, 0
        )

    pieces = largest_of_batch((rows.used * columns.used + size - 1) // size)
    values = jax.lax.fori_loop(jnp.int32(0), pieces, sample, jnp.zeros((-(-height * width // size), size), dtype))
    row, column = jnp.arange(height, dtype=jnp.int32)[:, None], jnp.arange(width, dtype=jnp.int32)
    block = values.ravel().at[row * columns.used + column].get(mode="clip", wrap_negative_indices=False)
    return jnp.where((row < rows.used) & (column < columns.used), block, 0)


def _interpolation_matrix(lower: TracedMatrix, on_pivots: TracedMatrix) -> TracedMatrix:
    return jax.lax.linalg.triangular_solve(on_pivots, lower, lower=True, unit_diagonal=True)


def sweep(
    evaluate: Evaluate,
    blocks: Blocks,
    old: PaddedPivots,
    seeds: Integer[Array, "seeds sites"],
    backward: Bool[Array, ""],
    threshold: RealScalar,
    max_rank: Integer[Array, ""] | int,
    scale: Inexact[Array, ""],
    rng: HashedNumbers,
) -> Swept:
    """New pivots and cores. The `seeds` join the old pivots, so that the sweep has to reproduce them.

    A bond may lose `threshold` times the largest magnitude so far, which at first is `scale`. That has the function's
    dtype. Nothing here carries a derivative.
    """
    (_, slots, sites), dims, dtype = old.points.shape, blocks.dims, scale.dtype
    position, slot = np.arange(sites), np.arange(slots)

    def decomposed(rows: _Lines, columns: _Lines, share: RealScalar, peak: Float[jax.Array, ""]) -> _Decomposed:
        block, weights = _sampled(evaluate, rows, columns, blocks.chunk, dtype), rows.tie_breakers(dtype)
        largest = jnp.abs(block).max()
        peak = jnp.maximum(peak, largest)
        # Even a block that is negligible needs one pivot, on which the next bond builds.
        least = jnp.minimum(share * threshold * peak, largest / 2).astype(peak.dtype)
        found = update_bond(block * (weights[:, None] * columns.tie_breakers(dtype)), least, jnp.int32(max_rank), slots)
        return _Decomposed(block, found, weights, peak, rows.used * columns.used)

    def by_strips(
        rows: _Lines,
        columns: _Lines,
        known: _Lines,
        of_seeds: AnyPoints,
        peak: Float[jax.Array, ""],
        rng: HashedNumbers,
    ) -> tuple[_Decomposed, _Lines]:
        """The known pivot rows and some random ones choose columns, and only those are sampled on all rows."""
        extra = max(4, slots // 4)
        padded_rows = rows._replace(digits=jnp.pad(rows.digits, [(0, len(columns.digits) - len(rows.digits)), (0, 0)]))

        def half(
            strip: _Lines, inputs: tuple[_Lines, Float[jax.Array, ""]]
        ) -> tuple[_Lines, tuple[_Decomposed, _Lines]]:
            whole, share = inputs
            own = decomposed(whole, strip, share, peak)
            chosen = _Lines(whole.digits[own.found.rows], own.found.rank)
            return chosen.after(of_seeds, whole.some(rng, extra)), (own, strip)

        wholes = jax.tree.map(lambda *parts: jnp.stack(parts), columns, padded_rows)
        both = jax.lax.scan(half, known.after(rows.some(rng, extra)), (wholes, jnp.array([STRIP_SHARE, 1.0])))[1]
        last, chosen = jax.tree.map(lambda leaf: leaf[1], both)
        height = len(rows.digits)
        found = last.found._replace(lower=last.found.lower[:, :height])
        return _Decomposed(
            last.block[:height], found, last.weights[:height], both[0].peak.max(), both[0].samples.sum()
        ), chosen

    # In the order of the sweep. Beyond the last bond there are no pivots.
    points = jnp.pad(jnp.where(backward, old.points[::-1], old.points), [(0, 2), (0, 0), (0, 0)])
    counts = jnp.pad(jnp.where(backward, old.counts[::-1], old.counts), (0, 2))

    def step(carry: tuple[_Lines, Float[jax.Array, ""]], number: Index) -> tuple[PyTree, PyTree]:
        (pivot_rows, peak), passed = carry, jnp.where(backward, position[::-1], position)
        site, next_site = (jnp.where(backward, sites - 1 - own, own) for own in (number, number + 1))
        rows = pivot_rows.extended(site, dims)
        columns = _Lines(points[number + 1], counts[number + 1]).after(seeds).on(passed > number + 1)
        columns = columns.extended(next_site, dims)
        if blocks.has_strips(slots):
            known = _Lines(points[number], counts[number]).after(seeds).on(passed <= number)
            of_seeds = jnp.where(passed > number, seeds, 0)
            own, columns = by_strips(rows, columns, known, of_seeds, peak, rng.for_step(number))
        else:
            own = decomposed(rows, columns, 1.0, peak)
        found, is_used = own.found, slot < own.found.rank
        lower = jnp.where(is_used, found.lower.T * (own.weights[found.rows] / own.weights[:, None]), 0)
        core = unbatched_on_cpu(_interpolation_matrix, lower, lower[found.rows] * is_used[:, None])
        new_rows = _Lines(rows.digits[found.rows], jnp.maximum(found.rank, 1))
        pivots = PaddedPivots(new_rows.digits + columns.digits[found.columns], new_rows.used)
        return (new_rows, own.peak), (pivots, core, jnp.where(is_used, own.block[:, found.columns], 0), own.samples)

    start = _Lines(jnp.zeros((slots, sites), jnp.int32), jnp.int32(1)), jnp.abs(scale)
    (_, peak), (pivots, cores, entries, samples) = jax.lax.scan(step, start, jnp.arange(sites, dtype=jnp.int32))
    cores, entries = (own.reshape(sites, slots, -1, slots) for own in (cores.at[-1].set(entries[-1]), entries))
    pivots = jax.tree.map(lambda leaf: jnp.where(backward, leaf[:-1][::-1], leaf[:-1]), pivots)
    return Swept(pivots, cores, entries, peak, samples.sum())
