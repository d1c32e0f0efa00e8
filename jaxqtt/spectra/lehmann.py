"""Connected spectra of a diagonalised model: peak by peak, or binned."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from jaxqtt.spectra.binning import Bins
from jaxqtt.spectra.diagonalisation import Eigensystem, Operator, Sector, adjoint_of, operator_named, shifted
from jaxqtt.spectra.disconnected import Disconnected, Product, products_in
from jaxqtt.spectra.operators import Key, all_tuples, is_independent, keys_of
from jaxqtt.spectra.spectrum import Spectrum

# Pruning much more than this adds noise that raises the rank of the vertex.
_BINNED_PRODUCT_CUTOFF = 1e-13


def _operators(key: Key) -> list[Operator]:
    return [operator_named(name, key[1]) for name in key[0]]


def unbinned_spectrum(disconnected: Disconnected, key: Key) -> Spectrum:
    system, operators = disconnected.system, _operators(key)
    if len(operators) == 1:
        return Spectrum([], system.mean(operators[0]))
    if len(operators) == 4:
        parts = [
            (energies, weights[:, choice])
            for product, choice in products_in(operators)
            for energies, weights in disconnected.product_peaks(product)
        ]
    else:
        parts = [disconnected.bosonic_peaks(operators)]
    energies, weights = map(np.concatenate, zip(system.peaks(operators), *((e, -w) for e, w in parts)))
    kept = np.abs(weights) > 1e-22 * np.abs(weights).max(initial=0)
    return Spectrum.from_peaks(energies[kept], weights[kept])


class _BinnedChains:
    """Binned Lehmann sums of one model.

    All energies are measured from the thermal state, so binning acts on each intermediate state alone. A tuple is
    cut at one intermediate state, and each half is a matrix over (thermal state, that state) and its own bins.
    """

    def __init__(self, system: Eigensystem, bins: Bins) -> None:
        self.system, self.bins = system, bins
        self.half, self.cut, self.binned = cache(self._half), cache(self._cut), cache(self._binned)

    def _cut(self, shift: Sector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the states `shift` away from the thermal ones: their order by bin, each bin's end, and upper shares."""
        levels = [
            self.system.levels((a.sector[0] + shift[0], a.sector[1] + shift[1])) - a.energy for a in self.system.thermal
        ]
        lower, share = self.bins.split(np.concatenate(levels))
        order = np.argsort(lower, kind="stable")
        return order, np.searchsorted(lower[order], np.arange(len(self.bins.energies))), share[order, None]

    def _binned(self, operator: Operator) -> list[np.ndarray]:
        """Per thermal state, the operator applied to it, resolved by bin."""
        return [
            self.bins.matrix(self.system.levels(shifted(a.sector, operator))[:, None] - a.energy).T.toarray()
            * self.system.block(operator, a.sector)[:, a.position, None]
            for a in self.system.thermal
        ]

    def _half(self, *operators: Operator) -> np.ndarray:
        """One or two operators applied to the thermal states, in the order of the cut."""
        system, inner = self.system, operators[-1]
        if len(operators) == 1:
            parts = [system.block(inner, a.sector)[:, a.position, None] for a in system.thermal]
        else:
            outer = [system.block(operators[0], shifted(a.sector, inner)) for a in system.thermal]
            parts = [block @ binned for block, binned in zip(outer, self.binned(inner))]
        order = self.cut(shifted((0, 0), sum(operators, ())))[0]
        return np.concatenate([np.sqrt(a.weight) * part for a, part in zip(system.thermal, parts)])[order]

    def add_to(self, total: np.ndarray, operators: Sequence[Operator]) -> None:
        middle = (len(operators) + 1) // 2
        bra = self.half(*(adjoint_of(operator) for operator in operators[middle - 1 :: -1]))
        ket = self.half(*operators[middle:])
        _, starts, share = self.cut(shifted((0, 0), sum(operators[middle:], ())))
        slabs = total.reshape(bra.shape[1], len(self.bins.energies), ket.shape[1])
        for lower, (start, stop) in enumerate(zip(starts, starts[1:])):
            if stop > start:
                part, upper = ket[start:stop], share[start:stop]
                both = bra[start:stop].T @ np.hstack([part * (1 - upper), part * upper])
                slabs[:, lower : lower + 2] += both.reshape(len(slabs), 2, -1)


def binned_spectra(systems: Sequence[Eigensystem], grid: Sequence[int]) -> dict[Key, Spectrum]:
    """The mean of the connected, binned spectra of several models, for the tuples that symmetry does not give."""
    bins = Bins(grid, floor=-2 * max(system.thermal_range for system in systems))
    size = len(bins.energies)
    keys = [key for operators in all_tuples() if is_independent(operators) for key in keys_of(operators)]
    totals = {key: np.zeros((size,) * (len(key[0]) - 1)) for key in keys}
    disconnected = [Disconnected(system, _BINNED_PRODUCT_CUTOFF) for system in systems]
    users: dict[Product, list[tuple[Key, int]]] = {}
    for key in keys:
        for product, choice in products_in(_operators(key)) if len(key[0]) == 4 else ():
            users.setdefault(product, []).append((key, choice))
    for model in disconnected:
        chains = _BinnedChains(model.system, bins)
        for key, total in totals.items():
            operators = _operators(key)
            if len(operators) == 1:
                total += model.system.mean(operators[0])
                continue
            chains.add_to(total, operators)
            if len(operators) < 4:
                energies, weights = model.bosonic_peaks(operators)
                total -= (bins.matrix(energies) @ weights).reshape(total.shape)
        chains.half.cache_clear()
        model.system.forget_blocks()
    for product, choices in users.items():
        binned = np.zeros((size**3, 16))
        for model in disconnected:
            for energies, weights in model.product_peaks(product):
                binned += bins.matrix(energies) @ weights
        by_choice = binned.T.copy().reshape(16, size, size, size)
        for key, choice in choices:
            totals[key] -= by_choice[choice]
    return {
        key: Spectrum([bins.energies] * total.ndim, np.divide(total, len(systems), out=total))
        for key, total in totals.items()
    }
