"""Building the table of a four-point function, in four steps.

1. Prepare its *planes*: a quick way to compute each split's term at one b and all pairs of legs.
2. Choose nodes, from a scan of those planes.
3. Fill in the values at the nodes. What an exact symmetry of the spectra gives is copied instead.
4. Verify: the planes against the exact sum, and the table against the planes between its nodes.

`tabulate` does this for a concrete function, and refines what fails. `traced` takes given nodes instead.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.arrays import Array, namespace
from jaxqtt.kernels.shapes import Selectors
from jaxqtt.progress import activity
from jaxqtt.vertices.table.filling import exact_rows, fill
from jaxqtt.vertices.table.four_point import FourPointFunction, memory_budget
from jaxqtt.vertices.table.images import Obeyed, Original, in_order, originals
from jaxqtt.vertices.table.lookup import VERIFIED_SHARE, SplitTable, Table
from jaxqtt.vertices.table.nodes import Scan
from jaxqtt.vertices.table.preparation import for_component
from jaxqtt.vertices.table.reduction import with_fewer_features
from jaxqtt.vertices.table.region import Region, Request
from jaxqtt.vertices.table.tiles import AnyPlanes, TiledPlanes
from jaxqtt.vertices.table.verification import exact_planes, interpolation_error, peak_of, planes_error

# The share of the accuracy for a single kernel. The terms of a vertex cancel, which magnifies its error.
KERNEL_SHARE = 1e-4
# From so many features on, it pays to reduce them.
_MANY_FEATURES = 120
# Of the error allowed, the share for bases, curves and rounding. Finer planes cost less than finer nodes.
_PLANES_SHARE = 0.3
# The scan sees only a few lines, and the errors of three axes add up.
_SCAN_SHARE = 1 / 6
# A refinement aims at this share of a split's allowance, since the other splits may be above theirs too.
_REFINED_SHARE, _REFINEMENTS_PER_SPLIT = 0.4, 2
# Nodes that do not lower the error by this factor have met the rounding noise.
_LEAST_GAIN = 0.8
# Relative errors of storing a value in single and in double precision, and the magnitudes that single precision holds.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING, _SINGLE_RANGE = 3e-7, 1e-15, (1e-25, 1e25)
# The imaginary part is a little larger between the nodes than on them.
_BETWEEN_NODES = 1.25


class Built(NamedTuple):
    """A table, and the leg frequencies at which its function has the magnitude `table.peak`."""

    table: Table
    summit: Float[np.ndarray, "4"]


class _VerifiedPlanes(NamedTuple):
    """`error` is that of the planes against the exact sum, and `peak` the function's largest magnitude."""

    planes: AnyPlanes
    error: float
    peak: float
    summit: Float[np.ndarray, "4"]


class _Precision(NamedTuple):
    """The type of some planes, and the shares of the accuracy for their curves, bases and reduction. 0 cuts nothing."""

    dtype: type
    of_curves: float
    of_bases: float
    of_reduction: float = 0.0


# The error of a basis mostly averages out in the sum over energies. Where that can be checked, a coarse one is tried.
_WHOLE = (
    _Precision(np.complex128, KERNEL_SHARE, 0.1),
    _Precision(np.complex128, KERNEL_SHARE, KERNEL_SHARE),
    _Precision(np.complex128, 0.0, 0.0),
)
# Keldysh planes try these first, each from some accuracy on. Anomalous terms would cancel too many digits for them.
_SHORT_CUTS = (
    # With equal shares, K1 and K2 have no finer bases of their own.
    (5e-3, _Precision(np.complex64, 0.01, 0.01, 0.012)),
    (5e-5, _Precision(np.complex64, KERNEL_SHARE, 0.02, 0.012)),
    # At weak coupling the orders of the operators nearly cancel.
    (5e-5, _Precision(np.complex128, KERNEL_SHARE, 0.003, 0.001)),
)
# An accelerator takes all features, so there a coarse basis pays.
_ON_ACCELERATORS = ((5e-5, _Precision(np.complex64, KERNEL_SHARE, 0.1)),)


def _precisions(four_point: FourPointFunction, region: Region, accuracy: float) -> list[_Precision]:
    """The cheapest first."""
    is_keldysh = not four_point.formalism.anomalous_kernels
    short_cuts = _SHORT_CUTS if region.filled_on is None else _ON_ACCELERATORS
    return [*(own for least, own in short_cuts if is_keldysh and accuracy >= least), *_WHOLE]


