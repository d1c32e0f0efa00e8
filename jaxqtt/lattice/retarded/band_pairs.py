"""Sums of two propagators over the mesh, close to the real axis.

`<1 / (z - ε(k)) (z′ - ε(k + q))>` needs only the joint density of the two energies. That is kept as its projection on
hat functions, whose Hilbert transforms are known. So a sum costs the same on any mesh. Its error is of fourth order in
the width of a hat, or of third order for lines that are narrower than that.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

# A cell is at most this share of its distance from the Fermi level wider than the finest.
_GROWTH = 0.02
# No cell is wider than this share of the band. A `coarseness` multiplies both.
WIDEST = 0.01
# Of a line, in hats.
LEAST_WIDTH = 1.5
# Beyond so many widths from a hat, its transform is taken from its moments, since the closed form would cancel.
_FAR = 200.0


@dataclass(frozen=True, eq=False)
class Hats:
    """One at each of these `energies` of the band."""

    energies: Float[np.ndarray, " hats"]

    @classmethod
    def covering(cls, lowest: float, highest: float, fermi_level: float, finest: float, coarseness: float) -> "Hats":
        samples = np.union1d(
            np.linspace(lowest, highest, 4001),
            np.clip(fermi_level + finest * np.sinh(np.linspace(-15, 15, 601)), lowest, highest),
        )
        widest = max(coarseness * WIDEST * (highest - lowest), finest)
        widths = np.minimum(np.hypot(finest, coarseness * _GROWTH * (samples - fermi_level)), widest)
        counted = np.append(0, np.cumsum(np.diff(samples) / widths[1:]))
        return cls(np.interp(np.linspace(0, counted[-1], max(8, math.ceil(counted[-1])) + 1), counted, samples))

    def joint_weights(
        self, first: Float[np.ndarray, " momenta"], second: Float[np.ndarray, " momenta"]
    ) -> Float[np.ndarray, "hats hats"]:
        """The mean of the product of each two hats, for the `places` of the two energies."""
        count = len(self.energies)
        lower = [np.minimum(own.astype(int), count - 2) for own in (first, second)]
        cell, up, right = lower[0] * count + lower[1], first - lower[0], second - lower[1]
        whole, upper, far, both = (
            np.bincount(cell, own, count**2).reshape(count, count) for own in (None, up, right, up * right)
        )
        weights = whole - upper - far + both
        weights[1:] += (upper - both)[:-1]
        weights[:, 1:] += (far - both)[:, :-1]
        weights[1:, 1:] += both[:-1, :-1]
        return weights / len(first)

    def places(self, energies: Float[np.ndarray, "*mesh"]) -> Float[np.ndarray, "*mesh"]:
        """Counted in hats."""
        return np.interp(energies, self.energies, np.arange(len(self.energies)))

    def lacking_width(self, z: Complex[np.ndarray, " lines"]) -> Float[np.ndarray, " lines"]:
        """What these lines need to be wide enough for the hats."""
        nearest = np.clip(z.real, *self.energies[[0, -1]])
        needed = LEAST_WIDTH * np.interp(nearest, self.energies, np.gradient(self.energies))
        return np.maximum(needed - np.abs(z - nearest), 0)

    def propagators(self, z: Complex[np.ndarray, " lines"]) -> Complex[np.ndarray, "lines hats"]:
        """The coefficients of the hats in `1 / (z - ε)`, for Im z >= 0. A narrow line is extrapolated from
        three wider.
        """
        added = 1j * self.lacking_width(z)
        values, is_narrow = self._projected(z + added), added != 0
        if is_narrow.any():
            wider, widest = (self._projected((z + multiple * added)[is_narrow]) for multiple in (2, 3))
            values[is_narrow] = 3 * (values[is_narrow] - wider) + widest
        return values

    def _projected(self, z: Complex[np.ndarray, " lines"]) -> Complex[np.ndarray, "lines hats"]:
        """By least squares over the band."""
        widths, distance = np.diff(self.energies), z[:, None] - self.energies
        # Over a cell, the integrals of 1 and of the rising half of a hat.
        ratio = widths / distance[:, :-1]
        is_far, whole = np.abs(ratio) < 1 / _FAR, np.log(distance[:, :-1] / distance[:, 1:])
        rising = np.where(is_far, ratio * (1 / 2 + ratio * (1 / 3 + ratio * (1 / 4 + ratio / 5))), whole / ratio - 1)
        overlaps = np.pad(rising, [(0, 0), (1, 0)]) + np.pad(whole - rising, [(0, 0), (0, 1)])
        gram = np.stack([np.append(0, widths / 6), (np.append(0, widths) + np.append(widths, 0)) / 3])
        return scipy.linalg.solveh_banded(gram, overlaps.T).T
