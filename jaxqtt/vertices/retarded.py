"""The retarded self-energy and the spectral function, by their best estimators."""

import math

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.arrays import Array, RealsLike, namespace
from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.spectra.dyson import dyson
from jaxqtt.spectra.operators import MEAN
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import correlator

# For spectra that record no logarithmic broadening.
_DEFAULT_SIGMA = 0.6


def broadening(psfs: PSFs, gamma: float | None, sigma: float | None) -> Keldysh:
    """For functions of one real frequency, which need no grid."""
    is_unknown = sigma is None and isinstance(psfs, PSFs) and psfs.sigma is None
    return Keldysh(1, 1.0, gamma=gamma, sigma=_DEFAULT_SIGMA if is_unknown else sigma)


def _retarded(psfs: PSFs, formalism: Keldysh, omega: RealsLike, *operators: str) -> Complex[Array, "..."]:
    values = correlator(psfs, formalism, operators, component="21")(omega)
    return namespace(values).asarray(values)


def retarded_self_energy(
    psfs: PSFs, omega: RealsLike, *, gamma: float | None = None, sigma: float | None = None
) -> Complex[Array, "..."]:
    """Σ^R at real frequencies, with its Hartree term. `gamma` and `sigma` are those of `Keldysh`.

    This is the symmetric estimator of Kugler (Phys. Rev. B 105, 245132), whose imaginary part cannot turn positive.
    `self_energy` in Keldysh is the one that dresses the vertex, and is three times as broad.
    """
    return broadened_self_energy(psfs, broadening(psfs, gamma, sigma), omega)


def broadened_self_energy(psfs: PSFs, formalism: Keldysh, omega: RealsLike) -> Complex[Array, "..."]:
    """The same with any line shape."""
    pairs = [(first, second) for first in ("F1", "Q1") for second in ("F1dag", "Q1dag")]
    green, right, left, both = (_retarded(psfs, formalism, omega, *pair) for pair in pairs)
    return psfs.spectrum(MEAN).weights + both - left * right / green


def spectral_function(
    psfs: PSFs, omega: RealsLike, *, gamma: float | None = None, sigma: float | None = None
) -> Float[Array, "..."]:
    """A(ω) of one spin. If the spectra remember a band, it follows from that and `retarded_self_energy` by Dyson's
    equation, which removes most traces of discretisation and broadening. Else it is their own, broadened.
    """
    if not isinstance(psfs, PSFs) or psfs.bath is None or psfs.bath.is_discrete or psfs.level is None:
        return -_retarded(psfs, broadening(psfs, gamma, sigma), omega, "F1", "F1dag").imag / math.pi
    self_energy = retarded_self_energy(psfs, omega, gamma=gamma, sigma=sigma)
    return -dyson(np.asarray(omega), psfs.level, psfs.bath(omega), self_energy).imag / math.pi
