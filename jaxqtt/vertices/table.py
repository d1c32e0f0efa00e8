"""The fast evaluator: each split of the legs as a table, with local polynomial interpolation.

A split's term depends on its bosonic frequency `b` and on one leg of each pair. It has structure only where `b` or
a leg is near 0, and is smooth on a logarithmic scale elsewhere. Of the two legs `x` and `b - x` of a pair, the table
takes the one that can be near 0, so its size hardly grows with the grid and a point costs the same for any spectra.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxqtt.arrays import Array, Module, namespace
from jaxqtt.kernels.lagrange import Axis
from jaxqtt.vertices.channels import Split

# Keeps the two signs of a Matsubara frequency, between which functions jump, apart on the logarithmic axis.
SIGN_GAP = 20.0
# The verification sees a sample, so its error must stay this far below the accuracy asked for.
VERIFIED_SHARE = 0.6


class Chart(Module):
    """Coordinates in which a split's term is smooth. `scale` is 0 for the discrete Matsubara frequencies."""

    scale: Array
    discrete: bool = eqx.field(static=True)

    def _ramp(self, x: Array) -> Array:
        return (x + namespace(x, self.scale).sqrt(x * x + self.scale**2)) / 2

    def _pole(self, b: Array) -> Array:
        return namespace(b).maximum(b, 2) if self.discrete else self._ramp(b) + 2 * self.scale

    def stretch(self, x: Array, b: Array) -> Array:
        """Sends `x = b`, where the pair's other leg vanishes, to infinity, so that no stencil comes near it."""
        return x / (1 - self._ramp(x) / self._pole(b))

    def unstretch(self, v: np.ndarray, b: np.ndarray) -> np.ndarray:
        pole = self._pole(b)
        if self.discrete:
            return v / (1 + np.maximum(v, 0) / pole)
        low, high = np.broadcast_arrays(np.minimum(v, 0.0), np.clip(v, 0, pole - self.scale**2 / (4 * pole)))
        for _ in range(70):
            middle = (low + high) / 2
            above = middle > v * (1 - self._ramp(middle) / pole)
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return low

    def position(self, frequency: Array) -> Array:
        xp = namespace(frequency, self.scale)
        if self.discrete:
            return xp.sign(frequency) * (SIGN_GAP + xp.log(xp.maximum(xp.abs(frequency), 1e-3)))
        return xp.arcsinh(frequency / self.scale)

    def locate(self, b: Array, x: Array) -> tuple[Array, Array]:
        """Which leg of the pair (x, b - x) is tabulated, and its position. Negative `b` is mirrored."""
        xp = namespace(b, x)
        x, b = xp.where(b < 0, -x, x), xp.abs(b)
        side = 2 * x > b
        return side, self.position(self.stretch(xp.where(side, b - x, x), b))

    def frequency(self, position: np.ndarray) -> np.ndarray:
        if self.discrete:
            return np.sign(position) * np.exp(np.abs(position) - SIGN_GAP)
        return self.scale * np.sinh(position)


class SplitTable(Module):
    """`values[sign of b and node of b, side and node of the first pair, the same of the second]`.

    Side 0 tabulates a pair's first leg and side 1 its second. Matsubara tables hold only `b >= 0`: the spectra are
    real, so the other half is the complex conjugate.
    """

    values: Array
    bosonic: Axis
    fermionic: Axis
    split: Split = eqx.field(static=True)


def _interpolated(values: Array, corner: Sequence[Array], weights: Sequence[Array]) -> Array:
    """The weighted sum over a cube of the table.

    A loop over planes with the rest written out, in real products, runs three times as fast on a CPU as the plain
    sum. Larger planes are written out only along one axis, since they compile too slowly.
    """
    order, (across, rows, columns) = len(weights[0]), (w.astype(values.real.dtype) for w in weights)

    def combined(entries: Any, factors: Any) -> Array:
        return sum(jax.lax.complex(entry.real * factor, entry.imag * factor) for entry, factor in zip(entries, factors))

    def add_plane(step: Array, total: Array) -> Array:
        plane: Any = jax.lax.dynamic_slice(
            values, (corner[0] + step, *corner[1:]), (1, order, order), allow_negative_indices=False
        )[0]
        if order <= 8:
            plane = [combined(row, columns) for row in plane]
        return total + combined([combined(plane, rows)], [across[step]])

    total = jax.lax.fori_loop(
        np.int32(0), np.int32(order), add_plane, jnp.zeros(() if order <= 8 else order, values.dtype)
    )
    return (total if order <= 8 else combined(total, columns)).astype(complex)


class Table(Module):
    """A four-point function, for variables up to `reach`. `error` is its measured error over `peak`."""

    splits: tuple[SplitTable, ...]
    chart: Chart
    constant: Array
    reach: Array
    error: Array
    peak: Array

    def __call__(self, legs: Array) -> Array:
        """The value at one point, given as its four leg frequencies. For `vmap`."""
        legs, total = legs.astype(float), self.constant + 0j
        for table in self.splits:
            (first, second), (third, _) = table.split
            b = legs[first] + legs[second]
            start, b_weights = table.bosonic.stencil(self.chart.position(jnp.abs(b)))
            sides, positions = self.chart.locate(b, jnp.stack([legs[first], -legs[third]]))
            starts, weights = table.fermionic.stencil(positions)
            starts = starts + sides.astype(jnp.int32) * len(table.fermionic.nodes)
            if not self.chart.discrete:
                start = start + (b < 0).astype(jnp.int32) * len(table.bosonic.nodes)
            term = _interpolated(table.values, (start, *starts), (b_weights, *weights))
            total = total + (jnp.where(b < 0, term.conj(), term) if self.chart.discrete else term)
        return total

    def meets(self, accuracy: float, reach: float) -> bool:
        return bool(
            np.asarray(self.error) <= VERIFIED_SHARE * accuracy and np.asarray(self.reach) >= reach * (1 - 1e-9)
        )

    @property
    def nbytes(self) -> int:
        return sum(table.values.nbytes for table in self.splits)


@jax.jit
def look_up(table: Table, legs: Array) -> Array:
    """Values at leg frequencies of shape (count, 4)."""
    return jax.vmap(table)(legs)
