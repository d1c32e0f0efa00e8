"""U and the level, where cthyb, solid_dmft or a script has left them in an archive."""

import math
from collections.abc import Iterator

import h5py
import numpy as np

from jaxqtt.errors import InputError
from jaxqtt.files.storage import member, read_array
from jaxqtt.files.triqs.archive import StoredFunction


def _groups_above(function: StoredFunction) -> Iterator[h5py.Group]:
    group = function.group
    while group.name != "/":
        yield (group := group.parent)


def stored_number(function: StoredFunction, *names: str) -> tuple[float | None, str]:
    """The nearest number of one of these names, beside the function or above it, and its place in the file. Of a list,
    it is the member for the function's impurity.
    """
    for item in (member(group, name) for group in _groups_above(function) for name in names if name in group):
        number = function.place[1] or "0"
        if isinstance(item, h5py.Group) and len(item):
            item = member(item, number if number in item else next(iter(item)))
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf" and 0 < item.size < 1000:
            values = read_array(item).ravel()
            if math.isfinite(value := float(values[int(number) if int(number) < len(values) else 0])):
                return value, item.name.lstrip("/")
    return None, ""


def _level_and_U(operator: h5py.Dataset) -> tuple[float, float]:
    """A term lists its creators by their numbers from 1 on, and then its annihilators by the negative ones."""
    levels, U, terms = [0.0, 0.0], 0.0, read_array(operator).tolist()
    rounding = 1e-8 * max(math.hypot(*term[1:3]) for term in terms)
    for _, real, imaginary, padded in (term for term in terms if math.hypot(*term[1:3]) > rounding):
        factors = [int(factor) for factor in padded if factor]
        creators, annihilators = [own for own in factors if own > 0], [-own for own in factors if own < 0]
        if abs(imaginary) > rounding or sorted(creators) != sorted(annihilators) or not set(creators) <= {1, 2}:
            raise InputError(f"{operator.name.lstrip('/')} has other terms than a level and U of one orbital")
        if len(creators) == 1:
            levels[creators[0] - 1] += real
        elif creators:
            U += -real if creators == annihilators else real
    if abs(levels[0] - levels[1]) > 1e-3 * max(abs(U), abs(levels[0])):
        raise InputError(
            f"the spins have the levels {levels[0]:g} and {levels[1]:g}. A magnetic field is not supported"
        )
    return float(np.mean(levels)), U


def local_hamiltonian(function: StoredFunction) -> tuple[float, float, str] | None:
    """The level, U and their place, if the function belongs to a cthyb solver that has run."""
    for group in _groups_above(function):
        if "h_loc" in group and isinstance(operator := member(group, "h_loc"), h5py.Dataset) and operator.size:
            return *_level_and_U(operator), operator.name.lstrip("/")
    return None


def stored_interaction(function: StoredFunction) -> tuple[float | None, str]:
    if local := local_hamiltonian(function):
        return local[1:]
    return stored_number(function, "U", "DMFT_input/general_params/U")
