"""Exact diagonalisation of a finite Anderson model, by sectors of fixed particle number per spin."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Integer

from jaxqtt.solving.disconnected import Peaks
from jaxqtt.solving.operators import Fermion, Operator, conserves_numbers, shifted

Sector = tuple[int, int]


class ThermalState(NamedTuple):
    sector: Sector
    position: int
    energy: float
    weight: float


class Eigensystem:
    """Energies per sector, impurity operators between them, and the states with a weight above `cutoff`."""

    def __init__(
        self,
        U: float,
        level: float,
        beta: float,
        energies: Sequence[float] | Float[np.ndarray, " levels"],
        couplings: Sequence[float] | Float[np.ndarray, " levels"],
        cutoff: float,
    ) -> None:
        sites = len(energies) + 1
        states = np.arange(4**sites)
        modes = [[_annihilator(states, spin * sites + site) for site in range(sites)] for spin in (0, 1)]
        self._impurity = [modes[0][0], modes[1][0]]
        self._interaction = U * (modes[0][0].T @ modes[0][0]) @ (modes[1][0].T @ modes[1][0])
        hamiltonian = self._interaction
        for d, *bath in modes:
            hamiltonian = hamiltonian + level * d.T @ d
            for c, energy, coupling in zip(bath, energies, couplings):
                hamiltonian = hamiltonian + energy * c.T @ c + coupling * (d.T @ c + c.T @ d)
        up, down = np.bitwise_count(states % 2**sites), np.bitwise_count(states >> sites)
        self._members, self._vectors, self.energies = {}, {}, {}
        for sector in itertools.product(range(sites + 1), range(sites + 1)):
            members = self._members[sector] = np.flatnonzero((up == sector[0]) & (down == sector[1]))
            self.energies[sector], self._vectors[sector] = np.linalg.eigh(hamiltonian[members][:, members].toarray())
        ground = min(levels[0] for levels in self.energies.values())
        weights = {sector: np.exp(-beta * (levels - ground)) for sector, levels in self.energies.items()}
        total = sum(weight.sum() for weight in weights.values())
        self.thermal = [
            ThermalState(sector, int(position), self.energies[sector][position], weight[position] / total)
            for sector, weight in weights.items()
            for position in np.flatnonzero(weight > cutoff * total)
        ]
        self.thermal_range = max(state.energy for state in self.thermal) - ground
        self._matrices: dict[Operator, scipy.sparse.csr_array] = {}
        self._blocks: dict[tuple[Operator, Sector], np.ndarray] = {}

    def levels(self, sector: Sector) -> Float[np.ndarray, " states"]:
        """The energies of a sector; none if it does not exist."""
        return self.energies.get(sector, np.empty(0))

    def _matrix(self, operator: Operator) -> scipy.sparse.csr_array:
        if len(operator) == 2:
            first, second = self._matrix(operator[:1]), self._matrix(operator[1:])
            return first @ second + second @ first
        d = self._impurity[operator[0].spin]
        matrix = d @ self._interaction - self._interaction @ d if operator[0].composite else d
        return matrix.T.tocsr() if operator[0].creator else matrix

    def block(self, operator: Operator, sector: Sector) -> Float[np.ndarray, "rows columns"]:
        """Matrix elements from the eigenstates of `sector` to those of the sector that the operator leads to."""
        if (operator, sector) not in self._blocks:
            target = shifted(sector, operator)
            block = np.zeros((len(self.levels(target)), len(self.levels(sector))))
            if block.size:
                if operator not in self._matrices:
                    self._matrices[operator] = self._matrix(operator)
                plain = self._matrices[operator][self._members[target]][:, self._members[sector]]
                block = self._vectors[target].T @ (plain @ self._vectors[sector])
            self._blocks[operator, sector] = block
        return self._blocks[operator, sector]

    def forget_blocks(self) -> None:
        self._blocks.clear()

    def mean(self, operator: Operator) -> float:
        if not conserves_numbers(operator):
            return 0.0
        return float(sum(a.weight * self.block(operator, a.sector)[a.position, a.position] for a in self.thermal))

    def peaks(
        self, operators: Sequence[Operator]
    ) -> tuple[Float[np.ndarray, "peaks axes"], Float[np.ndarray, " peaks"]]:
        """Energies and weights of a partial spectral function, as the paper's Sec. II A defines it. For four operators,

            S(ε) = Σ_abcd ρ_a O¹_ab O²_bc O³_cd O⁴_da δ(ε₁ - E_b + E_a) δ(ε₂ - E_c + E_a) δ(ε₃ - E_d + E_a)

        over the eigenstates with the energies E. ρ_a is the Boltzmann weight of the thermal state a.
        """
        energies, weights = [np.empty((0, len(operators) - 1))], [np.empty(0)]
        for a in self.thermal if conserves_numbers(sum(operators, ())) else []:
            # The operators act on the thermal state from the right. Each adds an axis of intermediate states.
            sector, axes = shifted(a.sector, operators[-1]), []
            chain = self.block(operators[-1], a.sector)[:, a.position]
            for operator in operators[-2::-1]:
                axes.append(self.levels(sector) - a.energy)
                chain = np.expand_dims(self.block(operator, sector), tuple(range(2, chain.ndim + 1))) * chain
                sector = shifted(sector, operator)
            if chain.size:
                energies.append(np.stack([grid.ravel() for grid in np.meshgrid(*axes[::-1], indexing="ij")], axis=1))
                weights.append(a.weight * chain[a.position].ravel())
        return np.concatenate(energies), np.concatenate(weights)

    def two_point_peaks(self, creator: bool) -> Peaks:
        """Of `S[d†, d]` if `creator`, else of `S[d, d†]`, with the four choices of d or q."""
        choices = itertools.product((False, True), repeat=2)
        peaks = [self.peaks([(Fermion(a, creator, 0),), (Fermion(b, not creator, 0),)]) for a, b in choices]
        return Peaks(peaks[0][0][:, 0], np.stack([weights for _, weights in peaks], axis=1))


def _annihilator(states: Integer[np.ndarray, " states"], mode: int) -> scipy.sparse.csr_array:
    """With the Jordan-Wigner sign of the lower modes."""
    filled = states[(states >> mode) & 1 == 1]
    signs = 1.0 - 2.0 * (np.bitwise_count(filled % 2**mode) % 2)
    return scipy.sparse.csr_array((signs, (filled - 2**mode, filled)), shape=(len(states),) * 2)
