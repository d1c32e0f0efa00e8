"""The thermal density matrix of the whole chain (Weichselbaum and von Delft, Phys. Rev. Lett. 99, 076402)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.solving.nrg.shells import Levels, Shell
from jaxqtt.solving.nrg.tensors import Block, Sector, Tensor

# States below this weight are never the thermal one. Truncation errs by far more than the first value.
_NEGLIGIBLE_IF_TRUNCATED, _NEGLIGIBLE_IF_EXACT = 1e-10, 1e-16


class Occupations(NamedTuple):
    """<n↑> and <n↑ n↓>."""

    per_spin: float
    double: float


@dataclass(frozen=True)
class Density:
    """ρ at one shell: a matrix on the kept states, and Boltzmann weights on the lowest discarded ones."""

    kept: Mapping[Sector, Float[np.ndarray, "kept kept"]]
    discarded: Levels

    @property
    def thermal(self) -> dict[Sector, int]:
        """How many of the lowest states of each sector carry weight."""
        return {sector: len(matrix) + len(self.discarded[sector]) for sector, matrix in self.kept.items()}

    def weighted(self, block: Block, column: Sector) -> Block:
        """`block ρ`, for a block whose columns are the thermal states."""
        kept, result = len(self.kept[column]), np.empty(block.shape)
        np.matmul(self.kept[column], block[:, :kept], out=result[:, :kept])
        np.multiply(self.discarded[column][:, None], block[:, kept:], out=result[:, kept:])
        return result

    def as_tensor(self) -> Tensor:
        blocks = {(s, s): self.weighted(np.eye(count)[..., None], s) for s, count in self.thermal.items() if count}
        return Tensor(Sector(0, 0), 1, blocks)


def _boltzmann_weights(shells: Sequence[Shell], beta: float) -> list[Levels]:
    """A discarded state stands for all `4**remaining` states of the sites beyond its shell."""
    logarithms, above_last = [], 0.0
    for remaining, shell in enumerate(reversed(shells)):
        base = remaining * math.log(4) - beta * above_last
        logarithms.append({s: base - beta * levels[shell.kept[s] :] for s, levels in shell.energies.items()})
        above_last -= shell.offset
    largest = max(values.max(initial=-np.inf) for own in logarithms for values in own.values())
    truncated = any(shell.discards for shell in shells[:-1])
    floor = largest + math.log(_NEGLIGIBLE_IF_TRUNCATED if truncated else _NEGLIGIBLE_IF_EXACT)
    weights = [{s: np.exp(values[values > floor] - largest) for s, values in own.items()} for own in logarithms[::-1]]
    total = sum((sector.spin + 1) * values.sum() for own in weights for sector, values in own.items())
    return [{sector: values / total for sector, values in own.items()} for own in weights]


def density_matrices(shells: Sequence[Shell], beta: float) -> tuple[list[Density], Occupations]:
    """ρ at every shell, and how the impurity is occupied."""
    densities, reduced = [], Tensor(Sector(0, 0), 1, {})
    for shell, weights in zip(reversed(shells), reversed(_boltzmann_weights(shells, beta))):
        kept = {s: reduced.blocks.get((s, s), np.zeros((count, count, 1)))[..., 0] for s, count in shell.kept.items()}
        densities.append(Density(kept, weights))
        reduced = shell.reduce(densities[-1].as_tensor())
    occupation = sum(s.charge * (s.spin + 1) * block.item() for (s, _), block in reduced.blocks.items()) / 2
    double = sum(block.item() for (sector, _), block in reduced.blocks.items() if sector.charge == 2)
    return densities[::-1], Occupations(occupation, double)
