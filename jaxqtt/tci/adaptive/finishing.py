"""The end of an adaptive run: rounding a sweep's train as far as the check allows."""

from typing import NamedTuple

from jaxqtt.tci.adaptive.check import LARGE_RANK, SINGLE_TOL, Checker
from jaxqtt.tci.adaptive.sweep import Swept
from jaxqtt.tci.report import Pivots
from jaxqtt.tt.factors import mirrored
from jaxqtt.tt.search import SEARCH_MARGIN
from jaxqtt.tt.shapes import AtPoints, HostCore, Points
from jaxqtt.tt.skeleton import COARSE_TOL, Skeleton, single_precision

# The share of the tolerance that a train may have lost before it is rounded. More leaves rounding too little room.
UNROUNDED_SHARE = 0.6
# At first one bond may lose this share of what the whole train may. The errors of bonds seldom peak at the same point.
_BOND_SHARE = 0.55
# Each further attempt lowers that by at least this factor.
_RETREAT, _ATTEMPTS = 0.8, 6


class Candidate(NamedTuple):
    """A train with its pivots, and its largest error over the largest value."""

    cores: list[HostCore]
    pivots: Pivots
    error: float


class _Rounder:
    """Rounds the train of one sweep to any threshold. `scale` is the function's largest magnitude."""

    def __init__(self, swept: Swept, scale: float, tol: float) -> None:
        self._dtype, self._is_backward = swept.cores[0].dtype, swept.pivots.backward
        if tol < COARSE_TOL or not scale or max(map(len, swept.cores)) < LARGE_RANK:
            self._skeleton, self._unit = Skeleton(swept.cores, swept.rows), 1.0
            return
        # A coarse skeleton is quicker, and needs entries of order one.
        dtype = single_precision(self._dtype) if tol >= SINGLE_TOL else self._dtype
        cores = [core.astype(dtype) for core in (*swept.cores[:-1], swept.cores[-1] / scale)]
        self._skeleton, self._unit = Skeleton(cores, swept.rows, coarse=True), scale

    def rounded(self, threshold: float) -> tuple[list[HostCore], Points]:
        """The cores in the order of the sites, and the points at which rounding has changed them most."""
        cores = self._skeleton.truncate(threshold / self._unit)
        suspects = self._skeleton.worst_points(cores)
        cores = [core.astype(self._dtype) for core in cores]
        cores[-1] *= self._unit
        return (mirrored(cores), suspects[:, ::-1]) if self._is_backward else (cores, suspects)


def rounded_and_checked(swept: Swept, unrounded: AtPoints, checker: Checker, tol: float) -> Candidate | None:
    """The smallest rounding that passes the check; None if the sweep's own train, `unrounded`, is at fault."""
    limit = tol if checker.exhaustive else SEARCH_MARGIN * tol
    rounder, threshold = _Rounder(swept, checker.scale, tol), _BOND_SHARE * limit
    for _ in range(_ATTEMPTS):
        cores, suspects = rounder.rounded(threshold * checker.scale)
        error = checker.searched_error(cores, swept.pivots, suspects, give_up=limit)
        if error <= limit:
            return Candidate(cores, swept.pivots, error)
        if checker.pool_error(unrounded, tol, 1)[0] > UNROUNDED_SHARE * tol:
            break
        threshold *= min(_RETREAT, limit / error)
    return None
