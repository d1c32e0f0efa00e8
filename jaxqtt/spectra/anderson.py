"""Spectra of finite Anderson models, among them the benchmark model."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
from filelock import FileLock

from jaxqtt.errors import InputError, require_positive, require_real
from jaxqtt.spectra.binning import Bins
from jaxqtt.spectra.diagonalisation import Eigensystem
from jaxqtt.spectra.disconnected import Disconnected
from jaxqtt.spectra.files import load_psfs, save_psfs
from jaxqtt.spectra.lehmann import binned_spectra, unbinned_spectrum
from jaxqtt.spectra.operators import all_tuples, keys_of
from jaxqtt.spectra.psfs import LazySpectra, PSFs
from jaxqtt.storage import cache_folder

MAX_BINNED_LEVELS = 6
MAX_UNBINNED_LEVELS = 2
_BENCHMARK_U = 0.05
# Part of the cached file's name: raise it whenever the benchmark model's numbers change.
_BENCHMARK_REVISION = 1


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

    `H = level (n↑ + n↓) + U n↑ n↓ + Σ energies[k] c†c + Σ couplings[k] (d†c + c†d)`. With `bins = (lowest k,
    highest k, n)` the peaks are binned on 0 and `±10**(k/n)`; without, they keep their exact energies.

        atom = anderson_psfs(U=1.0, level=-0.5, beta=10.0)
    """
    psfs = PSFs({}, beta, require_real("U", U), require_real("level", level), gamma, sigma, origin="Anderson model")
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
        Bins(bins)
    system = Eigensystem(psfs.U, psfs.level, psfs.beta, bath[0], bath[1], cutoff=1e-18 if bins is None else 1e-15)
    if bins is not None:
        return psfs.replace(spectra=binned_spectra([system], bins))
    keys = [key for operators in all_tuples() for key in keys_of(operators)]
    return psfs.replace(spectra=LazySpectra(keys, partial(unbinned_spectrum, Disconnected(system, 1e-20))))


def _discretised_bath(hybridisation: float, z: float) -> tuple[list[float], list[float]]:
    """Five levels for a flat band on [-1, 1], cut at ±16**-z and ±16**-(z + 1)."""
    cuts = (1.0, 16.0**-z, 16.0 ** -(z + 1))
    energies, widths = [0.0], [2 * cuts[2]]
    for outer, inner in zip(cuts, cuts[1:]):
        energies += [sign * (outer - inner) / math.log(outer / inner) for sign in (1, -1)]
        widths += [outer - inner] * 2
    return energies, [math.sqrt(hybridisation * width / math.pi) for width in widths]


def _benchmark_model(u: float, beta: float) -> PSFs:
    U = _BENCHMARK_U
    baths = [_discretised_bath(U / (math.pi * u), eighths / 8) for eighths in range(5, 13)]
    systems = [Eigensystem(U, -U / 2, beta, *bath, cutoff=1e-9) for bath in baths]
    # The lowest bin follows the temperature: about T / 20.
    bins = (min(-1, round(8 * math.log10(0.05 / beta))), 2, 8)
    sigma = 0.4 if beta >= 2000 else 0.693
    return PSFs(binned_spectra(systems, bins), beta, U, -U / 2, 1 / beta, sigma, origin="benchmark model")


def siam_psfs(u: float = 0.5, beta: float = 2000.0, *, cache: bool = True) -> PSFs:
    """The benchmark model: a half-filled Anderson impurity with U = 0.05 and `u = U / (πΔ)` in a flat band.

    It is the mean over eight discretisations with five bath levels, by exact diagonalisation, not NRG. The result
    is kept in the cache folder.
    """
    u, beta = require_positive("u", u), require_positive("beta", beta)
    if not 200 <= beta <= 1e6:
        raise InputError(
            f"the benchmark model takes beta from 200 (below, too many states are thermal) to 1e6; got {beta}"
        )
    if not cache:
        return _benchmark_model(u, beta)
    path, psfs = cache_folder() / f"siam-{_BENCHMARK_REVISION}-u{u!r}-beta{beta!r}.h5", None
    with contextlib.suppress(InputError):
        return load_psfs(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            with contextlib.suppress(InputError):
                return load_psfs(path)
            psfs = _benchmark_model(u, beta)
            save_psfs(path, psfs, overwrite=True)
    except (OSError, InputError) as error:
        warnings.warn(f"the benchmark model is not cached: {error}; set JAXQTT_CACHE to another folder", stacklevel=2)
    return psfs or _benchmark_model(u, beta)
