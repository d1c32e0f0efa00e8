"""The bridged part of the four-point sum."""

from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Float

from jaxqtt.solving.nrg.families import Family, used_bins
from jaxqtt.solving.nrg.pairs import PairSum
from jaxqtt.solving.nrg.resolution import Stage
from jaxqtt.solving.nrg.shells import Shell, overlaps, times_matrix
from jaxqtt.solving.nrg.site import FERMIONS
from jaxqtt.solving.nrg.spin import product_factor
from jaxqtt.solving.nrg.tensors import (
    Block,
    Sector,
    Tensor,
    as_rows,
    block_keys,
    in_precision,
    multiplicity,
    side_by_side,
)
from jaxqtt.spectra.binning import Bins

# The order of contraction that expands the bra, the ket and then the bridge.
_ONE_BY_ONE = ["einsum_path", (0, 2), (1, 2), (0, 1)]


def in_product_basis(stage: Stage, family: Family) -> Family:
    """With the rows in the basis (kept states before) ⊗ (site), in which an extended operator is simple."""
    tensor, vectors = family.tensor, stage.shell.vectors
    blocks = {
        key: in_precision(times_matrix(vectors[key[0]], block), stage.precision) for key, block in tensor.blocks.items()
    }
    return Family(Tensor(tensor.symmetry, tensor.slices, blocks), family.mixing)


class BridgedSum(PairSum):
    """`halves[kind of O⁴][letter, ε′, bra letter, ε₁, ket letter, ε₃] = Σ <Õ′(ε₁), M(ε′) (½ Õ⁴(ε₃) ρ + W⁴(ε₃))>`.

    The bridge `M(ε′)₂₄ = Σ O²₂₃ δ(ε′ - E₃ + E₄) O³₃₄` runs over the states 3 that earlier shells have discarded.
    `Õ′` belongs to the adjoint of `O¹`. At the end, `rebin` turns the axis ε′ into `ε₂ = ε′ + ε₃`.
    """

    def __init__(self, channel: Sector, bins: int) -> None:
        super().__init__(channel, bins)
        self.ends = [(bra, ket) for bra in FERMIONS for ket in FERMIONS if bra.charge - ket.charge == channel.charge]
        self.halves = {ket: np.zeros((self.letters, bins, 2, bins, 2, bins)) for _, ket in self.ends}

    def _facing(self, shell: Shell, bra: Tensor, ket: Tensor) -> Iterator[tuple[tuple[Sector, Sector], Block, Block]]:
        """A block of the bridge, with rows of the bra and of the ket that it joins, the spin factors in the latter."""
        for (row, column), bra_block in bra.blocks.items():
            facing: dict[tuple[tuple[Sector, Sector], int, int], Block] = {}
            for middle in (middle for middle in column.coupled_with(ket.symmetry) if (middle, column) in ket.blocks):
                factor = product_factor(
                    self.channel.spin, ket.symmetry.spin, bra.symmetry.spin, row.spin, middle.spin, column.spin
                )
                factor *= multiplicity(row, bra.symmetry)
                for part in overlaps(shell.layout, self.channel, row, middle) if factor else ():
                    key = part.old, part.rows.start, part.rows.stop
                    facing[key] = (
                        facing.get(key, 0) + float(factor * part.factor) * ket.blocks[middle, column][part.columns]
                    )
            for (old, start, stop), ket_rows in facing.items():
                yield old, bra_block[start:stop], ket_rows

    def _sandwich(self, shell: Shell, bra: Tensor, ket: Tensor) -> Float[np.ndarray, "slices ket_slices bra_slices"]:
        """The site and state 1 are summed first, so that the bridge need not be extended to this larger shell."""
        bridge = self.carried.tensor
        terms: dict[tuple[Sector, Sector], list[tuple[Block, Block]]] = {}
        for old, bra_rows, ket_rows in self._facing(shell, bra, ket):
            terms.setdefault(old, []).append((bra_rows, ket_rows))
        total = np.zeros((bridge.slices, ket.slices * bra.slices))
        for old in (old for old in terms if old in bridge.blocks):
            bras = np.concatenate([bra_rows for bra_rows, _ in terms[old]], axis=1)
            kets = np.concatenate([ket_rows.swapaxes(1, 2) for _, ket_rows in terms[old]], axis=2)
            traced = kets.reshape(-1, bras.shape[1]) @ bras
            total += in_precision(as_rows(bridge.blocks[old]), traced.dtype.type).T @ traced.reshape(-1, total.shape[1])
        return total.reshape(-1, ket.slices, bra.slices)

    def add_shell(self, stage: Stage, bras: Mapping[Sector, Family], kets: Mapping[Sector, Family]) -> None:
        """`bras` and `kets` are in the product basis."""
        for bra, ket in ((bras[bra], kets[ket]) for bra, ket in self.ends):
            if self.carried.tensor.slices and bra.tensor.slices:
                sliced = self._sandwich(stage.shell, bra.tensor, ket.tensor)
                bins = [used_bins(family.mixing) for family in (self.carried, bra, ket)]
                mixings = [family.mixing[..., own] for family, own in zip((self.carried, bra, ket), bins)]
                expanded = np.einsum("mkb,mlp,bax,kcy->lpaxcy", sliced, *mixings, optimize=_ONE_BY_ONE)
                self.halves[ket.tensor.symmetry][:, bins[0], :, bins[1], :, bins[2]] += expanded
        self._carry(stage)

    def _carry(self, stage: Stage) -> None:
        """Extend the bridge, and add the paths through the states that this shell discards."""
        shell, kept, bridge, blocks = stage.shell, stage.shell.kept, self.carried.tensor, {}
        outer = {kind: stage.operators[kind].restricted(kept, shell.sizes) for kind in FERMIONS}
        inner = {kind: stage.binned(stage.operators[kind].restricted(shell.sizes, kept)) for kind in FERMIONS}
        for row, column in block_keys(self.channel, kept, kept):
            extended = shell.extend_block(bridge, row, column, kept[row], kept[column]), bridge.slices
            parts = [extended, *self.products(outer, inner, row, column)]
            blocks[row, column] = side_by_side(parts, kept[row], kept[column])
        mixing = np.concatenate([self.carried.mixing, self.product_mixing(inner)])
        self.carried = Family(Tensor(self.channel, len(mixing), blocks), mixing).compressed(stage.importance)

    def rebin(self, bins: Bins) -> None:
        for last, energy in enumerate(bins.energies):
            matrix = bins.matrix((bins.energies + energy)[:, None]).toarray()
            for half in self.halves.values():
                half[..., last] = np.einsum("mp,lpaxb->lmaxb", matrix, half[..., last], optimize=True)
