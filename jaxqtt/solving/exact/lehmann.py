"""Connected spectra of a diagonalised model: peak by peak, or binned."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from jaxtyping import Float, Integer

from jaxqtt.progress import activity
from jaxqtt.solving.disconnected import Disconnected, products_in, subtract_disconnected
from jaxqtt.solving.exact.diagonalisation import Eigensystem, Sector, ThermalState
from jaxqtt.solving.operators import Operator, adjoint_of, operators_of, shifted
from jaxqtt.spectra.binning import BinnedWeights, Bins, Grids
from jaxqtt.spectra.operators import MEAN, Key, independent_keys
from jaxqtt.spectra.spectrum import Spectrum

# Pruning much more than this adds noise that raises the rank of the vertex.
_BINNED_PRODUCT_CUTOFF = 1e-13
# Up to this many products of two peaks are binned at their exact energies.
_EXACT_PAIRS = 10**7
# The halves of all tuples are held for this many pairs of a thermal and an intermediate state.
_ROWS_AT_ONCE = 2**15


def unbinned_spectrum(system: Eigensystem, disconnected: Disconnected, key: Key) -> Spectrum:
    operators = operators_of(key)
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
    """Binned Lehmann sums of one model, over some of its thermal states.

    All energies are measured from the thermal state, so binning acts on each intermediate state alone. A tuple is
    cut at one intermediate state, and each half is a matrix over (thermal state, that state) and its own bins.
    """

    def __init__(self, system: Eigensystem, thermal: Sequence[ThermalState], bins: Bins) -> None:
        self.system, self.thermal, self.bins = system, thermal, bins
        self.half, self.cut, self.binned = cache(self._half), cache(self._cut), cache(self._binned)

    def release(self) -> None:
        """The caches refer back to this object, so they would otherwise wait for the garbage collector."""
        self.half.cache_clear()
        self.binned.cache_clear()

    def _cut(
        self, shift: Sector
    ) -> tuple[Integer[np.ndarray, " states"], Integer[np.ndarray, " bins"], Float[np.ndarray, "states 1"]]:
        """For the states `shift` away from the thermal ones: their order by bin, each bin's end, and upper shares."""
        levels = [self.system.levels((a.sector[0] + shift[0], a.sector[1] + shift[1])) - a.energy for a in self.thermal]
        lower, share = self.bins.split(np.concatenate(levels))
        order = np.argsort(lower, kind="stable")
        return order, np.searchsorted(lower[order], np.arange(len(self.bins.energies))), share[order, None]

    def _binned(self, operator: Operator) -> list[Float[np.ndarray, "_states bins"]]:
        """Per thermal state, the operator applied to it, resolved by bin."""
        return [
            self.bins.matrix(self.system.levels(shifted(a.sector, operator))[:, None] - a.energy).T.toarray()
            * self.system.block(operator, a.sector)[:, a.position, None]
            for a in self.thermal
        ]

    def _half(self, *operators: Operator) -> Float[np.ndarray, "states columns"]:
        """One or two operators applied to the thermal states, in the order of the cut."""
        system, inner = self.system, operators[-1]
        if len(operators) == 1:
            parts = [system.block(inner, a.sector)[:, a.position, None] for a in self.thermal]
        else:
            outer = [system.block(operators[0], shifted(a.sector, inner)) for a in self.thermal]
            parts = [block @ binned for block, binned in zip(outer, self.binned(inner))]
        order = self.cut(shifted((0, 0), sum(operators, ())))[0]
        return np.concatenate([np.sqrt(a.weight) * part for a, part in zip(self.thermal, parts)])[order]

    def add_to(self, total: BinnedWeights, operators: Sequence[Operator]) -> None:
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
    totals = {key: np.zeros((size,) * (len(key[0]) - 1)) for key in independent_keys()}
    disconnected = []
    with activity("exact spectra") as shown:
        for system in shown.counting(systems):
            disconnected.append(Disconnected(system.two_point_peaks, _BINNED_PRODUCT_CUTOFF, bins, _EXACT_PAIRS))
            at_once = max(1, _ROWS_AT_ONCE // max(map(len, system.energies.values())))
            for start in range(0, len(system.thermal), at_once):
                chains = _BinnedChains(system, system.thermal[start : start + at_once], bins)
                for key in (key for key in totals if len(key[0]) > 1):
                    chains.add_to(totals[key], operators_of(key))
                chains.release()
            totals[MEAN, "upup"] += disconnected[-1].hartree
            system.forget_blocks()
    subtract_disconnected(totals, disconnected, Grids(bins, bins))
    return {
        key: Spectrum([bins.energies] * total.ndim, np.divide(total, len(systems), out=total))
        for key, total in totals.items()
    }
