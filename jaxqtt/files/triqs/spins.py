"""Telling spins from orbitals. In an archive, spin is either the block or the orbital index."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxqtt.errors import InputError
from jaxqtt.files.triqs.archive import StoredFunction


class Spin(NamedTuple):
    """Where one spin is stored. A plain `Gf` has no block."""

    block: tuple[str, ...]
    orbital: int


def spins_of(function: StoredFunction) -> list[Spin]:
    """Both spins, or the only one that is stored. Their order does not matter, since they have to be equal."""
    names, orbitals = (function.block_names or [[]])[0], function.orbitals
    is_one_spin = len(names) == 2 and any(
        all(re.search(pattern, name, re.IGNORECASE) for name in names) for pattern in ("up", "dn|down")
    )
    if is_one_spin or max(1, len(names)) * orbitals > 2:
        blocks = f"the blocks {', '.join(names[:8])}" if names else "one block"
        raise InputError(
            f"{function.name} has several orbitals: {blocks} of size {orbitals}. Only one orbital is supported"
        )
    places: list[tuple[str, ...]] = [(name,) for name in names]
    return [Spin(block, orbital) for block in places or [()] for orbital in range(orbitals)]


def difference_of(
    first: Complex[np.ndarray, "..."], second: Complex[np.ndarray, "..."], scale: Complex[np.ndarray, "..."]
) -> float:
    """The largest one, over the largest magnitude in `scale`."""
    return float(np.abs(first - second).max() / (np.abs(scale).max() or 1.0))


def spin_mean(function: StoredFunction, allowed: float, advice: str) -> Complex[np.ndarray, " frequencies"]:
    """A function of one frequency. Its spins may differ from their mean by the share `allowed` of its largest value."""
    spins = spins_of(function)
    values = [function.values(spin.block, [spin.orbital] * 2) for spin in spins]
    mean = np.mean(values, axis=0)
    if (difference := difference_of(values[0], mean, mean)) > allowed:
        raise InputError(
            f"the two spins of {function.name} differ from their mean by {difference:.2g}. A magnetic field is not "
            f"supported; if this is noise, {advice}"
        )
    if (
        spins[-1].orbital
        and (mixing := difference_of(function.values(spins[0].block, (0, 1)), 0 * mean, mean)) > allowed
    ):
        raise InputError(
            f"{function.name} mixes its two indices by {mixing:.2g}, as several orbitals or a transverse magnetic "
            f"field do. Neither is supported; if this is noise, {advice}"
        )
    return mean
