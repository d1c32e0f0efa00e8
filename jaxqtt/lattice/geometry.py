"""Lengths and symmetric points of a lattice, which do not depend on the choice of its primitive vectors."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxqtt.lattice.hoppings import Lattice

# Files round their hoppings. Lengths that agree to so many digits are equal, and so are these shares of π.
_DIGITS, _NEAR_SYMMETRIC = 3, 0.02


def _vectors_from_hoppings(lattice: Lattice) -> Float[np.ndarray, "dimension space"]:
    """The cell in which the band is isotropic on average. A square or triangular band gets its true shape."""
    steps = lattice.steps
    moments = (steps.T * np.abs(np.asarray(lattice.amplitudes)) ** 2) @ steps
    values, axes = np.linalg.eigh(moments)
    disperses = values > 1e-12 * values.max()
    return axes[:, disperses] / np.sqrt(values[disperses])


def _shortest_hops(
    lattice: Lattice, vectors: Float[np.ndarray, "dimension space"]
) -> Int[np.ndarray, "hops dimension"]:
    """The shortest, and then each time the shortest that is independent of those before."""
    spans_all = np.linalg.matrix_rank(vectors) == lattice.dimension
    hops = lattice.steps[lattice.steps.any(axis=1) & (spans_all | (np.asarray(lattice.amplitudes) != 0))]
    in_space = hops @ vectors
    lengths = np.linalg.norm(in_space, axis=1)
    chosen, remainders = [], in_space / lengths[:, None]
    while (sines := np.linalg.norm(remainders, axis=1)).max() > 1e-6:
        # Among equals, the one nearest to the earlier hops spans the smallest cell. Then come the file's own vectors.
        order = np.lexsort(
            [*-hops.T[::-1], np.abs(hops).sum(axis=1), sines.round(_DIGITS), (lengths / lengths.min()).round(_DIGITS)]
        )
        best = order[sines[order] > 1e-6][0]
        chosen.append(hops[best])
        direction = remainders[best] / sines[best]
        remainders = remainders - np.outer(remainders @ direction, direction)
    return np.array(chosen)


class Geometry(NamedTuple):
    """The primitive `vectors` in space, and the shortest independent `hops` in primitive vectors.

    Without a cell, the shortest hop has the length 1.
    """

    vectors: Float[np.ndarray, "dimension space"]
    hops: Int[np.ndarray, "hops dimension"]

    @classmethod
    def of(cls, lattice: Lattice) -> "Geometry":
        lattice.require_momenta()
        if lattice.cell is not None:
            vectors = lattice.cell[lattice.directions]
            return cls(vectors, _shortest_hops(lattice, vectors))
        vectors = _vectors_from_hoppings(lattice)
        hops = _shortest_hops(lattice, vectors)
        return cls(vectors / np.linalg.norm(hops[0] @ vectors), hops)

    def in_space(self, momenta: Float[np.ndarray, "*points dimension"]) -> Float[np.ndarray, "*points space"]:
        """Cartesian momenta, from radians per primitive vector."""
        return momenta @ np.linalg.pinv(self.vectors).T

    def _momentum(
        self, hops: Int[np.ndarray, "hops dimension"], phases: list[float]
    ) -> Float[np.ndarray, " dimension"]:
        """The shortest one that has these phases, in units of π, along these hops."""
        momentum = self.vectors @ np.linalg.pinv(hops @ self.vectors) @ phases
        return math.pi * momentum.round(12) + 0.0

    def usual_corners(self) -> list[tuple[str, Float[np.ndarray, " dimension"]]]:
        """In the plane of the two shortest hops: the centre of the zone, the middle of an edge, and a corner.

        A third direction adds the point above that corner, at the top of the zone.
        """
        centre = "Γ", np.zeros(len(self.vectors))
        if len(self.hops) == 1:
            return [centre, ("X", self._momentum(self.hops, [1]))]
        first, second = self.hops[:2] @ self.vectors
        plane = self.hops[:2] * np.array([[1], [-1 if first @ second > 1e-6 * first @ first else 1]])
        # The corner is as far from the centre as from both reciprocal vectors.
        reciprocal = np.linalg.pinv(plane @ self.vectors)
        metric = reciprocal.T @ reciprocal
        phases = np.linalg.solve(metric, np.diag(metric))
        thirds = np.rint(3 * phases) / 3
        phases = thirds if np.abs(phases - thirds).max() < _NEAR_SYMMETRIC else phases
        edge_name, corner_name = "XM" if (phases == 1).all() else "MK"
        corner = self._momentum(plane, phases.tolist())
        corners = [centre, (edge_name, self._momentum(plane, [1, 0])), (corner_name, corner), centre]
        if len(self.hops) == 3:
            corners.append(("R", corner + self._momentum(self.hops, [0, 0, 1])))
        return corners
