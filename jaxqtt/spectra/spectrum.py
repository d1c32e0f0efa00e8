"""One partial spectral function."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Integer
from numpy.typing import ArrayLike

from jaxqtt.arrays import Array, Frozen, Module, is_traced
from jaxqtt.errors import InputError

# Energies closer than this, relative to the largest, are the same energy.
_DEGENERACY = 2e-14


def merge_energies(
    energies: Float[np.ndarray, " given"],
) -> tuple[Float[np.ndarray, " distinct"], Integer[np.ndarray, " given"]]:
    """The sorted distinct energies, with an exact 0, and the position of each given energy among them."""
    values, inverse = np.unique(energies, return_inverse=True)
    if not len(values):
        return np.zeros(1), inverse
    gap = _DEGENERACY * np.abs(values).max()
    values = np.where(np.abs(values) <= gap, 0.0, values)
    starts = np.concatenate([[True], np.diff(values) > gap])
    return values[starts], (np.cumsum(starts) - 1)[inverse]


def in_single_precision(weights: Float[np.ndarray, "*shape"]) -> tuple[Float[np.ndarray, "*shape"], float]:
    """Single-precision numbers, and the power of two that they have to be multiplied by, in any unit of energy."""
    scale = float(np.ldexp(1.0, np.frexp(np.abs(weights).max(initial=0))[1]))
    mantissas = (weights / scale).astype(np.float32)
    return np.where(np.abs(mantissas) < 1e-30, np.float32(0), mantissas), scale


def _real_and_finite(name: str, values: ArrayLike) -> Float[Array, "*shape"]:
    if isinstance(values, jax.core.Tracer):
        return values
    values = np.asarray(values)
    if values.dtype.kind not in "iufc":
        raise InputError(f"the {name} must be numbers; got {values.dtype}")
    if not np.isfinite(values).all():
        raise InputError(f"the {name} hold NaN or infinity")
    if values.dtype.kind == "c" and values.size and np.abs(values.imag).max() > 1e-12 * np.abs(values).max():
        raise InputError(f"the {name} must be real")
    return values.real.astype(float, copy=False)


class Spectrum(Module):
    """Weights of delta peaks at partial sums of energies, one axis per sum.

    Binned: `weights[i, j, ..]` sits at `energies[0][i], energies[1][j], ..`. Unbinned: `weights[p]` sits at the
    energies with the positions `indices[p]`. A mean value has no axes. Only the weights are differentiable.
    """

    weights: Float[Array, "*shape"]
    axes: tuple[Frozen, ...] = eqx.field(static=True)
    peaks: Frozen | None = eqx.field(static=True)

    def __init__(
        self, energies: Sequence[ArrayLike], weights: ArrayLike, indices: Integer[Array, "peaks axes"] | None = None
    ) -> None:
        self.axes = tuple(Frozen(_real_and_finite("energies", axis)) for axis in energies)
        self.weights = _real_and_finite("weights", weights)
        self.peaks = None if indices is None else Frozen(indices)
        if len(self.axes) > 3 or any(axis.ndim != 1 or not axis.size for axis in self.energies):
            raise InputError("energies must be up to three non-empty vectors, one per axis")
        expected = self.shape if self.peaks is None else (len(self.peaks),)
        if self.weights.shape != expected:
            raise InputError(f"the weights have shape {self.weights.shape}, and the energies call for {expected}")
        if self.indices is not None and (
            self.indices.shape[1:] != (len(self.axes),)
            or self.indices.dtype.kind not in "iu"
            or ((self.indices < 0) | (self.indices >= self.shape)).any()
        ):
            raise InputError(f"indices must hold one position per peak and axis, within {self.shape}")

    @classmethod
    def from_peaks(cls, energies: Float[np.ndarray, "peaks axes"], weights: Float[np.ndarray, " peaks"]) -> "Spectrum":
        """An unbinned spectrum from energies of shape (peaks, axes). Coinciding peaks are added."""
        axes, positions = zip(*(merge_energies(column) for column in np.asarray(energies, float).T))
        shape = [len(axis) for axis in axes]
        flat, inverse = np.unique(np.ravel_multi_index(positions, shape), return_inverse=True)
        return cls(axes, np.bincount(inverse, weights, len(flat)), np.stack(np.unravel_index(flat, shape), axis=1))

    @property
    def energies(self) -> tuple[Float[np.ndarray, " _energies"], ...]:
        return tuple(axis.array for axis in self.axes)

    @property
    def indices(self) -> Integer[np.ndarray, "peaks axes"] | None:
        return None if self.peaks is None else self.peaks.array

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    def is_reverse_of(self, other: "Spectrum") -> bool:
        """Whether two binned spectra are equal but for the order of their axes, as those of conjugate tuples are."""
        binned = self.indices is None and other.indices is None
        return binned and self.axes == other.axes[::-1] and np.array_equal(self.weights, other.weights.T)

    def with_weights(self, weights: ArrayLike) -> "Spectrum":
        """A spectrum with other weights at the same energies."""
        return Spectrum(self.energies, weights, self.indices)

    def occupied(self) -> list[Bool[np.ndarray, " _energies"]]:
        """Per axis, which energies carry weight. Traced or unbinned weights count as occupying all."""
        if self.peaks is not None or is_traced(self.weights):
            return [np.ones(size, bool) for size in self.shape]
        nonzero = np.asarray(self.weights) != 0
        if nonzero.ndim < 2:
            return [nonzero]
        rest = nonzero.any(axis=0)
        trailing = [rest] if rest.ndim == 1 else [rest.any(axis=1), rest.any(axis=0)]
        return [nonzero.reshape(len(nonzero), -1).any(axis=1), *trailing]

    def __repr__(self) -> str:
        return f"Spectrum(shape={self.shape}, {'binned' if self.peaks is None else f'{len(self.peaks)} peaks'})"
