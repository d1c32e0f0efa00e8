"""What a broadening costs: the real-frequency functions that enter a Keldysh vertex, against exact relations."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.checks.vertex_identities import relative_error
from jaxqtt.errors import InputError
from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.spectra.operators import MEAN
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import asymptotic, completed_by, correlator, self_energy
from jaxqtt.vertices.function import FrequencyFunction

# So many of the lowest Matsubara frequencies are compared.
_LOWEST = 4
# The frequencies reach this many times beyond the spectra, and have so many points on the narrowest feature.
_REACH, _POINTS_PER_WIDTH, _MOST_POINTS = 30.0, 4, 40_000
# Neighbouring values differ by at most this share.
_LARGEST_STEP = 0.15

Values = Complex[np.ndarray, " points"]


class RealFrequencyErrors(NamedTuple):
    """See `Identities`."""

    causality: float
    fluctuation_dissipation: float
    continued_propagator: float
    continued_self_energy: float


class TooSharp(InputError):
    """The lines are too narrow to be resolved over the whole spectrum."""


class BroadenedSpectra:
    """On frequencies that are logarithmic above the width of the lines, and leave out 0."""

    def __init__(self, psfs: PSFs, formalism: Keldysh) -> None:
        self.psfs, self.formalism, self.beta = psfs, completed_by(psfs, formalism), float(psfs.beta)
        gamma, sigma = (float(width or 0) for width in (self.formalism.gamma, self.formalism.sigma))
        largest = max(float(np.abs(psfs.spectrum(("F1", "F1dag")).energies[0]).max()), gamma)
        unit, step = min(gamma, 1 / self.beta), min(max(sigma, gamma / largest), 0.4) / _POINTS_PER_WIDTH
        count = math.ceil(math.asinh(_REACH * largest / unit) / step)
        if 2 * count > _MOST_POINTS:
            raise TooSharp("the lines are too narrow to integrate over; raise sigma")
        self._unit, self._places = unit, step * (np.arange(-count, count) + 0.5)
        self.omega = unit * np.sinh(self._places)

    def _continued(
        self, retarded: FrequencyFunction, nu: Float[np.ndarray, " lowest"]
    ) -> Complex[np.ndarray, " lowest"]:
        """To the imaginary axis, through its imaginary part. The sharp peaks of Σ get more points."""

        def at(places: Float[np.ndarray, " some"]) -> Values:
            return np.asarray(retarded(self._unit * np.sinh(places)))

        places, values = self._places, at(self._places)
        while len(places) < _MOST_POINTS:
            sizes = np.abs(values) + np.median(np.abs(values))
            rough = np.flatnonzero(np.abs(np.diff(values)) > _LARGEST_STEP * np.minimum(sizes[1:], sizes[:-1]))
            rough = rough[np.diff(places)[rough] > 1e-9]
            if not len(rough):
                break
            middles = (places[rough] + places[rough + 1]) / 2
            places, values = np.insert(places, rough + 1, middles), np.insert(values, rough + 1, at(middles))
        kernel = np.cosh(places) / (1j * nu[:, None] / self._unit - np.sinh(places))
        return np.trapezoid(-kernel * values.imag / math.pi, places)

    def errors(self) -> RealFrequencyErrors:
        psfs, nu = self.psfs, math.pi / self.beta * np.arange(1, 2 * _LOWEST, 2)
        green = np.asarray(correlator(psfs, self.formalism)(self.omega))
        retarded, keldysh = green[:, 1, 0], green[:, 1, 1]
        of_green, of_sigma = (
            correlator(psfs, self.formalism, component="21"),
            self_energy(psfs, self.formalism, component="12"),
        )
        sigma = np.asarray(of_sigma(self.omega))
        dynamic = self_energy(psfs, Matsubara(1))(nu) - psfs.spectrum(MEAN).weights
        floor = 1e-12 * abs(float(psfs.U or 0))
        return RealFrequencyErrors(
            relative_error(sigma.imag, np.minimum(sigma.imag, 0), floor),
            relative_error(2j * np.tanh(self.beta * self.omega / 2) * retarded.imag, keldysh, 0.0),
            relative_error(np.asarray(correlator(psfs, Matsubara(1))(nu)), self._continued(of_green, nu), 0.0),
            relative_error(np.asarray(dynamic), self._continued(of_sigma, nu), floor),
        )

    def continued_k1(self) -> float:
        """Of the magnetic K1, which is -U² times the local spin susceptibility."""
        omega = math.pi / self.beta * np.arange(0, 2 * _LOWEST, 2)
        exact = asymptotic(self.psfs, Matsubara(1), part="k1a", spin="updown")(omega)
        retarded = asymptotic(self.psfs, self.formalism, part="k1a", spin="updown", component="1112")
        return relative_error(np.asarray(exact), 2 * self._continued(retarded, omega), 0.0)
