"""All that the dual Bethe-Salpeter equation needs of an impurity, from its spectra."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Complex, Float, Int

from jaxqtt.arrays import is_traced
from jaxqtt.checks.quadrature import fermionic_pair
from jaxqtt.devices import outside_any_trace
from jaxqtt.errors import InputError, require_integer
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.lattice.response.crossing import SPIN_CHANNELS, asymptotic_part, bare_sign
from jaxqtt.lattice.response.equation import Rung
from jaxqtt.lattice.response.panels import Panels, RidgeSums
from jaxqtt.spectra.dyson import dyson
from jaxqtt.spectra.operators import MEAN
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import self_energy, vertex

ORDER, MAX_BOX = 6, 2**30
# The default box reaches this many times as far as the energies of the impurity.
_BOX_OVER_ENERGY = 16
# Below this U, relative to T, the vertex is neglected, since K1 / U² would be rounding errors.
_WEAKEST = 1e-7
_DEFAULT_ACCURACY = 1e-5
# Rungs are padded to a multiple of twice this many nodes, so that few shapes are compiled.
_PADDING = 8

Fermions = Int[np.ndarray, " fermions"]


class Resolution(NamedTuple):
    """A loop reaches `half_box` fermions beyond either of its centres, and a panel has `order` nodes."""

    half_box: int
    order: int = ORDER

    def coarser(self) -> "Resolution":
        return Resolution(self.half_box // 2, self.order - 2)

    def finer(self) -> "Resolution":
        return Resolution(2 * self.half_box, self.order + 2)


def default_half_box(energy: float, beta: float) -> int:
    return math.ceil(_BOX_OVER_ENERGY * energy * beta / (2 * math.pi))


def require_impurity(psfs: PSFs) -> PSFs:
    if not isinstance(psfs, PSFs):
        advice = "; take its spectra with solution.psfs()" if hasattr(psfs, "psfs") else ""
        raise InputError(f"psfs must be the spectra of an impurity; got {type(psfs).__name__}{advice}")
    if is_traced(psfs.parameters) or (psfs.bath is None and is_traced(psfs.spectrum(MEAN))):
        raise InputError("the spectra cannot be traced here, only the hoppings; close over them")
    for name in ("bath", "level", "U"):
        if getattr(psfs, name) is None:
            raise InputError(f"these spectra do not record their {name}; add it with psfs.replace({name}=...)")
    return psfs


class ImpurityVertex:
    """`box` is the number of fermionic frequencies at ω = 0, and `accuracy` that of `vertex`."""

    def __init__(self, psfs: PSFs, box: int | None, accuracy: float | None) -> None:
        self._psfs, self._accuracy, self.has_default_box = psfs, accuracy, box is None
        assert psfs.bath is not None and psfs.U is not None and psfs.level is not None
        self.U, self.level, self.beta, self._bath = float(psfs.U), float(psfs.level), float(psfs.beta), psfs.bath
        self._unit, self.hartree = math.pi / self.beta, float(psfs.spectrum(MEAN).weights)
        box = 2 * default_half_box(self.energy, self.beta) if box is None else require_integer("box", box, 4, MAX_BOX)
        self.resolution = Resolution(box // 2)
        # Crossing turns differences of two fermions into bosons, so the table reaches several boxes far.
        self._formalism = Matsubara(box.bit_length() + 2, beta=self.beta)
        with outside_any_trace():
            self._sigma = self_energy(psfs, self._formalism)
            options = {"part": "full", "channel": "t", "spin": "updown"}
            self._full = vertex(psfs, self._formalism, **options, accuracy=accuracy or _DEFAULT_ACCURACY)

    def finer(self) -> "ImpurityVertex":
        """With twice the box, more nodes, and by default a finer table. Near an instability all of these matter."""
        resolution = self.resolution.finer()
        finer = ImpurityVertex(self._psfs, 2 * resolution.half_box, self._accuracy or _DEFAULT_ACCURACY / 10)
        finer.resolution = resolution
        return finer

    @property
    def energy(self) -> float:
        """Beyond this, all functions of the impurity take their asymptotic form."""
        return math.hypot(self.U, 2 * self._bath.coupling, self.level + self.hartree, self._unit)

    @property
    def is_free(self) -> bool:
        return abs(self.U) * self.beta < _WEAKEST

    @property
    def parameters(self) -> dict[str, float]:
        if self.is_free:
            multiples, weights = fermionic_pair(0.0, 1e3 * self.energy / self._unit)
            per_spin = 0.5 + float(weights @ self._propagator(multiples).real) / self.beta
        else:
            per_spin = self.hartree / self.U
        return {"U": self.U, "beta": self.beta, "level": self.level, "filling": 2 * per_spin}

    def _self_energy(self, multiples: Float[np.ndarray, " points"]) -> Complex[np.ndarray, " points"]:
        return np.asarray(self._sigma.at_leg_frequencies([multiples, -multiples]))

    def self_energy(self, fermions: Fermions) -> Complex[np.ndarray, " fermions"]:
        return self._self_energy(2.0 * fermions + 1)

    def lines(self, fermions: Fermions) -> Complex[np.ndarray, " fermions"]:
        """`iν - level - Σ`, so that `G(k, ν) = 1 / (lines - ε + <ε>)`."""
        return 1j * self._unit * (2 * fermions + 1) - self.level - self.self_energy(fermions)

    def _propagator(self, multiples: Float[np.ndarray, " points"]) -> Complex[np.ndarray, " points"]:
        z = 1j * self._unit * multiples
        return np.asarray(dyson(z, self.level, self._bath(z), self._self_energy(multiples)))

    def _free_susceptibility(self, boson: int) -> complex:
        multiples, weights = fermionic_pair(2.0 * boson, 1e3 * self.energy / self._unit)
        return -weights @ (self._propagator(multiples) * self._propagator(multiples + 2 * boson)) / self.beta

    def _asymptotic(self, channel: str, part: str, boson: int, fermions: Fermions) -> Complex[np.ndarray, " fermions"]:
        """K1, K2 or K2′, where `part` has a place for the name of the channel."""
        terms = SPIN_CHANNELS[channel].items()
        return np.sum(
            [sign * asymptotic_part(self._full, name, part, 2 * boson, 2 * fermions + 1) for name, sign in terms],
            axis=0,
        )

    def _full_vertex(
        self, channel: str, boson: int, rows: Fermions, columns: Fermions
    ) -> Complex[np.ndarray, " fermions"]:
        omega, nu, nu_prime = self._unit * 2 * boson, self._unit * (2 * rows + 1), self._unit * (2 * columns + 1)
        in_t = {"t": (omega, nu, nu_prime), "a": (nu_prime - nu, nu, omega + nu)}
        with outside_any_trace():
            terms = [factor * np.asarray(self._full(*in_t[name])) for name, factor in SPIN_CHANNELS[channel].items()]
        return np.sum(terms, axis=0)

    def _summed_vertex(self, channel: str, boson: int, panels: Panels) -> Complex[np.ndarray, "nodes nodes"]:
        sums = RidgeSums(panels, mirror=-boson - 1)
        return sums(self._full_vertex(channel, boson, sums.rows, sums.columns))

    def rung(
        self, channel: str, boson: int, resolution: Resolution | None = None
    ) -> tuple[Rung, scipy.sparse.csr_array]:
        """For a boson of at least 0. With it comes the map from its padded nodes to those of its panels."""
        return self.rung_on(channel, boson, Panels.of_loop(boson, *(resolution or self.resolution)))

    def rung_on(self, channel: str, boson: int, panels: Panels) -> tuple[Rung, scipy.sparse.csr_array]:
        nodes, count = panels.nodes, len(panels.nodes)
        if self.is_free:
            summed, legs, local = np.zeros((count, count)), np.ones((2, count)), self._free_susceptibility(boson)
        else:
            k1, bare = (
                self._asymptotic(channel, "k1{}", boson, nodes[:1])[0],
                self.U * bare_sign(channel),
            )
            k2 = np.stack([self._asymptotic(channel, part, boson, nodes) for part in ("k2{}", "k2{}_prime")])
            summed, legs, local = self._summed_vertex(channel, boson, panels), 1 + (k1 + k2) / bare, -k1 / self.U**2
        upper = np.pad(nodes[count // 2 :], (0, -(count - count // 2) % _PADDING), mode="edge")
        slots = np.concatenate(
            [len(upper) + np.arange(count - count // 2)[::-1][: count // 2], np.arange(count - count // 2)]
        )
        placement = scipy.sparse.csr_array((np.ones(count), slots, np.arange(count + 1)), (count, 2 * len(upper)))
        first, second = -upper - 1, -upper - 1 - boson
        rung = Rung(
            vertex=(placement.T @ summed @ placement).astype(complex) / self.beta,
            right=placement.T @ legs[0].astype(complex),
            left=placement.T @ (legs[1] * panels.weights).astype(complex) / self.beta,
            local=np.asarray(local.real),
            lines=np.stack([self.lines(first), self.lines(second)], axis=1),
            local_bubble=self._propagator(2.0 * first + 1) * self._propagator(2.0 * second + 1),
        )
        return rung, placement
