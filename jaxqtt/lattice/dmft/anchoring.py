"""Taking the bias of broadening out of a bath, with its values at Matsubara frequencies.

Σ on the real axis is broadened, and so is the Δ that follows from it. On the Matsubara axis the NRG needs no
broadening. Of all baths that meet that Δ, the one closest to the broadened bath in relative entropy is the broadened
one times `exp(Σ c_ν kernel_ν(ω))`. That factor is positive and smooth, so it adds no structure of its own.
"""

import math

import numpy as np

from jaxqtt.solving.chain import BathOnMatsubara
from jaxqtt.spectra.bath import Bath

# This error at a Matsubara frequency counts as much as changing a whole stretch of the band by a factor e. It keeps the
# factor from following the errors of the NRG.
_STIFFNESS = 3e-3
_NEWTON_STEPS, _LARGEST_EXPONENT = 2, 0.7


def anchored(broadened: Bath, target: BathOnMatsubara) -> Bath:
    omega, strengths = broadened.energies, broadened.strengths
    widths = np.gradient(omega)
    # The entropy counts each octave above the temperature alike.
    measure = widths / np.hypot(omega, target.nu[0]) * (strengths / strengths.max() + 1e-12)
    kernel = widths / math.pi / (1j * target.nu[:, None] - omega) / target.scale[:, None]
    bath, exponent = broadened, np.zeros(len(omega))
    for _ in range(_NEWTON_STEPS):
        misfit = (target.values - bath(1j * target.nu)) / target.scale
        slopes = np.vstack([kernel.real, kernel.imag]) * bath.strengths
        gram = (slopes / measure) @ slopes.T + _STIFFNESS**2 * np.eye(len(slopes))
        multipliers = np.linalg.solve(gram, np.concatenate([misfit.real, misfit.imag]) + slopes @ exponent)
        exponent = np.clip(multipliers @ slopes / measure, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        bath = Bath.tabulated(omega, strengths * np.exp(exponent))
    return bath
