"""The sums for two and three operators."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxqtt.solving.nrg.families import Family, add_expanded
from jaxqtt.solving.nrg.resolution import Stage
from jaxqtt.solving.nrg.tensors import Sector, Tensor, multiplicity, product_block
from jaxqtt.spectra.binning import Bins


def two_point_peaks(
    stages: Sequence[Stage], symmetry: Sector
) -> tuple[Float[np.ndarray, " peaks"], Float[np.ndarray, "peaks letters letters"]]:
    """Energies and weights of `S[O†, O]`, unbinned, for any one member `O` of a multiplet."""
    # Nothing can be taken out of a system that is empty in all its thermal states.
    letters = stages[0].operators[symmetry].slices
    energies, weights = [np.zeros(0)], [np.zeros((0, letters, letters))]
    for stage in stages:
        operator = stage.operators[symmetry].restricted(stage.shell.sizes, stage.density.thermal)
        for (row, column), block in operator.blocks.items():
            resolved = stage.is_resolved(row, column, block.shape[1])
            energies.append(stage.transfers(row, column, block.shape[1])[resolved])
            half = block[resolved][:, :, None] * stage.density.weighted(block, column)[resolved][:, None]
            weights.append(multiplicity(row, symmetry) / 2 * (half + half.swapaxes(1, 2)))
    return np.concatenate(energies), np.concatenate(weights)


def two_point_half(
    energies: Float[np.ndarray, " peaks"], weights: Float[np.ndarray, "peaks letters letters"], bins: Bins
) -> Float[np.ndarray, "bins letters letters"]:
    """Those peaks, binned and halved."""
    binned = bins.matrix(energies[:, None]) @ weights.reshape(-1, weights.shape[1] ** 2)
    return binned.reshape(-1, *weights.shape[1:]) / 2


def add_three_point(
    half: Float[np.ndarray, "middle_letters bra_letters bins ket_letters bins"],
    bra: Family,
    middle: Tensor,
    ket: Family,
) -> None:
    """Add one shell's `<Õ′(ε₁), O² (½ Õ³(ε₂) ρ + W³(ε₂))>`, where `Õ′` belongs to the adjoint of `O¹`."""
    symmetry = bra.tensor.symmetry
    sliced = np.zeros((bra.tensor.slices, middle.slices * ket.tensor.slices))
    for (row, column), block in bra.tensor.blocks.items():
        product = product_block(middle, ket.tensor, symmetry.spin, row, column)
        if product is not None:
            sliced += multiplicity(row, symmetry) * np.tensordot(block, product, ((1, 0), (1, 0)))
    by_letter = sliced.reshape(len(sliced), middle.slices, ket.tensor.slices).swapaxes(0, 1)
    add_expanded(half, by_letter, bra.mixing, ket.mixing)
