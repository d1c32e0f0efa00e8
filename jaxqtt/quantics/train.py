"""A function on a quantics grid, stored as a tensor train.

    f(x) = M₁[σ₁] M₂[σ₂] .. M_L[σ_L]

The σ are the digits of the grid point x, and M[σ] is the matrix that a core holds for one digit. This is the quantics
tensor train of the paper's Sec. II E.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Inexact, Num, PyTree, Real
from numpy.typing import DTypeLike

from jaxqtt.arrays import Array, IndicesLike, RealsLike, Scalar, is_traced, namespace
from jaxqtt.description import STAMPS, Description, Parameter
from jaxqtt.errors import InputError, require_indices
from jaxqtt.notebook import html_summary
from jaxqtt.quantics.axis import Axis
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.known import indicator_cores
from jaxqtt.quantics.parameters import (
    BINDING_PARAMETERS,
    AnyParameter,
    checked_parameters,
    common_parameters,
    is_varying,
    of_member,
)
from jaxqtt.tci.report import Report
from jaxqtt.tt.products.truncation import Truncation
from jaxqtt.tt.shapes import Core
from jaxqtt.tt.tolerance import Measured
from jaxqtt.tt.train import TensorTrain

_Static = tuple[QuanticsGrid, tuple[tuple[str, Parameter], ...]]


def shared_parameters(*trains: "QuanticsTrain", binding: Sequence[str] = BINDING_PARAMETERS) -> dict[str, AnyParameter]:
    """The parameters of a result made from `trains`; an error if they differ in a binding one."""
    return common_parameters([train.parameters for train in trains], binding)


def _rescaled(grid: QuanticsGrid, old_half_step: float, new_half_step: float) -> QuanticsGrid:
    """Counting in half steps gives the very bounds that a function of the new temperature has."""

    def bound(value: float) -> float:
        return round(value / old_half_step, 6) * new_half_step

    return grid.with_axes(axis._replace(lower=bound(axis.lower), upper=bound(axis.upper)) for axis in grid.axes)


def in_units_of_temperature(
    grid: QuanticsGrid, parameters: Mapping[str, AnyParameter]
) -> tuple[QuanticsGrid, Mapping[str, AnyParameter]]:
    """Those of a Matsubara function. Others stay as they are."""
    beta = parameters.get("beta")
    if (
        parameters.get("formalism") != "matsubara"
        or "frequency_unit" in parameters
        or not isinstance(beta, int | float)
    ):
        return grid, parameters
    return _rescaled(grid, math.pi / beta, math.pi), {**parameters, "frequency_unit": "T"}


def require_same_layout(first: QuanticsGrid, second: QuanticsGrid) -> None:
    if first.layout != second.layout:
        raise InputError(f"the trains differ in layout: {first.layout} and {second.layout}; convert with to_layout")


def require_same_grid(first: QuanticsGrid, second: QuanticsGrid) -> None:
    require_same_layout(first, second)
    if first.ndim != second.ndim or not all(map(Axis.has_points_of, first.axes, second.axes)):
        raise InputError(f"the trains differ in grid: {first} and {second}")


def joint_grid(grids: Sequence[QuanticsGrid]) -> QuanticsGrid:
    """The grid of a pointwise result, which is known where all of these are."""
    grid = grids[0]
    for other in grids[1:]:
        require_same_grid(grid, other)
        if other.margins:
            grid = grid.with_axes(map(Axis.known_to_both, grid.axes, other.axes))
    return grid


def shared_grid(*trains: "QuanticsTrain") -> QuanticsGrid:
    return joint_grid([train.grid for train in trains])


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class QuanticsTrain:
    """The values of a function on `grid`, as the tensor train `train`. An immutable pytree.

    `parameters` say what the function is: text and numbers, such as the channel and `beta`. `report` is that of the
    compression that made it; it does not survive a transformation, which could make it untrue.

    A stack has one report for each member in `reports`, and an array for each parameter in which they differ. If that
    is the temperature of Matsubara functions, its grid counts in units of T. `member` gives each its own again.
    """

    train: TensorTrain
    grid: QuanticsGrid
    parameters: Mapping[str, Any] = field(default_factory=dict)
    report: Report | None = None
    reports: tuple[Report | None, ...] | None = None

    def __post_init__(self) -> None:
        if self.train.dims != self.grid.dims:
            raise InputError(f"{self.train!r} does not fit {self.grid}, which needs dims {self.grid.dims}")
        parameters = checked_parameters(self.parameters, self.train.batch_shape)
        object.__setattr__(self, "parameters", MappingProxyType(parameters))

    def tree_flatten(self) -> tuple[tuple[TensorTrain, dict[str, PyTree]], _Static]:
        fixed = tuple((name, value) for name, value in self.parameters.items() if name not in self._varying)
        return (self.train, {name: self.parameters[name] for name in self._varying}), (self.grid, fixed)

    @cached_property
    def _varying(self) -> tuple[str, ...]:
        return tuple(name for name, value in self.parameters.items() if is_varying(value))

    @classmethod
    def tree_unflatten(cls, static: _Static, children: Sequence[PyTree]) -> "QuanticsTrain":
        # JAX passes placeholders for leaves, which the constructor would refuse.
        result, (grid, fixed), (train, varying) = object.__new__(cls), static, children
        parameters = MappingProxyType(dict(sorted([*fixed, *varying.items()])))
        vars(result).update(train=train, grid=grid, parameters=parameters, _varying=tuple(varying))
        return result

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return QuanticsTrain, (self.train, self.grid, dict(self.parameters), self.report, self.reports)

    @classmethod
    def from_dense(
        cls, array: Num[Array, "*shape"], grid: QuanticsGrid, *, tol: float | None = None, max_rank: int | None = None
    ) -> "QuanticsTrain":
        """The train of an array with one axis per variable. Exact unless `tol` or `max_rank` is given."""
        array = namespace(array).asarray(array)
        if array.shape != grid.shape:
            raise InputError(f"the array has shape {array.shape} and the grid {grid.shape}")
        bits = array.reshape((2,) * sum(grid.variable_bits)).transpose(_bit_order(grid))
        return cls(TensorTrain.from_dense(bits.reshape(grid.dims), tol=tol, max_rank=max_rank), grid)

    def with_train(self, train: TensorTrain) -> "QuanticsTrain":
        """Another train with this grid and these parameters."""
        return QuanticsTrain(train, self.grid, self.parameters)

    def with_parameters(self, **parameters: AnyParameter | None) -> "QuanticsTrain":
        """The same function with some parameters set, or removed by None."""
        merged = {name: value for name, value in {**self.parameters, **parameters}.items() if value is not None}
        return QuanticsTrain(self.train, self.grid, merged, self.report, self.reports)

    @property
    def description(self) -> Description:
        """`parameters` as a typed record."""
        return Description.of(self.parameters)

    @property
    def dtype(self) -> np.dtype:
        return self.train.dtype

    @property
    def is_stack(self) -> bool:
        return bool(self.train.batch_shape)

    def working_cores(self, *others: PyTree) -> list[Core]:
        """See `TensorTrain.working_cores`."""
        return self.train.working_cores(*others)

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.train.ranks

    @property
    def rank(self) -> int:
        return self.train.rank

    def member(self, position: int) -> "QuanticsTrain":
        """One function of a stack, with its own grid, parameters and report."""
        train, report = self.train.member(position), self.reports and self.reports[position]
        if report and report.has_failed:
            raise InputError(f"member {position} has no train: {report.reason}")
        each = ((name, of_member(value, position)) for name, value in self.parameters.items())
        grid, parameters = self.grid, {name: value for name, value in each if value is not None}
        if "frequency_unit" in parameters and isinstance(beta := parameters.get("beta"), int | float):
            del parameters["frequency_unit"]
            grid = _rescaled(grid, math.pi, math.pi / beta)
        return QuanticsTrain(train.without_padding() if report else train, grid, parameters, report or None)

    def members(self) -> list["QuanticsTrain"]:
        """All functions of a stack."""
        return [self.member(position) for position in range(len(self.train.cores[0]))]

    def evaluate(self, indices: IndicesLike) -> Inexact[jax.Array, "*points"]:
        """Values at grid indices of shape (..., ndim). NaN marks an unknown value, and under tracing an index out of
        range.
        """
        indices = require_indices(indices, self.grid.shape)
        values = self.train.evaluate(self.grid.index_to_digits(indices))
        if not (is_traced(indices) or self.grid.margins):
            return values
        return jax.device_put(namespace(indices, values).where(self.grid.is_known(indices), values, np.nan))

    def _stacked(self, coordinates: Sequence[RealsLike]) -> Real[Array, "*points ndim"]:
        if len(coordinates) != self.grid.ndim:
            raise InputError(f"the function has {self.grid.ndim} variables; got {len(coordinates)} coordinates")
        xp = namespace(coordinates)
        return xp.stack(xp.broadcast_arrays(*map(xp.asarray, coordinates)), axis=-1)

    def __call__(self, *coordinates: RealsLike) -> Inexact[jax.Array, "*points"]:
        """Values at the grid points nearest to the coordinates, which broadcast."""
        return self.evaluate(self.grid.coordinate_to_index(self._stacked(coordinates)))

    def interpolate(self, *coordinates: RealsLike) -> Inexact[jax.Array, "*points"]:
        """Multilinear interpolation between grid points. The last cell, up to `upper`, is extrapolated."""
        position = self.grid.position(self._stacked(coordinates))
        xp, sizes = namespace(position, self.train), np.array(self.grid.shape)
        cell = xp.clip(xp.floor(position), 0, np.maximum(sizes - 2, 0)).astype(int)[..., None, :]
        corners = np.array(list(itertools.product(*(range(min(2, size)) for size in sizes))))
        fraction = (xp.where(self.grid.is_inside(position), position, np.nan)[..., None, :] - cell) * (sizes > 1)
        weights = xp.where(corners == 1, fraction, 1 - fraction).prod(axis=-1)
        values = xp.asarray(self.evaluate(cell + corners))
        # On a known point, an unknown neighbour has no weight and must not spoil the value.
        values = xp.where(xp.abs(weights) < 1e-9, 0, values) if self.grid.margins else values
        return jax.device_put((values * weights).sum(axis=-1))

    def dense(self) -> Inexact[jax.Array, "*shape"]:
        """All values, one axis per variable. NaN marks unknown ones."""
        flat, batch = self.train.flat(), self.train.batch_shape
        order = np.argsort(_bit_order(self.grid)) + 1
        values = flat.reshape(-1, *(2,) * len(order)).transpose(0, *order).reshape(batch + self.grid.shape)
        if self.grid.margins:
            box = [slice(None)] * len(batch) + [slice(own.start, own.stop) for own in self.grid.known]
            known = values[tuple(box)]
            values = namespace(values).pad(
                known, [(0, 0)] * len(batch) + list(self.grid.margins), constant_values=np.nan
            )
        return jax.device_put(values)

    def sum(self) -> Inexact[jax.Array, "*batch"]:
        """Over all known points."""
        if not self.grid.margins:
            return self.train.sum()
        known = TensorTrain(indicator_cores(self.grid, range(self.grid.ndim)))
        return (jax.vmap(known.inner) if self.train.batch_shape else known.inner)(self.train)

    def integral(self) -> Inexact[jax.Array, "*batch"]:
        """The Riemann sum over the box: `sum` times the steps. An included upper end counts like any other point."""
        if self.grid.margins:
            return self.sum() * math.prod(self.grid.steps)
        steps = math.prod(self.grid.steps) ** (1 / len(self.train.cores))
        # Weighting each site keeps the partial products near the size of the result.
        return TensorTrain([core * steps for core in self.train.working_cores()]).sum()

    def norm(self) -> Float[jax.Array, "*batch"]:
        """The root of the sum of all squared magnitudes."""
        self.grid.require_all_known("the norm")
        return self.train.norm()

    def inner(self, other: "QuanticsTrain") -> Inexact[jax.Array, "*batch"]:
        """The sum of `conj(self) * other` over the grid."""
        # This refuses trains that do not belong together.
        self.parameters_with(other)
        shared_grid(self, other).require_all_known("an inner product")
        return self.train.inner(other.train)

    def round(
        self, *, tol: float | None = None, max_rank: int | None = None, rank: int | None = None
    ) -> "QuanticsTrain":
        """See `TensorTrain.round`."""
        return self.with_train(self.train.round(tol=tol, max_rank=max_rank, rank=rank))

    def measured_round(self, truncation: Truncation, dtype: DTypeLike | None = None) -> Measured["QuanticsTrain"]:
        """See `TensorTrain.measured_round`."""
        train, error, peak = self.train.measured_round(truncation, dtype)
        return Measured(self.with_train(train), error, peak)

    def padded(self, rank: int) -> "QuanticsTrain":
        """See `TensorTrain.padded`. It drops `part`, which the iterates of a loop would not keep."""
        return self.with_train(self.train.padded(rank)).with_parameters(part=None)

    def as_real(self, tol: float = 1e-10) -> "QuanticsTrain":
        """See `TensorTrain.as_real`."""
        return self.with_train(self.train.as_real(tol))

    def conj(self) -> "QuanticsTrain":
        """The complex conjugate."""
        return self.with_train(self.train.conj())

    def parameters_with(self, other: "QuanticsTrain") -> dict[str, AnyParameter]:
        """The parameters of a pointwise combination with `other`; an error if the two do not belong together."""
        parameters = shared_parameters(self, other)
        require_same_grid(self.grid, other.grid)
        return parameters

    def __add__(self, other: "QuanticsTrain") -> "QuanticsTrain":
        if not isinstance(other, QuanticsTrain):
            return NotImplemented
        parameters = self.parameters_with(other)
        return QuanticsTrain(self.train + other.train, shared_grid(self, other), parameters)

    def __mul__(self, factor: Scalar | Num[Array, "*batch"]) -> "QuanticsTrain":
        return self.with_train(self.train * (factor.train if isinstance(factor, QuanticsTrain) else factor))

    __rmul__ = __mul__
    __array_ufunc__ = None

    def __truediv__(self, divisor: Scalar | Num[Array, "*batch"]) -> "QuanticsTrain":
        return self * (1 / divisor)

    def __neg__(self) -> "QuanticsTrain":
        return self * -1

    def __sub__(self, other: "QuanticsTrain") -> "QuanticsTrain":
        return self + -other

    def _repr_html_(self) -> str:
        box = " × ".join(map(str, self.grid.axes))
        facts = {"grid": f"{box}, {self.grid.bits} bits, {self.grid.layout}", **self.train.facts()}
        if self.grid.margins:
            facts["known indices"] = " × ".join(f"{own.start} to {own.stop - 1}" for own in self.grid.known)
        if self.report:
            facts["checked error"] = (
                f"{self.report.error:.2g}, {'within' if self.report.converged else 'NOT within'} {self.report.tol:.2g}"
            )
        if reports := [report for report in self.reports or () if report]:
            missed = sum(not report.converged for report in reports)
            facts["checked errors"] = f"up to {max(own.error for own in reports):.2g}; {missed} members miss their tol"
        return html_summary("QuanticsTrain", self._shown_parameters() | facts)

    def _shown_parameters(self) -> dict[str, AnyParameter]:
        return {name: value for name, value in self.parameters.items() if name not in STAMPS}

    def __repr__(self) -> str:
        described = "".join(f", {name}={value!r}" for name, value in self._shown_parameters().items())
        stacked = f", batch_shape={self.train.batch_shape}" if self.train.batch_shape else ""
        grid = f"ndim={self.grid.ndim}, bits={self.grid.bits}, layout={self.grid.layout!r}"
        return f"QuanticsTrain({grid}, rank={self.rank}{stacked}{described})"


def _bit_order(grid: QuanticsGrid) -> list[int]:
    """For each bit of the flattened train, its place among the bits of the flattened dense array."""
    return (np.cumsum(grid.variable_bits)[grid.places.variable] - 1 - grid.places.shift).tolist()
