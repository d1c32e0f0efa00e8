"""Functions of one frequency, computed once on fine nodes, so that filling a table only has to interpolate them."""

import math
from collections.abc import Hashable, Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import DTypeLike

from jaxqtt.arrays import Array, Module, namespace
from jaxqtt.kernels.lagrange import NodeAxis, roughness_constant
from jaxqtt.vertices.table.chart import SIGN_GAP, Chart

_ORDER = 12
# In position, how far the nodes of a table may lie beyond the frequencies that it serves.
_BEYOND = 1.4
# The error for a Gaussian of unit width, over `spacing ** _ORDER`. No kernel is smoother than the widest one.
_GAUSSIAN_ERROR, _WIDEST_PEAK = 150.0, 0.5


def curve_axis(chart: Chart, reach: float, width: float, tolerance: float, density: int, step: int = 1) -> NodeAxis:
    """Even nodes, symmetric about 0, on which a peak of this `width` in position is interpolated to `tolerance`.

    Or `density` times as many. Their number on either side is a multiple of `step`.
    """
    spacing = min(width, _WIDEST_PEAK) * (tolerance / _GAUSSIAN_ERROR) ** (1 / _ORDER) / density
    first = SIGN_GAP - _BEYOND if chart.discrete else spacing / 2
    count = math.ceil((float(chart.position(np.array(reach))) + _BEYOND - first) / spacing) + _ORDER // 2
    half = first + spacing * np.arange(count + -count % step)
    return NodeAxis([-half[::-1], half] if chart.discrete else [np.concatenate([-half[::-1], half])], _ORDER)


def sampled_frequencies(chart: Chart, axis: NodeAxis) -> Float[np.ndarray, " samples"]:
    """The frequencies of the nodes, and then 0, where a discrete function is no limit of its neighbours."""
    return np.append(chart.frequency(np.asarray(axis.nodes)), 0.0)


def at_opposite_frequencies(samples: Inexact[Array, "samples ..."]) -> Inexact[Array, "samples ..."]:
    return samples[np.append(np.arange(len(samples) - 2, -1, -1), -1)]


def curve_error(samples: Complex[Array, "samples ..."]) -> Float[Array, ""]:
    """An estimate of the interpolation error over the largest value, from finite differences on either side of 0."""
    xp = namespace(samples)
    halves = samples[:-1].reshape(2, len(samples) // 2, -1)
    differences = np.diff(np.eye(len(samples) // 2), _ORDER, axis=0) @ halves
    return roughness_constant(_ORDER) * xp.abs(differences).max() / (xp.abs(halves).max() + np.finfo(float).tiny)


class Curves(Module):
    """Named arrays that depend on one frequency. They stand side by side in `samples`, and are interpolated at once."""

    chart: Chart
    axis: NodeAxis
    samples: Complex[Array, "samples columns"]
    shapes: tuple[tuple[Hashable, tuple[int, ...]], ...] = eqx.field(static=True)

    def __init__(
        self, chart: Chart, axis: NodeAxis, named: Mapping[Hashable, Complex[Array, "samples ..."]], dtype: DTypeLike
    ) -> None:
        self.chart, self.axis = chart, axis
        self.shapes = tuple((name, samples.shape[1:]) for name, samples in named.items())
        columns = [samples.reshape(len(samples), -1) for samples in named.values()]
        self.samples = namespace(columns).hstack(columns).astype(dtype)

    @property
    def dtype(self) -> np.dtype:
        return self.samples.dtype

    def replaced(self, named: Mapping[Hashable, Complex[Array, "samples ..."]]) -> "Curves":
        """With other samples under some of the names."""
        return Curves(self.chart, self.axis, {**self._by_name(self.samples, (-1,)), **named}, self.dtype)

    def _by_name(
        self, values: Complex[Array, "points columns"], points: tuple[int, ...]
    ) -> dict[Hashable, Complex[Array, "..."]]:
        stops = np.cumsum([math.prod(shape) for _, shape in self.shapes], dtype=int)
        return {
            name: values[:, stop - math.prod(shape) : stop].reshape(*points, *shape)
            for (name, shape), stop in zip(self.shapes, stops)
        }

    def __call__(self, frequency: Float[Array, "*points"]) -> dict[Hashable, Complex[Array, "..."]]:
        xp, flat, nodes = namespace(self, frequency), frequency.ravel(), self.axis.nodes
        position = self.chart.position(flat)
        # Corners of a table that no stencil reads may lie outside the nodes, and only have to stay finite.
        least = nodes[len(nodes) // 2] if self.chart.discrete else 0
        position = xp.where(position < 0, -1, 1) * xp.clip(xp.abs(position), least, nodes[-1])
        values = self.axis.interpolate(self.samples[:-1], position)
        if xp is not np or not flat.all():
            values = xp.where((flat == 0)[:, None], self.samples[-1], values)
        return self._by_name(values, frequency.shape)
