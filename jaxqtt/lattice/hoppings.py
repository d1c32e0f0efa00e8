"""A lattice, given by its hoppings."""

import itertools
from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from numpy.typing import ArrayLike

from jaxqtt.arrays import Array, Frozen, Module, RealScalar, RealsLike, Scalar, is_traced, namespace
from jaxqtt.errors import InputError, require_positive, require_real
from jaxqtt.lattice.density_of_states import density_of_states
from jaxqtt.spectra.bath import Bath

MAX_HOPPINGS, MAX_RANGE = 10**5, 100
# Files round their hoppings. A difference up to this share of the largest is averaged away.
_HERMITIAN = 1e-4
# Phases of one piece of work.
_WORK = 2**22

Vector = tuple[int, ...]


def _vector(key: object) -> Vector:
    vector = np.atleast_1d(np.asarray(key))
    is_whole = vector.dtype.kind in "iuf" and (np.abs(vector) <= MAX_RANGE).all() and not (vector % 1).any()
    if vector.ndim != 1 or not 1 <= len(vector) <= 3 or not is_whole:
        raise InputError(f"a lattice vector must be one to three integers of at most {MAX_RANGE}; got {key!r}")
    return tuple(map(int, vector))


def _amplitude(vector: Vector, value: Scalar) -> Scalar:
    if np.size(value) > 1:
        raise InputError(f"the hopping at {vector} is a matrix, as of several bands; only one band is supported")
    if not is_traced(value) and (np.asarray(value).dtype.kind not in "iufc" or not np.isfinite(value).sum()):
        raise InputError(f"the hopping at {vector} must be a finite number; got {value!r}")
    return namespace(value).asarray(value).reshape(())


def _opposite(vector: Vector) -> Vector:
    return tuple(-step for step in vector)


def _hermitian(hoppings: Mapping[Vector, Scalar]) -> dict[Vector, Scalar]:
    """Traced hoppings cannot be compared, and give their Hermitian part."""
    vectors = sorted({*hoppings, *map(_opposite, hoppings)})
    sizes = [float(np.abs(value)) for vector, value in hoppings.items() if any(vector) and not is_traced(value)]
    for vector, value in hoppings.items():
        if not any(vector) and not is_traced(value) and abs(complex(value).imag) > _HERMITIAN * max(sizes, default=0):
            raise InputError(f"the on-site energy H{vector} must be real; got {value:.6g}")
        if not any(vector):
            continue
        partner = hoppings.get(_opposite(vector))
        if is_traced(value, partner):
            is_met = partner is not None
        else:
            is_met = bool(np.abs(value - np.conj(partner or 0)) <= _HERMITIAN * max(sizes, default=0))
        if not is_met:
            found = "is missing; give both" if partner is None else f"is {partner:.6g}, and H{vector} is {value:.6g}"
            raise InputError(
                f"the hoppings are not Hermitian: H(-R) must be the conjugate of H(R), but H{_opposite(vector)} {found}"
            )
    return {own: (hoppings.get(own, 0.0) + hoppings.get(_opposite(own), 0.0).conjugate()) / 2 for own in vectors}


def _cell(given: ArrayLike | None, components: int) -> Frozen | None:
    if given is None:
        return None
    cell = np.asarray(given)
    is_matrix = cell.ndim == 2 and len(cell) == components and cell.dtype.kind in "iuf" and np.isfinite(cell).all()
    if not is_matrix or np.linalg.matrix_rank(cell) < components:
        raise InputError(f"the cell must be {components} independent primitive vectors, one in each row; got {given!r}")
    return Frozen(cell.astype(float))


def _shell(name: str, t: RealScalar, *vectors: Vector) -> dict[Vector, Scalar]:
    amplitude = -require_real(name, t)
    return {own: amplitude for vector in vectors for own in (vector, _opposite(vector))}


