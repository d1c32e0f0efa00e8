"""Measuring the error of a table: between its nodes against the planes, and the planes against the exact sum."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.arrays import Array, namespace
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.scattered import row_chunks, tiles_of
from jaxqtt.vertices.table.chart import Chart
from jaxqtt.vertices.table.filling import exact_rows
from jaxqtt.vertices.table.four_point import FourPointFunction
from jaxqtt.vertices.table.lookup import SplitTable
from jaxqtt.vertices.table.nodes import Axes, near_legs
from jaxqtt.vertices.table.region import Region
from jaxqtt.vertices.table.tiles import AnyPlanes

_NEAR_LEGS = 32
_ROWS_AGAINST_THE_SUM = 7


class Sample(NamedTuple):
    """Rows of constant `b`, with near legs for either pair."""

    b: Float[Array, " rows"]
    first: Float[Array, "rows legs"]
    second: Float[Array, "rows legs"]


def between_nodes(region: Region, split: Split, axes: Axes, legs_per_row: int = _NEAR_LEGS) -> Sample:
    """Existing frequencies about midway between the nodes, where interpolation is worst."""
    chart, rng, b_reach = region.chart, np.random.default_rng(0), region.bosonic_reach(split)
    middle_b, middle_legs = ((np.asarray(axis.nodes)[1:] + np.asarray(axis.nodes)[:-1]) / 2 for axis in axes)
    b = chart.frequency(middle_b)
    b = np.unique(chart.snap(np.append(b[(b > 0) & (b <= b_reach)], [0, b_reach]), fermionic=False))
    # A continuous chart has many more rows, and neighbouring ones are alike.
    b = b if chart.discrete else b[::2]
    signs, near = np.resize(chart.signs, len(b)), near_legs(chart, b, middle_legs)
    usable = (near >= -region.leg_reach) & (near < b[:, None] / 2) & (np.abs(near) > 1e-3 * (chart.scale or 1))
    first, second = (
        np.stack([np.resize(rng.permutation(row[mask]), legs_per_row) for row, mask in zip(near, usable)])
        for _ in range(2)
    )
    return Sample(signs * b, *(signs[:, None] * chart.snap(legs, fermionic=True) for legs in (first, second)))


def _interpolated(
    plane: Float[Array, "2*nodes 4*nodes"], first: Float[Array, "x nodes"], second: Float[Array, "y nodes"]
) -> Complex[Array, "2*x 2*y"]:
    """A plane of a table at other legs, given by their weights on the nodes."""
    count = first.shape[1]
    values = (second @ (first @ plane.reshape(2, count, -1)).reshape(-1, count, 2)).reshape(2 * len(first), -1, 2)
    return values[..., 0] + 1j * values[..., 1]


def error_on(
    sample: Sample, exact: Complex[Array, "rows first second"], table: SplitTable, chart: Chart
) -> Float[Array, ""]:
    """The largest error of a table, against the `exact` planes of a sample."""
    xp, sign = namespace(table.values, exact), np.where(sample.b < 0, -1, 1)[:, None]

    def weights_of(legs: Float[Array, "rows legs"]) -> Float[Array, "rows legs nodes"]:
        position = chart.position(chart.stretch(sign * legs, sign * sample.b[:, None]))
        return table.fermionic.dense_matrix(position.ravel()).reshape(*legs.shape, -1)

    def error_of(row: tuple[Array, ...]) -> Float[Array, ""]:
        b, first, second, expected = row
        return xp.abs(_interpolated(table.plane(chart, b), first, second) - expected).max()

    rows = sample.b, weights_of(sample.first), weights_of(sample.second), exact
    errors = np.array(list(map(error_of, zip(*rows)))) if xp is np else jax.lax.map(error_of, rows)
    # The look-up also weights and sums in the table's precision.
    return errors.max() + 4 * np.finfo(table.values.dtype).eps * xp.abs(exact).max()


def interpolation_error(planes: AnyPlanes, region: Region, axes: Axes, table: SplitTable) -> Float[Array, ""]:
    """The largest error on a sample between the nodes."""
    sample = between_nodes(region, table.split, axes)
    return error_on(sample, exact_rows(planes, table.split, *map(np.asarray, sample)), table, region.chart)


def _at_all_scales(region: Region, split: Split) -> Sample:
    """A few rows and legs, from the smallest frequencies to the largest."""
    chart, b_reach = region.chart, region.bosonic_reach(split)
    least = 1.0 if chart.discrete else min(float(chart.scale), region.reach) / 4
    b = chart.snap(np.append(0, np.geomspace(2 * least, b_reach, _ROWS_AGAINST_THE_SUM)), fermionic=False)
    negative = np.tile(-np.geomspace(least, region.leg_reach, 12), (len(b), 1))
    near = chart.snap(np.hstack([negative, b[:, None] * [0.02, 0.1, 0.3, 0.49] - least / 8]), fermionic=True)
    signs = np.resize(chart.signs, len(b))
    return Sample(signs * b, signs[:, None] * near, signs[:, None] * near)


def exact_planes(
    four_point: FourPointFunction, region: Region, split: Split
) -> Complex[np.ndarray, "rows first second"]:
    """A few of them, from the regrouped sum of the original spectra."""
    b, near, _ = map(np.asarray, _at_all_scales(region, split))
    estimator, formalism, selectors = jax.tree.map(np.asarray, four_point)
    bosonic, legs = region.chart.unit * b[:, None], region.chart.unit * np.hstack([near, b[:, None] - near])
    values = np.empty((*legs.shape, legs.shape[1]), complex)
    for rows in row_chunks(estimator, formalism, b, legs.shape[1]):
        values[rows] = estimator.split_term(formalism, selectors, split, bosonic[rows], legs[rows], -legs[rows], True)
    return values


def planes_error(
    planes: AnyPlanes, exact: Complex[np.ndarray, "rows first second"], region: Region, split: Split
) -> float:
    """What bases, curves and rounding cost, against the `exact_planes`.

    These errors are largest at small frequencies, and few rows show their size. The largest found counts double.
    """
    b, near, _ = map(np.asarray, _at_all_scales(region, split))
    return 2 * float(np.abs(np.asarray(exact_rows(planes, split, b, near, near)) - exact).max())


def probes(region: Region, reach: float) -> Float[np.ndarray, "points 3"]:
    """The variables, in the unit of the chart, of a few points at each scale up to `reach`."""
    chart, reach = region.chart, reach / float(region.chart.unit)
    scale = 1.0 if chart.discrete else min(float(chart.scale), reach / 4)
    sizes = np.unique(chart.snap(np.geomspace(scale, 0.9 * reach, 8), fermionic=True))
    fermionic = np.concatenate([-sizes, sizes])
    points = np.array(list(itertools.product([0.0, -2 * scale], fermionic, fermionic)))
    # The largest values lie on the ridges, where a bosonic frequency vanishes.
    return points[np.abs(points[:, 1]) == np.abs(points[:, 2])]


def peak_of(
    planes: AnyPlanes, region: Region, splits: Sequence[Split], constant: float, reach: float
) -> tuple[float, Float[np.ndarray, "4"]]:
    """A lower bound of the function's largest magnitude, and the leg frequencies where it is found.

    It is the best of the probes, and of some points near that.
    """

    def best_of(points: Float[np.ndarray, "points 3"]) -> tuple[float, Float[np.ndarray, "3"]]:
        legs, total = region.legs @ points.T, np.full(len(points), constant, complex)
        for split in splits:
            (first, second), (third, _) = split
            b, x, y = legs[first] + legs[second], legs[first], -legs[third]
            # Each row of equal b gets only the legs of its own points, which lie on the diagonal of its plane.
            tiles = tiles_of(b)
            diagonal, terms = np.arange(tiles.shape[1]), np.empty(len(points), complex)
            terms[tiles] = exact_rows(planes, split, b[tiles[:, 0]], x[tiles], y[tiles])[:, diagonal, diagonal]
            total += terms
        return float(np.abs(total).max()), points[np.abs(total).argmax()]

    best = best_of(probes(region, reach))[1]
    edge = 0.9 * reach / float(region.chart.unit)
    nearby = np.clip(best * list(itertools.product([1], *[(0.6, 1, 1.6)] * 2)), -edge, edge)
    nearby[:, 0], nearby[:, 1:] = best[0], region.chart.snap(nearby[:, 1:], fermionic=True)
    peak, summit = best_of(nearby)
    return peak, float(region.chart.unit) * region.legs @ summit
