"""Sum rules: an anticommutator of two neighbours ties the integral of two spectra to one with fewer operators."""

import math
from collections.abc import Sequence

import numpy as np

from jaxqtt.spectra.operators import MEAN, SPINS
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.spectra.spectrum import Spectrum


def _integral(spectrum: Spectrum, kernels: Sequence[complex | None]) -> tuple[complex, float]:
    """The sum of the weights times `1 / (z - ε)` on each axis that has a z, and the sum of the terms' sizes."""
    factors = [np.ones(len(axis)) if z is None else 1 / (z - axis) for z, axis in zip(kernels, spectrum.energies)]
    places = np.ix_(*map(range, spectrum.shape)) if spectrum.indices is None else spectrum.indices.T
    terms = np.asarray(spectrum.weights) * math.prod(factor[place] for factor, place in zip(factors, places))
    return complex(terms.sum()), float(np.abs(terms).sum())


def two_point_error(psfs: PSFs) -> float:
    """`{d, d†} = 1`, and with U known, `{q, d†} = {d, q†} = U <n>` and `{q, q†} = U² <n>` in units of U."""

    def weight(*names: str) -> float:
        return float(np.sum(psfs.spectrum(names).weights))

    def anticommutator(first: str, second: str) -> float:
        return weight(first, second) + weight(second, first)

    errors = [anticommutator("F1", "F1dag") - 1]
    if U := float(psfs.U or 0.0):
        in_units_of_u = (
            weight(*MEAN) / U,
            anticommutator("Q1", "F1dag") / U,
            anticommutator("F1", "Q1dag") / U,
            anticommutator("Q1", "Q1dag") / U**2,
        )
        errors += [value - weight("F1dag", "F1") for value in in_units_of_u]
    return max(map(abs, errors))


def four_point_error(psfs: PSFs) -> float:
    """`S[a, q, d†, b] + S[a, d†, q, b]`, summed over its middle energy, is `S[a, Q12, b]`.

    The outer axes are folded with the kernel at πT, and the error is relative to the size of all terms.
    """
    z, worst = 1j * math.pi / float(psfs.beta), 0.0
    for spin in SPINS:
        for first, last in (("F3", "F3dag"), ("F3dag", "F3"), ("Q3", "Q3dag"), ("Q3dag", "Q3")):
            values, sizes = zip(
                _integral(psfs.spectrum((first, "Q1", "F1dag", last), spin), (z, None, z)),
                _integral(psfs.spectrum((first, "F1dag", "Q1", last), spin), (z, None, z)),
                _integral(psfs.spectrum((first, "Q12", last), spin), (z, z)),
            )
            if size := float(np.sum(sizes)):
                worst = max(worst, abs(values[0] + values[1] - values[2]) / size)
    return worst
