"""Paths through the Brillouin zone, from one named point to the next."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError
from jaxqtt.lattice.geometry import Geometry
from jaxqtt.lattice.hoppings import Lattice

Corners: TypeAlias = Sequence[tuple[str, Sequence[float]]] | Mapping[str, Sequence[float]]


class Path(NamedTuple):
    """Its corners, with their `names` and their `distances` from the first."""

    names: list[str]
    corners: Float[np.ndarray, "corners dimension"]
    distances: Float[np.ndarray, " corners"]

    @classmethod
    def of(cls, lattice: Lattice, corners: Corners | None = None) -> "Path":
        """Through pairs of a name and a momentum; by default through the usual points of the lattice."""
        geometry = Geometry.of(lattice)
        corners = [(name, corner.tolist()) for name, corner in geometry.usual_corners()] if corners is None else corners
        pairs = list(corners.items() if isinstance(corners, Mapping) else corners)
        if len(pairs) < 2 or not all(len(pair) == 2 and isinstance(pair[0], str) for pair in pairs):
            raise InputError('a path is two or more pairs of a name and a momentum, as in ("X", (np.pi, 0))')
        momenta = np.concatenate([lattice.momenta(np.reshape(momentum, (1, -1))) for _, momentum in pairs])
        lengths = np.linalg.norm(np.diff(geometry.in_space(momenta), axis=0), axis=1)
        return cls([name for name, _ in pairs], momenta, np.append(0, lengths.cumsum()))

    def at(self, distances: Float[np.ndarray, " points"]) -> Float[np.ndarray, "points dimension"]:
        return np.stack([np.interp(distances, self.distances, component) for component in self.corners.T], axis=-1)

    def spread(self, count: int) -> Float[np.ndarray, " points"]:
        """So many distances, about evenly spaced, with every corner among them if they are enough."""
        places = np.rint(self.distances / self.distances[-1] * (count - 1))
        return np.interp(np.arange(count), places, self.distances)
