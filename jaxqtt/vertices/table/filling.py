"""Filling a table on given nodes: a differentiable function of the weights, the widths and the temperature.

It is compiled if these are traced. Otherwise the same code runs through NumPy, on all cores.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int, Integer
from numpy.typing import DTypeLike

from jaxqtt.arrays import Array, namespace
from jaxqtt.devices import shareable_zeros
from jaxqtt.progress import activity
from jaxqtt.threads import in_threads
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.scattered import row_groups
from jaxqtt.vertices.table.chart import Chart
from jaxqtt.vertices.table.images import Image
from jaxqtt.vertices.table.lookup import SplitTable
from jaxqtt.vertices.table.nodes import Axes, near_legs
from jaxqtt.vertices.table.planes import Planes
from jaxqtt.vertices.table.tiles import AnyPlanes

# Complex numbers in the largest intermediate array of a group of rows.
_WORK = 2**20
# Each group reads all spectra once, so it must not be too small.
_LEAST_ROWS = 8


def _group_size(planes: AnyPlanes, width: int) -> int:
    return max(_LEAST_ROWS, _WORK // max(planes.feature_count, width) ** 2)


@partial(jax.jit, static_argnames=("split", "at_zero"))
def _compiled_rows(
    planes: Planes,
    split: Split,
    at_zero: bool,
    b: Float[jax.Array, " rows"],
    first: Float[jax.Array, "rows x"],
    second: Float[jax.Array, "rows y"] | None,
) -> Complex[jax.Array, "rows 2*x 2*y"]:
    # Recomputing in the backward pass keeps the memory of a gradient bounded too.
    @jax.checkpoint
    def of_group(
        group: tuple[Float[jax.Array, " rows"], Float[jax.Array, "rows x"], Float[jax.Array, "rows y"] | None],
    ) -> Complex[Array, "rows 2*x _second"]:
        b, first, second = group
        return planes(split, b, first, first if second is None else second, at_zero)

    steps = math.ceil(len(b) / _group_size(planes, 2 * first.shape[1]))

    def grouped(rows: Float[jax.Array, "rows *legs"]) -> Float[jax.Array, "groups members *legs"]:
        padded = jnp.pad(rows, [(0, -len(rows) % steps)] + [(0, 0)] * (rows.ndim - 1), mode="edge")
        return padded.reshape(steps, -1, *rows.shape[1:])

    values = jax.lax.map(of_group, jax.tree.map(grouped, (b, first, second)))
    return values.reshape(-1, *values.shape[2:])[: len(b)]


def exact_rows(
    planes: AnyPlanes,
    split: Split,
    b: Float[np.ndarray, " rows"],
    first: Float[np.ndarray, "rows x"],
    second: Float[np.ndarray, "rows y"],
) -> Complex[Array, "rows 2*x 2*y"]:
    """`planes` at any number of rows, in bounded memory."""
    if namespace(planes) is np:
        groups = list(row_groups(planes.formalism, b, _group_size(planes, 2 * max(first.shape[1], second.shape[1]))))
        parts = list(in_threads(lambda own: planes(split, b[own[0]], first[own[0]], second[own[0]], own[1]), groups))
    else:
        groups = list(row_groups(planes.formalism, b, len(b)))
        parts = [
            _compiled_rows(planes, split, at_zero, b[rows], first[rows], None if second is first else second[rows])
            for rows, at_zero in groups
        ]
    values, order = namespace(parts).concatenate(parts), np.concatenate([rows for rows, _ in groups])
    return values if (np.diff(order) > 0).all() else values[np.argsort(order)]


def _needed_nodes(chart: Chart, axes: Axes) -> Int[np.ndarray, " rows"]:
    """How many nodes of a leg each row needs. It serves points up to the end of the last stencil that it is in."""
    b = np.asarray(axes.bosonic.nodes)
    served = b[np.minimum(np.searchsorted(axes.bosonic.starts, np.arange(len(b)), side="right"), len(b) - 1)]
    first_nodes, _ = axes.fermionic.stencil(chart.last_position(chart.frequency(served)))
    return np.asarray(first_nodes) + axes.fermionic.order


def rows_on_nodes(chart: Chart, axes: Axes) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows legs"]]:
    """The b of each row of a table, and its near legs."""
    sizes = chart.frequency(np.asarray(axes.bosonic.nodes))
    near = near_legs(chart, sizes, np.asarray(axes.fermionic.nodes))
    return np.concatenate([sign * sizes for sign in chart.signs]), np.concatenate([sign * near for sign in chart.signs])


def fill(
    planes: AnyPlanes, chart: Chart, split: Split, axes: Axes, dtype: DTypeLike, mirror: Image | None = None
) -> SplitTable:
    """The table of one split on the host, stored as the complex `dtype`. A `mirror` gives the negative b."""
    b, near = rows_on_nodes(chart, axes)
    rows_per_sign, count = len(axes.bosonic.nodes), len(axes.fermionic.nodes)
    table = shareable_zeros((len(b), 2, count, 2, count), dtype)
    needed = np.tile(_needed_nodes(chart, axes), len(chart.signs))

    def fill_group(group: tuple[Integer[np.ndarray, " rows"], bool]) -> None:
        rows, at_zero = group
        legs = near[rows, : (used := needed[rows].max())]
        table[rows, :, :used, :, :used] = planes(split, b[rows], legs, legs, at_zero).reshape(-1, 2, used, 2, used)

    groups = list(row_groups(planes.formalism, b[:rows_per_sign] if mirror else b, _group_size(planes, 2 * count)))
    with activity("filling") as shown:
        for done, _ in enumerate(in_threads(fill_group, groups), start=1):
            shown.advance(done / len(groups))
    values = table.view(table.real.dtype).reshape(len(chart.signs), rows_per_sign, 2, count, 2, count, 2)
    if mirror:
        mirror.of_values(values[:1], split, has_both_signs=True, into=values[1:])
    return SplitTable(values.reshape(len(b), 2 * count, -1), *axes, split)
