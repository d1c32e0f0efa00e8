"""The width and the correction of the thermal line shape, chosen from the two-point spectra.

A metal wants wide lines, which hide the last levels of its chain, and then needs the correction. A peak that is sharper
than the lines, as that of a local moment, would show the correction's negative lobe.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxqtt.arrays import is_traced
from jaxqtt.errors import InputError
from jaxqtt.kernels.formalism import Kernel
from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.kernels.level_shift import with_level_shift
from jaxqtt.spectra.psfs import MissingSpectrum, PSFs

# γ over T and the correction, widest first. Each costs even an elastic peak at most 2 % of its static χ.
_CANDIDATES = ((1.5, 1.0), (1.0, 1.0), (0.75, 0.7), (0.5, 0.4))
_POSITIVE = 0.5, 0.0
# A lobe may reach this share of its function's peak.
_LOBE = 3e-3
# Over T, and in the logarithm: the steps between the frequencies at which lobes are sought.
_STEP = 0.15


def _spectral_functions(psfs: PSFs, formalism: Keldysh) -> list[Float[np.ndarray, " omega"]]:
    """Those that cannot be negative: A(ω), and Im χ at ω > 0 for spin and charge, if the spectra are there."""
    reach = 2 * float(np.abs(psfs.spectrum(("F1", "F1dag")).energies[0]).max()) * psfs.beta
    positive = np.sinh(np.arange(_STEP, math.asinh(reach) + 2, _STEP)) / psfs.beta
    omega = np.concatenate([-positive[::-1], positive])

    def density(*operators: str, spin: str = "upup") -> Float[np.ndarray, " omega"]:
        spectrum = with_level_shift(formalism, lambda names: psfs.spectrum(names, spin))(operators)
        kernel = formalism.kernel(Kernel("retarded", 1), omega, spectrum.axes[0])
        places = slice(None) if spectrum.indices is None else spectrum.indices[:, 0]
        return -np.asarray(kernel).imag[:, places] @ spectrum.weights

    found = [density("F1", "F1dag") + density("F1dag", "F1")[::-1]]
    try:
        upup, updown = (density("Q12", "Q34", spin=spin) for spin in ("upup", "updown"))
    except MissingSpectrum:
        return found
    return found + [(own - own[::-1])[len(positive) :] for own in (upup - updown, upup + updown)]


def with_chosen_kernel(psfs: PSFs, formalism: Keldysh) -> Keldysh:
    """The widest kernel that leaves no negative lobe. `formalism` is complete but for that."""
    if is_traced(psfs.spectrum(("F1", "F1dag")), formalism):
        raise InputError("the thermal line shape cannot choose its width from traced values; give gamma")
    for width, correction in _CANDIDATES:
        tried = formalism.replace(gamma=width / psfs.beta, correction=correction)
        if all(own.min() >= -_LOBE * own.max() for own in _spectral_functions(psfs, tried)):
            return tried
    return formalism.replace(gamma=_POSITIVE[0] / psfs.beta, correction=_POSITIVE[1])
