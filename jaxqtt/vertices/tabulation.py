"""Building the table of a four-point function: prepare its planes, choose nodes, fill them, and verify."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from jaxqtt.alarms import alarm
from jaxqtt.arrays import AnyArray, default_device, is_traced
from jaxqtt.errors import ConvergenceWarning, available_memory
from jaxqtt.kernels.formalism import Formalism
from jaxqtt.kernels.lagrange import Axis
from jaxqtt.progress import activity
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.curves import curve_axis, curve_error, sampled_frequencies
from jaxqtt.vertices.estimator import Estimator
from jaxqtt.vertices.filling import exact_rows, fill
from jaxqtt.vertices.nodes import Axes, Scan
from jaxqtt.vertices.planes import Planes, prepare_planes
from jaxqtt.vertices.region import Region
from jaxqtt.vertices.table import VERIFIED_SHARE, SplitTable, Table, look_up
from jaxqtt.vertices.verification import interpolation_error, peak_of, planes_error, probes

MAX_TABLE_BYTES = 3e9
# The terms of a vertex cancel, which magnifies the error of a kernel by a few hundred. Traced code assumes this.
_CANCELLATION = 1e3
_KERNEL_SHARE = 1e-4
# The error of a basis mostly averages out in the sum over energies. Where that can be checked, this is tried first.
_BASIS_SHARE = 0.1
_FINEST_KERNELS, _KERNEL_NOISE = 1e-15, 1e-10
_CURVE_DENSITIES = (1, 2, 4, 8)
_SINGLE_PRECISION_FROM = 5e-5
# Of the error allowed, the share for bases, curves and rounding.
_PLANES_SHARE = 0.3
# The scan sees only a few lines, and the errors of three axes add up.
_SCAN_SHARE = 1 / 6
_REFINEMENTS = 2
# The imaginary part is a little larger between the nodes than on them.
_BETWEEN_NODES = 1.25
_MISSED = (
    "the table of this traced function misses its accuracy; table_error has the error reached. Ask for a finer "
    "accuracy than you need, or take the nodes of a close concrete function with tabulated(like=...)"
)


class Subject(NamedTuple):
    """The function to tabulate."""

    estimator: Estimator
    formalism: Formalism
    selectors: Float[AnyArray, "legs indices"]

    def splits(self) -> list[Split]:
        vanishes = not is_traced(self.selectors) and self.estimator.vanishes(self.formalism, self.selectors)
        return [] if vanishes else self.estimator.splits()

    def _curve_axis(self, region: Region, tolerance: float) -> Axis:
        """Where G nearly vanishes, Σ is sharper than any kernel. If that can be seen, the nodes get denser."""
        chart, farthest = region.chart, max(map(region.bosonic_reach, self.splits())) + region.leg_reach
        if is_traced(self):
            return curve_axis(chart, farthest, region.width, tolerance, 1 if chart.kind == "matsubara" else 2)
        for density in _CURVE_DENSITIES:
            axis = curve_axis(chart, farthest, region.width, tolerance, density)
            weights, _ = self.estimator.leg_weights(*self[1:], float(chart.unit) * sampled_frequencies(chart, axis))
            if max(map(curve_error, weights)) <= max(10 * tolerance, _KERNEL_NOISE):
                break
        return axis

    def planes(self, region: Region, of_curves: float, of_bases: float, dtype: DTypeLike) -> Planes | None:
        """With these two tolerances for its kernels. None if the planes do not fit in memory."""
        axis = self._curve_axis(region, max(of_curves, _FINEST_KERNELS))
        return prepare_planes(*self, region.chart, axis, max(of_bases, _FINEST_KERNELS), dtype, memory_budget())


def memory_budget() -> float:
    return min(MAX_TABLE_BYTES, available_memory() / 3)


def _faithful_planes(
    subject: Subject, region: Region, reach: float, accuracy: float
) -> Iterator[tuple[Planes, float, float]]:
    """Planes that are good enough, with their error and the function's peak: in single precision, then in double."""
    constant = float(subject.estimator.constant(subject.formalism, subject.selectors))
    # Anomalous terms cancel too many digits for single precision.
    tries_single = accuracy >= _SINGLE_PRECISION_FROM and not subject.formalism.anomalous_kernels
    choices = [(_BASIS_SHARE, np.complex64)] if tries_single else []
    for share, dtype in [*choices, *((share, np.complex128) for share in (_BASIS_SHARE, _KERNEL_SHARE, 0.0))]:
        # Single precision may overflow in unusual units; the comparison below then fails.
        with np.errstate(all="ignore"):
            planes = subject.planes(region, accuracy * min(share, _KERNEL_SHARE), accuracy * share, dtype)
            if planes is None:
                return
            peak = peak_of(planes, region, subject.splits(), constant, reach)
            error = sum(planes_error(planes, subject.estimator, region, split) for split in subject.splits())
        if error <= _PLANES_SHARE * VERIFIED_SHARE * accuracy * peak < math.inf:
            yield planes, error, peak
            if dtype is np.complex128:
                return


class _Attempt(NamedTuple):
    """A split's table, the error that its nodes were chosen for, and the error measured."""

    table: SplitTable
    aim: float
    error: float


