"""A frequency function as the cross engine needs it: on digits, with hints on where its structure lies."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact, Integer
from numpy.typing import ArrayLike

from jaxqtt.arrays import Array, Indices, is_traced
from jaxqtt.compression.ridges import AlongRidges
from jaxqtt.devices import accelerator
from jaxqtt.kernels.shapes import Values
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.tci.adaptive.check import SINGLE_TOL
from jaxqtt.tci.adaptive.sampler import Sampler
from jaxqtt.tci.target import Target
from jaxqtt.tt.shapes import Points
from jaxqtt.tt.skeleton import single_precision
from jaxqtt.vertices.function import FrequencyFunction
from jaxqtt.vertices.table.expansion import on_whole_grid
from jaxqtt.vertices.table.lookup import Table
from jaxqtt.vertices.table.padding import stacked

# Ridges make these functions harder to check than most.
CHECKS = 16384
_EXPANDED_BITS = 8
# Largest values for which squares, and those of errors, stay well inside single precision.
_SINGLE_RANGE = 1e-8, 1e8


def grid_of(function: FrequencyFunction, layout: str | None = None, step: float | None = None) -> QuanticsGrid:
    """The quantics grid whose coordinates are the function's frequencies, or those for another `step`."""
    step, sizes = float(function.formalism.step) if step is None else step, np.array(function.shape)
    lower, upper = ((function.half_steps(index) * step / 2).tolist() for index in (0 * sizes, sizes))
    return QuanticsGrid(function.variable_bits, lower, upper, layout or function.formalism.default_layout)


def central_points(function: FrequencyFunction) -> Integer[np.ndarray, "points variables"]:
    """Grid indices of the five frequencies per variable around ω = 0 and the first negative ν."""
    axes = [
        np.unique(np.clip(size // 2 - fermionic + np.arange(-2, 3), 0, size - 1))
        for size, fermionic in zip(function.shape, function.fermionic)
    ]
    return np.array(list(itertools.product(*axes)))


def central_digits(function: FrequencyFunction, grid: QuanticsGrid) -> Points:
    return np.asarray(grid.index_to_digits(central_points(function)))


def at_digits(grid: QuanticsGrid, digits: Indices, function: FrequencyFunction) -> Values:
    values = function.evaluate(grid.digits_to_index(digits))
    return values if is_traced(values) else np.asarray(values)


def from_table(function: FrequencyFunction, grid: QuanticsGrid) -> Callable[[Indices, Table], Values]:
    """The function at the digits of one point, given its table."""
    return lambda digits, table: table(function.leg_frequencies(grid.digits_to_index(digits)))


def target_of(function: FrequencyFunction, grid: QuanticsGrid) -> Target:
    """Through the compiled look-up if the function has its table, else through its sums on the host."""

    def describe(digits: Indices) -> str:
        index = grid.digits_to_index(digits)
        return f"the frequencies {tuple(np.asarray(function.frequencies(index)).tolist())}, grid index {index.tolist()}"

    explore = AlongRidges.of(function, grid)
    target = partial(Target, dims=grid.dims, explore=explore, checks=CHECKS, describe=describe, analytic=True)
    if function.table is None:
        return target(partial(at_digits, grid), args=(function,), batched=True)
    return target(from_table(function, grid), args=(function.table,), is_table=True)


def _allows_single_precision(table: Table, tol: float) -> bool:
    """If the table holds no more digits, the sweeps need not carry more either."""
    is_single = all(split.values.dtype == np.float32 for split in table.splits)
    return is_single and tol >= SINGLE_TOL and _SINGLE_RANGE[0] < float(table.peak) < _SINGLE_RANGE[1]


def _in_single_precision(look_up: Callable[..., ArrayLike], digits: Indices, table: Table) -> Values:
    value = jnp.asarray(look_up(digits, table))
    return value.astype(single_precision(value.dtype))


def target_of_tables(functions: Sequence[FrequencyFunction], grid: QuanticsGrid, tol: float) -> tuple[Target, Table]:
    """For functions with the same legs: a target that takes one of their tables, and those stacked."""
    tables, target = [own.table for own in functions if own.table], target_of(functions[0], grid)
    is_single = all(_allows_single_precision(table, tol) for table in tables)
    look_up = partial(_in_single_precision, target.function) if is_single else target.function
    return dataclasses.replace(target, function=look_up, args=(), chunk=functions[0].points_at_once), stacked(tables)


def target_for_sweeps(function: FrequencyFunction, grid: QuanticsGrid, tol: float = 0.0) -> Target:
    """`target_of`, for an adaptive run. That samples a fifth of a small Keldysh grid, so a CPU computes it whole."""
    target, formalism, table = target_of(function, grid), function.formalism, function.table
    if table is None or not table.splits:
        return target
    is_single = _allows_single_precision(table, tol)

    def from_array(digits: Indices, values: Complex[Array, "size size size"]) -> Values:
        return values[tuple(grid.digits_to_index(digits))].astype(np.complex64 if is_single else complex)

    is_small = formalism.name == "keldysh" and formalism.most_bits <= _EXPANDED_BITS and accelerator() is None
    if not is_small or len(set(function.shape)) > 1:
        return (
            dataclasses.replace(target, function=partial(_in_single_precision, target.function))
            if is_single
            else target
        )
    values = on_whole_grid(table, np.array(function.legs), function.shape[0], float(formalism.step) / 2)
    return dataclasses.replace(target, function=from_array, args=(values,))


def as_sampled(function: FrequencyFunction, grid: QuanticsGrid, tol: float) -> Callable[..., Values]:
    """The function of coordinates, through the kernel that compressing it to `tol` has compiled already."""
    sampler = Sampler(target_for_sweeps(function, grid, tol))

    def at_coordinates(*coordinates: Float[np.ndarray, "*points"]) -> Inexact[np.ndarray, "*points"]:
        digits = np.asarray(grid.index_to_digits(grid.coordinate_to_index(np.stack(coordinates, axis=-1))))
        return sampler.at_points(digits.reshape(-1, len(grid.dims))).reshape(digits.shape[:-1])

    return at_coordinates
