"""A table on every point of a small grid. Whole planes share the work that a look-up repeats for each point."""

from functools import partial

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Complex, Int

from jaxqtt.progress import activity
from jaxqtt.threads import in_threads
from jaxqtt.vertices.chart import Chart
from jaxqtt.vertices.table import SplitTable, Table


class _Expansion:
    """Adds the terms of splits into `values`. Frequencies are integers here, in half steps of the grid."""

    def __init__(self, table: Table, legs: Int[np.ndarray, "4 3"], size: int, half_step: float) -> None:
        self.chart: Chart = table.chart
        self.legs, self.size, self.unit = legs, size, half_step / float(table.chart.unit)
        dtype = np.result_type(np.complex64, *(split.values.dtype for split in table.splits))
        self.values = np.full(size**3, table.constant, dtype)

    def _to_legs(self, split: SplitTable, b: int, legs: Int[np.ndarray, " legs"]) -> scipy.sparse.csr_array:
        """The map from a pair's sides and nodes to these frequencies of its first leg."""
        sides, positions = self.chart.locate(np.array(self.unit * b), self.unit * legs)
        matrix, count = split.fermionic.matrix(np.asarray(positions)), len(split.fermionic.nodes)
        columns = matrix.indices + count * np.repeat(sides, split.fermionic.order)
        weights = matrix.data.astype(split.values.dtype)
        return scipy.sparse.csr_array((weights, columns, matrix.indptr), (len(legs), 2 * count))

    def _candidates(
        self, to_variables: Int[np.ndarray, "3 3"], b: int
    ) -> tuple[Int[np.ndarray, " x"], Int[np.ndarray, " y"]]:
        """All x and y, less those that take a variable off the grid whatever the other one is."""
        x = y = np.arange(1 - 2 * self.size, 2 * self.size, 2, dtype=np.int32)
        for of_b, of_x, of_y in to_variables.tolist():
            x = x if of_y else x[np.abs(of_b * b + of_x * x + 0.5) < self.size]
            y = y if of_x else y[np.abs(of_b * b + of_y * y + 0.5) < self.size]
        return x, y

    def _places(
        self, to_variables: Int[np.ndarray, "3 3"], b: int, x: Int[np.ndarray, " x"], y: Int[np.ndarray, " y"]
    ) -> tuple[Int[np.ndarray, "x y"], Bool[np.ndarray, "x y"]]:
        """For all pairs of x and y: the position in `values`, and whether the point is on the grid at all."""
        place, inside = np.zeros((len(x), len(y)), np.int32), np.ones((len(x), len(y)), bool)
        for of_b, of_x, of_y in to_variables.tolist():
            index = (of_b * b + self.size + of_x * x[:, None] + of_y * y) >> 1
            place, inside = place * self.size + index, inside & (index >= 0) & (index < self.size)
        return place, inside

    def _add_plane(self, split: SplitTable, to_variables: Int[np.ndarray, "3 3"], b: int) -> None:
        """The points with this `b`, at which the pairs begin with the frequencies x and -y.

        `to_variables` gives (ω, ν, ν') from (b, x, y).
        """
        x, y = self._candidates(to_variables, b)
        place, inside = self._places(to_variables, b, x, y)
        rows, columns = inside.any(axis=1), inside.any(axis=0)
        if not rows.any():
            return
        # Along b, then x, then y. The weights are real, so complex values pass through the products as real pairs.
        halfway = self._to_legs(split, b, x[rows]) @ split.plane(self.chart, np.array(self.unit * b))
        halfway = np.ascontiguousarray(halfway.view(np.result_type(halfway, np.complex64)).T)
        plane = (self._to_legs(split, b, y[columns]) @ halfway.view(split.values.dtype)).view(halfway.dtype)
        self.values[place[inside]] += plane.T[inside[rows][:, columns]]

    def add(self, split: SplitTable) -> None:
        (first, second), (third, _) = split.split
        from_variables = np.array([self.legs[first] + self.legs[second], self.legs[first], -self.legs[third]])
        reach = self.size * int(np.abs(from_variables[0]).sum())
        add_plane = partial(self._add_plane, split, np.linalg.inv(from_variables).round().astype(int))
        # Planes share no point, so threads do not meet.
        list(in_threads(add_plane, range(-reach, reach + 1, 2)))


@activity("expanding the table")
def on_whole_grid(
    table: Table, legs: Int[np.ndarray, "4 3"], size: int, half_step: float
) -> Complex[np.ndarray, "size size size"]:
    """A Keldysh table at all (ω, ν, ν'), which give the leg frequencies through the matrix `legs`."""
    table = jax.tree.map(np.asarray, table)
    expansion = _Expansion(table, legs, size, half_step)
    for split in table.splits:
        expansion.add(split)
    return expansion.values.reshape(size, size, size)
