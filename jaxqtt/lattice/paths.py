"""Paths through the Brillouin zone, from one named point to the next."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError
from jaxqtt.lattice.hoppings import Lattice

# In units of π. A lattice from hoppings has no geometry, and gets the points of a square or a cube.
_BY_DIMENSION: dict[int, list[tuple[str, tuple[float, ...]]]] = {
    1: [("Γ", (0,)), ("X", (1,))],
    2: [("Γ", (0, 0)), ("X", (1, 0)), ("M", (1, 1)), ("Γ", (0, 0))],
    3: [("Γ", (0, 0, 0)), ("X", (1, 0, 0)), ("M", (1, 1, 0)), ("Γ", (0, 0, 0)), ("R", (1, 1, 1))],
}
_TRIANGULAR = [("Γ", (0, 0)), ("M", (1, 0)), ("K", (2 / 3, 2 / 3)), ("Γ", (0, 0))]
# From momenta per primitive vector to Cartesian ones.
_TRIANGULAR_METRIC = np.array([[1, 1 / math.sqrt(3)], [0, 2 / math.sqrt(3)]])

Corners: TypeAlias = Sequence[tuple[str, Sequence[float]]] | Mapping[str, Sequence[float]]


class Path(NamedTuple):
    """Its corners, with their `names` and their `distances` from the first."""

    names: list[str]
    corners: Float[np.ndarray, "corners dimension"]
    distances: Float[np.ndarray, " corners"]

    @classmethod
    def of(cls, lattice: Lattice, corners: Corners | None = None) -> "Path":
        """Through pairs of a name and a momentum; by default through the usual points of the lattice."""
        lattice.require_momenta()
        is_triangular = lattice.name == "triangular"
        if corners is None:
            usual = _TRIANGULAR if is_triangular else _BY_DIMENSION[lattice.dimension]
            corners = [(name, [math.pi * component for component in corner]) for name, corner in usual]
        pairs = list(corners.items() if isinstance(corners, Mapping) else corners)
        if len(pairs) < 2 or not all(len(pair) == 2 and isinstance(pair[0], str) for pair in pairs):
            raise InputError('a path is two or more pairs of a name and a momentum, as in ("X", (np.pi, 0))')
        momenta = np.stack([np.asarray(lattice.momenta(momentum)) for _, momentum in pairs])
        lengths = np.linalg.norm(np.diff(momenta @ _TRIANGULAR_METRIC if is_triangular else momenta, axis=0), axis=1)
        return cls([name for name, _ in pairs], momenta, np.append(0, lengths.cumsum()))

    def at(self, distances: Float[np.ndarray, " points"]) -> Float[np.ndarray, "points dimension"]:
        return np.stack([np.interp(distances, self.distances, component) for component in self.corners.T], axis=-1)

    def spread(self, count: int) -> Float[np.ndarray, " points"]:
        """So many distances, about evenly spaced, with every corner among them if they are enough."""
        places = np.rint(self.distances / self.distances[-1] * (count - 1))
        return np.interp(np.arange(count), places, self.distances)
