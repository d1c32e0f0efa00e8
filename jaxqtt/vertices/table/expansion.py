"""A table on every point of a small grid. Whole planes share the work that a look-up repeats for each point."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Complex, Float, Int

from jaxqtt.devices import shareable_zeros
from jaxqtt.progress import activity
from jaxqtt.threads import in_threads
from jaxqtt.vertices.table.chart import Chart
from jaxqtt.vertices.table.lookup import SplitTable, Table

Numbers = Int[np.ndarray, " _numbers"]


class _Stencils(NamedTuple):
    """At one b, for each frequency of a pair's first leg: the `columns` of the table that it reads, with `weights`."""

    weights: Float[np.ndarray, "legs order"]
    columns: Int[np.ndarray, "legs order"]
    width: int

    def at_opposite_b(self) -> "_Stencils":
        """The chart puts (-b, -x) where it puts (b, x)."""
        return _Stencils(self.weights[::-1], self.columns[::-1], self.width)

    def _matrix(self, legs: slice) -> scipy.sparse.csr_array:
        """The map from a pair's sides and nodes to these of the frequencies."""
        weights, columns = self.weights[legs], self.columns[legs]
        starts = weights.shape[1] * np.arange(len(weights) + 1, dtype=columns.dtype)
        return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), self.width))

    def interpolate(
        self, on_nodes: Float[np.ndarray, "first second"], x: slice, y: slice
    ) -> Complex[np.ndarray, "y x"]:
        """A plane of the table at these frequencies of the first pair, and then of the second."""
        # The weights are real, so complex values pass through the products as real pairs.
        halfway = (self._matrix(x) @ on_nodes).view(np.result_type(on_nodes, np.complex64))
        return (self._matrix(y) @ np.ascontiguousarray(halfway.T).view(on_nodes.dtype)).view(halfway.dtype)


def _in_runs(firsts: Numbers, lengths: Numbers, step: int) -> Numbers:
    """Several runs of evenly spaced numbers, one after the other."""
    earlier = np.cumsum(lengths) - lengths
    numbers = np.repeat(firsts - step * earlier, lengths)
    numbers += np.arange(0, step * len(numbers), step)
    return numbers


class _Expansion:
    """Adds the terms of splits into `values`. Frequencies are integers here, in half steps of the grid.

    At a bosonic frequency b, the two pairs of a split begin with the frequencies x and -y. Both are taken from
    `frequencies`, and the matrix `to_variables` gives (ω, ν, ν') from (b, x, y).
    """

    def __init__(self, table: Table, legs: Int[np.ndarray, "4 3"], size: int, half_step: float) -> None:
        self.chart: Chart = table.chart
        self.legs, self.size, self.unit = legs, size, half_step / float(table.chart.unit)
        self.frequencies = np.arange(1 - 2 * size, 2 * size, 2)
        dtype = np.result_type(np.complex64, *(split.values.dtype for split in table.splits))
        self.values = shareable_zeros([size**3], dtype)
        self.values += table.constant

    def _stencils(self, split: SplitTable, b: int) -> _Stencils:
        sides, positions = self.chart.locate(np.array(self.unit * b), self.unit * self.frequencies)
        (starts, weights), count = split.fermionic.stencil(np.asarray(positions)), len(split.fermionic.nodes)
        columns = (starts + count * sides)[:, None] + np.arange(split.fermionic.order)
        return _Stencils(np.asarray(weights, split.values.dtype), np.asarray(columns, np.int32), 2 * count)

    def _on_the_grid(self, at_lowest_y: Int[np.ndarray, "3 x"], steps: Int[np.ndarray, "3"]) -> tuple[Numbers, Numbers]:
        """For each x, the position of the first y that is on the grid, and how many are.

        The grid index of (ω, ν, ν') starts from `at_lowest_y`, and each further y moves it by `steps` of -1, 0 or 1.
        """
        first, stop = np.zeros_like(self.frequencies), np.full_like(self.frequencies, len(self.frequencies))
        for index, step in zip(at_lowest_y, steps):
            if step:
                entering = -index if step > 0 else index + 1 - self.size
                first, stop = np.maximum(first, entering), np.minimum(stop, entering + self.size)
            else:
                stop = np.where((index >= 0) & (index < self.size), stop, 0)
        return first, np.maximum(stop - first, 0)

    def _add_plane(self, split: SplitTable, to_variables: Int[np.ndarray, "3 3"], b: int, stencils: _Stencils) -> None:
        """All points of the grid that have this `b`."""
        of_b, of_x, of_y = to_variables.T
        variables = (of_b * b + of_y * self.frequencies[0])[:, None] + np.outer(of_x, self.frequencies)
        at_lowest_y = (variables + self.size) // 2
        first_y, counts = self._on_the_grid(at_lowest_y, of_y)
        if not len(used := np.flatnonzero(counts)):
            return
        x, y = slice(used[0], used[-1] + 1), slice(first_y[used].min(), (first_y + counts)[used].max())
        plane = stencils.interpolate(np.asarray(split.plane(self.chart, np.array(self.unit * b))), x, y)
        # The points of one x are evenly spaced, both in the plane and in `values`.
        strides, width = self.size ** np.arange(2, -1, -1), plane.shape[1]
        sources = _in_runs((first_y[x] - y.start) * width + np.arange(width), counts[x], width)
        places = _in_runs(strides @ (at_lowest_y + np.outer(of_y, first_y))[:, x], counts[x], strides @ of_y)
        np.add.at(self.values, places, plane.take(sources).astype(self.values.dtype, copy=False))

    def _add_both_signs(self, split: SplitTable, to_variables: Int[np.ndarray, "3 3"], b: int) -> None:
        stencils = self._stencils(split, b)
        self._add_plane(split, to_variables, b, stencils)
        if b:
            self._add_plane(split, to_variables, -b, stencils.at_opposite_b())

    def add(self, split: SplitTable) -> None:
        (first, second), (third, _) = split.split
        from_variables = np.array([self.legs[first] + self.legs[second], self.legs[first], -self.legs[third]])
        reach = self.size * int(np.abs(from_variables[0]).sum())
        add_planes = partial(self._add_both_signs, split, np.linalg.inv(from_variables).round().astype(int))
        # Planes share no point, so threads do not meet.
        list(in_threads(add_planes, range(0, reach + 1, 2)))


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
