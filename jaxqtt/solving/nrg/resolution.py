"""An operator applied to the thermal state, sorted by the energy that it transfers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxqtt.solving.nrg.density import Density
from jaxqtt.solving.nrg.families import Family
from jaxqtt.solving.nrg.shells import Shell
from jaxqtt.solving.nrg.site import MULTIPLETS, site_operator
from jaxqtt.solving.nrg.tensors import Sector, Tensor, block_keys, side_by_side
from jaxqtt.spectra.binning import Bins

# Matrix elements fall with the energy. Over this span of energies their products stay inside single precision.
_SINGLE_SPAN = 1e8


@dataclass(frozen=True)
class Stage:
    """One shell with its density matrix and the impurity's multiplets between all its states.

    `precision` is the real type of the large products that end in a sum. What is carried on is always in double.
    """

    shell: Shell
    density: Density
    operators: Mapping[Sector, Tensor]
    bins: Bins
    importance: Float[np.ndarray, " bins"]
    precision: type

    def transfers(self, row: Sector, column: Sector, columns: int) -> Float[np.ndarray, "rows columns"]:
        """The energy from each of the lowest `columns` states to every state of `row`."""
        return self.shell.energies[row][:, None] - self.shell.energies[column][:columns]

    def is_resolved(self, row: Sector, column: Sector, columns: int) -> Bool[np.ndarray, "rows columns"]:
        resolved = np.ones((len(self.shell.energies[row]), columns), bool)
        resolved[: self.shell.kept[row], : self.shell.kept[column]] = False
        return resolved

    def binned(self, operator: Tensor) -> Family:
        """`Õ(ε)`: the entries that are not between two kept states, shared out over the bins of their energy."""
        shared, size = {}, len(self.bins.energies)
        for key, block in operator.blocks.items():
            rows, columns = np.nonzero(self.is_resolved(*key, block.shape[1]))
            if len(rows):
                shared[key] = rows, columns, *self.bins.split(self.transfers(*key, block.shape[1])[rows, columns])
        if not shared:
            return Family.zero(operator.symmetry, operator.slices, size)
        lowers = np.unique(np.concatenate([np.unique(lower) for _, _, lower, _ in shared.values()]))
        used, blocks = np.union1d(lowers, lowers + 1), {}
        for key, (rows, columns, lower, share) in shared.items():
            block, place = operator.blocks[key], np.searchsorted(used, lower)
            spread, values = np.zeros((*block.shape, len(used))), block[rows, columns]
            spread[rows, columns, :, place] = values * (1 - share[:, None])
            spread[rows, columns, :, place + 1] = values * share[:, None]
            blocks[key] = spread.reshape(*block.shape[:2], -1)
        mixing = np.kron(np.eye(operator.slices), np.eye(size)[used]).reshape(-1, operator.slices, size)
        return Family(Tensor(operator.symmetry, len(mixing), blocks), mixing)

    def resolved_now(self, symmetry: Sector) -> Family:
        """`Õ(ε)` of a multiplet, from the thermal states."""
        return self.binned(self.operators[symmetry].restricted(self.shell.sizes, self.density.thermal))

    def thermal_ket(self, now: Family, later: Family, share: float) -> Family:
        """`share Õ(ε) ρ + W(ε)`, where `W` is what later shells resolve. It lives between kept states."""
        symmetry, sizes, thermal, blocks = now.tensor.symmetry, self.shell.sizes, self.density.thermal, {}
        for row, column in block_keys(symmetry, sizes, thermal):
            block = now.tensor.blocks.get((row, column))
            parts = [
                (None if block is None else self.density.weighted(block, column), now.tensor.slices),
                (later.tensor.blocks.get((row, column)), later.tensor.slices),
            ]
            blocks[row, column] = side_by_side(parts, sizes[row], thermal[column])
        mixing = np.concatenate([share * now.mixing, later.mixing])
        return Family(Tensor(symmetry, len(mixing), blocks), mixing)


def stages_of(
    shells: Sequence[Shell], densities: Sequence[Density], bins: Bins, beta: float, only: Sequence[Sector] = ()
) -> Iterator[Stage]:
    """From the first shell that discards states; nothing is resolved before it.

    With `only`, they hold just what the two-point spectra of these multiplets need: the columns of thermal states.
    """
    # A bin enters a correlator with the kernel 1 / (iω - ε).
    importance = 1 / np.hypot(bins.energies, np.pi / beta)
    # Truncation errs by far more than single precision does.
    is_truncated = any(shell.discards for shell in shells[:-1])
    precision = np.float32 if is_truncated and importance.max() < _SINGLE_SPAN * importance.min() else np.float64
    operators, begun = {symmetry: site_operator(symmetry) for symmetry in only or MULTIPLETS}, False
    for shell, density in zip(shells, densities):
        columns = density.thermal if only else None
        operators = {symmetry: shell.extend(tensor, columns) for symmetry, tensor in operators.items()}
        if begun := begun or shell.discards:
            yield Stage(shell, density, operators, bins, importance, precision)
        operators = {symmetry: tensor.restricted(shell.kept, shell.kept) for symmetry, tensor in operators.items()}


def resolved_later(stages: Sequence[Stage], symmetry: Sector) -> list[Family]:
    """`W(ε)` at every stage, by a sweep from the last one back."""
    families = [Family.zero(symmetry, len(MULTIPLETS[symmetry]), len(stages[0].bins.energies))]
    for stage in stages[:0:-1]:
        whole = stage.thermal_ket(stage.resolved_now(symmetry), families[-1], share=1.0)
        families.append(Family(stage.shell.reduce(whole.tensor), whole.mixing).compressed(stage.importance))
    return families[::-1]
