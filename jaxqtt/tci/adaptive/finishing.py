"""Rounding the train of a sweep on the host."""

from jaxqtt.tci.adaptive.check import LARGE_RANK, SINGLE_TOL
from jaxqtt.tci.adaptive.sweep import Swept
from jaxqtt.tt.factors import mirrored
from jaxqtt.tt.shapes import HostCore, Points
from jaxqtt.tt.skeleton import COARSE_TOL, Skeleton, single_precision


class Rounder:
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
