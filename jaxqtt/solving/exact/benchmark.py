"""The benchmark model: a stand-in for the paper's flat band that exact diagonalisation can solve."""

import math

from jaxqtt.solving.exact.diagonalisation import Eigensystem
from jaxqtt.solving.exact.lehmann import binned_spectra
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.psfs import PSFs

PAPER_U = 0.05


def paper_bath(u: float) -> Bath:
    """The flat band on [-1, 1] for which `u = U / (πΔ)`."""
    return Bath.flat(PAPER_U / (math.pi * u))


def _discretised_bath(hybridisation: float, z: float) -> tuple[list[float], list[float]]:
    """Five levels for a flat band on [-1, 1], cut at ±16**-z and ±16**-(z + 1)."""
    cuts = (1.0, 16.0**-z, 16.0 ** -(z + 1))
    energies, widths = [0.0], [2 * cuts[2]]
    for outer, inner in zip(cuts, cuts[1:]):
        energies += [sign * (outer - inner) / math.log(outer / inner) for sign in (1, -1)]
        widths += [outer - inner] * 2
    return energies, [math.sqrt(hybridisation * width / math.pi) for width in widths]


def benchmark_model(u: float, beta: float) -> PSFs:
    U = PAPER_U
    baths = [_discretised_bath(U / (math.pi * u), eighths / 8) for eighths in range(5, 13)]
    systems = [Eigensystem(U, -U / 2, beta, *bath, cutoff=1e-9) for bath in baths]
    # The lowest bin follows the temperature: about T / 20, and below U/2 at any temperature.
    bins = (round(8 * math.log10(0.05 / max(beta, 20))), 2, 8)
    sigma = 0.4 if beta >= 2000 else 0.693
    return PSFs(binned_spectra(systems, bins), beta, U, -U / 2, 1 / beta, sigma, origin="benchmark model")
