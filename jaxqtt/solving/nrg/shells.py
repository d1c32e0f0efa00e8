"""Iterative diagonalisation. A shell is the chain up to one site, in the basis (kept states before) ⊗ (that site)."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxqtt.solving.chain import Chain
from jaxqtt.solving.nrg.site import CREATOR, SITE_STATES, site_operator
from jaxqtt.solving.nrg.spin import old_factor, site_factor
from jaxqtt.solving.nrg.tensors import Block, Sector, Tensor, block_keys

# The cut between kept and discarded states lies in the widest gap from `keep` states up to this multiple of it.
HIGHEST_CUT = 1.2

Levels: TypeAlias = Mapping[Sector, Float[np.ndarray, " states"]]
# For each sector of a shell, where the products (old sector, site sector) lie in its basis.
Layout: TypeAlias = Mapping[Sector, Mapping[tuple[Sector, Sector], slice]]


class Overlap(NamedTuple):
    """A block of an old operator as it appears in the product basis, for one state of the site."""

    old: tuple[Sector, Sector]
    rows: slice
    columns: slice
    factor: float


def overlaps(layout: Layout, symmetry: Sector, row: Sector, column: Sector) -> Iterator[Overlap]:
    """All that an old operator of this symmetry contributes to one block of the product basis."""
    for (old_column, site), columns in layout[column].items():
        for old_row in old_column.coupled_with(symmetry):
            if (old_row, site) in layout[row]:
                factor = old_factor(symmetry.spin, site.spin, old_row.spin, old_column.spin, row.spin, column.spin)
                if factor:
                    yield Overlap((old_row, old_column), layout[row][old_row, site], columns, factor)


def times_matrix(matrix: Float[np.ndarray, "new rows"], block: Block) -> Block:
    """The matrix applied from the left to every slice."""
    return (matrix @ block.reshape(len(block), -1)).reshape(len(matrix), *block.shape[1:])


@dataclass(frozen=True)
class Shell:
    """`energies` count from this shell's ground state, which lies `offset` above that of the shell before.

    A state here is a whole spin multiplet. The lowest `kept[sector]` states go on to the next shell.
    """

    layout: Layout
    energies: Levels
    vectors: Mapping[Sector, Float[np.ndarray, "products states"]]
    kept: Mapping[Sector, int]
    offset: float

    @property
    def sizes(self) -> dict[Sector, int]:
        return {sector: len(levels) for sector, levels in self.energies.items()}

    @property
    def discards(self) -> bool:
        return self.kept != self.sizes

    def extend_block(self, old: Tensor, row: Sector, column: Sector, rows: int, columns: int) -> Block | None:
        """One block of an operator of the shell before, between the lowest eigenstates of this one."""
        parts = [part for part in overlaps(self.layout, old.symmetry, row, column) if part.old in old.blocks]
        if not parts:
            return None
        half_rotated = np.zeros((len(self.vectors[row]), columns, old.slices))
        for part in parts:
            to_eigenstates = part.factor * self.vectors[column][part.columns, :columns].T
            half_rotated[part.rows] += to_eigenstates @ old.blocks[part.old]
        return times_matrix(self.vectors[row][:, :rows].T, half_rotated)

    def extend(self, old: Tensor, columns: Mapping[Sector, int] | None = None) -> Tensor:
        """An operator between the kept states of the shell before, between all states of this one; or only from the
        lowest `columns` of them.
        """
        rows, columns = self.sizes, columns or self.sizes
        blocks = {
            key: self.extend_block(old, *key, rows[key[0]], columns[key[1]])
            for key in block_keys(old.symmetry, rows, columns)
        }
        return Tensor(old.symmetry, old.slices, {key: block for key, block in blocks.items() if block is not None})

    def reduce(self, tensor: Tensor) -> Tensor:
        """The trace over this shell's site, which is the adjoint of `extend`."""
        blocks: dict[tuple[Sector, Sector], Block] = {}
        for (row, column), block in tensor.blocks.items():
            half_rotated = times_matrix(self.vectors[row][:, : len(block)], block)
            for part in overlaps(self.layout, tensor.symmetry, row, column):
                factor = part.factor * (row.spin + 1) / (part.old[0].spin + 1)
                term = (factor * self.vectors[column][part.columns, : block.shape[1]]) @ half_rotated[part.rows]
                blocks[part.old] = blocks.get(part.old, 0) + term
        return Tensor(tensor.symmetry, tensor.slices, blocks)


