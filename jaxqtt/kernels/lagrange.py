"""Local polynomial interpolation on uneven nodes, with the stencil centred on the point."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxqtt.arrays import Array, Module, namespace


class Axis(Module):
    """Sorted `nodes` in one or more segments. No stencil of `order` nodes crosses from one segment to another."""

    nodes: Array
    starts: Array  # the first node of the stencil, for the interval above each node
    scales: Array  # the reciprocal Lagrange denominators of the stencil from each node
    order: int = eqx.field(static=True)

    def __init__(self, segments: Sequence[np.ndarray], order: int) -> None:
        self.nodes, self.order = np.concatenate(segments), order
        offsets = np.cumsum([0] + [len(segment) for segment in segments])
        self.starts = np.concatenate(
            [o + np.clip(np.arange(len(s)) - order // 2 + 1, 0, len(s) - order) for o, s in zip(offsets, segments)]
        ).astype(np.int32)
        windows = np.lib.stride_tricks.sliding_window_view(self.nodes, order)
        self.scales = 1 / (windows[:, :, None] - windows[:, None, :] + np.eye(order)).prod(axis=2)

    def stencil(self, position: Array) -> tuple[Array, Array]:
        """The first node, and the weights of shape (..., order), for each position."""
        xp = namespace(position, self.nodes)
        nodes, starts, scales = map(xp.asarray, (self.nodes, self.starts, self.scales))
        # The nudge keeps a point that is a node, up to rounding, in that node's segment.
        search = {"method": "scan_unrolled"} if xp is jnp else {}
        start = starts[xp.maximum(xp.searchsorted(nodes, position + 1e-9, **search) - 1, 0)]
        distances = position[..., None] - nodes[start[..., None] + np.arange(self.order, dtype=np.int32)]
        distances = xp.where(distances == 0, 1e-30, distances)
        return start, distances.prod(axis=-1, keepdims=True) / distances * scales[start]

    def matrix(self, position: np.ndarray) -> scipy.sparse.csr_array:
        """The map from values at the nodes to values at a vector of host positions."""
        start, weights = self.stencil(position)
        columns, rows = start[:, None] + np.arange(self.order), np.arange(len(position) + 1) * self.order
        return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), rows), (len(position), len(self.nodes)))


def roughness(values: np.ndarray, used: np.ndarray, order: int) -> np.ndarray:
    """The error of interpolation on the evenly spaced samples `values[i, ...]`, where `used`, for each `i`."""
    half = order // 2
    differences = np.abs(np.diff(values, n=order, axis=0)) * np.broadcast_to(used, values.shape)[half:-half]
    largest = np.pad(differences.reshape(len(differences), -1).max(axis=1), half + 1, mode="edge")
    constant = math.prod((k + 0.5) ** 2 for k in range(half)) / math.factorial(order)
    return constant * np.lib.stride_tricks.sliding_window_view(largest, 3).max(axis=1)


def fitted_nodes(positions: np.ndarray, excess: np.ndarray, order: int, widest: float) -> np.ndarray:
    """Nodes that span the evenly spaced `positions`, on which the error was `excess` times what is allowed."""
    step = positions[1] - positions[0]
    spacing = np.clip(step * np.maximum(excess, 1e-30) ** (-1 / order), step / 20, widest)
    # A stencil reaches several nodes far, so the spacing may change only gradually.
    spacing = (spacing + 0.06 * np.abs(positions[:, None] - positions)).min(axis=1)
    counted = np.concatenate([[0], np.cumsum(2 * step / (spacing[1:] + spacing[:-1]))])
    return np.interp(np.linspace(0, counted[-1], max(order, math.ceil(counted[-1]) + 1)), counted, positions)
