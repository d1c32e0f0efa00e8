"""Several spectra on common energies."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float, Integer

from jaxqtt.arrays import Array, namespace
from jaxqtt.errors import InputError, require_memory
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.spectra.spectrum import Spectrum, merge_energies


def _block(positions: Sequence[Integer[np.ndarray, " _energies"]]) -> tuple[slice | Integer[np.ndarray, "..."], ...]:
    """An index for the product of the positions; slices if possible, which copy far faster."""
    if all(len(run) and (np.diff(run) == 1).all() for run in positions):
        return tuple(slice(run[0], run[-1] + 1) for run in positions)
    return np.ix_(*positions)


class Alignment:
    """`energies` is the union of what the spectra occupy, and `places[s][axis]` where those of spectrum `s` lie."""

    def __init__(self, spectra: Sequence[Spectrum]) -> None:
        self.spectra, self._occupied = spectra, [spectrum.occupied() for spectrum in spectra]
        self.energies: list[np.ndarray] = []
        self.places: list[list[np.ndarray]] = [[] for _ in spectra]
        for axis in range(len(spectra[0].axes)):
            lists = [spectrum.energies[axis][mask[axis]] for spectrum, mask in zip(spectra, self._occupied)]
            energies, positions = merge_energies(np.concatenate(lists))
            self.energies.append(energies)
            for places, own in zip(self.places, np.split(positions, np.cumsum([len(own) for own in lists])[:-1])):
                places.append(own)
        self.shape = tuple(map(len, self.energies))

    def dense(self) -> list[Float[Array, "*shape"]]:
        """Each spectrum's weights as a full array on the common energies."""
        require_memory(
            "aligning the spectra", 16.0 * len(self.spectra) * np.prod(self.shape, dtype=float), "use fewer energy bins"
        )
        return [self._placed(*parts) for parts in zip(self.spectra, self._occupied, self.places)]

    def _placed(
        self,
        spectrum: Spectrum,
        occupied: Sequence[Bool[np.ndarray, " _energies"]],
        places: Sequence[Integer[np.ndarray, " _energies"]],
    ) -> Float[Array, "*shape"]:
        xp = namespace(spectrum)
        weights = xp.asarray(spectrum.weights)
        if spectrum.indices is None:
            weights = weights[_block([np.flatnonzero(mask) for mask in occupied])] if places else weights
            if all(np.array_equal(place, np.arange(size)) for place, size in zip(places, self.shape)):
                return weights
            where = np.ix_(*places)
        else:
            where = tuple(place[index] for place, index in zip(places, spectrum.indices.T))
        if xp is not np:
            return xp.zeros(self.shape).at[where].add(weights)
        placed = np.zeros(self.shape)
        if spectrum.indices is None and all(len(np.unique(place)) == len(place) for place in places):
            placed[_block(places)] = weights
        else:
            np.add.at(placed, where, weights)
        return placed


def stack_psfs(family: Sequence[PSFs]) -> PSFs:
    """One pytree with the family along the first axis of every leaf, to `vmap` over."""
    for psfs in family:
        if set(psfs.spectra) != set(family[0].spectra) or set(psfs.parameters) != set(family[0].parameters):
            raise InputError(f"these sets differ in their spectra or known parameters: {family[0]} and {psfs}")
    members: list[dict] = [{} for _ in family]
    for key in family[0].spectra:
        alignment = Alignment([psfs.spectra[key] for psfs in family])
        for member, weights in zip(members, alignment.dense()):
            member[key] = Spectrum(alignment.energies, weights)
    unusable = dict(fault for psfs in family for fault in psfs.unusable)
    kernels = {psfs.thermal for psfs in family}
    if len(kernels) > 1:
        unusable["line_shape"] = "the members of this stack differ in their default broadening"
    shared = {"unusable": tuple(unusable.items()), "thermal": kernels.pop() if len(kernels) == 1 else None}
    aligned = [psfs.replace(spectra=member, **shared) for psfs, member in zip(family, members)]
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *aligned)
