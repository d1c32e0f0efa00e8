"""A sum of products, cut down to the directions that stand out. It is quick, and promises no tolerance.

This is for the steps of an iteration that checks its own result. There, the operands carry the truncation errors of
earlier steps, which have a high rank and no meaning. A bound on the largest error would have to reproduce them.
"""

from typing import NamedTuple

import numpy as np

from jaxqtt.errors import require_memory
from jaxqtt.progress import activity
from jaxqtt.threads import one_pool
from jaxqtt.tt.contraction import cheapest_precision, prepared, zip_up_ranks
from jaxqtt.tt.factors import Terms, mirrored
from jaxqtt.tt.fitting_sweep import sweep
from jaxqtt.tt.rounding import in_double
from jaxqtt.tt.skeleton import Skeleton

# A direction is kept if it changes some entry by more than this share of the error that is aimed at.
_DIRECTION_SHARE = 0.25
# The fit has this many times more pivots than the result needs, so that cutting it down averages the noise out.
_OVERSAMPLING, _LEAST_OVERSAMPLING = 2.0, 1.5
_SPARE_PIVOTS = 16


class Filtered(NamedTuple):
    """`is_capped` says that `max_rank` has cut directions that stand out."""

    cores: list[np.ndarray]
    is_capped: bool


@activity("multiplying")
@one_pool()
def filtered_sum(terms: Terms, tol: float, floor: float, likely_rank: int, max_rank: int) -> Filtered:
    """Aims at an error of `tol` times the largest entry, or times `floor` if that is larger."""
    working, rank = cheapest_precision(prepared(terms)[1], tol), min(likely_rank, max_rank)
    while True:
        pivots = int(_OVERSAMPLING * rank) + _SPARE_PIVOTS
        require_memory(f"a product at rank {rank}", working.working_memory(pivots), "raise tol or lower max_rank")
        guides = sweep(working, zip_up_ranks(working, pivots), None, tol).carries
        fit = sweep(working.mirrored(), working.ranks(pivots)[::-1], guides, tol, floor)
        skeleton = Skeleton.good_for(tol, fit.cores, fit.rows)
        ranks = skeleton.ranks_above(_DIRECTION_SHARE * tol * max(skeleton.peak, floor))
        needed, used = max(ranks, default=1), max(map(len, fit.cores))
        is_resolved = used < pivots or _LEAST_OVERSAMPLING * needed <= pivots or pivots >= max(working.bonds, default=1)
        if is_resolved or rank == max_rank:
            cores = in_double(skeleton.cut_to(np.minimum(ranks, max_rank)))
            return Filtered(mirrored(cores), needed > max_rank)
        rank = min(max_rank, max(needed, int(1.3 * rank)))
