"""A uniform mesh of momenta, `k = 2π index / shape`, and the points of it that symmetry leaves to compute."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxqtt.arrays import Array, RealsLike, is_traced, namespace
from jaxqtt.errors import InputError, require_integer, require_memory
from jaxqtt.lattice.fourier import energies_on_mesh
from jaxqtt.lattice.hoppings import Lattice

MAX_POINTS_PER_DIRECTION = 2**20
# In steps of the mesh, how far a momentum may lie from a point and still mean it.
_ON_THE_MESH = 1e-4
# The energies, the symmetry's indices, and the arrays of one Fourier transform.
_BYTES_PER_POINT = 160
# A default mesh spans this many decay lengths of G.
_DECAY_LENGTHS = 6.0

Points = Int[np.ndarray, " points"]


@dataclass(frozen=True, eq=False)
class Mesh:
    """A *point* is a position in the flattened mesh."""

    lattice: Lattice
    shape: tuple[int, ...]

    @classmethod
    def of(cls, lattice: Lattice, mesh: int | Sequence[int]) -> "Mesh":
        """From one number of points for all directions, or one for each."""
        lattice.require_momenta()
        sizes = np.asarray(mesh, object).tolist() if np.ndim(mesh) else [np.asarray(mesh).tolist()] * lattice.dimension
        if len(sizes) == lattice.vectors.shape[1]:
            sizes = [sizes[direction] for direction in lattice.directions]
        if len(sizes) != lattice.dimension:
            raise InputError(f"mesh must be one integer, or {lattice.dimension} for the directions; got {mesh!r}")
        own = cls(lattice, tuple(require_integer("mesh", size, 1, MAX_POINTS_PER_DIRECTION) for size in sizes))
        own.require_memory(0)
        return own

    def __str__(self) -> str:
        return " × ".join(map(str, self.shape))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def require_memory(self, more: float) -> None:
        """For the mesh itself, and `more` bytes."""
        require_memory(f"a mesh of {self} momenta", _BYTES_PER_POINT * self.size + more, "take a coarser mesh")

    def energies(self, shift: Sequence[float] | None = None) -> Float[Array, "*mesh"]:
        """ε - <ε>, on the mesh or on one that is shifted by these shares of a step."""
        steps, amplitudes = self.lattice.steps, self.lattice.amplitudes * self.lattice.steps.any(axis=1)
        if shift is not None:
            amplitudes = amplitudes * np.exp(2j * math.pi * steps @ (np.array(shift) / self.shape))
        return energies_on_mesh(steps, amplitudes, self.shape)

    def indices(self, points: Int[Array, "*points"]) -> Int[Array, "*points dimension"]:
        xp = namespace(points)
        return xp.stack(xp.unravel_index(points, self.shape), axis=-1)

    def points(self, indices: Int[Array, "*points dimension"]) -> Int[Array, "*points"]:
        """The zone is periodic."""
        strides = np.cumprod((1, *self.shape[:0:-1]))[::-1]
        return (indices % np.array(self.shape) * strides).sum(axis=-1)

    def momenta(self, points: Int[np.ndarray, "*points"]) -> Float[np.ndarray, "*points dimension"]:
        return 2 * math.pi * np.asarray(self.indices(points)) / self.shape

    def nearest(self, k: RealsLike) -> tuple[Int[np.ndarray, "*points"], Bool[np.ndarray, "*points"]]:
        """The points that are nearest to these momenta, and which of them lie on the mesh."""
        if is_traced(k):
            raise InputError("momenta choose points of the mesh, and cannot be traced; give many at once as an array")
        steps = np.asarray(self.lattice.momenta(k)) * self.shape / (2 * math.pi)
        nearest = np.rint(steps).astype(int)
        return np.asarray(self.points(nearest)), (np.abs(steps - nearest) <= _ON_THE_MESH).all(axis=-1)

    def points_at(self, k: RealsLike) -> Int[np.ndarray, "*points"]:
        """Of momenta that have to lie on the mesh."""
        points, is_on_mesh = self.nearest(k)
        for off, point in zip(np.asarray(self.lattice.momenta(k))[~is_on_mesh], points[~is_on_mesh]):
            raise InputError(
                f"the momentum {named(off)} is off the mesh of {self} points, whose nearest is "
                f"{named(self.momenta(point))}; take that, or a mesh that holds it"
            )
        return points

    def scaled(self, factor: float) -> "Mesh":
        """It keeps the halves of the zone, and on the triangular lattice the thirds, where χ often peaks."""
        unit = 6 if self.lattice.name == "triangular" else 2
        sizes = [max(unit * round(factor * size / unit), 1) for size in self.shape]
        if factor < 1:
            sizes = [new if new < old else math.ceil(old / 2) for new, old in zip(sizes, self.shape)]
        return Mesh(self.lattice, tuple(sizes))

    def _symmetries(self) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
        """The exchanges and reflections of directions that keep both the band and the mesh. None is assumed."""
        steps, amplitudes, count = self.lattice.steps, np.asarray(self.lattice.amplitudes), len(self.shape)
        known, rounding = dict(zip(map(tuple, steps.tolist()), amplitudes)), 1e-13 * np.abs(amplitudes).max()
        for order, signs in itertools.product(
            itertools.permutations(range(count)), itertools.product((1, -1), repeat=count)
        ):
            images = (known.get(tuple(own), 0) for own in (steps[:, order] * signs).tolist())
            is_kept = (abs(image - amplitude) <= rounding for image, amplitude in zip(images, amplitudes))
            if tuple(self.shape[axis] for axis in order) == self.shape and all(is_kept):
                yield order, signs

    @cached_property
    def _classes(self) -> tuple[Points, Points]:
        points = least = np.arange(self.size).reshape(self.shape)
        for order, signs in () if is_traced(self.lattice) else self._symmetries():
            reflected = np.ix_(*(sign * np.arange(size) for sign, size in zip(signs, self.shape)))
            least = np.minimum(least, points[reflected].transpose(np.argsort(order)))
        is_first = (least == points).ravel()
        return np.flatnonzero(is_first), (is_first.cumsum() - 1)[least.ravel()]

    @property
    def distinct(self) -> Points:
        """One point of each set that symmetry makes equal."""
        return self._classes[0]

    @property
    def class_of(self) -> Points:
        """For each point, the position in `distinct` of its equal."""
        return self._classes[1]

    def neighbourhood(self, point: int) -> Points:
        """The point itself in the middle, and all that lie a step away in any of the directions."""
        steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(self.shape))))
        return np.asarray(self.points(self.indices(np.array(point)) + steps))


def sizes_for_width(lattice: Lattice, width: float, coarsest: int) -> list[int]:
    """Of a mesh for lines of this width. Powers of two; on the triangular lattice three halves of that, to hold the
    point K.
    """
    velocities = lattice.velocities
    lengths = _DECAY_LENGTHS * velocities / width
    least = np.where(velocities > 0.2 * velocities.max(), coarsest, 4)
    sizes = [2 ** math.ceil(math.log2(own)) for own in np.maximum(lengths, least)]
    return [3 * size // 2 if lattice.name == "triangular" else size for size in sizes]


def named(momentum: Float[np.ndarray, " dimension"] | Sequence[float]) -> str:
    return f"({', '.join(f'{component / math.pi + 0:.6g}' for component in momentum)}) π"
