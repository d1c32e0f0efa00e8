"""Many operators, one per letter and energy bin, stored as combinations of a few."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxqtt.solving.nrg.tensors import Sector, Tensor, as_rows

# Directions below this share of the largest singular value are dropped.
_RANK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Family:
    """The operator of a letter and bin is `Σ_s tensor[s] mixing[s, letter, bin]`.

    The bins far from a shell's energy hardly differ, so the number of slices stays bounded along the chain.
    """

    tensor: Tensor
    mixing: Float[np.ndarray, "slices letters bins"]

    @classmethod
    def zero(cls, symmetry: Sector, letters: int, bins: int) -> "Family":
        return cls(Tensor(symmetry, 0, {}), np.zeros((0, letters, bins)))

    def compressed(self, importance: Float[np.ndarray, " bins"]) -> "Family":
        """The same with the fewest slices, each of norm 1, given how much an error in each bin counts."""
        tensor, (slices, *labels) = self.tensor, self.mixing.shape
        if not slices or not tensor.blocks:
            return Family.zero(tensor.symmetry, *labels)
        entries = [as_rows(block) for block in tensor.blocks.values()]
        gram = sum((row.spin + 1) * (matrix.T @ matrix) for (row, _), matrix in zip(tensor.blocks, entries))
        # Slices of unit norm keep the small ones from drowning in the rounding of the large ones.
        norms = np.sqrt(np.diag(gram)) + 1e-150
        squares, directions = np.linalg.eigh(gram / norms / norms[:, None])
        weighted = (self.mixing * importance).reshape(slices, -1)
        root = np.sqrt(np.maximum(squares, 0))[:, None] * directions.T * norms
        _, values, basis = np.linalg.svd(root @ weighted, full_matrices=False)
        is_kept = values > _RANK_TOLERANCE * values[0]
        basis, values = basis[is_kept] * weighted.any(axis=0), values[is_kept]
        if not len(basis):
            return Family.zero(tensor.symmetry, *labels)
        combination = weighted @ basis.T / values
        blocks = {
            key: (matrix @ combination).reshape(*block.shape[:2], -1)
            for (key, block), matrix in zip(tensor.blocks.items(), entries)
        }
        mixing = (values[:, None] * basis).reshape(-1, *labels) / importance
        return Family(Tensor(tensor.symmetry, len(basis), blocks), mixing)


def used_bins(mixing: Float[np.ndarray, "slices letters bins"]) -> slice:
    """The range of bins outside which a family vanishes."""
    used = np.flatnonzero(mixing.any(axis=(0, 1)))
    return slice(used[0], used[-1] + 1) if len(used) else slice(0)


def add_expanded(
    total: Float[np.ndarray, "*middle bra_letters bins ket_letters bins"],
    sliced: Float[np.ndarray, "*middle bra_slices ket_slices"],
    bra: Float[np.ndarray, "bra_slices bra_letters bins"],
    ket: Float[np.ndarray, "ket_slices ket_letters bins"],
) -> None:
    """Add a sum over slices to the total over letters and bins."""
    if sliced.size:
        first, last = used_bins(bra), used_bins(ket)
        place = total[..., first, :, last]
        expanded = bra[..., first].reshape(len(bra), -1).T @ sliced @ ket[..., last].reshape(len(ket), -1)
        place += expanded.reshape(place.shape)
