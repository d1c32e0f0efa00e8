"""The default line shape of a set of spectra, and the choice of a thermal kernel from those of two points.

A metal wants wide lines, which hide the last levels of its chain, and then needs the correction. A peak that is sharper
than the lines, as that of a local moment, would show the correction's negative lobe.
"""

import math

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.arrays import is_traced
from jaxqtt.errors import InputError
from jaxqtt.kernels.formalism import Kernel
from jaxqtt.kernels.keldysh import ASSUMED_SIGMA, Keldysh
from jaxqtt.kernels.level_shift import with_level_shift
from jaxqtt.spectra.psfs import MissingSpectrum, PSFs, ThermalKernel

# γ over T and the correction, widest first. Each costs even an elastic peak at most 2 % of its static χ.
_CANDIDATES = ((1.5, 1.0), (1.0, 1.0), (0.75, 0.7), (0.5, 0.4))
_POSITIVE = 0.5, 0.0
# A lobe may reach this share of its function's peak.
_LOBE = 3e-3
# Over T, and in the logarithm: the steps between the frequencies at which lobes are sought, and those for poles of Σ.
_STEP, _FINE_STEP = 0.15, 0.02
# The narrowest peak of Σ that tables resolve, over T or half its frequency. Those of metals are wider than 1.
_LEAST_PEAK_WIDTH = 0.3


def _frequencies(psfs: PSFs, step: float) -> Float[np.ndarray, " omega"]:
    """Symmetric about 0, which is among them, and reaching well beyond the spectra."""
    reach = 2 * float(np.abs(psfs.spectrum(("F1", "F1dag")).energies[0]).max()) * psfs.beta
    count = math.ceil((math.asinh(reach) + 2) / step)
    return np.sinh(step * np.arange(-count, count + 1)) / psfs.beta


def _retarded(
    psfs: PSFs, formalism: Keldysh, omega: Float[np.ndarray, " omega"], operators: tuple[str, str], spin: str = "upup"
) -> Complex[np.ndarray, " omega"]:
    """The part of a retarded function that this order of its operators gives."""
    spectrum = with_level_shift(formalism, lambda names: psfs.spectrum(names, spin))(operators)
    kernel = np.asarray(formalism.kernel(Kernel("retarded", 1), omega, spectrum.axes[0]))
    places = slice(None) if spectrum.indices is None else spectrum.indices[:, 0]
    return kernel[:, places] @ spectrum.weights


def _propagator(psfs: PSFs, formalism: Keldysh, omega: Float[np.ndarray, " omega"]) -> Complex[np.ndarray, " omega"]:
    particles = _retarded(psfs, formalism, omega, ("F1", "F1dag"))
    holes = _retarded(psfs, formalism, -omega, ("F1dag", "F1"))
    return particles - holes.conj()


def _spectral_functions(psfs: PSFs, formalism: Keldysh) -> list[Float[np.ndarray, " _omega"]]:
    """Those that cannot be negative: A(ω), and Im χ at ω > 0 for spin and charge, if the spectra are there."""
    omega = _frequencies(psfs, _STEP)
    found = [-_propagator(psfs, formalism, omega).imag]
    try:
        upup, updown = (-_retarded(psfs, formalism, omega, ("Q12", "Q34"), spin).imag for spin in ("upup", "updown"))
    except MissingSpectrum:
        return found
    return found + [(own - own[::-1])[omega > 0] for own in (upup - updown, upup + updown)]


def positive_kernel(beta: float) -> ThermalKernel:
    """It has no lobe, whatever the spectra."""
    return ThermalKernel(_POSITIVE[0] / beta, _POSITIVE[1])


def _with_kernel(psfs: PSFs, formalism: Keldysh, kernel: ThermalKernel) -> Keldysh:
    return formalism.replace(line_shape="thermal", **kernel._asdict()).completed(psfs.parameters)


def _widest_kernel(psfs: PSFs, formalism: Keldysh) -> ThermalKernel:
    """Of those that leave no negative lobe."""
    if is_traced(psfs.spectrum(("F1", "F1dag")), psfs.parameters, formalism):
        raise InputError("the thermal line shape cannot choose its width from traced values; give gamma")
    beta = float(psfs.beta if formalism.beta is None else formalism.beta)
    for width, correction in _CANDIDATES:
        kernel = ThermalKernel(width / beta, correction)
        functions = _spectral_functions(psfs, _with_kernel(psfs, formalism, kernel))
        if all(own.min() >= -_LOBE * own.max() for own in functions):
            return kernel
    return positive_kernel(beta)


def completed_keldysh(psfs: PSFs, formalism: Keldysh) -> Keldysh:
    """With all that was left open taken from the spectra."""
    is_narrow = formalism.sigma is None and isinstance(psfs.sigma, float) and psfs.sigma < ASSUMED_SIGMA
    if formalism.line_shape is None and psfs.thermal is not None and not is_narrow:
        return _with_kernel(psfs, formalism, psfs.thermal)
    if formalism.line_shape == "thermal" and formalism.gamma is None:
        return _with_kernel(psfs, formalism, psfs.thermal or _widest_kernel(psfs, formalism))
    return formalism.completed(psfs.parameters)


def has_pole_in_self_energy(psfs: PSFs, formalism: Keldysh) -> bool:
    """Σ peaks where G nearly vanishes, with the width |G / G′|. In a Mott gap, thermal lines leave it a bare pole."""
    omega = _frequencies(psfs, _FINE_STEP)
    green = _propagator(psfs, formalism, omega)
    least_width = _LEAST_PEAK_WIDTH * np.hypot(1 / psfs.beta, omega / 2)
    return bool((np.abs(green) < least_width * np.abs(np.gradient(green, omega))).any())


def with_thermal_kernel(psfs: PSFs) -> PSFs:
    """The spectra of a band, which record the kernel that suits them. Traced code could not choose it.

    They get none if Σ then has a pole, since no table resolves a vertex that is dressed with that.
    """
    if psfs.sigma is None or psfs.sigma < ASSUMED_SIGMA:
        return psfs
    formalism = Keldysh(1, 1.0)
    kernel = _widest_kernel(psfs, formalism)
    has_pole = has_pole_in_self_energy(psfs, _with_kernel(psfs, formalism, kernel))
    return psfs if has_pole else psfs.replace(thermal=kernel)
