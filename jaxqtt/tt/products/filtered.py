"""A sum of products, cut down to the directions that stand out. It is quick, and promises no tolerance.

This is for the steps of an iteration that checks its own result. There, the operands carry the truncation errors of
earlier steps, which have a high rank and no meaning. A bound on the largest error would have to reproduce them.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxqtt.arrays import HostMatrix, adjoint
from jaxqtt.devices import accelerator, free_memory
from jaxqtt.errors import require_memory
from jaxqtt.progress import activity
from jaxqtt.threads import in_threads, one_pool
from jaxqtt.tt.elimination import update_host_bond
from jaxqtt.tt.factors import Terms, mirrored
from jaxqtt.tt.products.compiled import fitted_on, helping_device
from jaxqtt.tt.products.host_sweep import ABOVE_NOISE, sweep, zip_up_ranks
from jaxqtt.tt.products.preparation import cheapest_precision, prepared
from jaxqtt.tt.rounding import in_double
from jaxqtt.tt.shapes import HostCore
from jaxqtt.tt.skeleton import COARSE_TOL, Skeleton

# A direction is kept if it changes some entry by more than this share of the error that is aimed at.
_DIRECTION_SHARE = 0.25
# The fit has more pivots than the result needs, so that cutting it down averages the noise out: twice as many, but no
# more than so many extra ones. Half of that surplus is still enough.
_MOST_EXTRA_PIVOTS = 48
_SPARE_PIVOTS, _SPARE_RANK = 16, 20
# During the fit, a row becomes a pivot and a direction is kept from these shares on.
_PIVOT_SHARE, _FITTED_SHARE = 0.05, 0.1
# Zip-up only chooses what is fitted, so it may have the precision of a tolerance this many times larger.
_GUIDE_EXCESS = 4
# Below this working memory, a sum is mostly Python, and threads only wait for each other.
_THREADED_BYTES = 4e6


class Filtered(NamedTuple):
    """`is_capped` says that `max_rank` has cut directions that stand out."""

    cores: list[HostCore]
    is_capped: bool


class _Fit(NamedTuple):
    """`is_saturated` says that some bond has used all the pivots that it was allowed."""

    skeleton: Skeleton
    is_saturated: bool


def _standing_out(entries: HostMatrix, threshold: float, limit: int) -> HostMatrix:
    """Left singular vectors, up to the last whose term reaches `threshold` somewhere. At least one, at most `limit`."""
    entries = entries / (size := float(np.abs(entries).max()) or 1.0)
    precise = entries.astype(np.promote_types(entries.dtype, float))
    squares, vectors = (found[..., ::-1][..., :limit] for found in np.linalg.eigh(adjoint(precise) @ precise))
    left = precise @ vectors
    reaches = np.abs(left).max(axis=0) * np.abs(vectors).max(axis=0) > threshold / size
    if not reaches.any():
        return left[:, :1] if squares[0] > 0 else np.eye(len(entries), 1)
    count = 1 + np.flatnonzero(reaches)[-1]
    return left[:, :count] / np.sqrt(squares[:count])


def _least_squares_fit(terms: Terms, ranks: list[int], guides: list[HostMatrix], tol: float, floor: float) -> _Fit:
    """A guided sweep that fits the directions that stand out to all pivot rows, which are more than these.

    Interpolating through pivots that the noise has chosen would amplify it tenfold, and more on a long train.
    """
    cores, used = [], 0
    carry, from_rows = np.ones((1, len(terms.products)), terms.dtype), np.ones((1, 1))
    for site, rank in enumerate(ranks):
        matrix = terms.extend(carry, site)
        entries = matrix @ guides.pop().T
        allowed = tol * max(floor, float(np.abs(entries).max()))
        rows = update_host_bond(entries, _PIVOT_SHARE * allowed, rank).rows
        basis = _standing_out(entries, _FITTED_SHARE * allowed, len(rows))
        cores.append((from_rows @ basis.reshape(len(carry), -1)).reshape(len(from_rows), -1, basis.shape[1]))
        carry, from_rows, used = matrix[rows], np.linalg.pinv(basis[rows]), max(used, len(rows))
    last = terms.extend(carry, len(ranks)).sum(axis=1).reshape(len(carry), -1)
    return _Fit(Skeleton.good_for(tol, [*cores, (from_rows @ last)[:, :, None]]), used >= max(ranks, default=2))


def _fitted(terms: Terms, cheap: Terms, pivots: int, tol: float, floor: float) -> _Fit:
    """Zip-up and one sweep back, or on an accelerator the compiled fit. The result has its sites in reverse order. The
    `cheap` terms serve for zip-up, and for the sweep too if their rounding errors allow it.
    """
    if device := helping_device(terms, pivots):
        cores = fitted_on(device, terms, pivots, _PIVOT_SHARE * _FITTED_SHARE * tol)
        return _Fit(Skeleton.good_for(tol, mirrored(cores)), max(map(len, cores)) >= pivots)
    require_memory(f"a product at rank {pivots}", terms.working_memory(pivots), "raise tol or lower max_rank")
    zipped = sweep(cheap, zip_up_ranks(terms, pivots), None, tol)
    if cheap is not terms:
        noise, peak = zipped.noise_and_peak(cheap, terms)
        terms = cheap if ABOVE_NOISE * noise < tol * max(floor, peak) else terms
    backward, ranks, guides = terms.mirrored(), terms.ranks(pivots)[::-1], zipped.carries
    if tol >= COARSE_TOL:
        return _least_squares_fit(backward, ranks, guides, tol, floor)
    swept = sweep(backward, ranks, guides, tol, floor)
    return _Fit(Skeleton.good_for(tol, swept.cores, swept.rows), max(map(len, swept.cores)) >= pivots)


def _first_rank(terms: Terms, max_rank: int) -> int:
    largest = max(core.shape[-1] for product in terms.products for cores in product for core in cores)
    return min(int(terms.growth * largest) + _SPARE_RANK, max_rank)


def _pivots_for(rank: int) -> int:
    return rank + min(rank, _MOST_EXTRA_PIVOTS) + _SPARE_PIVOTS


def filtered_sum(terms: Terms, tol: float, floor: float, max_rank: int) -> Filtered:
    """Aims at an error of `tol` times the largest entry, or times `floor` if that is larger."""
    precise, rank = prepared(terms)[1], _first_rank(terms, max_rank)
    cheap = cheapest_precision(precise, _GUIDE_EXCESS * tol)
    while True:
        pivots = _pivots_for(rank)
        skeleton, is_saturated = _fitted(precise, cheap, pivots, tol, floor)
        ranks = skeleton.ranks_above(_DIRECTION_SHARE * tol * max(skeleton.peak, floor))
        needed = max(ranks, default=1)
        enough = min(needed + min(needed, _MOST_EXTRA_PIVOTS) // 2, max(precise.bonds, default=1))
        is_resolved = not is_saturated or pivots >= enough
        if is_resolved or rank == max_rank:
            cores = in_double(skeleton.cut_to(np.minimum(ranks, max_rank)))
            return Filtered(mirrored(cores), needed > max_rank)
        rank = min(max_rank, max(needed, int(1.3 * rank)))


@activity("multiplying")
@one_pool()
def filtered_sums(sums: Sequence[Terms], tol: float, floor: float, max_rank: int) -> list[Filtered]:
    """Side by side, where they are large enough for that to pay and small enough for the memory."""
    sizes = [terms.working_memory(_pivots_for(_first_rank(terms, max_rank))) for terms in sums]
    is_threaded = accelerator() is None and max(sizes) > _THREADED_BYTES and 2 * sum(sizes) < free_memory()
    work = functools.partial(filtered_sum, tol=tol, floor=floor, max_rank=max_rank)
    return list(in_threads(work, sums) if is_threaded else map(work, sums))
