"""Panels of real frequencies, and integrals of a vertex against the polynomials of their nodes."""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxqtt.lattice.response.panels import Panels, Rules

# Panels count as even if none is longer than so many of the first.
_EVEN = 1.5
# An edge around a ridge is added to a panel that is at least this share of its own width.
_LEAST_SHARE = 1 / 1.5

_legendre = functools.cache(np.polynomial.legendre.leggauss)


def _gauss_rules(lower: Float[np.ndarray, " panels"], upper: Float[np.ndarray, " panels"], order: int) -> Rules:
    (nodes, weights), half_widths = _legendre(order), (upper - lower)[:, None] / 2
    return lower[:, None] + half_widths * (1 + nodes), half_widths * weights


@dataclass(frozen=True, eq=False)
class RealPanels(Panels):
    """Of real frequencies, with Gauss's nodes for the integral. Around a centre, edges lie at these `distances`."""

    distances: Float[np.ndarray, " distances"]

    @classmethod
    def of_real_loop(cls, omega: float, distances: Float[np.ndarray, " distances"], order: int) -> "RealPanels":
        """As `of_loop`, for ω >= 0 and to the last of the distances."""
        # Centres that are close share the edge between them.
        inner = distances[(distances < omega / 3) & (omega > distances[1] / 2)]
        upper = np.concatenate([-inner, distances[1:]])
        middle = (
            []
            if len(inner) and omega - 2 * inner[-1] <= np.diff(distances)[min(len(inner), len(distances) - 1) - 1]
            else [-omega / 2]
        )
        return cls(np.unique(np.concatenate([upper, middle, -omega - upper])), order, distances)

    @functools.cached_property
    def _rules(self) -> Rules:
        return _gauss_rules(self.edges[:-1], self.edges[1:], self.order)

    @property
    def _is_node(self) -> Bool[np.ndarray, "panels order"]:
        return np.ones(self._rules[0].shape, bool)

    def polynomials(
        self, panel: Int[np.ndarray, " rows"], points: Float[np.ndarray, "rows points"]
    ) -> Float[np.ndarray, "rows points order"]:
        """Those of the nodes of a panel, at points in it. Gauss's rule makes each a short sum of Legendre's."""
        (nodes, weights), legendre = _legendre(self.order), np.polynomial.legendre.legvander
        coefficients = (np.arange(self.order)[:, None] + 0.5) * legendre(nodes, self.order - 1).T * weights
        lower, upper = self.edges[panel, None], self.edges[panel + 1, None]
        return np.tensordot(legendre((2 * points - lower - upper) / (upper - lower), self.order - 1), coefficients, 1)

    def edges_with_ridges(self, ridges: Float[np.ndarray, "rows ridges"]) -> Float[np.ndarray, "rows edges"]:
        """For each row the sorted edges, with more around its ridges where the panels are too wide. Some repeat."""
        widths = np.diff(self.edges)
        around = (ridges[..., None] + np.append(-self.distances, self.distances)).reshape(len(ridges), -1)
        own_widths = np.tile(np.gradient(self.distances), 2 * ridges.shape[1])
        is_finer = _LEAST_SHARE * own_widths < widths[np.searchsorted(self.edges[1:-1], around)]
        # Even panels resolve a ridge as they are.
        is_needed = is_finer & (widths.max() > _EVEN * self.distances[1])
        added = np.where(is_needed, np.clip(around, *self.edges[[0, -1]]), self.edges[0])
        return np.sort(np.hstack([added, np.tile(self.edges, (len(ridges), 1))]))


class RidgeIntegrals:
    """`∫ dν′ F(ν, ν′) p(ν′)` for each node ν and the polynomial p of each node, from F at the `rows` and `columns`.

    Samples at the nodes would miss a ridge of F, so each row has finer panels around its own `ridges`.
    """

    def __init__(self, panels: RealPanels, ridges: Float[np.ndarray, "nodes ridges"]) -> None:
        edges = panels.edges_with_ridges(ridges)
        row, place = np.nonzero(np.diff(edges) > 0)
        points, weights = _gauss_rules(edges[row, place], edges[row, place + 1], panels.order)
        panel = np.searchsorted(panels.edges[1:-1], edges[row, place], side="right")
        self.rows, self.columns = np.repeat(panels.nodes[row], panels.order), points.ravel()
        self._weights = (weights[..., None] * panels.polynomials(panel, points)).swapaxes(1, 2)
        # The fine panels of one row and one whole panel follow each other.
        self._starts = np.flatnonzero(np.diff(row * len(panels.edges) + panel, prepend=-1))
        self._count = len(panels.nodes)

    def __call__(self, values: Complex[np.ndarray, "points names"]) -> Complex[np.ndarray, "nodes nodes names"]:
        parts = np.ascontiguousarray(values).view(float).reshape(*self._weights.shape[:2], -1)
        integrals = np.add.reduceat(self._weights @ parts, self._starts)
        return integrals.view(complex).reshape(self._count, self._count, -1)