def _split_tables(planes: Planes, region: Region, splits: Sequence[Split], allowed: float) -> list[_Attempt] | None:
    """Tables whose errors add up to what is `allowed`. The worst is refined, as long as they fit in memory."""
    with activity("choosing nodes"):
        scans = [Scan(region, split, partial(exact_rows, planes, split)) for split in splits]
    budget = memory_budget() / len(splits)
    on_device = planes if default_device().platform == "cpu" else jax.device_put(planes)

    def attempt(number: int, aim: float) -> _Attempt | None:
        scan = scans[number]
        # Single precision halves a table, where its rounding is no more than the errors of the three axes.
        is_single = 3e-7 * scan.largest < 3 * aim and 1e-25 < scan.largest < 1e25
        axes, dtype = scan.axes(aim), np.dtype(np.complex64 if is_single else np.complex128)
        if aim < 1e-15 * scan.largest or axes.entries(region.chart) * dtype.itemsize > budget:
            return None
        with activity(f"split {number + 1}/{len(splits)}"):
            table = jax.tree.map(np.asarray, fill(on_device, region.chart, splits[number], axes, dtype))
            return _Attempt(table, aim, float(interpolation_error(planes, region, axes, table)))

    found: list[_Attempt] = []
    for number in range(len(splits)):
        if (first := attempt(number, _SCAN_SHARE * allowed / len(splits))) is None:
            return None
        found.append(first)
    for _ in range(_REFINEMENTS * len(splits)):
        if sum(own.error for own in found) <= allowed:
            break
        worst = int(np.argmax([own.error for own in found]))
        if (finer := attempt(worst, found[worst].aim * 0.4 * allowed / len(splits) / found[worst].error)) is None:
            break
        is_noise = planes.fermionic.samples.dtype == np.complex64 and finer.error > 0.8 * found[worst].error
        found[worst] = finer
        if is_noise:
            break
    return found if sum(own.error for own in found) <= allowed else None


def _imaginary_part(table: SplitTable, region: Region) -> float:
    """Its largest magnitude on the nodes that are frequencies of the function, and their next neighbours."""
    chart, nodes = region.chart, np.asarray(table.fermionic.nodes)
    last = np.searchsorted(nodes, chart.last_position(chart.frequency(np.asarray(table.bosonic.nodes))) + 1e-9)
    planes = np.asarray(table.values).reshape(len(table.values), 2, len(nodes), 2, len(nodes), 2)
    return max(
        float(np.abs(plane[:, :stop, :, :stop, 1]).max()) for plane, stop in zip(planes, last + (last > last[0]))
    )


@activity("tabulating")
def tabulate(subject: Subject, region: Region, reach: float, accuracy: float) -> Table | None:
    """A table verified to `accuracy` times the largest value, or None if no table of bounded size is that good."""
    splits, constant = (
        subject.splits(),
        np.array(subject.estimator.constant(subject.formalism, subject.selectors), float),
    )
    if not splits:
        return Table((), region.chart, constant, *np.array([reach, 0, 0, 0], float))
    # Rounding noise that no finer nodes can remove sends the search on to double precision.
    for planes, total, peak in _faithful_planes(subject, region, reach, accuracy) if region.resolvable else ():
        if attempts := _split_tables(planes, region, splits, VERIFIED_SHARE * accuracy * peak - total):
            break
    else:
        return None
    tables, total = [own.table for own in attempts], total + sum(own.error for own in attempts)
    imaginary = math.inf
    if region.chart.kind == "matsubara":
        imaginary = _BETWEEN_NODES * sum(_imaginary_part(table, region) for table in tables)
    error, imaginary = (size / peak if peak else 0.0 for size in (total, imaginary))
    table = Table(tuple(tables), region.chart, constant, *np.array([reach, error, peak, imaginary]))
    return table.real() if peak and error + imaginary <= VERIFIED_SHARE * accuracy else table


def tabulate_on(
    subject: Subject, region: Region, axes: Mapping[Split, Axes], reach: float, accuracy: float
) -> Table | None:
    """A table on given nodes, which works under `jit`, `vmap` and `grad`. It raises an alarm if it misses `accuracy`.

    None if it would not fit in memory.
    """
    constant = jnp.asarray(subject.estimator.constant(subject.formalism, subject.selectors), float)
    if not axes:
        return Table((), region.chart, constant, *np.array([reach, 0, 0, 0], float))
    if 16 * sum(own.entries(region.chart) for own in axes.values()) > memory_budget():
        return None
    if (planes := subject.planes(region, accuracy * _KERNEL_SHARE, accuracy * _KERNEL_SHARE, np.complex128)) is None:
        return None
    tables = tuple(fill(planes, region.chart, split, own, np.complex128) for split, own in axes.items())
    unverified = Table(tables, region.chart, constant, *np.array([reach, math.inf, 0, math.inf]))
    planes, fixed = jax.lax.stop_gradient((planes, unverified)) if is_traced(planes, constant) else (planes, unverified)
    peak = jnp.abs(look_up(fixed, region.chart.unit * probes(region, reach) @ region.legs.T)).max()
    total = sum(interpolation_error(planes, region, axes[table.split], table) for table in fixed.splits)
    error = jnp.where(total == 0, 0, total / peak) + _CANCELLATION * planes.kernel_error
    constant = constant * alarm(~(error <= VERIFIED_SHARE * accuracy), _MISSED, ConvergenceWarning)
    return Table(tables, region.chart, constant, np.array(reach), error, peak, np.array(math.inf))
