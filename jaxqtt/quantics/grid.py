"""Uniform grids whose points are addressed bit by bit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxqtt.arrays import Array, is_traced, namespace
from jaxqtt.errors import InputError, require_choice, require_indices, require_integer, require_real

LAYOUTS = ("interleaved", "fused")
MAX_BITS = 50
MAX_FUSED_VARIABLES = 12


@dataclass(frozen=True, init=False)
class QuanticsGrid:
    """`2**bits` points per variable: `x = lower + index * (upper - lower) / 2**bits`, so `upper` is excluded.

    Sites run from the most significant bit. The "interleaved" layout has one site per bit, the variables in order at
    each scale. The "fused" layout has one site per scale, with the digit `bit_0 + 2 bit_1 + 4 bit_2 + ..`.

        grid = QuanticsGrid(bits=30, lower=(0.0, 0.0), upper=(1.0, 2.0))
    """

    bits: int
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    layout: str

    def __init__(
        self,
        bits: int,
        lower: float | Sequence[float] = 0.0,
        upper: float | Sequence[float] = 1.0,
        layout: str = "interleaved",
    ) -> None:
        if is_traced(lower, upper):
            raise InputError("the bounds of a grid cannot be traced; scale the coordinates inside the function instead")
        if (
            np.ndim(lower)
            and np.ndim(upper)
            and np.shape(lower) != np.shape(upper)
            or not np.size(lower) * np.size(upper)
        ):
            raise InputError(f"lower and upper need one entry per variable; got {lower} and {upper}")
        lows, highs = np.broadcast_arrays(np.atleast_1d(lower), np.atleast_1d(upper))
        object.__setattr__(self, "bits", require_integer("bits", bits, 1, MAX_BITS))
        object.__setattr__(self, "lower", tuple(require_real("lower", low) for low in lows))
        object.__setattr__(self, "upper", tuple(require_real("upper", high) for high in highs))
        object.__setattr__(self, "layout", require_choice("layout", layout, LAYOUTS))
        if self.layout == "fused" and self.ndim > MAX_FUSED_VARIABLES:
            raise InputError(f"the fused layout takes at most {MAX_FUSED_VARIABLES} variables; got {self.ndim}")
        for low, high, step in zip(self.lower, self.upper, self.steps):
            if not low < high or math.isinf(step):
                raise InputError(f"upper must exceed lower by a finite amount; got {low} and {high}")
            if step < 2 * np.spacing(np.nextafter(max(abs(low), abs(high)), 0)):
                raise InputError(f"double precision cannot tell 2**{bits} points in [{low}, {high}) apart; lower bits")

    @property
    def ndim(self) -> int:
        return len(self.lower)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2**self.bits,) * self.ndim

    @property
    def steps(self) -> tuple[float, ...]:
        return tuple((high - low) / 2**self.bits for low, high in zip(self.lower, self.upper))

    @property
    def dims(self) -> tuple[int, ...]:
        """The site sizes of a train on this grid."""
        return (2**self.ndim,) * self.bits if self.layout == "fused" else (2,) * (self.bits * self.ndim)

    def with_layout(self, layout: str) -> "QuanticsGrid":
        return QuanticsGrid(self.bits, self.lower, self.upper, layout)

    def with_variables(self, bounds: Sequence[tuple[float, float]]) -> "QuanticsGrid":
        """The same bits and layout for other variables, given as (lower, upper)."""
        return QuanticsGrid(self.bits, [low for low, _ in bounds], [high for _, high in bounds], self.layout)

    def _shifts(self, values: Array) -> np.ndarray:
        if self.bits > 30 and is_traced(values) and not jax.config.read("jax_enable_x64"):
            raise InputError(f"{self.bits} bits need JAX's 64-bit mode; unset JAX_ENABLE_X64 or use at most 30")
        return np.arange(self.bits - 1, -1, -1)[:, None]

    def index_to_digits(self, indices: Array) -> Array:
        """Shape (..., ndim) to (..., sites)."""
        indices = require_indices(indices, self.shape).astype(int)
        bits = (indices[..., None, :] >> self._shifts(indices)) & 1
        if self.layout == "fused":
            return (bits << np.arange(self.ndim)).sum(axis=-1)
        return bits.reshape(*indices.shape[:-1], self.bits * self.ndim)

    def digits_to_index(self, digits: Array) -> Array:
        """Shape (..., sites) to (..., ndim)."""
        digits = require_indices(digits, self.dims).astype(int)
        if self.layout == "fused":
            bits = (digits[..., None] >> np.arange(self.ndim)) & 1
        else:
            bits = digits.reshape(*digits.shape[:-1], self.bits, self.ndim)
        return (bits << self._shifts(digits)).sum(axis=-2)

    def index_to_coordinate(self, indices: Array) -> Array:
        """Shape (..., ndim) to (..., ndim)."""
        return np.array(self.lower) + require_indices(indices, self.shape) * np.array(self.steps)

    def position(self, coordinates: Array) -> Array:
        """Coordinates of shape (..., ndim) in units of the step, from `lower`. Outside the box is an error."""
        coordinates = namespace(coordinates).asarray(coordinates)
        if coordinates.shape[-1:] != (self.ndim,):
            raise InputError(f"the grid has {self.ndim} variables; got coordinates of shape {coordinates.shape}")
        position = (coordinates - np.array(self.lower)) / np.array(self.steps)
        if not is_traced(position):
            outside = ~np.asarray((position >= -1e-9) & (coordinates < np.array(self.upper))).all(axis=-1)
            if outside.any():
                point = tuple(np.asarray(coordinates)[outside][0].tolist())
                raise InputError(f"{point} is outside the grid, from {self.lower} up to but excluding {self.upper}")
        return position

    def coordinate_to_index(self, coordinates: Array) -> Array:
        """The nearest grid point. Under tracing, a point outside the box gives -1."""
        position = self.position(coordinates)
        xp = namespace(position)
        nearest = xp.minimum(xp.round(position), 2**self.bits - 1).astype(int)
        return xp.where((position >= -1e-9) & (position <= 2**self.bits), nearest, -1)
