"""The disconnected parts that stored spectra leave out, from the two-point spectra of either solver."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxqtt.solving.operators import Operator, conserves_numbers, operators_of
from jaxqtt.spectra.binning import BinnedWeights, Bins, Grids
from jaxqtt.spectra.operators import Key
from jaxqtt.spectra.spectrum import merge_energies

_PAIRS_AT_ONCE = 2**19
# Numerous peaks are gathered on a grid this much finer than the bins. The error goes as the inverse square.
_REFINEMENT = 12


class Peaks(NamedTuple):
    """A two-point spectrum. The four choices are dd, dq, qd and qq."""

    energies: Float[np.ndarray, " peaks"]
    weights: Float[np.ndarray, "peaks 4"]

    def significant(self, cutoff: float) -> tuple["Peaks", Float[np.ndarray, " peaks"]]:
        """The distinct peaks above `cutoff`, largest first, and their sizes relative to the largest."""
        energies, positions = merge_energies(self.energies)
        weights = np.stack([np.bincount(positions, column, len(energies)) for column in self.weights.T], axis=1)
        sizes = (np.abs(weights) / np.maximum(np.abs(weights).max(axis=0), 1e-300)).max(axis=1)
        order = np.argsort(-sizes)[: max(1, (sizes > cutoff).sum())]
        return Peaks(energies[order], weights[order]), sizes[order]

    def on_fine_grid(self, bins: Bins) -> "Peaks":
        """Shared out over a grid that contains the bins, so that binning gives the same as before."""
        steps = np.arange(1, (bins.highest - bins.lowest) * _REFINEMENT + 1) / _REFINEMENT
        above = 10 ** ((bins.lowest + steps) / bins.per_decade)
        # Binning jumps at its smallest energy, so there is a node on either side. Below, sums x + y still need values.
        smallest = 10 ** (bins.lowest / bins.per_decade)
        positive = np.concatenate([smallest * np.array([1e-3, 0.25, 0.5, 0.75, 1 - 1e-12, 1 + 1e-12]), above])
        grid = np.concatenate([-positive[::-1], [0.0], positive])
        distance = np.interp(np.log(np.abs(self.energies) + 1e-300), np.log(positive), 1 + np.arange(len(positive)), 0)
        position = len(positive) + np.sign(self.energies) * distance
        lower = np.minimum(position.astype(int), len(grid) - 2)
        weights = [
            np.bincount(lower, column * (lower + 1 - position), len(grid))
            + np.bincount(lower + 1, column * (position - lower), len(grid))
            for column in self.weights.T
        ]
        return Peaks(grid, np.stack(weights, axis=1))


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
        if conserves_numbers((a, b)):
            yield (
                Product(pairing, (a.creator, c.creator)),
                8 * a.composite + 4 * b.composite + 2 * c.composite + d.composite,
            )


def _partners(
    x_sizes: Float[np.ndarray, " first"], y_sizes: Float[np.ndarray, " second"], cutoff: float
) -> Integer[np.ndarray, " first"]:
    """For each first peak, how many second ones make a product above the cutoff."""
    return np.searchsorted(-y_sizes, -cutoff / np.maximum(x_sizes, 1e-300))


class Disconnected:
    """Disconnected peaks of one model. Products below `cutoff` times the largest are dropped.

    `two_point(creator)` gives `S[d†, d]` or `S[d, d†]`. Their products grow in number with the temperature. Beyond
    `max_pairs` the factors are first gathered on a fine grid, which bounds the cost at any temperature.
    """

    def __init__(
        self, two_point: Callable[[bool], Peaks], cutoff: float, bins: Bins | None = None, max_pairs: float = 0
    ) -> None:
        self.cutoff, exact = cutoff, {creator: two_point(creator) for creator in (False, True)}
        self.factors = {creator: peaks.significant(cutoff) for creator, peaks in exact.items()}
        if bins and max(_partners(sizes, sizes, cutoff).sum() for _, sizes in self.factors.values()) > max_pairs:
            self.factors = {creator: peaks.on_fine_grid(bins).significant(cutoff) for creator, peaks in exact.items()}
        # {q, d†} = U n of the other spin.
        self.hartree = float(exact[False].weights[:, 2].sum() + exact[True].weights[:, 1].sum())

    def mean(self, boson: Operator) -> float:
        """`{q_i, d_j}` is `U n` if it conserves both particle numbers, and else has no mean."""
        return self.hartree if conserves_numbers(boson) else 0.0

    def product_peaks(
        self, product: Product
    ) -> Iterator[tuple[Float[np.ndarray, "_peaks 3"], Float[np.ndarray, "_peaks 16"]]]:
        """In pieces: energies of shape (peaks, 3) and signed weights of shape (peaks, 16)."""
        ((x, x_weights), x_sizes), ((y, y_weights), y_sizes) = (self.factors[creator] for creator in product.creators)
        counts = _partners(x_sizes, y_sizes, self.cutoff)
        firsts = np.repeat(np.arange(len(x)), counts)
        seconds = np.arange(len(firsts)) - np.repeat(np.cumsum(counts) - counts, counts)
        for start in range(0, len(firsts), _PAIRS_AT_ONCE):
            i, j = firsts[start : start + _PAIRS_AT_ONCE], seconds[start : start + _PAIRS_AT_ONCE]
            weights = np.einsum("pa,pb->pab", product.pairing.sign * x_weights[i], y_weights[j]).reshape(-1, 16)
            yield np.stack([a * x[i] + b * y[j] for a, b in product.pairing.axes], axis=1), weights

    def bosonic_peaks(
        self, operators: Sequence[Operator]
    ) -> tuple[Float[np.ndarray, "peaks axes"], Float[np.ndarray, " peaks"]]:
        """The disconnected peaks of a two- or three-point tuple; none for two fermions."""
        bosons = [slot for slot, operator in enumerate(operators) if len(operator) == 2]
        if len(bosons) == 2:
            return np.zeros((1, 1)), np.array([self.mean(operators[0]) * self.mean(operators[1])])
        if not bosons or not self.mean(operators[bosons[0]]):
            return np.empty((0, len(operators) - 1)), np.empty(0)
        first, second = (operator[0] for operator in operators if len(operator) == 1)
        (x, weights), _ = self.factors[first.creator]
        places = x[:, None] * ((0, 1), (1, 1), (1, 0))[bosons[0]]
        return places, self.hartree * weights[:, 2 * first.composite + second.composite]


def subtract_disconnected(totals: Mapping[Key, BinnedWeights], models: Sequence[Disconnected], grids: Grids) -> None:
    """Make the binned spectra, summed over `models`, connected. In place."""
    users: dict[Product, list[tuple[np.ndarray, int]]] = {}
    for key, total in totals.items():
        operators = operators_of(key)
        if len(operators) == 4:
            for product, choice in products_in(operators):
                users.setdefault(product, []).append((total, choice))
        elif len(operators) > 1:
            for energies, weights in (model.bosonic_peaks(operators) for model in models):
                total -= (grids.of(key).matrix(energies) @ weights).reshape(total.shape)
    bins, size = grids.vertex, len(grids.vertex.energies)
    for product, choices in users.items():
        binned = np.zeros((size**3, 16))
        for energies, weights in itertools.chain.from_iterable(model.product_peaks(product) for model in models):
            binned += bins.matrix(energies) @ weights
        by_choice = binned.T.copy().reshape(16, size, size, size)
        for total, choice in choices:
            total -= by_choice[choice]
