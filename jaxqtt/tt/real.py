"""Complex trains whose values are real. Real arithmetic is four times cheaper."""

import numpy as np

from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.rounding import in_double, largest_difference, real_if_exactly
from jaxqtt.tt.search import SEARCH_MARGIN, random_points
from jaxqtt.tt.shapes import HostCore, HostCores
from jaxqtt.tt.skeleton import Skeleton, left_interpolative
from jaxqtt.tt.tolerance import Measured

_PROBES = 256
# An imaginary part of this share on the probes is plainly there, and needs no search.
_PLAINLY_COMPLEX = 0.1


def real_part(cores: HostCores) -> list[HostCore]:
    """Real cores of the real part, exactly. Complex ones double their ranks."""
    if not np.iscomplexobj(cores[0]):
        return list(cores)
    doubled = [
        np.concatenate([np.dstack([core.real, core.imag]), np.dstack([-core.imag, core.real])]) for core in cores
    ]
    doubled[0] = doubled[0][:1]
    doubled[-1] = doubled[-1][:, :, :1]
    return doubled


def real_within(cores: HostCores, tol: float) -> Measured[list[HostCore]]:
    """Real cores of the same ranks if that changes no entry by more than `tol` of the largest, else the given ones."""
    given = real_if_exactly(cores)
    if not np.iscomplexobj(given[0]):
        return Measured(given)
    probes = Lookup(given, _PROBES)(random_points(np.random.default_rng(0), [core.shape[1] for core in given], _PROBES))
    if np.abs(probes.imag).max() > _PLAINLY_COMPLEX * np.abs(probes).max():
        return Measured(given)
    # In this gauge the cores follow from entries alone, so no arbitrary phase is left in them.
    skeleton = Skeleton(*left_interpolative(in_double(given)))
    real = [np.ascontiguousarray(core.real) for core in skeleton.cores]
    found = Measured(real, largest_difference(skeleton, real, given) / SEARCH_MARGIN, skeleton.peak)
    return found if found.relative_error <= tol else Measured(given)
