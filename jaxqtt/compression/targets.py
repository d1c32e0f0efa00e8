"""A frequency function as the cross engine needs it: on digits, with hints on where its structure lies."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact, Integer

from jaxqtt.arrays import Array, Indices, is_traced
from jaxqtt.devices import accelerator
from jaxqtt.kernels.shapes import Values
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.interpolate import explore_around, offsets_at_all_scales
from jaxqtt.tci.adaptive.check import SINGLE_TOL
from jaxqtt.tci.adaptive.sampler import Sampler
from jaxqtt.tci.target import Target
from jaxqtt.tt.shapes import Points
from jaxqtt.tt.skeleton import single_precision
from jaxqtt.vertices.function import FrequencyFunction
from jaxqtt.vertices.table.expansion import on_whole_grid
from jaxqtt.vertices.table.lookup import Table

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


def _bases(function: FrequencyFunction) -> Integer[np.ndarray, "bases variables variables"]:
    """Every set of leg and pair frequencies that could serve as the variables, as integer matrices."""
    legs = np.array(function.legs)
    forms = np.concatenate([legs, legs[0] + legs[1:]]) if len(legs) == 4 else legs
    bases = np.array(list(itertools.combinations(forms, function.ndim)))
    return np.concatenate([bases[np.isclose(np.abs(np.linalg.det(bases)), 1)], np.eye(function.ndim, dtype=int)[None]])


def _in_variables(
    bases: Integer[np.ndarray, "bases variables variables"],
    chosen: Integer[np.ndarray, " points"],
    offsets: Integer[np.ndarray, "points variables"],
) -> Integer[np.ndarray, "points variables"]:
    """Offsets in the frequencies of each point's `chosen` basis, as offsets in the variables."""
    return np.einsum("pab,pb->pa", np.linalg.inv(bases).round().astype(int)[chosen], offsets)


def structured_points(
    function: FrequencyFunction, rng: np.random.Generator, count: int
) -> Integer[np.ndarray, "points variables"]:
    """Grid indices at all distances from the origin, axes and diagonals, where a leg or a pair has frequency 0."""
    bases, sizes = _bases(function), np.array(function.shape)
    chosen = rng.integers(len(bases), size=count)
    wanted = offsets_at_all_scales(rng, function.formalism.most_bits, (count, function.ndim))
    offsets = _in_variables(bases, chosen, wanted - (bases @ np.array(function.fermionic, int) + 1)[chosen] // 2)
    # Halving brings a point into the box and keeps it near its diagonal.
    while (outside := (np.abs(offsets + 0.5) > sizes.max() / 2).any(axis=1)).any():
        offsets[outside] //= 2
    return (offsets + sizes // 2) % sizes


def _moved_along_ridges(
    function: FrequencyFunction, rng: np.random.Generator, centres: Integer[np.ndarray, "centres variables"], count: int
) -> Integer[np.ndarray, "points variables"]:
    """Copies of these grid indices in which one frequency of a basis has changed, and the others have not."""
    bases, bits = _bases(function), max(function.variable_bits)
    # Half of the steps have any length. The others are powers of two, and so keep the finer digits.
    any_length, has_any_length = offsets_at_all_scales(rng, bits, (count, 1)), rng.random((count, 1)) < 0.5
    steps = np.where(has_any_length, any_length, rng.choice([-1, 1], (count, 1)) << rng.integers(0, bits, (count, 1)))
    chosen = rng.integers(len(bases), size=count)
    directions = np.eye(function.ndim, dtype=int)[rng.integers(function.ndim, size=count)]
    along = _in_variables(bases, chosen, steps * directions)
    return (centres[rng.integers(len(centres), size=count)] + along) % np.array(function.shape)


def explore_frequencies(
    function: FrequencyFunction, grid: QuanticsGrid, rng: np.random.Generator, anchors: Points, count: int
) -> Points:
    """Digits of check points: half are structured, a third are anchors moved along ridges, the rest near anchors."""
    on_ridges = _moved_along_ridges(function, rng, np.asarray(grid.digits_to_index(anchors)), count // 3)
    indices = np.concatenate([structured_points(function, rng, count // 2), on_ridges])
    return np.concatenate([grid.index_to_digits(indices), explore_around(grid, rng, anchors, count - len(indices))])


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

    explore = partial(explore_frequencies, function, grid)
    target = partial(Target, dims=grid.dims, explore=explore, checks=CHECKS, describe=describe, analytic=True)
    if function.table is None:
        return target(partial(at_digits, grid), args=(function,), batched=True)
    return target(from_table(function, grid), args=(function.table,), is_table=True)


def _allows_single_precision(table: Table, tol: float) -> bool:
    """If the table holds no more digits, the sweeps need not carry more either."""
    is_single = all(split.values.dtype == np.float32 for split in table.splits)
    return is_single and tol >= SINGLE_TOL and _SINGLE_RANGE[0] < float(table.peak) < _SINGLE_RANGE[1]


def target_for_sweeps(function: FrequencyFunction, grid: QuanticsGrid, tol: float = 0.0) -> Target:
    """`target_of`, for an adaptive run. That samples a fifth of a small Keldysh grid, so a CPU computes it whole."""
    target, formalism, table = target_of(function, grid), function.formalism, function.table
    if table is None or not table.splits:
        return target
    is_single, look_up = _allows_single_precision(table, tol), target.function

    def in_single_precision(digits: Indices, table: Table) -> Values:
        value = jnp.asarray(look_up(digits, table))
        return value.astype(single_precision(value.dtype))

    def from_array(digits: Indices, values: Complex[Array, "size size size"]) -> Values:
        return values[tuple(grid.digits_to_index(digits))].astype(np.complex64 if is_single else complex)

    is_small = formalism.name == "keldysh" and formalism.most_bits <= _EXPANDED_BITS and accelerator() is None
    if not is_small or len(set(function.shape)) > 1:
        return dataclasses.replace(target, function=in_single_precision) if is_single else target
    values = on_whole_grid(table, np.array(function.legs), function.shape[0], float(formalism.step) / 2)
    return dataclasses.replace(target, function=from_array, args=(values,))


def as_sampled(function: FrequencyFunction, grid: QuanticsGrid, tol: float) -> Callable[..., Values]:
    """The function of coordinates, through the kernel that compressing it to `tol` has compiled already."""
    sampler = Sampler(target_for_sweeps(function, grid, tol))

    def at_coordinates(*coordinates: Float[np.ndarray, "*points"]) -> Inexact[np.ndarray, "*points"]:
        digits = np.asarray(grid.index_to_digits(grid.coordinate_to_index(np.stack(coordinates, axis=-1))))
        return sampler.at_points(digits.reshape(-1, len(grid.dims))).reshape(digits.shape[:-1])

    return at_coordinates
