"""The benchmark model's spectra, kept in the cache folder."""

import contextlib
import warnings

from filelock import FileLock

from jaxqtt.errors import InputError, require_positive
from jaxqtt.files.psfs import load_psfs, save_psfs
from jaxqtt.files.storage import cache_folder
from jaxqtt.solving.exact.benchmark import benchmark_model, paper_bath
from jaxqtt.spectra.psfs import PSFs

# Part of the cached file's name: raise it whenever the benchmark model's numbers change.
_REVISION = 1


def siam_psfs(u: float = 0.5, beta: float = 2000.0, *, cache: bool = True) -> PSFs:
    """The benchmark model: a half-filled Anderson impurity with U = 0.05 and `u = U / (πΔ)` in a flat band.

    It is the mean over eight discretisations with five bath levels, by exact diagonalisation, not NRG. The result
    is kept in the cache folder.
    """
    u, beta = require_positive("u", u), require_positive("beta", beta)
    if beta > 1e6:
        raise InputError(f"the benchmark model takes beta up to 1e6; got {beta}")
    return (_cached(u, beta) if cache else benchmark_model(u, beta)).replace(bath=paper_bath(u))


def _cached(u: float, beta: float) -> PSFs:
    path, psfs = cache_folder() / f"siam-{_REVISION}-u{u!r}-beta{beta!r}.h5", None
    with contextlib.suppress(InputError):
        return load_psfs(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            with contextlib.suppress(InputError):
                return load_psfs(path)
            psfs = benchmark_model(u, beta)
            save_psfs(path, psfs, overwrite=True)
    except (OSError, InputError) as error:
        warnings.warn(f"the benchmark model is not cached: {error}; set JAXQTT_CACHE to another folder", stacklevel=2)
    return psfs or benchmark_model(u, beta)