def _planes(
    four_point: FourPointFunction, region: Region, accuracy: float, precision: _Precision, others: Sequence[Selectors]
) -> AnyPlanes | None:
    planes = four_point.planes(region, accuracy * precision.of_curves, accuracy * precision.of_bases, precision.dtype)
    if planes is None:
        return None
    if region.filled_on is not None:
        return TiledPlanes(planes, region.filled_on)
    if not precision.of_reduction or planes.feature_count < _MANY_FEATURES:
        return planes
    components = [planes, *(for_component(planes, four_point.estimator, own) for own in others)]
    return with_fewer_features(components, region, four_point.splits(), accuracy * precision.of_reduction)


def _verified_planes(
    four_point: FourPointFunction,
    splits: Sequence[Original],
    region: Region,
    request: Request,
    others: Sequence[Selectors],
) -> Iterator[_VerifiedPlanes]:
    """Planes that are good enough, the cheapest first."""
    exact = cache(partial(exact_planes, four_point, region))
    for precision in _precisions(four_point, region, request.accuracy):
        # Single precision may overflow in unusual units; the comparison below then fails.
        with np.errstate(all="ignore"):
            if (planes := _planes(four_point, region, request.accuracy, precision, others)) is None:
                return
            peak, summit = peak_of(planes, region, four_point.splits(), float(four_point.constant()), request.reach)
            error, allowed = 0.0, _PLANES_SHARE * VERIFIED_SHARE * request.accuracy * peak
            for own in splits:
                if error <= allowed:
                    error += own.multiplicity * planes_error(planes, exact(own.split), region, own.split)
        if error <= allowed < math.inf:
            yield _VerifiedPlanes(planes, error, peak, summit)
            if precision in _WHOLE:
                return


class _Attempt(NamedTuple):
    """A split's table, the error along one axis that its nodes were chosen for, the error measured, and a bound
    of its imaginary part.
    """

    table: SplitTable
    aim: float
    error: float
    imaginary: float
    original: Original


class _Builder:
    """Makes the tables of all `splits` from one set of planes."""

    def __init__(self, planes: AnyPlanes, region: Region, splits: Sequence[Original]) -> None:
        self._planes, self._region, self._splits = planes, region, splits
        with activity("choosing nodes"):
            self._scans = [
                Scan(region, split, partial(exact_rows, planes, split), is_mirrored=mirror is not None)
                for split, _, mirror in splits
            ]
        self._count = sum(own.multiplicity for own in splits)
        self._bytes_per_split = memory_budget() / self._count

    def _attempt(self, number: int, aim: float) -> _Attempt | None:
        """For the split of this number. None if the aim is beyond the precision or the memory."""
        scan, (split, _, mirror), chart = self._scans[number], self._splits[number], self._region.chart
        # Single precision halves a table, where its rounding is no more than the errors of the three axes.
        is_single = _SINGLE_ROUNDING * scan.largest < 3 * aim and _SINGLE_RANGE[0] < scan.largest < _SINGLE_RANGE[1]
        axes, dtype = scan.axes(aim), np.dtype(np.complex64 if is_single else np.complex128)
        if aim < _DOUBLE_ROUNDING * scan.largest or axes.entries(chart) * dtype.itemsize > self._bytes_per_split:
            return None
        with activity(f"split {number + 1}/{len(self._splits)}"):
            table = fill(self._planes, chart, split, axes, dtype, mirror)
            imaginary = _imaginary_part(table, self._region) if chart.kind == "matsubara" else math.inf
            error = interpolation_error(self._planes, self._region, axes, table)
        return _Attempt(table, aim, float(error), float(imaginary), self._splits[number])

    def _refine_the_worst(self, attempts: list[_Attempt], allowed: float) -> bool:
        """In place. Returns whether it is worth going on."""
        number = int(np.argmax([attempt.error for attempt in attempts]))
        worst = attempts[number]
        finer = self._attempt(number, worst.aim * _REFINED_SHARE * allowed / self._count / worst.error)
        if finer is None:
            return False
        attempts[number] = finer
        return not (self._planes.dtype == np.complex64 and finer.error > _LEAST_GAIN * worst.error)

    def tables_within(self, allowed: float) -> list[_Attempt] | None:
        """Tables whose errors add up to no more than is `allowed`, if there are any."""
        attempts: list[_Attempt] = []
        for number in range(len(self._splits)):
            if (first := self._attempt(number, _SCAN_SHARE * allowed / self._count)) is None:
                return None
            attempts.append(first)
        for _ in range(_REFINEMENTS_PER_SPLIT * len(attempts)):
            if _total_error(attempts) <= allowed or not self._refine_the_worst(attempts, allowed):
                break
        return attempts if _total_error(attempts) <= allowed else None


