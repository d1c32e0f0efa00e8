"""Sums over q of the corrected static χ, whose peak may be far narrower than a step of the mesh.

The 1/χ of DMFT is as smooth as G is, so the mesh gives it everywhere, as a Fourier series. λ only shifts it. The sums
then take Gauss's nodes on panels that shrink towards the peaks. Σ needs χ times smooth functions, which see only the
part of χ that varies no faster than the mesh resolves.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxqtt.lattice.geometry import Geometry
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.series import FourierSeries, along_each_axis, waves

# A panel has so many nodes, spans at most so many steps of the mesh, and is so many times wider than the next one in.
_ORDER, _WIDEST_PANEL, _GROWTH = 6, 1.5, 3.0
# Rounding errors of 1/χ hide a peak that is narrower than this. The second number limits the nodes of all directions.
_NARROWEST, _MOST_NODES = 1e-5, 2e7
# The narrowest panel is at most this share of the peak's width.
_RESOLVING = 0.5


def _graded_nodes(
    size: int, peaks: Float[np.ndarray, " peaks"], narrowest: float
) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """From 0 to 2π, with weights that add up to 1."""
    widest = min(_WIDEST_PANEL * 2 * math.pi / size, 1.0)
    distances = narrowest * _GROWTH ** np.arange(math.log(widest / narrowest, _GROWTH) + 1)
    around = (peaks[:, None] + np.concatenate([-distances, [0], distances])).ravel() % (2 * math.pi)
    edges = np.sort(np.append(around, np.linspace(0, 2 * math.pi, math.ceil(2 * math.pi / widest) + 1)))
    # Peaks that share a component would repeat its edges.
    edges = np.append(edges[:-1][np.diff(edges) > narrowest / 10], 2 * math.pi)
    edges[0] = 0
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    half_widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half_widths * (1 + nodes)).ravel(), (half_widths * weights).ravel() / (2 * math.pi)


def correlation_length(
    geometry: Geometry, curvature: Float[np.ndarray, "dimension dimension"], at_peak: float
) -> float:
    """From 1/χ at its minimum, and its curvature there. It counts the shortest hops, along which it is longest.

    In the form of Ornstein and Zernike, `χ(Q + δ) = χ(Q) / (1 + δ·Hδ)`, correlations fall as `exp(-√(R·H⁻¹R))`.
    """
    values, axes = np.linalg.eigh(curvature / (2 * at_peak))
    # Along a ridge the curvature vanishes, and may come out below 0.
    values = np.maximum(np.abs(values), 1e-9 * np.abs(values).max() + 1e-300)
    return float(1 / np.sqrt(((geometry.hops @ axes) ** 2 @ (1 / values)).min()))


class StaticPeak:
    """`χ = 1 / (inverse - least + gap)`, for any `gap`: its 1/χ at the peak, which lies at `momentum`.

    A `finite` lattice has no other momenta than those of the mesh.
    """

    def __init__(self, mesh: Mesh, inverse: Float[np.ndarray, "*mesh"], finite: bool = False) -> None:
        self._mesh, self._series, self.least = mesh, FourierSeries(inverse), float(inverse.min())
        if finite:
            self.momentum = mesh.momenta(mesh.distinct[inverse.ravel()[mesh.distinct].argmin()])
            self._axes = [(2 * math.pi * np.arange(size) / size, np.full(size, 1 / size)) for size in mesh.shape]
            self._narrowest, self._excess = 0.0, inverse - self.least
        else:
            self._peaks = self._series.minima()
            self.momentum, self.least = self._peaks[0], min(self.least, float(self._series(self._peaks).min()))
            self._narrowest = math.inf
            self._take_nodes(2 * math.pi / max(mesh.shape) / _GROWTH)
        self.curvature = self._series.curvature(self.momentum)

    def _take_nodes(self, narrowest: float) -> bool:
        """Whether they fit."""
        axes = [_graded_nodes(size, own, narrowest) for size, own in zip(self._mesh.shape, self._peaks.T)]
        if self._narrowest < math.inf and math.prod(len(nodes) for nodes, _ in axes) > _MOST_NODES:
            return False
        self._narrowest, self._axes = narrowest, axes
        self._excess = np.maximum(self._series.on_grid([nodes for nodes, _ in axes]) - self.least, 0)
        return True

    def _width(self, gap: float) -> float:
        return math.sqrt(2 * gap / (np.abs(self.curvature).max() or 1e-300))

    def is_resolved(self, gap: float) -> bool:
        return self._narrowest <= _RESOLVING * self._width(gap)

    def refine(self, gap: float) -> bool:
        """Take finer nodes if the peak needs them at this gap, and can have them. Says whether it did."""
        if self.is_resolved(gap) or self._narrowest <= _NARROWEST:
            return False
        return self._take_nodes(max(_NARROWEST, self._narrowest / _GROWTH**2))

    @property
    def _weight_of_the_peak(self) -> float:
        """Of one more node, at the peak itself. It counts only if the magnet orders, and then holds the moment."""
        return (1e-4 * self._narrowest) ** len(self._axes)

    def mean(self, gap: float) -> float:
        """Over the zone."""
        on_nodes = along_each_axis(1 / (self._excess + gap), [weights[None] for _, weights in self._axes])
        return on_nodes.item() + self._weight_of_the_peak / gap

    def smoothed(self, gap: float) -> Float[np.ndarray, " distinct"]:
        """Values on the mesh whose mean with any smooth function is that of χ."""

        def to_mesh(size: int, nodes: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, "size nodes"]:
            return np.fft.fft(waves(size, nodes)).real.T

        shape = self._mesh.shape
        matrices = [to_mesh(size, nodes) * weights for size, (nodes, weights) in zip(shape, self._axes)]
        values = along_each_axis(1 / (self._excess + gap), matrices)
        ordered = np.full((1,) * len(shape), self._weight_of_the_peak / gap)
        values = values + along_each_axis(ordered, list(map(to_mesh, shape, self.momentum[:, None])))
        return np.bincount(self._mesh.class_of, values.ravel()) / np.bincount(self._mesh.class_of)