class Lattice(Module):
    """One band, `ε(k) = Σ_R H(R) exp(ik·R)`, with R in primitive vectors and k in radians per primitive vector.

    Made by `square`, `cubic`, `triangular`, `bethe`, `from_hoppings` or `load_lattice`. A pytree of its `amplitudes`.

        lattice = Lattice.square(t=1.0, t_prime=-0.3)
        lattice.dispersion((np.pi, np.pi))
    """

    amplitudes: Inexact[Array, " hoppings"]
    _vectors: Frozen = eqx.field(static=True)
    name: str = eqx.field(static=True)
    # Of the Bethe lattice, which has neither hoppings nor momenta.
    half_width: float | None = eqx.field(static=True, default=None)
    _cell: Frozen | None = eqx.field(static=True, default=None)

    @classmethod
    def from_hoppings(
        cls, hoppings: Mapping[Vector, Scalar], name: str = "hoppings", cell: ArrayLike | None = None
    ) -> "Lattice":
        """From H(R) for both R and -R, as in `{(1, 0): -1.0, (-1, 0): -1.0, ..}`. H(0) is the mean energy.

        The rows of `cell` are the primitive vectors in space. Without it, the hoppings give the shape of the zone.
        """
        if not isinstance(hoppings, Mapping) or not 0 < len(hoppings) <= MAX_HOPPINGS:
            raise InputError(f"hoppings must be a dictionary from 1 to {MAX_HOPPINGS} lattice vectors to their H(R)")
        given = {(vector := _vector(key)): _amplitude(vector, value) for key, value in hoppings.items()}
        if len(set(map(len, given))) > 1 or len(given) < len(hoppings):
            raise InputError("the lattice vectors must be distinct, and have the same number of components")
        if not any(any(vector) and (is_traced(value) or value != 0) for vector, value in given.items()):
            raise InputError("the band is flat: no hopping joins two sites. For an isolated atom use anderson_psfs")
        hermitian = _hermitian(given)
        amplitudes = namespace(list(hermitian.values())).asarray(list(hermitian.values()))
        is_real = not is_traced(amplitudes) and not amplitudes.imag.any()
        vectors = Frozen(list(hermitian))
        return cls(amplitudes.real if is_real else amplitudes, vectors, name, None, _cell(cell, vectors.array.shape[1]))

    @classmethod
    def square(cls, t: RealScalar = 1.0, t_prime: RealScalar = 0.0, t_second: RealScalar = 0.0) -> "Lattice":
        """`ε = -2t (cos kx + cos ky) - 4t′ cos kx cos ky - 2t″ (cos 2kx + cos 2ky)`."""
        near, diagonal = _shell("t", t, (1, 0), (0, 1)), _shell("t_prime", t_prime, (1, 1), (1, -1))
        return cls.from_hoppings(near | diagonal | _shell("t_second", t_second, (2, 0), (0, 2)), "square")

    @classmethod
    def cubic(cls, t: RealScalar = 1.0) -> "Lattice":
        """`ε = -2t (cos kx + cos ky + cos kz)`."""
        return cls.from_hoppings(_shell("t", t, (1, 0, 0), (0, 1, 0), (0, 0, 1)), "cubic")

    @classmethod
    def triangular(cls, t: RealScalar = 1.0) -> "Lattice":
        """`ε = -2t (cos k₁ + cos k₂ + cos(k₁ + k₂))`: the primitive vectors enclose 120°, and K is (2π/3, 2π/3)."""
        return cls.from_hoppings(_shell("t", t, (1, 0), (0, 1), (1, 1)), "triangular")

    @classmethod
    def bethe(cls, half_width: float = 1.0) -> "Lattice":
        """A semicircular density of states. It has no momenta, so it serves DMFT alone."""
        if is_traced(half_width):
            raise InputError("the Bethe lattice serves DMFT alone, which has no derivative")
        return cls(np.zeros(0), Frozen(np.zeros((0, 0), int)), "bethe", require_positive("half_width", half_width))

    @property
    def vectors(self) -> Int[np.ndarray, "hoppings components"]:
        """The R of the `amplitudes`."""
        return self._vectors.array

    @property
    def cell(self) -> Float[np.ndarray, "components space"] | None:
        """The primitive vectors in space, if they were given."""
        return None if self._cell is None else self._cell.array

    @property
    def directions(self) -> Int[np.ndarray, " dimension"]:
        """The primitive vectors along which something hops."""
        return np.flatnonzero(self.vectors.any(axis=0))

    @property
    def dimension(self) -> int:
        """The number of primitive vectors along which something hops; 0 for the Bethe lattice."""
        return len(self.directions)

    @property
    def steps(self) -> Int[np.ndarray, "hoppings dimension"]:
        """The `vectors` in those directions."""
        return self.vectors[:, self.directions]

    @property
    def is_real(self) -> bool:
        """Whether time is reversible, so that ε(-k) = ε(k)."""
        return not np.issubdtype(self.amplitudes.dtype, np.complexfloating)

    @property
    def mean_energy(self) -> RealScalar:
        """H(0), which is the mean of ε(k)."""
        return (self.amplitudes.real * ~self.vectors.any(axis=1)).sum()

    @property
    def velocities(self) -> Float[np.ndarray, " dimension"]:
        """In each direction, about the largest slope of the band: √2 times its root mean square."""
        return np.sqrt(2 * np.abs(np.asarray(self.amplitudes)) ** 2 @ self.steps**2)

    @property
    def is_particle_hole_symmetric(self) -> bool:
        """Whether ε - <ε> changes its sign under a shift of k by π in some directions."""
        hops = self.steps[self.steps.any(axis=1) & (np.asarray(self.amplitudes) != 0)]
        return any(
            (hops @ np.array(shift, int) % 2).all() for shift in itertools.product((0, 1), repeat=self.dimension)
        )

    def require_momenta(self) -> None:
        if not self.dimension:
            raise InputError("the Bethe lattice has no momenta; take a lattice with hoppings, such as Lattice.cubic")

    def momenta(self, k: RealsLike) -> Float[Array, "*points dimension"]:
        """Checked momenta. Components along which nothing hops may be given, and are dropped."""
        self.require_momenta()
        array, components = namespace(k).asarray(k), self.vectors.shape[1]
        if array.dtype.kind not in "iuf" or not (is_traced(array) or np.isfinite(array).all()):
            raise InputError(f"momenta must be finite real numbers; got {k!r}")
        # On a chain, a plain list holds many momenta, also if it has three entries.
        is_list = array.shape[-1:] != (1,) and (array.ndim == 1 or array.shape[-1:] != (components,))
        if self.dimension == 1 and is_list:
            array = array[..., None]
        if array.shape[-1:] not in ((self.dimension,), (components,)):
            raise InputError(f"a momentum of this lattice has {self.dimension} components; got the shape {array.shape}")
        return 1.0 * (array if array.shape[-1] == self.dimension else array[..., self.directions])

    def dispersion(self, k: RealsLike) -> Float[Array, "*points"]:
        """ε at momenta of shape (..., dimension)."""
        momenta = self.momenta(k)
        xp, flat = namespace(self, momenta), momenta.reshape(-1, self.dimension)
        pieces = xp.array_split(flat, 1 + len(flat) * len(self.steps) // _WORK)
        energies = [(xp.exp(1j * (piece @ self.steps.T)) * self.amplitudes).real.sum(axis=1) for piece in pieces]
        return xp.concatenate(energies).reshape(momenta.shape[:-1])[()]

    @property
    def band(self) -> Bath:
        """The density of states of ε - <ε>, as the bath whose hybridisation is the local Green's function."""
        if is_traced(self):
            raise InputError("the density of states has no derivative; use this lattice outside jit, vmap and grad")
        if self.half_width is not None:
            return Bath.semicircle(2 / self.half_width, self.half_width)
        is_hop = self.steps.any(axis=1)
        return density_of_states(Frozen(self.steps[is_hop]), Frozen(np.asarray(self.amplitudes)[is_hop]))

    def local_propagator(self, z: ArrayLike) -> Complex[np.ndarray, "..."]:
        """The mean of `1 / (z - ε(k))` over the whole zone. On the real axis it is the retarded one."""
        return self.band(np.asarray(z) - float(self.mean_energy))

    def __str__(self) -> str:
        if self.half_width is not None:
            return f"bethe, half width {self.half_width:g}"
        if self.name not in ("square", "cubic", "triangular") or is_traced(self):
            return f"{self.name}, {len(self.vectors)} hoppings in {self.dimension} dimensions"
        names = {(1, 0): "t", (1, 0, 0): "t"} | ({(1, 1): "t′", (2, 0): "t″"} if self.name == "square" else {})
        hoppings = dict(zip(map(tuple, self.vectors.tolist()), self.amplitudes.tolist()))
        return ", ".join([self.name, *(f"{names[R]} = {-hoppings[R]:g}" for R in names if hoppings.get(R))])

    def __repr__(self) -> str:
        return f"Lattice({self})"


def require_lattice(lattice: object) -> Lattice:
    if not isinstance(lattice, Lattice):
        raise InputError(f"lattice must be a Lattice, such as Lattice.square(); got {type(lattice).__name__}")
    return lattice
