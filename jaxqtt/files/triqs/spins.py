"""Telling spins from orbitals. In an archive, spin is either the block or the orbital index."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxqtt.errors import InputError
from jaxqtt.files.triqs.archive import StoredFunction
from jaxqtt.spectra.bath import FIT_TOLERANCE
from jaxqtt.spectra.causal_fit import beyond_noise
from jaxqtt.spectra.impurity import Values, mean_of_spins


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


def spin_mean(
    function: StoredFunction,
    allowed: float | None,
    advice: str,
    converted: Callable[[Values], Values] = lambda values: values,
) -> Values:
    """A function of one variable; see `mean_of_spins`. They are compared after they have been `converted`."""
    spins = spins_of(function)
    values = [converted(function.values(spin.block, [spin.orbital] * 2)) for spin in spins]
    mean = mean_of_spins(function.name, values, allowed, advice)
    if not spins[-1].orbital:
        return mean
    mixing = beyond_noise(converted(function.values(spins[0].block, (0, 1)))) / (np.abs(mean).max() or 1.0)
    if mixing > (allowed or FIT_TOLERANCE):
        raise InputError(
            f"{function.name} mixes its two indices by {mixing:.2g}, as several orbitals or a transverse magnetic "
            f"field do. Neither is supported; if this is noise, {advice}"
        )
    return mean
