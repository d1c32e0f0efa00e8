"""Spectra of finite Anderson models."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxqtt.errors import InputError, require_positive, require_real
from jaxqtt.solving.disconnected import Disconnected
from jaxqtt.solving.exact.diagonalisation import Eigensystem
from jaxqtt.solving.exact.lehmann import binned_spectra, unbinned_spectrum
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.binning import Bins
from jaxqtt.spectra.operators import all_tuples, keys_of
from jaxqtt.spectra.psfs import LazySpectra, PSFs

MAX_BINNED_LEVELS = 6
MAX_UNBINNED_LEVELS = 2


def anderson_psfs(
    *,
    U: float,
    level: float,
    beta: float,
    energies: Sequence[float] = (),
    couplings: Sequence[float] = (),
    bins: Sequence[int] | None = None,
    gamma: float | None = None,
    sigma: float | None = None,
) -> PSFs:
    """The spectra of an impurity coupled to a few bath levels, by exact diagonalisation.

        H = level (n↑ + n↓) + U n↑ n↓ + Σ energies[k] c†c + Σ couplings[k] (d†c + c†d)

    This is the Anderson model of the paper's Sec. III A, with the impurity's operators d and the bath's c.
    With `bins = (lowest k, highest k, n)` the peaks are binned on 0 and `±10**(k/n)`; without, they keep their exact
    energies.

        atom = anderson_psfs(U=1.0, level=-0.5, beta=10.0)
    """
    U, level, beta = require_real("U", U), require_real("level", level), require_positive("beta", beta)
    psfs = PSFs({}, beta, U, level, gamma, sigma, origin="Anderson model")
    if np.ndim(energies) != 1 or np.shape(energies) != np.shape(couplings):
        raise InputError(f"energies and couplings need one entry per bath level; got {energies} and {couplings}")
    bath = [
        [require_real(name, x) for x in values] for name, values in (("energies", energies), ("couplings", couplings))
    ]
    if len(energies) > (MAX_UNBINNED_LEVELS if bins is None else MAX_BINNED_LEVELS):
        raise InputError(
            f"{len(energies)} bath levels are too many: the limit is {MAX_BINNED_LEVELS} with bins "
            f"and {MAX_UNBINNED_LEVELS} without"
        )
    if bins is not None:
        # Bad bins are refused before the diagonalisation, which can take long.
        Bins(bins)
    system = Eigensystem(U, level, beta, bath[0], bath[1], cutoff=1e-18 if bins is None else 1e-15)
    psfs = psfs.replace(bath=Bath("levels", np.array(bath[0], float), np.array(bath[1], float)))
    if bins is not None:
        return psfs.replace(spectra=binned_spectra([system], bins))
    keys = [key for operators in all_tuples() for key in keys_of(operators)]
    disconnected = Disconnected(system.two_point_peaks, 1e-20)
    return psfs.replace(spectra=LazySpectra(keys, partial(unbinned_spectrum, system, disconnected)))
