"""The direct part of the four-point sum."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxqtt.solving.nrg.families import Family, add_expanded
from jaxqtt.solving.nrg.pairs import PairSum
from jaxqtt.solving.nrg.resolution import Stage
from jaxqtt.solving.nrg.tensors import Block, Sector, Tensor, block_keys, in_precision, multiplicity, side_by_side
from jaxqtt.spectra.binning import Bins

# Entries are gathered up to this number, so that each bin gets one large matrix product.
_BATCH = 8192


class _BinnedProducts:
    """`Σ weight δ(ε - energy) bra ⊗ ket` over matrix entries that arrive in blocks. Without a ket, the bra twice."""

    def __init__(self, bins: Bins, precision: type) -> None:
        self.bins, self.precision = bins, precision
        self.totals: dict[int, np.ndarray] = {}
        self.waiting: dict[int, list[tuple[np.ndarray, ...]]] = {}
        self.count = 0

    def add(
        self, energies: Float[np.ndarray, "rows columns"], weights: Float[np.ndarray, " columns"], *factors: Block
    ) -> None:
        lower, share = self.bins.split(energies)
        factors = tuple(in_precision(block, self.precision) for block in factors)
        for position in np.unique(lower):
            rows, columns = np.nonzero(lower == position)
            upper = share[rows, columns, None]
            shares = weights[columns, None] * np.hstack([1 - upper, upper])
            self.waiting.setdefault(int(position), []).append((shares, *(block[rows, columns] for block in factors)))
        self.count += energies.size
        if self.count >= _BATCH:
            self.flush()

    def flush(self) -> None:
        for lower, pieces in self.waiting.items():
            shares, bra, *ket = map(np.concatenate, zip(*pieces))
            for position, share in enumerate(shares.T[:, :, None].astype(self.precision), start=lower):
                # A matrix times its own transpose costs half.
                scaled = bra * (share if ket else np.sqrt(share))
                term = scaled.T @ (ket[0] if ket else scaled)
                self.totals[position] = np.add(term, self.totals.get(position, 0), out=term)
        self.waiting, self.count = {}, 0

    def add_to(
        self,
        half: Float[np.ndarray, "bins letters bins letters bins"],
        bra: Float[np.ndarray, "_slices letters bins"],
        ket: Float[np.ndarray, "_slices letters bins"],
    ) -> None:
        self.flush()
        bra, ket = in_precision(bra, self.precision), in_precision(ket, self.precision)
        for position, total in self.totals.items():
            add_expanded(half[position], total, bra, ket)


class DirectSum(PairSum):
    """`half[ε₂, bra letter, ε₁, ket letter, ε₃] = Σ δ(ε₂ - E₃ + E₁) A′(ε₁)₃₁ C(ε₃)₃₁` over resolved pairs (3, 1).

    `A(ε₃)` is `O³ O⁴` with state 4 resolved by now, `C = ½ A ρ + O³ W⁴`, and `A′` belongs to `(O¹ O²)†`.
    """

    def __init__(self, channel: Sector, bins: int) -> None:
        super().__init__(channel, bins)
        self.half = np.zeros((bins, self.letters, bins, self.letters, bins))

    def add_shell(self, stage: Stage, now: Mapping[Sector, Family], later: Mapping[Sector, Family]) -> None:
        """`now` is Õ and `later` is W, for each kind of fermion. `a` and `c` are blocks of A and C.

        Entries between two kept states are not resolved yet, and are carried to the next shell.
        """
        shell, density, carried = stage.shell, stage.density, self.carried.tensor
        sizes, thermal = shell.sizes, density.thermal
        a_mixing = np.concatenate([self.carried.mixing, self.product_mixing(now)])
        c_mixing = np.concatenate([a_mixing / 2, self.product_mixing(later)])
        # If state 1 is discarded, ρ is diagonal and W vanishes, so that C is a multiple of A.
        from_kept, from_discarded = (_BinnedProducts(stage.bins, stage.precision) for _ in range(2))
        still_open = {}
        for row, column in block_keys(self.channel, sizes, thermal):
            rows, columns = shell.kept[row], shell.kept[column]
            extended = shell.extend_block(carried, row, column, sizes[row], thermal[column]), carried.slices
            a = side_by_side([extended, *self.products(stage.operators, now, row, column)], sizes[row], thermal[column])
            energies, weight = stage.transfers(row, column, thermal[column]), multiplicity(row, self.channel)
            from_discarded.add(energies[:, columns:], weight * density.discarded[column], a[:, columns:])
            if rows and columns:
                still_open[row, column] = a[:rows, :columns].copy()
            if rows < sizes[row] and columns:
                parts = [(density.kept[column] @ a[rows:, :columns], len(a_mixing))]
                parts += [
                    (b if b is None else b[rows:], n) for b, n in self.products(stage.operators, later, row, column)
                ]
                c = side_by_side(parts, sizes[row] - rows, columns)
                from_kept.add(energies[rows:, :columns], np.full(columns, weight), a[rows:, :columns], c)
        from_kept.add_to(self.half, a_mixing, c_mixing)
        from_discarded.add_to(self.half, a_mixing, a_mixing / 2)
        self.carried = Family(Tensor(self.channel, len(a_mixing), still_open), a_mixing).compressed(stage.importance)
