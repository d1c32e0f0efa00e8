"""Building the table of a four-point function: choose nodes, fill them exactly, and verify on other points."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxqtt.arrays import Array
from jaxqtt.errors import available_memory
from jaxqtt.kernels.formalism import Formalism
from jaxqtt.kernels.lagrange import Axis, fitted_nodes, roughness
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.estimator import Estimator
from jaxqtt.vertices.scattered import regrouped_sum, row_chunks
from jaxqtt.vertices.table import SIGN_GAP, VERIFIED_SHARE, Chart, SplitTable, Table

MAX_TABLE_BYTES = 3e9
_VERIFIED_LEGS = 48
_MAX_SCAN = 1200
_WIDEST_SPACING = 0.5


class _Scan(NamedTuple):
    """The interpolation error on fine, even nodes."""

    positions: np.ndarray
    errors: np.ndarray


class _SplitBuilder:
    """Tabulates one split. In its frame `b >= 0`, and `sign` mirrors all frequencies."""

    def __init__(self, problem: "_Problem", split: Split) -> None:
        self.problem, self.chart, self.order, self.split = problem, problem.chart, problem.order, split
        self.b_reach = problem.reach * np.abs(problem.legs[list(split[0])].sum(axis=0)).sum()
        self.leg_reach = problem.reach * np.abs(problem.legs).sum(axis=1).max()
        self.signs = (1,) if self.chart.discrete else (1, -1)
        self.largest = 0.0
        self.b_scan, self.v_scans = self._scan()

    def _exact(self, b: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        problem, values = self.problem, np.empty((len(b), x.shape[1], y.shape[1]), complex)
        for rows in row_chunks(problem.estimator, b, x.shape[1]):
            values[rows] = problem.estimator.split_term(
                problem.formalism, problem.selectors, self.split, b[rows, None], x[rows], y[rows], True
            )
        return values

    def _on_nodes(self, sign: int, b_positions: np.ndarray, *v_positions: np.ndarray) -> np.ndarray:
        """Shape (b, side, v, side, v); the second pair has the nodes of the first unless it is given its own."""
        b = self.chart.frequency(b_positions)[:, None]
        near = [self.chart.unstretch(self.chart.frequency(positions), b) for positions in v_positions]
        x, y = (sign * np.hstack([leg, b - leg]) for leg in (near[0], near[-1]))
        return self._exact(sign * b[:, 0], x, -y).reshape(len(b), 2, near[0].shape[1], 2, -1)

    def _last_used(self, b_positions: np.ndarray) -> np.ndarray:
        b = np.maximum(self.chart.frequency(b_positions), 0)
        return self.chart.position(self.chart.stretch(b / 2, b))

    def _even(self, first: float, last: float) -> np.ndarray:
        step = self.problem.scan_step
        return first + step * np.arange(max(self.order + 3, math.ceil((last - first) / step) + 1))

    def _scan(self) -> tuple[_Scan, list[_Scan]]:
        chart, margin = self.chart, self.problem.margin
        b_top, v_bottom = (float(chart.position(np.array(f))) for f in (self.b_reach, -self.leg_reach))
        v_top = float(self._last_used(np.array(b_top)))
        if chart.discrete:
            fine_b = self._even(SIGN_GAP + math.log(4), b_top + margin)
            segments = [
                -self._even(SIGN_GAP + math.log(3), margin - v_bottom)[::-1],
                self._even(SIGN_GAP - margin, v_top + margin),
            ]
            some_b = chart.position(np.append(0, 2.0 ** np.arange(1, math.log2(self.b_reach) + 1, 1.5).round()))
        else:
            fine_b, segments = self._even(-margin, b_top + margin), [self._even(v_bottom - margin, v_top + margin)]
            some_b = np.linspace(0, b_top, 8)
        fine_v = np.concatenate(segments)
        some_v = fine_v[:: max(1, len(fine_v) // 24)]
        if chart.discrete:
            some_v = np.append(some_v[np.abs(some_v) > SIGN_GAP], -SIGN_GAP)

        def used(b: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
            last = self._last_used(b)[:, None, None, None, None] + 2 * self.problem.scan_step
            return (first[:, None, None] <= last) & (second <= last)

        b_errors, v_errors = np.zeros(len(fine_b)), [np.zeros(len(segment)) for segment in segments]
        cuts = np.cumsum([len(segment) for segment in segments])[:-1]
        for sign in self.signs:
            values = self._on_nodes(sign, fine_b, some_v)
            b_errors = np.maximum(b_errors, roughness(values, used(fine_b, some_v, some_v), self.order))
            for axis, nodes in ((2, (fine_v, some_v)), (4, (some_v, fine_v))):
                values, mask = self._on_nodes(sign, some_b, *nodes), used(some_b, *nodes)
                self.largest = max(self.largest, float(np.abs(values * mask).max()))
                parts = zip(*(np.split(np.moveaxis(array, axis, 0), cuts) for array in (values, mask)))
                v_errors = [np.maximum(old, roughness(v, m, self.order)) for old, (v, m) in zip(v_errors, parts)]
        return _Scan(fine_b, b_errors), [_Scan(*pair) for pair in zip(segments, v_errors)]

    def _with_exact_centre(self, nodes: np.ndarray, first: int) -> np.ndarray:
        """Matsubara frequencies themselves, from `first` on, wherever they are no denser than the nodes."""
        frequencies = self.chart.frequency(nodes)
        crowded = frequencies[1:][np.diff(frequencies) < 2]
        exact = np.arange(first, max(first + 2, crowded.max(initial=0)) + self.order + 1, 2.0)
        return np.concatenate([self.chart.position(exact), nodes[frequencies > exact[-1] + 0.5]])

    def axes(self, error: float) -> tuple[Axis, Axis]:
        b, *v = (
            fitted_nodes(s.positions, s.errors / error, self.order, _WIDEST_SPACING)
            for s in (self.b_scan, *self.v_scans)
        )
        if self.chart.discrete:
            b, v[0] = self._with_exact_centre(b, 0), -self._with_exact_centre(-v[0][::-1], 1)[::-1]
        return Axis([b], self.order), Axis(v, self.order)

    def layout(self, axes: tuple[Axis, Axis], error: float) -> tuple[tuple[int, ...], type]:
        """Shape and type of the table. Single precision halves it where its rounding is negligible."""
        b, v = (len(axis.nodes) for axis in axes)
        return (len(self.signs), b, 2, v, 2, v), np.complex64 if 5e-7 * self.largest < error else np.complex128

    def fill(self, axes: tuple[Axis, Axis], error: float) -> SplitTable:
        values: np.ndarray = np.zeros(*self.layout(axes, error))
        b, v = (axis.nodes for axis in axes)
        # A row serves points up to the end of the last stencil that it is in. Nodes beyond their reach stay 0.
        served = b[np.minimum(np.searchsorted(axes[0].starts, np.arange(len(b)), side="right"), len(b) - 1)]
        counts = axes[1].stencil(self._last_used(served))[0] + self.order
        for rows in np.array_split(np.arange(len(b)), math.ceil(len(b) / 16)):
            count = counts[rows].max()
            for slab, sign in zip(values, self.signs):
                slab[rows, :, :count, :, :count] = self._on_nodes(sign, b[rows], v[:count])
        return SplitTable(values.reshape(-1, 2 * len(v), 2 * len(v)), *axes, self.split)

    def _between_nodes(self, table: SplitTable) -> tuple[np.ndarray, ...]:
        """Frequencies `b`, the legs of either pair for each, and the exact values, midway between the nodes."""
        chart, rng, snap = self.chart, self.problem.rng, self.problem.snap
        b, v = (chart.frequency((axis.nodes[1:] + axis.nodes[:-1]) / 2) for axis in (table.bosonic, table.fermionic))
        b = np.unique(snap(np.append(b[(b > 0) & (b <= self.b_reach)], [0, self.b_reach]), fermionic=False))
        # Keldysh tables have many more rows, and neighbouring ones are alike.
        signs = np.ones(len(b)) if chart.discrete else (-1.0) ** (np.arange(len(b[::2])))
        b, legs = b if chart.discrete else b[::2], []
        near = chart.unstretch(v, b[:, None])
        usable = (near >= -self.leg_reach) & (near <= b[:, None] / 2) & (np.abs(v) > 1e-3 * (chart.scale or 1))
        for _ in range(2):
            chosen = np.stack(
                [np.resize(rng.permutation(row[mask]), _VERIFIED_LEGS) for row, mask in zip(near, usable)]
            )
            chosen = snap(chosen, fermionic=True)
            legs.append(signs[:, None] * np.where(rng.random(chosen.shape) < 0.5, chosen, b[:, None] - chosen))
        return signs * b, legs[0], legs[1], self._exact(signs * b, legs[0], -legs[1])

    def measured_error(self, table: SplitTable) -> float:
        worst, count = 0.0, len(table.fermionic.nodes)
        for b, x, y, exact in zip(*self._between_nodes(table)):
            start, weights = table.bosonic.stencil(self.chart.position(np.abs(b)))
            start += len(table.bosonic.nodes) * (b < 0 and not self.chart.discrete)
            values = np.tensordot(weights, table.values[start : start + self.order], 1)
            for leg in (x, y):
                side, position = self.chart.locate(b, leg)
                matrix = table.fermionic.matrix(position)
                values = np.where(side[:, None], matrix @ values[count:], matrix @ values[:count]).T
            worst = max(worst, np.abs((values.conj() if b < 0 and self.chart.discrete else values) - exact).max())
        # The look-up also sums in the table's precision.
        return worst + 2 * float(np.finfo(table.values.dtype).eps) * self.largest


class _Problem:
    """A function whose variables, up to `reach`, give the leg frequencies through the matrix `legs`."""

    def __init__(
        self,
        estimator: Estimator,
        formalism: Formalism,
        selectors: Array,
        legs: np.ndarray,
        reach: float,
        accuracy: float,
    ) -> None:
        self.estimator, self.formalism, self.selectors, self.legs = estimator, formalism, np.asarray(selectors), legs
        scale, width = formalism.smoothness(3 * reach)
        self.chart = Chart(np.float64(scale), discrete=scale == 0)
        self.reach = max(reach, 16.0) if self.chart.discrete else reach
        # Higher orders cost more per point, and need fewer nodes.
        self.order = (6 if accuracy >= 5e-6 else 8 if accuracy >= 5e-9 else 10) + (0 if self.chart.discrete else 2)
        self.scan_step, self.margin = min(0.2, width / 5), 0.6
        self.rng = np.random.default_rng(0)

    def resolvable(self) -> bool:
        """Whether the finest structure is coarse enough for a table at all."""
        return self.chart.discrete or 2 * self.chart.position(3 * self.reach) / self.scan_step < _MAX_SCAN

    def snap(self, frequencies: np.ndarray, fermionic: bool) -> np.ndarray:
        return 2 * np.round((frequencies - fermionic) / 2) + fermionic if self.chart.discrete else frequencies

    def peak(self, reach: float) -> float:
        """A lower bound of the function's largest magnitude, from a few points at each scale."""
        scale = 1.0 if self.chart.discrete else min(self.chart.scale, reach / 4)
        sizes = np.unique(self.snap(np.geomspace(scale, 0.9 * reach, 4), fermionic=True))
        fermionic = np.concatenate([-sizes, sizes])
        grids = np.meshgrid([0.0, -2 * scale], fermionic, fermionic)
        frequencies = self.legs @ np.stack([grid.ravel() for grid in grids])
        return float(np.abs(regrouped_sum(self.estimator, self.formalism, self.selectors, list(frequencies))).max())