def _total_error(attempts: Sequence[_Attempt]) -> float:
    return sum(attempt.original.multiplicity * attempt.error for attempt in attempts)


def _imaginary_part(table: SplitTable, region: Region) -> Float[Array, ""]:
    """Its largest magnitude on the nodes that are frequencies of the function, and their next neighbours."""
    chart, nodes = region.chart, np.asarray(table.fermionic.nodes)
    last = np.searchsorted(nodes, chart.last_position(chart.frequency(np.asarray(table.bosonic.nodes))) + 1e-9)
    is_needed = np.arange(len(nodes)) < (last + (last > last[0]))[:, None]
    xp, planes = namespace(table.values), table.values.reshape(len(table.values), 2, len(nodes), 2, len(nodes), 2)
    return (xp.abs(planes[..., 1]).max(axis=(1, 3)) * (is_needed[:, :, None] & is_needed[:, None])).max()


def new_table(
    splits: tuple[SplitTable, ...],
    region: Region,
    constant: Float[Array, ""],
    reach: float,
    error: float = 0.0,
    peak: float = 0.0,
    imaginary: float = 0.0,
) -> Table:
    """With its figures as arrays, so that new ones need no new compilation."""
    return Table(splits, region.chart, constant, *np.array([reach, error, peak, imaginary], float))


def _assembled(
    attempts: Sequence[_Attempt], verified: _VerifiedPlanes, constant: float, region: Region, reach: float
) -> Table:
    tables, imaginary = tuple(attempt.table for attempt in attempts), math.inf
    if region.chart.kind == "matsubara":
        imaginary = _BETWEEN_NODES * sum(attempt.original.multiplicity * attempt.imaginary for attempt in attempts)
    error, peak = verified.error + _total_error(attempts), verified.peak
    error, imaginary = (size / peak if peak else 0.0 for size in (error, imaginary))
    return new_table(tables, region, np.array(constant), reach, error, peak, imaginary)


def _with_images(table: Table, splits: Sequence[Original]) -> Table:
    images = [image.of_split(own) for own, original in zip(table.splits, splits) for image in original.images]
    return dataclasses.replace(table, splits=in_order([*table.splits, *images]))


@activity("tabulating")
def tabulate(four_point: FourPointFunction, region: Region, request: Request, obeyed: Obeyed) -> Built | None:
    """A table verified to the accuracy times the largest value, or None if no table of bounded size is that good."""
    if not four_point.splits():
        return Built(new_table((), region, np.array(float(four_point.constant())), request.reach), np.zeros(4))
    found = table_and_planes(four_point, region, request, obeyed)
    return None if found is None else found[0]


def table_and_planes(
    four_point: FourPointFunction, region: Region, request: Request, obeyed: Obeyed, others: Sequence[Selectors] = ()
) -> tuple[Built, AnyPlanes] | None:
    """`tabulate` for a function that does not vanish, and its planes, which also serve `others` of its components."""
    (accuracy, reach, _), constant = request, float(four_point.constant())
    if not region.resolvable:
        return None
    usable: Obeyed = obeyed if four_point.is_one_component else lambda symmetry: False
    splits, allowed = originals(four_point.splits(), four_point.component, usable), VERIFIED_SHARE * accuracy
    # Rounding noise that no finer nodes can remove sends the search on to the next planes.
    for verified in _verified_planes(four_point, splits, region, request, others):
        builder = _Builder(verified.planes, region, splits)
        if attempts := builder.tables_within(allowed * verified.peak - verified.error):
            table = _assembled(attempts, verified, constant, region, reach)
            is_real = verified.peak and table.error + table.imaginary <= allowed
            return Built(_with_images(table.real() if is_real else table, splits), verified.summit), verified.planes
    return None
