"""The fast evaluator: each split's term on nodes in the coordinates of a `Chart`, and local polynomials between them.

The size of a table hardly grows with the grid, and a point costs the same for any spectra.
"""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int, Real

from jaxqtt.arrays import Array, Module, namespace
from jaxqtt.devices import full_precision, shareable_zeros
from jaxqtt.kernels.lagrange import NodeAxis
from jaxqtt.kernels.shapes import Frequencies, Values
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.scattered import in_pieces
from jaxqtt.vertices.table.chart import Chart

# The verification sees a sample, so its error must stay this far below the accuracy asked for.
VERIFIED_SHARE = 0.6
LOOK_UP_CHUNK = 4096
# Many points go in larger chunks, which spread better over the cores.
_LARGE_CHUNK, _MANY_POINTS = 2**14, 2**18


class SplitTable(Module):
    """`values[sign of b and node of b, side and node of the first pair, the same of the second and part]`.

    On side 0 the near leg is a pair's first, and on side 1 its second. The parts are the real and the imaginary one,
    or the real one alone. A table of several components has those two for each.
    """

    values: Float[Array, "rows first second"]
    bosonic: NodeAxis
    fermionic: NodeAxis
    split: Split = eqx.field(static=True)

    @property
    def parts(self) -> int:
        return self.values.shape[2] // self.values.shape[1]

    def real(self) -> "SplitTable":
        values = self.values[:, :, :: self.parts]
        if isinstance(values, np.ndarray):
            values = np.positive(values, out=shareable_zeros(values.shape, values.dtype))
        return dataclasses.replace(self, values=values)

    def plane(self, chart: Chart, b: Float[Array, ""]) -> Float[Array, "first second"]:
        """The values at one `b` of a sign that the table holds, interpolated along `b` alone."""
        xp, order = namespace(self, b), self.bosonic.order
        row, weights = self.bosonic.stencil(chart.position(xp.abs(b)))
        row = row + (b < 0) * len(self.bosonic.nodes)
        slab = self.values[row : row + order] if xp is np else jax.lax.dynamic_slice_in_dim(self.values, row, order)
        return (weights.astype(slab.dtype) @ slab.reshape(order, -1)).reshape(slab.shape[1:])

    def _leg_stencil(
        self, chart: Chart, b: Float[Array, ""], leg: Float[Array, ""]
    ) -> tuple[Int[Array, ""], Float[Array, " order"]]:
        side, position = chart.locate(b, leg)
        start, weights = self.fermionic.stencil(position, self.values.dtype)
        return start + side.astype(jnp.int32) * len(self.fermionic.nodes), weights

    def __call__(self, chart: Chart, legs: Float[jax.Array, "4"]) -> Float[jax.Array, " parts"]:
        """The split's term at one point. A table without negative `b` gives the complex conjugate there."""
        (first, second), (third, _) = self.split
        b = legs[first] + legs[second]
        row, across = self.bosonic.stencil(chart.position(jnp.abs(b)), self.values.dtype)
        if len(chart.signs) == 2:
            row = row + (b < 0).astype(jnp.int32) * len(self.bosonic.nodes)
        (line, down), (column, along) = (self._leg_stencil(chart, b, leg) for leg in (legs[first], -legs[third]))
        term = _weighted_cube(self.values, (row, line, column * self.parts), (across, down, along), self.parts)
        return term if len(chart.signs) == 2 else jnp.where(b < 0, term * np.array([1, -1])[: self.parts], term)


def _weighted_cube(
    values: Float[Array, "rows first second"],
    corner: Sequence[Int[Array, ""]],
    weights: Sequence[Float[Array, " order"]],
    parts: int,
) -> Float[jax.Array, " parts"]:
    """The weighted sum over a cube of the table.

    On a CPU, a loop over its planes that adds up whole lines is several times faster than one sum.
    """
    order, (across, down, along) = len(weights[0]), weights
    flat, (_, height, width) = values.reshape(-1), values.shape
    first = (corner[0] * height + corner[1]) * width + corner[2]

    def add_plane(step: Int[jax.Array, ""], total: Float[jax.Array, " line"]) -> Float[jax.Array, " line"]:
        starts = [first + (step * height + line) * width for line in range(order)]
        lines = [jax.lax.dynamic_slice(flat, [start], total.shape, allow_negative_indices=False) for start in starts]
        return total + across[step] * sum(weight * line for weight, line in zip(down, lines))

    total = jax.lax.fori_loop(np.int32(0), np.int32(order), add_plane, jnp.zeros(order * parts, values.dtype))
    return jnp.asarray(sum(weight * entry for weight, entry in zip(along, jnp.split(total, order))), float)


class Table(Module):
    """A four-point function, for variables up to `reach`.

    `error` is its measured error and `imaginary` a bound of its imaginary part, both over its largest value `peak`.
    """

    splits: tuple[SplitTable, ...]
    chart: Chart
    constant: Float[Array, ""]
    reach: Float[Array, ""]
    error: Float[Array, ""]
    peak: Float[Array, ""]
    imaginary: Float[Array, ""]

    def __call__(self, legs: Real[Array, "4"]) -> Inexact[jax.Array, ""]:
        """The value at one point, given as its four leg frequencies; real if the table is. For `vmap`."""
        point = jnp.round(legs / self.chart.unit) if self.chart.kind == "grid" else jnp.asarray(legs, float)
        total = sum((table(self.chart, point) for table in self.splits), jnp.zeros(1))
        return (total[0] if len(total) == 1 else jax.lax.complex(*total)) + self.constant

    def real(self) -> "Table":
        """Without its imaginary part, which counts as an error."""
        splits = tuple(table.real() for table in self.splits)
        return dataclasses.replace(self, splits=splits, error=self.error + self.imaginary, imaginary=0 * self.imaginary)

    def meets(self, accuracy: float, reach: float) -> bool:
        return bool(
            np.asarray(self.error) <= VERIFIED_SHARE * accuracy and np.asarray(self.reach) >= reach * (1 - 1e-9)
        )

    @property
    def nbytes(self) -> int:
        return sum(table.values.nbytes for table in self.splits)


@jax.jit
@full_precision
def look_up(table: Table, legs: Real[Array, "points 4"]) -> Inexact[jax.Array, " points"]:
    return jax.vmap(table)(jnp.asarray(legs))


def in_chunks(
    evaluate: Callable[[Frequencies], Values], points: Real[Array, "points columns"], traced: bool
) -> Inexact[Array, "points *components"]:
    """A compiled look-up, on chunks of a fixed size. The values are complex, also from a real table."""
    if traced:
        return in_pieces(evaluate, points, LOOK_UP_CHUNK, jnp).astype(complex)
    size = _LARGE_CHUNK if len(points) >= _MANY_POINTS else LOOK_UP_CHUNK
    padded = np.pad(np.asarray(points), [(0, -len(points) % size), (0, 0)], mode="edge")
    parts = [evaluate(part) for part in padded.reshape(-1, size, points.shape[1])]
    return np.concatenate(parts, dtype=complex)[: len(points)]
