"""The latest vertex estimator, kept so that the next vertex of the same spectra finds it and its tables."""

import weakref
from collections.abc import Callable, Hashable

import jax
import numpy as np

from jaxqtt.arrays import is_traced
from jaxqtt.spectra.psfs import LazySpectra, PSFs
from jaxqtt.vertices.estimator import Estimator

# At most one entry, which goes when its spectra do.
_latest: weakref.WeakKeyDictionary[PSFs, tuple[Hashable, Estimator]] = weakref.WeakKeyDictionary()


def _are_equal(first: Estimator, second: Estimator) -> bool:
    structures: set[Hashable] = {jax.tree.structure(first), jax.tree.structure(second)}
    return len(structures) == 1 and all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def shared_estimator(psfs: PSFs, settings: Hashable, make: Callable[[], Estimator]) -> Estimator:
    """What `make` returns for these spectra and `settings`, as the same object as last time if it is equal."""
    earlier_settings, earlier = _latest.get(psfs, (None, None))
    if earlier_settings != settings:
        earlier = None
    # Spectra in memory may have been changed in place, so they are arranged again and compared.
    if earlier is not None and isinstance(psfs.spectra, LazySpectra):
        return earlier
    _latest.clear()
    if is_traced(estimator := make()):
        return estimator
    if earlier is not None and _are_equal(estimator, earlier):
        estimator = earlier
    _latest[psfs] = settings, estimator
    return estimator
