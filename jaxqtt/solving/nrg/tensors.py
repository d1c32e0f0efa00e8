"""Operators as blocks of reduced matrix elements, and their algebra."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxqtt.solving.nrg.spin import coupled_spins, product_factor

Block: TypeAlias = Float[np.ndarray, "_rows _columns _slices"]
# Adding this in single precision rounds to multiples of 1e-16.
_ABSORBS_NOISE = 2.0**-30


class Sector(NamedTuple):
    """The particle number and the doubled spin of states, or what an operator adds to them."""

    charge: int
    spin: int

    def coupled_with(self, other: "Sector") -> list["Sector"]:
        return [Sector(self.charge + other.charge, spin) for spin in coupled_spins(self.spin, other.spin)]


@dataclass(frozen=True)
class Tensor:
    """A stack of operators of one symmetry, called its slices. `blocks` is keyed by (row sector, column sector).

    States are in the order of their energy, and a block may hold only the lowest ones. What is absent is zero.
    """

    symmetry: Sector
    slices: int
    blocks: Mapping[tuple[Sector, Sector], Block]

    def restricted(self, rows: Mapping[Sector, int], columns: Mapping[Sector, int]) -> "Tensor":
        """The entries between this many lowest states of each sector."""
        blocks = {(r, c): block[: rows[r], : columns[c]] for (r, c), block in self.blocks.items()}
        return Tensor(self.symmetry, self.slices, {key: block for key, block in blocks.items() if block.size})


def product_block(left: Tensor, right: Tensor, spin: int, row: Sector, column: Sector) -> Block | None:
    """One block of the product coupled to `spin`. Its slices are all pairs, with those of `right` running fastest."""
    firsts, seconds = [], []
    for middle in column.coupled_with(right.symmetry):
        if (row, middle) in left.blocks and (middle, column) in right.blocks:
            factor = product_factor(left.symmetry.spin, right.symmetry.spin, spin, row.spin, middle.spin, column.spin)
            first, second = left.blocks[row, middle], right.blocks[middle, column]
            shared = min(first.shape[1], len(second))
            firsts.append(factor * first[:, :shared].transpose(0, 2, 1))
            seconds.append(second[:shared])
    if not firsts:
        return None
    first, second = np.concatenate(firsts, axis=2), np.concatenate(seconds)
    by_column = first.reshape(-1, len(second)) @ second.transpose(1, 0, 2)
    return by_column.reshape(second.shape[1], len(first), -1).transpose(1, 0, 2)


def side_by_side(parts: Sequence[tuple[Block | None, int]], rows: int, columns: int) -> Block:
    """One block from several, each given with its number of slices. Absent entries are filled with zeros."""
    joined, start = np.empty((rows, columns, sum(slices for _, slices in parts))), 0
    for block, slices in parts:
        place, start = joined[:, :, start : start + slices], start + slices
        height, width = (0, 0) if block is None else block.shape[:2]
        place[height:], place[:height, width:] = 0, 0
        if block is not None:
            place[:height, :width] = block
    return joined


def multiplicity(row: Sector, operator: Sector) -> float:
    """What a product of two reduced elements counts in `Σ X_ij Y_ij`, for one spin component of X and Y."""
    return (row.spin + 1) / (operator.spin + 1)


def in_precision(entries: Float[np.ndarray, "*shape"], dtype: type) -> Float[np.ndarray, "*shape"]:
    """Entries of order 1 in single precision lose those that are noise, whose subnormal products would be slow."""
    if entries.dtype == dtype:
        return entries
    rounded: Float[np.ndarray, "*shape"] = entries.astype(dtype)
    rounded += _ABSORBS_NOISE
    rounded -= _ABSORBS_NOISE
    return rounded


def as_rows(block: Block) -> Float[np.ndarray, "entries slices"]:
    return block.reshape(block.shape[0] * block.shape[1], block.shape[2])


def block_keys(
    symmetry: Sector, rows: Mapping[Sector, int], columns: Mapping[Sector, int]
) -> Iterable[tuple[Sector, Sector]]:
    """The blocks that an operator can have, given the numbers of row and column states per sector."""
    return [(r, c) for c, count in columns.items() if count for r in c.coupled_with(symmetry) if rows.get(r)]
