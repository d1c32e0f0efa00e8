"""The logarithmic energy grid, and how a peak is shared between its two neighbours on it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Float, Integer

from jaxqtt.errors import InputError, require_integer
from jaxqtt.spectra.operators import Key, has_spin_entries

MAX_BINS = 161
# A spectrum with one axis of bins for each energy.
BinnedWeights: TypeAlias = Float[np.ndarray, "*_bins"]


class Bins:
    """0 and `±10**(k / n)` for `bins = (lowest k, highest k, n)`, leaving out what no energy above `floor` reaches.

    A `refinement` divides each step into so many.
    """

    def __init__(self, bins: Sequence[int], floor: float = -np.inf, refinement: int = 1) -> None:
        if np.shape(bins) != (3,):
            raise InputError(f"bins must be (lowest k, highest k, n) for the grid ±10**(k/n), or None; got {bins!r}")
        lowest = require_integer("the lowest k of bins", bins[0], -1000, 1000)
        highest = require_integer("the highest k of bins", bins[1], lowest + 1, lowest + MAX_BINS // 2 - 1)
        per_decade = require_integer("n of bins", bins[2], 1)
        self.lowest, self.highest, self.per_decade = (refinement * k for k in (lowest, highest, per_decade))
        positive = 10.0 ** (np.arange(self.lowest, self.highest + 1) / self.per_decade)
        negative = positive[: max(2, np.searchsorted(positive, -floor, side="right") + 1)]
        self.zero = len(negative)
        self.energies = np.concatenate([-negative[::-1], [0.0], positive])

    def split(
        self, energies: Float[np.ndarray, "*peaks"]
    ) -> tuple[Integer[np.ndarray, "*peaks"], Float[np.ndarray, "*peaks"]]:
        """The lower of the two neighbours of each energy, and the share of the upper one, linear in `ln|energy|`."""
        steps = self.per_decade * np.log10(np.maximum(np.abs(energies), 1e-300)) - self.lowest
        distance = np.where(steps < 0, 0, np.minimum(steps, self.highest - self.lowest) + 1)
        position = np.maximum(self.zero + np.sign(energies) * distance, 0)
        lower = np.minimum(position.astype(np.int32), len(self.energies) - 2)
        return lower, position - lower

    def sharpened(self, weights: Float[np.ndarray, "*bins"]) -> Float[np.ndarray, "*bins"]:
        """Binned weights without the mean effect of binning, to second order in the step h of ln|ε|.

        Sharing a peak between two bins spreads it with a variance of h²/6 on average, so every kernel k is seen as
        `k + h² k″/12`. Taking a twelfth of the second difference off the weights undoes that, and keeps their sum.
        """
        size = len(self.energies)
        inner = np.flatnonzero(np.abs(np.arange(1, size - 1) - self.zero) > 1) + 1
        correction = np.eye(size)
        for offset, share in ((-1, -1 / 12), (0, 2 / 12), (1, -1 / 12)):
            correction[inner, inner + offset] += share
        for _ in range(weights.ndim):
            weights = np.tensordot(weights, correction, (0, 0))
        return weights

    def matrix(self, energies: Float[np.ndarray, "peaks axes"]) -> scipy.sparse.csc_array:
        """The map from peaks at `energies`, of shape (peaks, axes), to the flattened bins."""
        count, axes = energies.shape
        size, splits = len(self.energies), [self.split(column) for column in energies.T]
        strides = size ** np.arange(axes - 1, -1, -1, dtype=np.int32)
        corners = np.array(list(itertools.product((0, 1), repeat=axes)), np.int32) @ strides
        shares = np.ones((1, count))
        for _, share in splits:
            shares = (shares[:, None] * np.stack([1 - share, share])).reshape(2 * len(shares), count)
        rows = np.stack([lower for lower, _ in splits], axis=1) @ strides
        starts = np.arange(count + 1, dtype=np.int32) * len(corners)
        return scipy.sparse.csc_array(
            (shares.T.ravel(), (rows[:, None] + corners).ravel(), starts), (size**axes, count)
        )


class Grids(NamedTuple):
    """The bins of a set of spectra.

    Those of two fermions, which give G and Σ, are small and may be finer. All others share one grid: K1, K2 and the
    core largely cancel at strong coupling, and their binning errors have to cancel with them.
    """

    propagator: Bins
    vertex: Bins

    def of(self, key: Key) -> Bins:
        return self.vertex if has_spin_entries(key[0]) else self.propagator