def _attempts(builder: _SplitBuilder, allowed: float, budget: float) -> Iterator[tuple[SplitTable, float]]:
    """Ever finer tables with their measured errors, as long as they fit in memory."""
    error = allowed / 3
    for _ in range(3):
        axes = builder.axes(max(error, 1e-300))
        shape, dtype = builder.layout(axes, error)
        if math.prod(shape) * np.dtype(dtype).itemsize > budget:
            return
        table = builder.fill(axes, error)
        measured = builder.measured_error(table)
        yield table, measured
        error *= 0.4 * allowed / measured


def tabulate(
    estimator: Estimator, formalism: Formalism, selectors: Array, legs: np.ndarray, reach: float, accuracy: float
) -> Table | None:
    """A table verified to `accuracy` times the largest value, or None if no table of bounded size is that good."""
    problem, splits = _Problem(estimator, formalism, selectors, legs, reach, accuracy), estimator.splits()
    if estimator.vanishes(formalism, selectors):
        splits = []
    if splits and not problem.resolvable():
        return None
    peak, tables, total = problem.peak(reach) if splits else 0.0, [], 0.0
    budget = min(MAX_TABLE_BYTES, available_memory() / 3) / max(1, len(splits))
    for done, split in enumerate(splits):
        allowed = (VERIFIED_SHARE * accuracy * peak - total) / (len(splits) - done)
        builder = _SplitBuilder(problem, split)
        if allowed < 1e-14 * builder.largest:
            return None
        found = next(((table, error) for table, error in _attempts(builder, allowed, budget) if error <= allowed), None)
        if found is None:
            return None
        tables.append(found[0])
        total += found[1]
    constant = np.float64(estimator.constant(formalism, problem.selectors))
    return Table(tuple(tables), problem.chart, constant, *np.array([reach, total / peak if peak else 0.0, peak]))
