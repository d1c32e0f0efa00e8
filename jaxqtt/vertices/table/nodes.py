"""Choosing the nodes of a table, on the host: from a scan of the function, or from its accuracy alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxqtt.arrays import Array
from jaxqtt.kernels.lagrange import NodeAxis, fitted_nodes, roughness
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.table.chart import SIGN_GAP, Chart
from jaxqtt.vertices.table.region import Region

Positions = Float[np.ndarray, " _nodes"]
# The split's term at b, and the near legs of the first pair and of the second.
Rows = Callable[
    [Float[np.ndarray, " rows"], Float[np.ndarray, "rows x"], Float[np.ndarray, "rows y"]],
    Complex[Array, "rows 2*x 2*y"],
]

# Nodes go on this far in position beyond what is needed, so that stencils stay centred.
_MARGIN = 0.6
_WIDEST_SPACING = 0.5
_OTHER_LEGS = 16
# Planned spacings of b and of a leg, over `width * accuracy ** (1 / order)`. They suffice for discrete spectra.
_PLANNED = {"matsubara": (0.85, 1.25), "grid": (0.34, 0.55), "continuous": (0.34, 0.6)}
# However broad the peaks are, the line shape and the self-energy leave structure of about this width.
_SMOOTHEST_KELDYSH = 0.45


class Axes(NamedTuple):
    bosonic: NodeAxis
    fermionic: NodeAxis

    def entries(self, chart: Chart) -> int:
        return len(chart.signs) * len(self.bosonic.nodes) * (2 * len(self.fermionic.nodes)) ** 2


def near_legs(chart: Chart, b: Float[np.ndarray, " rows"], positions: Positions) -> Float[np.ndarray, "rows nodes"]:
    """Their frequencies, in the frame in which `b` is not negative."""
    return np.asarray(chart.unstretch(chart.frequency(positions), b[:, None]))


class _Segment(NamedTuple):
    """The positions that stencils have to serve, and evenly spaced ones that cover them with a margin."""

    low: float
    high: float
    even: Positions


def _segments(region: Region, split: Split) -> list[_Segment]:
    """That of `b`, and then those of a near leg: in a discrete chart, one for either sign."""
    chart, b_reach = region.chart, region.bosonic_reach(split)
    b_top, bottom = (float(chart.position(np.array(frequency))) for frequency in (b_reach, -region.leg_reach))
    top = float(chart.last_position(np.array(b_reach)))

    def even(first: float, last: float) -> Positions:
        count = max(region.order + 3, math.ceil((last - first) / region.scan_step) + 1)
        return first + region.scan_step * np.arange(count)

    if not chart.discrete:
        spans = (0.0, b_top), (bottom, top)
        return [_Segment(low, high, even(low - _MARGIN, high + _MARGIN)) for low, high in spans]
    # The lowest discrete frequencies are nodes anyway, unless they are stretched.
    first = SIGN_GAP + math.log(3) if chart.kind == "grid" else SIGN_GAP - _MARGIN
    return [
        _Segment(0.0, b_top, even(SIGN_GAP + math.log(4), b_top + _MARGIN)),
        _Segment(bottom, 0.0, -even(SIGN_GAP + math.log(3), _MARGIN - bottom)[::-1]),
        _Segment(SIGN_GAP, top, even(first, top + _MARGIN)),
    ]


def _with_exact_centre(chart: Chart, nodes: Positions, first: int, order: int) -> Positions:
    """The discrete frequencies themselves, from `first` on, wherever they are no denser than the nodes."""
    frequencies = chart.frequency(nodes)
    crowded = frequencies[1:][np.diff(frequencies) < 2]
    exact = np.arange(first, max(first + 2, crowded.max(initial=0)) + order + 1, 2.0)
    return np.concatenate([np.asarray(chart.position(exact)), nodes[frequencies > exact[-1] + 0.5]])


def _trimmed(nodes: Positions, segment: _Segment, order: int) -> Positions:
    """Without the nodes that no centred stencil reads."""
    first = max(0, int(np.searchsorted(nodes, segment.low, side="right")) - order // 2)
    last = min(len(nodes), int(np.searchsorted(nodes, segment.high)) + order // 2)
    return nodes[first:last] if last - first >= order else nodes


def _axes(region: Region, segments: list[_Segment], nodes: list[Positions]) -> Axes:
    chart, order = region.chart, region.order
    if chart.discrete:
        b, negative, positive = nodes
        positive = _with_exact_centre(chart, positive, 1, order) if chart.kind == "grid" else positive
        negative = -_with_exact_centre(chart, -negative[::-1], 1, order)[::-1]
        nodes = [_with_exact_centre(chart, b, 0, order), negative, positive]
    b, *legs = (_trimmed(own, segment, order) for own, segment in zip(nodes, segments))
    return Axes(NodeAxis([b], order), NodeAxis(legs, order))


def planned_axes(region: Region, split: Split, accuracy: float) -> Axes:
    """Evenly spaced nodes, for when the function cannot be looked at."""
    segments, nodes = _segments(region, split), []
    width = region.width if region.chart.kind == "matsubara" else min(region.width, _SMOOTHEST_KELDYSH)
    for number, (_, _, even) in enumerate(segments):
        spacing = _PLANNED[region.chart.kind][number > 0] * width * accuracy ** (1 / region.order)
        count = math.ceil((even[-1] - even[0]) / min(spacing, _WIDEST_SPACING)) + 1
        nodes.append(np.linspace(even[0], even[-1], max(region.order, count)))
    return _axes(region, segments, nodes)


class Scan:
    """The error of interpolation along each axis, from finite differences on fine, even nodes.

    `largest` is the largest magnitude of the split's term that was seen. If the term `is_mirrored`, negative b has
    the same values as positive b.
    """

    def __init__(self, region: Region, split: Split, rows: Rows, is_mirrored: bool) -> None:
        self._region, self._rows, self._segments = region, rows, _segments(region, split)
        self._signs, self.largest = region.chart.signs[:1] if is_mirrored else region.chart.signs, 0.0
        # Each axis in turn is scanned finely, at some positions of the other two.
        fine_b, fine_legs = self._segments[0].even, np.concatenate([own.even for own in self._segments[1:]])
        some_b, some_legs = self._some_b(split), self._some_legs(fine_legs)
        along_b = roughness(*self._sampled(fine_b, some_legs, some_legs, axis=1), region.order)
        along_first = self._roughness_by_segment(*self._sampled(some_b, fine_legs, some_legs, axis=3))
        along_second = self._roughness_by_segment(*self._sampled(some_b, some_legs, fine_legs, axis=5))
        # The two pairs share their nodes.
        self._errors = [along_b, *map(np.maximum, along_first, along_second)]

    def _some_b(self, split: Split) -> Positions:
        chart = self._region.chart
        if not chart.discrete:
            return np.linspace(0, self._segments[0].high, 8)
        octaves = np.arange(1, math.log2(self._region.bosonic_reach(split)) + 1, 1.5)
        return np.asarray(chart.position(np.append(0, 2.0 ** octaves.round())))

    def _some_legs(self, fine: Positions) -> Positions:
        """In a discrete chart they reach in to the lowest frequency, which is at ±`SIGN_GAP`."""
        chart, some = self._region.chart, fine[:: max(1, len(fine) // _OTHER_LEGS)]
        if not chart.discrete:
            return some
        lowest = [-SIGN_GAP, SIGN_GAP] if chart.kind == "grid" else [-SIGN_GAP]
        return np.append(some[np.abs(some) > SIGN_GAP], lowest)

    def _roughness_by_segment(
        self, values: Complex[np.ndarray, "along ..."], used: Bool[np.ndarray, "along ..."]
    ) -> list[Float[np.ndarray, " _nodes"]]:
        """Along a leg. No difference is taken across the gap between two segments."""
        cuts = np.cumsum([len(own.even) for own in self._segments[1:-1]], dtype=int)
        return [roughness(*part, self._region.order) for part in zip(np.split(values, cuts), np.split(used, cuts))]

    def _sampled(
        self, b: Positions, first: Positions, second: Positions, axis: int
    ) -> tuple[Complex[np.ndarray, "along ..."], Bool[np.ndarray, "along ..."]]:
        """Values of shape (sign, b, side, first, side, second) and whether a table needs them, with `axis` in front."""
        chart = self._region.chart
        sizes = chart.frequency(b)
        signs = np.repeat(self._signs, len(b))
        legs = (
            signs[:, None] * np.tile(near_legs(chart, sizes, own), (len(self._signs), 1)) for own in (first, second)
        )
        values = np.asarray(self._rows(signs * np.tile(sizes, len(self._signs)), *legs))
        values = values.reshape(-1, len(b), 2, len(first), 2, len(second))
        last = chart.last_position(sizes)[None, :, None, None, None, None] + 2 * self._region.scan_step
        used = (first[:, None, None] <= last) & (second <= last)
        self.largest = max(self.largest, float(np.abs(values * used).max()))
        return np.moveaxis(values, axis, 0), np.moveaxis(used, axis, 0)

    def axes(self, error: float) -> Axes:
        """Nodes on which the error along each axis should be about `error`."""
        nodes = [
            fitted_nodes(segment.even, found / max(error, 1e-300), self._region.order, _WIDEST_SPACING)
            for segment, found in zip(self._segments, self._errors)
        ]
        return _axes(self._region, self._segments, nodes)
