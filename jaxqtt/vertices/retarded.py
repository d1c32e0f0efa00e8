"""The retarded self-energy and the spectral function, by their best estimators."""

import math

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.arrays import Array, RealsLike, namespace
from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.spectra.dyson import dyson
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import causal_estimator, correlator

# For spectra that record no logarithmic broadening.
_DEFAULT_SIGMA = 0.6


def broadening(psfs: PSFs, gamma: float | None, sigma: float | None) -> Keldysh:
    """For functions of one real frequency, which need no grid."""
    is_unknown = sigma is None and isinstance(psfs, PSFs) and psfs.sigma is None
    return Keldysh(1, 1.0, gamma=gamma, sigma=_DEFAULT_SIGMA if is_unknown else sigma)


def _as_array(values: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """Of NumPy, unless they are traced."""
    return namespace(values).asarray(values)


def retarded_self_energy(
    psfs: PSFs, omega: RealsLike, *, gamma: float | None = None, sigma: float | None = None
) -> Complex[Array, "..."]:
    """Σ^R at real frequencies, with its Hartree term. `gamma` and `sigma` are those of `Keldysh`.

    This is the symmetric estimator of Kugler (Phys. Rev. B 105, 245132), whose imaginary part cannot turn positive.
    `self_energy` in Keldysh is the one that dresses the vertex, and with the paper's lines three times as broad.
    """
    return _as_array(causal_estimator(psfs, broadening(psfs, gamma, sigma))(omega))


def spectral_function(
    psfs: PSFs, omega: RealsLike, *, gamma: float | None = None, sigma: float | None = None
) -> Float[Array, "..."]:
    """A(ω) of one spin. If the spectra remember a band, it follows from that and `retarded_self_energy` by Dyson's
    equation, which removes most traces of discretisation and broadening. Else it is their own, broadened.
    """
    if not isinstance(psfs, PSFs) or psfs.bath is None or psfs.bath.is_discrete or psfs.level is None:
        green = correlator(psfs, broadening(psfs, gamma, sigma), component="21")
        return -_as_array(green(omega)).imag / math.pi
    self_energy = retarded_self_energy(psfs, omega, gamma=gamma, sigma=sigma)
    return -dyson(np.asarray(omega), psfs.level, psfs.bath(omega), self_energy).imag / math.pi
