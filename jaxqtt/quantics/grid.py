"""Uniform grids whose points are addressed bit by bit."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Integer, Real, Shaped
from numpy.typing import ArrayLike

from jaxqtt.arrays import Array, Indices, IndicesLike, RealsLike, is_traced, namespace
from jaxqtt.errors import InputError, require_choice, require_indices, require_integer, require_real
from jaxqtt.quantics.axis import Axis

LAYOUTS = ("interleaved", "fused")
MAX_BITS = 50
MAX_FUSED_VARIABLES = 12

Value = TypeVar("Value")


class Places(NamedTuple):
    """For each bit of a grid, in the order of the flattened train: its `variable`, its `shift` in that variable's
    index, and its `site`.
    """

    variable: Int[np.ndarray, " bits"]
    shift: Int[np.ndarray, " bits"]
    site: Int[np.ndarray, " bits"]


@functools.lru_cache(maxsize=256)
def _places(bits: tuple[int, ...], layout: str) -> Places:
    found = []
    for scale, shift in enumerate(reversed(range(max(bits)))):
        present = [variable for variable, own in enumerate(bits) if own > shift]
        if layout == "fused":
            found += [(variable, shift, scale) for variable in reversed(present)]
        else:
            found += [(variable, shift, len(found) + position) for position, variable in enumerate(present)]
    return Places(*np.array(found).T)


@functools.lru_cache(maxsize=256)
def _dims(bits: tuple[int, ...], layout: str) -> tuple[int, ...]:
    return tuple((2 ** np.bincount(_places(bits, layout).site)).tolist())


@functools.lru_cache(maxsize=256)
def _grid_of(axes: tuple[Axis, ...], layout: str) -> "QuanticsGrid":
    """Operations make the same few grids over and over, and checking one takes longer than a small product."""
    bits, lower, upper, include_upper, margins = zip(*axes)
    if not any(bits):
        raise InputError("only one point would be left; use sum or evaluate for a number")
    return QuanticsGrid(bits, lower, upper, layout, include_upper=include_upper, margins=margins)


def _variable_count(**given: ArrayLike) -> int:
    vectors = {name: value for name, value in given.items() if np.ndim(value)}
    shapes = {np.shape(value) for value in vectors.values()}
    if len(shapes) > 1 or any(len(shape) > 1 or not shape[0] for shape in shapes):
        values = " and ".join(map(str, vectors.values()))
        raise InputError(f"{' and '.join(vectors)} need one entry per variable; got {values}")
    return shapes.pop()[0] if shapes else 1


def _repeated(value: Value | Sequence[Value] | Shaped[Array, "*variables"], count: int) -> list[Value]:
    if np.ndim(cast(ArrayLike, value)):
        return list(cast(Sequence[Value], value))
    return [cast(Value, value)] * count


def _one_if_equal(values: Sequence[Value]) -> Value | tuple[Value, ...]:
    return values[0] if len(set(values)) == 1 else tuple(values)


@dataclass(frozen=True, init=False, repr=False)
class QuanticsGrid:
    """`2**bits` points per variable: `x = lower + index * (upper - lower) / 2**bits`, so `upper` is excluded. With
    `include_upper` it is the last point. Each of these may be given per variable.

    Sites run from the most significant bit. The "interleaved" layout has one site per bit, the variables in order at
    each scale. The "fused" layout has one site per scale, with the digit `bit_0 + 2 bit_1 + 4 bit_2 + ..`. A variable
    with fewer bits is absent from the first scales, so all least significant bits share the last one.

        grid = QuanticsGrid(bits=30, lower=(0.0, 0.0), upper=(1.0, 2.0))
    """

    bits: int | tuple[int, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    layout: str
    include_upper: bool | tuple[bool, ...] = False
    # See `Axis.margins`.
    margins: tuple[tuple[int, int], ...] = ()

    def __init__(
        self,
        bits: int | Sequence[int] | Integer[Array, "*_variables"],
        lower: float | Sequence[float] | Real[Array, "*_variables"] = 0.0,
        upper: float | Sequence[float] | Real[Array, "*_variables"] = 1.0,
        layout: str = "interleaved",
        *,
        include_upper: bool | Sequence[bool] | Bool[Array, "*_variables"] = False,
        margins: Sequence[tuple[int, int]] | Integer[Array, "_variables 2"] = (),
    ) -> None:
        if is_traced(lower, upper):
            raise InputError("the bounds of a grid cannot be traced; scale the coordinates inside the function instead")
        if np.asarray(include_upper).dtype != bool:
            raise InputError(
                f"include_upper must be True or False, or one of these per variable; got {include_upper!r}"
            )
        count = _variable_count(bits=bits, lower=lower, upper=upper, include_upper=include_upper)
        if np.any(margins) and np.shape(margins) != (count, 2):
            raise InputError(f"margins need one pair per variable; got {margins}")
        own_bits = [require_integer("bits", own, 0 if np.any(bits) else 1, MAX_BITS) for own in _repeated(bits, count)]
        fields = {
            "bits": _one_if_equal(own_bits),
            "lower": tuple(require_real("lower", low) for low in _repeated(lower, count)),
            "upper": tuple(require_real("upper", high) for high in _repeated(upper, count)),
            "layout": require_choice("layout", layout, LAYOUTS),
            "include_upper": _one_if_equal([bool(own) for own in _repeated(include_upper, count)]),
            "margins": tuple((int(first), int(last)) for first, last in margins) if np.any(margins) else (),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        if self.layout == "fused" and self.ndim > MAX_FUSED_VARIABLES:
            raise InputError(f"the fused layout takes at most {MAX_FUSED_VARIABLES} variables; got {self.ndim}")
        for axis in self.axes:
            axis.require_usable()

    @property
    def axes(self) -> tuple[Axis, ...]:
        closed = self.include_upper if isinstance(self.include_upper, tuple) else [self.include_upper] * self.ndim
        return tuple(
            map(Axis, self.variable_bits, self.lower, self.upper, closed, self.margins or [(0, 0)] * self.ndim)
        )

    @property
    def variable_bits(self) -> tuple[int, ...]:
        return self.bits if isinstance(self.bits, tuple) else (self.bits,) * self.ndim

    @property
    def scales(self) -> int:
        """The most bits of any variable."""
        return max(self.variable_bits)

    @property
    def known(self) -> tuple[range, ...]:
        """For each variable, the indices with known values. Measured data and a change of channel leave some out."""
        return tuple(axis.known for axis in self.axes)

    @property
    def ndim(self) -> int:
        return len(self.lower)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(2**bits for bits in self.variable_bits)

    @property
    def steps(self) -> tuple[float, ...]:
        return tuple(axis.step for axis in self.axes)

    @property
    def places(self) -> Places:
        return _places(self.variable_bits, self.layout)

    @property
    def dims(self) -> tuple[int, ...]:
        """The site sizes of a train on this grid."""
        return _dims(self.variable_bits, self.layout)

    def require_all_known(self, what: str) -> None:
        if self.margins:
            raise InputError(
                f"{what} needs all points of the grid, and this train is unknown outside a central box; "
                "compress it with so few bits that the grid lies inside"
            )

    def scale_shape(self, scale: int) -> tuple[int, ...]:
        """For each variable, 2 if it has a bit at this scale, else 1. Scales before the first have none."""
        return tuple(1 + (scale >= self.scales - bits) for bits in self.variable_bits)

    def with_layout(self, layout: str) -> "QuanticsGrid":
        return _grid_of(self.axes, require_choice("layout", layout, LAYOUTS))

    def with_axes(self, axes: Iterable[Axis]) -> "QuanticsGrid":
        return _grid_of(tuple(axes), self.layout)

    def _require_wide_integers(self, values: Indices) -> None:
        if self.scales > 30 and is_traced(values) and not jax.config.read("jax_enable_x64"):
            raise InputError(f"{self.scales} bits need JAX's 64-bit mode; unset JAX_ENABLE_X64 or use at most 30")

    def _bits_by_scale(self) -> tuple[Bool[np.ndarray, "scales ndim"], Int[np.ndarray, "scales ndim"]]:
        """Which variables have a bit at each scale, and its place in the fused digit."""
        present = np.arange(self.scales)[::-1, None] < np.array(self.variable_bits)
        return present, np.maximum(np.cumsum(present, axis=1) - 1, 0)

    def index_to_digits(self, indices: IndicesLike) -> Integer[Array, "*points sites"]:
        """The quantics representation of the paper's Sec. II E: `index = Σ_l 2^(R-l) σ_l` for R bits σ.

        The interleaved layout lists the bits of all variables scale by scale, and the fused one joins those of a scale.
        """
        indices, (present, place) = require_indices(indices, self.shape).astype(int), self._bits_by_scale()
        self._require_wide_integers(indices)
        bits = (indices[..., None, :] >> np.arange(self.scales)[::-1, None]) & 1
        if self.layout == "fused":
            return (bits << place).sum(axis=-1)
        bits = bits.reshape(*indices.shape[:-1], present.size)
        return bits if present.all() else bits[..., np.flatnonzero(present)]

    def digits_to_index(self, digits: IndicesLike) -> Integer[Array, "*points ndim"]:
        """The inverse of `index_to_digits`."""
        digits, (present, place) = require_indices(digits, self.dims).astype(int), self._bits_by_scale()
        self._require_wide_integers(digits)
        if self.layout == "fused":
            bits = (digits[..., None] >> place) & 1
        else:
            spread = digits if present.all() else digits[..., np.maximum(np.cumsum(present) - 1, 0)]
            bits = spread.reshape(*digits.shape[:-1], *present.shape)
        return ((bits if present.all() else bits * present) << np.arange(self.scales)[::-1, None]).sum(axis=-2)

    def is_known(self, indices: Integer[Array, "*points ndim"]) -> Bool[Array, "*points"] | np.bool_:
        """Whether each index of shape (..., ndim) is on the grid and has a value."""
        first, stop = np.array([(own.start, own.stop) for own in self.known]).T
        return ((indices >= first) & (indices < stop)).all(axis=-1)

    def index_to_coordinate(self, indices: IndicesLike) -> Float[Array, "*points ndim"]:
        """The coordinates of grid points, which have one index per variable."""
        indices = require_indices(indices, self.shape)
        coordinates = np.array(self.lower) + indices * np.array(self.steps)
        if not np.any(self.include_upper):
            return coordinates
        # Rounding must not carry the last point past the end, where a function may not exist.
        is_end = (indices == np.array(self.shape) - 1) & np.array(self.include_upper)
        return namespace(indices).where(is_end, np.array(self.upper), coordinates)

    def position(self, coordinates: RealsLike) -> Float[Array, "*points ndim"]:
        """Coordinates of shape (..., ndim) in units of the step, from `lower`. Outside the box is an error."""
        coordinates = namespace(coordinates).asarray(coordinates)
        if coordinates.shape[-1:] != (self.ndim,):
            raise InputError(f"the grid has {self.ndim} variables; got coordinates of shape {coordinates.shape}")
        position = (coordinates - np.array(self.lower)) / np.array(self.steps)
        if not is_traced(position):
            end = np.array(self.upper) + 1e-9 * np.array(self.steps) * self.include_upper
            is_before_end = np.where(self.include_upper, coordinates <= end, coordinates < end)
            if (outside := ~(np.asarray(position >= -1e-9) & is_before_end).all(axis=-1)).any():
                point = tuple(np.asarray(coordinates)[outside][0].tolist())
                reach = "up to" if np.any(self.include_upper) else "up to but excluding"
                raise InputError(f"{point} is outside the grid, from {self.lower} {reach} {self.upper}")
        return position

    def is_inside(self, position: Float[Array, "*points ndim"]) -> Bool[Array, "*points ndim"]:
        """For each entry of a `position`."""
        last = np.array(self.shape) - np.array(self.include_upper) * (1 - 1e-9)
        return (position >= -1e-9) & (position <= last * (1 + 1e-15))

    def coordinate_to_index(self, coordinates: RealsLike) -> Integer[Array, "*points ndim"]:
        """The nearest grid point. Under tracing, a point outside the box gives -1."""
        position = self.position(coordinates)
        xp = namespace(position)
        return xp.where(
            self.is_inside(position), xp.minimum(xp.round(position), np.array(self.shape) - 1).astype(int), -1
        )

    def __repr__(self) -> str:
        closed = f", include_upper={self.include_upper}" if np.any(self.include_upper) else ""
        known = f", known={self.known}" if self.margins else ""
        box = f"bits={self.bits}, lower={self.lower}, upper={self.upper}"
        return f"QuanticsGrid({box}, layout={self.layout!r}{closed}{known})"
