"""Few frequencies that stand for all in a box.

A function that has structure only near some centres is smooth on a logarithmic scale elsewhere. The box is cut into
*panels* that grow with their distance from the centres, and in each a polynomial through `order` *nodes* takes its
place. Matsubara nodes are true frequencies, since a vertex has no other values near its ridges. For sums over
frequencies that need no interpolation, see `checks.quadrature`.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Complex, Float, Real

# A panel ends at most this many times as far from its centre as it begins.
_GROWTH = 3.0

Edges = Real[np.ndarray, " edges"]
# The nodes and the weights of each panel.
Rules = tuple[Float[np.ndarray, "panels order"], Float[np.ndarray, "panels order"]]


def _lagrange(nodes: Float[np.ndarray, "*points order"], at: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "..."]:
    """The weight of each node in the polynomial through them."""
    is_own = np.eye(nodes.shape[-1], dtype=bool)
    gaps = nodes[..., :, None] - nodes[..., None, :] + is_own
    return np.where(is_own, 1, (at[..., None] - nodes)[..., None, :] / gaps).prod(axis=-1)


@functools.lru_cache(maxsize=2**16)
def _rule(size: int, order: int) -> Float[np.ndarray, "2 order"]:
    """Nodes and weights for the sum from 0 to `size - 1`: the integers nearest to Gauss's nodes for that sum."""
    if size <= order:
        return np.stack([np.arange(order), np.arange(order) < size]).astype(float)
    degrees = np.arange(1.0, order)
    recurrence = degrees * np.sqrt((size**2 - degrees**2) / (4 * degrees**2 - 1)) / 2
    gauss, vectors = np.linalg.eigh(np.diag(recurrence, -1))
    gauss += (size - 1) / 2
    lower = np.rint(gauss[: order // 2])
    nodes = np.concatenate([lower, size - 1 - lower[::-1]])
    return np.stack([nodes, size * vectors[0] ** 2 @ _lagrange(nodes, gauss)])


def graded(length: int, order: int) -> Edges:
    """Edges from 0 to `length`. The first panel holds every one of its frequencies."""
    if length <= order:
        return np.unique([0, length])
    count = math.ceil(math.log(length / order, _GROWTH) - 1e-9)
    return np.append(0, np.geomspace(order, length, count + 1).round().astype(int))


@dataclass(frozen=True, eq=False)
class Panels:
    """Of Matsubara indices. Each panel runs from one of the `edges` to just before the next. `order` is even."""

    edges: Edges
    order: int

    @classmethod
    def from_zero(cls, length: int, order: int) -> "Panels":
        return cls(graded(length, order), order)

    @classmethod
    def of_loop(cls, boson: int, half_box: int, order: int) -> "Panels":
        """The fermions ν of a loop, to `half_box` beyond its centres 0 and -ω. They are symmetric about -ω/2."""
        upper = np.concatenate([-graded(boson // 2, order), graded(half_box, order)])
        return cls(np.union1d(upper, -boson - upper), order)

    @functools.cached_property
    def _rules(self) -> Rules:
        offsets, weights = np.stack([_rule(size, self.order) for size in np.diff(self.edges).tolist()], axis=1)
        return self.edges[:-1, None] + offsets, weights

    @property
    def _is_node(self) -> Bool[np.ndarray, "panels order"]:
        """A short panel has fewer nodes than the order."""
        return self._rules[0] < self.edges[1:, None]

    @property
    def nodes(self) -> Real[np.ndarray, " nodes"]:
        return self._rules[0][self._is_node].astype(self.edges.dtype)

    @property
    def weights(self) -> Float[np.ndarray, " nodes"]:
        """The sum over the box is `Σ weights f(nodes)`."""
        return self._rules[1][self._is_node]

    def interpolation(self, points: Real[np.ndarray, " points"]) -> scipy.sparse.csr_array:
        """The map from values at the nodes to those at other frequencies of the box."""
        panel, is_node = np.searchsorted(self.edges[1:-1], points, side="right"), self._is_node
        weights, columns = _lagrange(self._rules[0][panel], 1.0 * points), is_node.cumsum().reshape(is_node.shape) - 1
        starts = self.order * np.arange(len(points) + 1)
        return scipy.sparse.csr_array((weights.ravel(), columns[panel].ravel(), starts), (len(points), is_node.sum()))

    def _edges_around(self, ridge: float) -> Edges:
        steps = np.arange(math.log(np.ptp(self.edges) + 1, _GROWTH))
        distances = np.append(0, self.order * _GROWTH**steps).astype(int)
        return np.concatenate([ridge - distances, ridge + 1 + distances])

    def refined(self, ridges: Iterable[float]) -> Self:
        """With more centres, at these frequencies. They serve sums of a smooth function times one with such ridges."""
        added = np.concatenate([self._edges_around(ridge) for ridge in ridges])
        return dataclasses.replace(self, edges=np.union1d(self.edges, np.clip(added, *self.edges[[0, -1]])))


class RidgeSums:
    """`Σ_ν′ F(ν, ν′) p(ν′)` for each node ν and the polynomial p of each node, from F at the `rows` and `columns`.

    A vertex has ridges at ν′ = ν and at ν′ = `mirror` - ν, so samples at the nodes would not do: each row has finer
    panels of its own.
    """

    def __init__(self, panels: Panels, mirror: float) -> None:
        fine = [panels.refined((node, mirror - node)) for node in panels.nodes.tolist()]
        counts = [len(own.nodes) for own in fine]
        self.rows, self.columns = np.repeat(panels.nodes, counts), np.concatenate([own.nodes for own in fine])
        self._weights, self._starts = np.concatenate([own.weights for own in fine]), np.cumsum([0, *counts])
        self._polynomials = panels.interpolation(self.columns)

    def __call__(self, values: Complex[np.ndarray, " points"]) -> Complex[np.ndarray, "nodes nodes"]:
        by_row = scipy.sparse.csr_array((values * self._weights, np.arange(len(values)), self._starts))
        return (by_row @ self._polynomials).toarray()