def _layout(old_levels: Levels) -> Layout:
    layout: dict[Sector, dict[tuple[Sector, Sector], slice]] = {}
    for (old, levels), site in itertools.product(old_levels.items(), SITE_STATES):
        for sector in old.coupled_with(site):
            parts = layout.setdefault(sector, {})
            start = max((part.stop for part in parts.values()), default=0)
            parts[old, site] = slice(start, start + len(levels))
    return layout


def _site_creator(
    layout: Layout, sizes: Mapping[Sector, int]
) -> dict[tuple[Sector, Sector], Float[np.ndarray, "_rows _columns"]]:
    """The creator on the new site, in the product basis. It passes the old fermions, hence the sign."""
    local, blocks = site_operator(CREATOR).blocks, {}
    for row, column in block_keys(CREATOR, sizes, sizes):
        matrix = blocks[row, column] = np.zeros((sizes[row], sizes[column]))
        for (old, site), columns in layout[column].items():
            for filled in site.coupled_with(CREATOR):
                if (old, filled) in layout[row]:
                    factor = site_factor(CREATOR.spin, old.spin, filled.spin, site.spin, row.spin, column.spin)
                    element = (-1) ** old.charge * factor * local[filled, site][0, 0, 0]
                    np.fill_diagonal(matrix[layout[row][old, filled], columns], element)
    return blocks


def _kept_counts(levels: Levels, keep: int) -> dict[Sector, int]:
    """At least `keep` states, counting each spin component. Cutting in a wide gap splits no degenerate level."""
    energies = np.sort(np.concatenate([np.repeat(own, sector.spin + 1) for sector, own in levels.items()]))
    if len(energies) <= HIGHEST_CUT * keep or not keep:
        return {sector: len(own) if keep else 0 for sector, own in levels.items()}
    gaps = np.append(np.diff(energies), np.inf)[keep - 1 :]
    # If one degenerate level fills the whole window, the cut goes above it.
    window = max(int((HIGHEST_CUT - 1) * keep), int(np.argmax(gaps > 1e-9 * energies[keep - 1]))) + 1
    highest = energies[keep - 1 + np.argmax(gaps[:window])]
    return {sector: int(np.searchsorted(own, highest, side="right")) for sector, own in levels.items()}


def _add_site(
    old_levels: Levels, hopping: Tensor, site_energies: tuple[float, float, float], keep: int
) -> tuple[Shell, Tensor]:
    """The next shell, and the creator on its site between its kept states.

    `hopping` is the creator on the last site times its amplitude, and `site_energies` is indexed by occupation.
    """
    layout = _layout(old_levels)
    hamiltonian = {
        sector: np.diag(np.concatenate([old_levels[old] + site_energies[site.charge] for old, site in parts]))
        for sector, parts in layout.items()
    }
    creator = _site_creator(layout, {sector: len(matrix) for sector, matrix in hamiltonian.items()})
    for (row, column), new in creator.items():
        for part in overlaps(layout, CREATOR, row, column):
            if part.old in hopping.blocks:
                term = part.factor * hopping.blocks[part.old][..., 0] @ new[:, part.columns].T
                hamiltonian[row][part.rows] += term
                hamiltonian[row][:, part.rows] += term.T
    solved = {sector: np.linalg.eigh(matrix) for sector, matrix in hamiltonian.items()}
    ground = min(float(values[0]) for values, _ in solved.values())
    energies = {sector: values - ground for sector, (values, _) in solved.items()}
    vectors, kept = {sector: vectors for sector, (_, vectors) in solved.items()}, _kept_counts(energies, keep)
    rotated = {(r, c): (vectors[r].T @ matrix @ vectors[c])[..., None] for (r, c), matrix in creator.items()}
    return Shell(layout, energies, vectors, kept, ground), Tensor(CREATOR, 1, rotated).restricted(kept, kept)


def diagonalise(U: float, level: float, chain: Chain, keep: int) -> list[Shell]:
    """One shell per bath site. The last one discards all its states."""
    levels: Levels = {site: np.array([(0.0, level, 2 * level + U)[site.charge]]) for site in SITE_STATES}
    creator, shells = site_operator(CREATOR), []
    for site, (energy, amplitude) in enumerate(zip(chain.energies, chain.hoppings), start=1):
        hopping = Tensor(CREATOR, 1, {key: amplitude * block[..., :1] for key, block in creator.blocks.items()})
        shell, creator = _add_site(levels, hopping, (0.0, energy, 2 * energy), keep if site < len(chain) else 0)
        levels = {sector: shell.energies[sector][:count] for sector, count in shell.kept.items() if count}
        shells.append(shell)
    return shells
