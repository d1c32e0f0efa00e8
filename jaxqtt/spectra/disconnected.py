"""The disconnected parts that stored spectra leave out, as lists of peaks."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxqtt.errors import InputError
from jaxqtt.spectra.diagonalisation import Eigensystem, Fermion, Operator, shifted
from jaxqtt.spectra.spectrum import merge_energies

_PAIRS_AT_ONCE = 2**19
MAX_PAIRS = 10**8


class Pairing(NamedTuple):
    """A product of the two-point spectra of two pairs of slots, with peak energies x and y."""

    sign: int
    first: tuple[int, int]
    second: tuple[int, int]
    axes: tuple[tuple[int, int], ...]  # each axis as a multiple of x plus a multiple of y


PAIRINGS = (
    Pairing(1, (0, 1), (2, 3), ((1, 0), (0, 0), (0, 1))),
    Pairing(-1, (0, 2), (1, 3), ((1, 0), (1, 1), (0, 1))),
    Pairing(1, (0, 3), (1, 2), ((1, 0), (1, 1), (1, 0))),
)


class Product(NamedTuple):
    """The products of one pairing for all 16 choices of d or q. Each pair starts with a creator or not."""

    pairing: Pairing
    creators: tuple[bool, bool]


def products_in(operators: Sequence[Operator]) -> Iterator[tuple[Product, int]]:
    """The non-zero products for four fermions, each with the position of this tuple among its 16 choices."""
    for pairing in PAIRINGS:
        a, b, c, d = (operators[slot][0] for slot in pairing.first + pairing.second)
        if shifted((0, 0), (a, b)) == (0, 0):
            yield (
                Product(pairing, (a.creator, c.creator)),
                8 * a.composite + 4 * b.composite + 2 * c.composite + d.composite,
            )


class Disconnected:
    """Disconnected peaks of one model. Products below `cutoff` times the largest are dropped."""

    def __init__(self, system: Eigensystem, cutoff: float) -> None:
        self.system, self.cutoff = system, cutoff
        self.factors = {creator: self._factor(creator) for creator in (False, True)}
        pairs = max(int(self._partners(sizes, sizes).sum()) for _, _, sizes in self.factors.values())
        if pairs > MAX_PAIRS:
            raise InputError(
                f"{len(system.thermal)} thermal states give {pairs:.1e} disconnected peaks, and the limit is "
                f"{MAX_PAIRS:.0e}; raise beta or use fewer bath levels"
            )

    def _partners(self, x_sizes: np.ndarray, y_sizes: np.ndarray) -> np.ndarray:
        """For each first peak, how many second ones make a product above the cutoff."""
        return np.searchsorted(-y_sizes, -self.cutoff / np.maximum(x_sizes, 1e-300))

    def _factor(self, creator: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Energies, weights for the four choices of d or q, and relative size of the two-point peaks, largest first."""
        choices = itertools.product((False, True), repeat=2)
        peaks = [self.system.peaks([(Fermion(a, creator, 0),), (Fermion(b, not creator, 0),)]) for a, b in choices]
        energies, positions = merge_energies(peaks[0][0][:, 0])
        weights = np.stack([np.bincount(positions, weights, len(energies)) for _, weights in peaks], axis=1)
        sizes = (np.abs(weights) / np.maximum(np.abs(weights).max(axis=0), 1e-300)).max(axis=1)
        order = np.argsort(-sizes)[: max(1, (sizes > self.cutoff).sum())]
        return energies[order], weights[order], sizes[order]

    def product_peaks(self, product: Product) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """In pieces: energies of shape (peaks, 3) and signed weights of shape (peaks, 16)."""
        (x, x_weights, x_sizes), (y, y_weights, y_sizes) = (self.factors[creator] for creator in product.creators)
        counts = self._partners(x_sizes, y_sizes)
        firsts = np.repeat(np.arange(len(x)), counts)
        seconds = np.arange(len(firsts)) - np.repeat(np.cumsum(counts) - counts, counts)
        for start in range(0, len(firsts), _PAIRS_AT_ONCE):
            i, j = firsts[start : start + _PAIRS_AT_ONCE], seconds[start : start + _PAIRS_AT_ONCE]
            weights = np.einsum("pa,pb->pab", product.pairing.sign * x_weights[i], y_weights[j]).reshape(-1, 16)
            yield np.stack([a * x[i] + b * y[j] for a, b in product.pairing.axes], axis=1), weights

    def bosonic_peaks(self, operators: Sequence[Operator]) -> tuple[np.ndarray, np.ndarray]:
        """The disconnected peaks of a two- or three-point tuple; none for two fermions."""
        bosons = [slot for slot, operator in enumerate(operators) if len(operator) == 2]
        if len(bosons) == 2:
            return np.zeros((1, 1)), np.array([self.system.mean(operators[0]) * self.system.mean(operators[1])])
        if not bosons:
            return np.empty((0, 1)), np.empty(0)
        x, weights = self.system.peaks([operator for operator in operators if len(operator) == 1])
        return x * ((0, 1), (1, 1), (1, 0))[bosons[0]], self.system.mean(operators[bosons[0]]) * weights
