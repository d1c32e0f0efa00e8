"""Local polynomial interpolation on uneven nodes, with the stencil centred on the point.

A *stencil* is the run of `order` neighbouring nodes through which the polynomial for one point goes.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Complex, Float, Inexact, Integer
from numpy.typing import DTypeLike

from jaxqtt.arrays import Array, Module, namespace, times_real


def _lagrange_polynomials(nodes: Float[np.ndarray, "stencils order"]) -> Float[np.ndarray, "stencils powers order"]:
    """The coefficients of those that are 1 at one node of a stencil and 0 at its others, from the constant on."""
    order = nodes.shape[1]
    coefficients = np.zeros((len(nodes), order, order))
    coefficients[:, 0] = 1 / (nodes[:, :, None] - nodes[:, None, :] + np.eye(order)).prod(axis=2)
    for root in range(order):
        times_its_factor = np.roll(coefficients, 1, axis=1) - nodes[:, root, None, None] * coefficients
        coefficients = np.where(np.arange(order) == root, coefficients, times_its_factor)
    return coefficients


def _row(
    polynomials: Float[Array, "nodes powers order"], interval: Integer[Array, "*points"], power: int
) -> Float[Array, "*points order"]:
    if isinstance(polynomials, np.ndarray) or interval.ndim:
        return polynomials[interval, power]
    # For one point under vmap, a slice of the flat array compiles to a single vector load.
    order = polynomials.shape[2]
    start = (interval.astype(np.int32) * order + power) * order
    return jax.lax.dynamic_slice(polynomials.reshape(-1), [start], [order], allow_negative_indices=False)


class NodeAxis(Module):
    """Sorted `nodes` in one or more segments. No stencil of `order` nodes crosses from one segment to another."""

    nodes: Float[Array, " nodes"]
    starts: Integer[Array, " nodes"]  # the first node of the stencil, for the interval above each node
    # For that interval, the weight of each node of the stencil, as a polynomial in the distance from its lower end.
    polynomials: Float[Array, "nodes powers order"]
    # The last node below each of many equal cells, none of which holds two nodes. It saves a search.
    node_below: Integer[Array, " cells"]
    order: int = eqx.field(static=True)

    def __init__(self, segments: Sequence[Float[np.ndarray, " _nodes"]], order: int) -> None:
        self.nodes, self.order = np.concatenate(segments), order
        offsets = np.cumsum([0] + [len(segment) for segment in segments])
        self.starts = np.concatenate(
            [o + np.clip(np.arange(len(s)) - order // 2 + 1, 0, len(s) - order) for o, s in zip(offsets, segments)]
        ).astype(np.uint32)
        windows = np.lib.stride_tricks.sliding_window_view(self.nodes, order)[self.starts]
        self.polynomials = _lagrange_polynomials(windows - self.nodes[:, None])
        cells = 2 ** math.ceil(math.log2(1.5 * np.ptp(self.nodes) / np.diff(self.nodes).min()))
        edges = np.linspace(self.nodes[0], self.nodes[-1], cells, endpoint=False)
        self.node_below = (np.searchsorted(self.nodes, edges, side="right") - 1).astype(np.uint32)

    def padded(self, nodes: int, cells: int) -> "NodeAxis":
        """The same stencils in arrays of these sizes, on the host. The last node repeats, and cells are split."""
        *by_node, node_below = map(np.asarray, jax.tree.leaves(self))
        places = np.minimum(np.arange(nodes), len(self.nodes) - 1)
        leaves = [*(own[places] for own in by_node), node_below.repeat(cells // len(node_below))]
        return jax.tree.unflatten(jax.tree.structure(self), leaves)

    def stencil(
        self, position: Float[Array, "*points"], dtype: DTypeLike = float
    ) -> tuple[Integer[Array, "*points"], Float[Array, "*points order"]]:
        """The first node, and the weights of shape (..., order) in the real `dtype`, for each position."""
        xp = namespace(position, self.nodes)
        nodes, starts, polynomials, node_below = map(xp.asarray, jax.tree.leaves(self))
        # The nudge keeps a point that is a node, up to rounding, in that node's segment.
        nudged = position + 1e-9
        cell = xp.clip((nudged - nodes[0]) * (len(node_below) / (nodes[-1] - nodes[0])), 0, len(node_below) - 1)
        below = node_below[cell.astype(np.uint32)]
        below = below + (nudged >= nodes[below + 1])
        distance, polynomials = (position - nodes[below]).astype(dtype)[..., None], polynomials.astype(dtype)
        weights = _row(polynomials, below, self.order - 1)
        for power in range(self.order - 2, -1, -1):
            weights = weights * distance + _row(polynomials, below, power)
        return starts[below].astype(np.int32), weights

    def matrix(self, position: Float[np.ndarray, " points"]) -> scipy.sparse.csr_array:
        """The map from values at the nodes to values at a vector of host positions."""
        start, weights = self.stencil(position)
        columns, rows = start[:, None] + np.arange(self.order), np.arange(len(position) + 1) * self.order
        return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), rows), (len(position), len(self.nodes)))

    def dense_matrix(
        self, position: Float[Array, "*points"], columns: Integer[np.ndarray, " nodes"] | None = None
    ) -> Float[Array, "*points nodes"]:
        """`matrix`, for compiled code too. With `columns`, only those of these nodes."""
        start, weights = self.stencil(position)
        columns = np.arange(len(self.nodes)) if columns is None else columns
        xp, offsets = namespace(start), columns - start[..., None]
        taken = xp.take_along_axis(weights, xp.clip(offsets, 0, self.order - 1), axis=-1)
        return xp.where((offsets >= 0) & (offsets < self.order), taken, 0)

    def interpolate(
        self, values: Complex[Array, "nodes columns"], position: Float[Array, " points"]
    ) -> Complex[Array, "points columns"]:
        real = values.real.dtype
        if namespace(values, position, self) is not np:
            return times_real(values.T, self.dense_matrix(position).astype(real).T).T
        return (self.matrix(np.asarray(position)).astype(real) @ np.asarray(values).view(real)).view(values.dtype)


def roughness_constant(order: int) -> float:
    """The error of interpolation midway between even nodes, over the finite difference of this order."""
    return math.prod((k + 0.5) ** 2 for k in range(order // 2)) / math.factorial(order)


def roughness(
    values: Inexact[np.ndarray, "samples ..."], used: Bool[np.ndarray, "samples ..."], order: int
) -> Float[np.ndarray, " samples"]:
    """The error of interpolation on the evenly spaced samples `values[i, ...]`, where `used`, for each `i`."""
    half = order // 2
    differences = np.abs(np.diff(values, n=order, axis=0)) * np.broadcast_to(used, values.shape)[half:-half]
    largest = np.pad(differences.reshape(len(differences), -1).max(axis=1), half + 1, mode="edge")
    return roughness_constant(order) * np.lib.stride_tricks.sliding_window_view(largest, 3).max(axis=1)


def fitted_nodes(
    positions: Float[np.ndarray, " samples"], excess: Float[np.ndarray, " samples"], order: int, widest: float
) -> Float[np.ndarray, " nodes"]:
    """Nodes that span the evenly spaced `positions`, on which the error was `excess` times what is allowed."""
    step = positions[1] - positions[0]
    spacing = np.clip(step * np.maximum(excess, 1e-30) ** (-1 / order), step / 20, widest)
    # A stencil reaches several nodes far, so the spacing may change only gradually.
    spacing = (spacing + 0.06 * np.abs(positions[:, None] - positions)).min(axis=1)
    counted = np.concatenate([[0], np.cumsum(2 * step / (spacing[1:] + spacing[:-1]))])
    return np.interp(np.linspace(0, counted[-1], max(order, math.ceil(counted[-1]) + 1)), counted, positions)
