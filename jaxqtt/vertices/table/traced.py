"""A table on given nodes, for `jit`, `vmap` and `grad`. It cannot be refined, so it warns if it misses."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.alarms import alarm
from jaxqtt.arrays import Array, namespace
from jaxqtt.devices import full_precision
from jaxqtt.errors import ConvergenceWarning
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.table.filling import exact_rows, fill, rows_on_nodes
from jaxqtt.vertices.table.four_point import FourPointFunction, memory_budget
from jaxqtt.vertices.table.lookup import VERIFIED_SHARE, SplitTable, Table, look_up
from jaxqtt.vertices.table.nodes import Axes
from jaxqtt.vertices.table.planes import Planes
from jaxqtt.vertices.table.region import Region
from jaxqtt.vertices.table.tabulation import KERNEL_SHARE, new_table
from jaxqtt.vertices.table.verification import between_nodes, error_on, interpolation_error, probes

# The terms of a vertex cancel, which magnifies the error of a kernel by a few hundred. Traced code assumes this.
_CANCELLATION = 1e3
_MISSED = (
    "the table of this traced function misses its accuracy; table_error has the error reached. Ask for a finer "
    "accuracy than you need, or take the nodes of a close concrete function with tabulated(like=...)"
)

PlaneValues = Complex[jax.Array, "rows first second"]


@jax.custom_jvp
def _with_slope_of(values: PlaneValues, twin: PlaneValues) -> PlaneValues:
    """The `twin` has the same values. It is computed only for its derivative."""
    return values


@_with_slope_of.defjvp
def _slope_of_twin(
    primals: tuple[PlaneValues, ...], slopes: tuple[PlaneValues, ...]
) -> tuple[PlaneValues, PlaneValues]:
    return _with_slope_of(*primals), slopes[1]


def _split_table(planes: Planes, region: Region, split: Split, axes: Axes) -> tuple[SplitTable, Float[Array, ""]]:
    """And its absolute error between the nodes, which carries no derivative."""
    if namespace(planes) is np:
        table = fill(planes, region.chart, split, axes, np.complex128)
        return table, interpolation_error(planes, region, axes, table)
    b, near = rows_on_nodes(region.chart, axes)
    # The rows of the check have the shape of the table's own, so that one compiled loop serves both.
    sample = between_nodes(region, split, axes, legs_per_row=near.shape[1])
    sample = sample._replace(second=sample.first)
    legs = np.concatenate([near, sample.first])
    both = exact_rows(jax.lax.stop_gradient(planes), split, np.concatenate([b, sample.b]), legs, legs)
    values = _with_slope_of(both[: len(b)], exact_rows(planes, split, b, near, near))
    values = jnp.stack([values.real, values.imag], axis=-1).reshape(*values.shape[:2], -1)
    fixed = SplitTable(jax.lax.stop_gradient(values), *axes, split)
    return SplitTable(values, *axes, split), error_on(sample, both[len(b) :], fixed, region.chart)


@full_precision
def tabulate_on(
    four_point: FourPointFunction, region: Region, axes: Mapping[Split, Axes], reach: float, accuracy: float
) -> Table | None:
    """It raises an alarm if it misses `accuracy`. None if the table would not fit in memory."""
    constant = jnp.asarray(four_point.constant(), float)
    if not axes:
        return new_table((), region, constant, reach)
    if 16 * sum(own.entries(region.chart) for own in axes.values()) > memory_budget():
        return None
    if (planes := four_point.planes(region, accuracy * KERNEL_SHARE, accuracy * KERNEL_SHARE, np.complex128)) is None:
        return None
    tables, errors = zip(*(_split_table(planes, region, split, own) for split, own in axes.items()))
    unverified = new_table(tables, region, constant, reach, error=math.inf, peak=0.0, imaginary=math.inf)

    # The error is a diagnosis, and carries no derivative.
    points = region.chart.unit * probes(region, reach) @ region.legs.T
    peak = jnp.abs(look_up(jax.lax.stop_gradient(unverified), points)).max()
    total = sum(errors)
    error = jnp.where(total == 0, 0, total / peak) + _CANCELLATION * jax.lax.stop_gradient(planes.kernel_error)
    constant = constant * alarm(~(error <= VERIFIED_SHARE * accuracy), _MISSED, ConvergenceWarning)
    return Table(tables, region.chart, constant, np.array(reach), error, peak, np.array(math.inf))
