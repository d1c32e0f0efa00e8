"""Loops at sample points, summed over all their frequencies without any truncation. It is traceable.

Trains have one site per scale, and in it one axis per variable. A *line* is a train at all values of the loop's
frequency x, while its other variables are fixed.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int

from jaxqtt.arrays import Array, is_traced, namespace
from jaxqtt.devices import full_precision
from jaxqtt.quantics.axis import Axis
from jaxqtt.tt.factors import mirrored
from jaxqtt.tt.products.stacked import padded_cores
from jaxqtt.tt.shapes import Core, Cores

_OMEGAS, _LINES, _FEWEST_LINES = 6, 12, 2
# Up to this many bits, a line is summed point by point.
_DENSE_BITS = 18

Indices = Int[np.ndarray, "..."]
OnSample = Inexact[Array, "_omegas _rows _columns"]
# The numbers of a loop's left vertex, bubble and right vertex in a list of trains.
Triple = tuple[int, int, int]


def indices_at_all_scales(rng: np.random.Generator, bits: int, *shape: int) -> Indices:
    """Their distance from the frequency 0, in the middle of the axis, is spread evenly on a logarithmic scale."""
    distances = rng.uniform(-0.5, 0.5, shape) * 2 ** rng.uniform(1, max(bits, 1), shape)
    return 2**bits // 2 + np.floor(distances).astype(int)


class Sample(NamedTuple):
    """Grid indices: for each of some ω, all pairs of a ν among the `rows` and a ν′ among the `columns`."""

    omegas: Int[np.ndarray, " omegas"]
    rows: Int[np.ndarray, "omegas rows"]
    columns: Int[np.ndarray, "omegas columns"]

    @classmethod
    def on(
        cls, axes: Sequence[Axis], omegas: int = _OMEGAS, lines: int = _LINES, fewest: int = _FEWEST_LINES
    ) -> "Sample":
        """Known frequencies on all scales. The first of each kind is the lowest."""
        rng, lines = np.random.default_rng(0), max(fewest, min(lines, 2**_DENSE_BITS // axes[1].size))

        def drawn(axis: Axis, *shape: int) -> Indices:
            indices = indices_at_all_scales(rng, axis.bits, *shape)
            indices[..., 0] = axis.size // 2
            return np.clip(indices, axis.known[0], axis.known[-1])

        return cls(drawn(axes[0], omegas), drawn(axes[1], omegas, lines), drawn(axes[2], omegas, lines))

    def volumes(self, axes: Sequence[Axis]) -> Float[np.ndarray, "omegas rows columns"]:
        """In proportion to how much of the grid each point stands for."""
        sizes = np.array([axis.size for axis in axes])
        return ((np.abs(self.points - sizes // 2) + 1) / sizes).prod(axis=-1)

    @property
    def points(self) -> Int[np.ndarray, "omegas rows columns 3"]:
        return np.stack(
            np.broadcast_arrays(self.omegas[:, None, None], self.rows[..., None], self.columns[:, None]), -1
        )


@full_precision
def summed_lines(
    left: Inexact[Array, "omegas rows x"],
    bubble: Inexact[Array, "omegas 1 x"],
    right: Inexact[Array, "omegas columns x"],
) -> OnSample:
    return (left * bubble) @ right.swapaxes(1, 2)


def _with_fixed(cores: Cores, free: int | None, *fixed: Indices) -> tuple[list[Core], Indices]:
    """Cores (bond, digit of the fixed variables, bit of the free one, bond), and those digits by site and line."""
    xp, indices = namespace(cores), np.array(np.broadcast_arrays(*fixed)).reshape(len(fixed), -1)
    moved = [core[..., None, :] if free is None else xp.moveaxis(core, 1 + free, -2) for core in cores]
    digits = [np.ravel_multi_index(indices >> shift & 1, core.shape[1:-2]) for shift, core in enumerate(moved[::-1])]
    return [core.reshape(len(core), -1, *core.shape[-2:]) for core in moved], np.array(digits[::-1])


def _half(cores: Cores, digits: Indices) -> Inexact[Array, "lines points bond"]:
    lines = np.arange(digits.shape[1])
    vectors: Array = np.tile(np.eye(1, len(cores[0]), dtype=cores[0].dtype), (len(lines), 1, 1))
    for core, own in zip(cores, digits):
        extended = vectors.reshape(-1, len(core)) @ core.reshape(len(core), -1)
        vectors = extended.reshape(len(lines), -1, *core.shape[1:])[lines, :, own].reshape(
            len(lines), -1, core.shape[-1]
        )
    return vectors


def _lines(cores: Cores, free: int | None, fixed: Sequence[Indices]) -> Inexact[Array, "... x"]:
    """Two halves meet in the middle. That permutes the values of x, alike for all trains."""
    (own, digits), middle = _with_fixed(cores, free, *fixed), (len(cores) + 1) // 2
    front = _half(own[:middle], digits[:middle])
    values = (
        front @ _half(mirrored(own[middle:]), digits[middle:][::-1]).swapaxes(1, 2) if own[middle:] else front[..., 0]
    )
    return values.reshape(*np.broadcast_shapes(*(indices.shape for indices in fixed)), -1)


def _for_each(function: Callable[[Cores], Array], trains: Sequence[Cores]) -> Sequence[Array]:
    """Traced trains of one grid share a compiled loop."""
    if len(trains) == 1 or not is_traced(trains):
        return [function(cores) for cores in trains]
    flat = [core.reshape(len(core), -1, 1, 1, core.shape[-1]) for cores in trains for core in cores]
    order, dtype = np.arange(len(flat)).reshape(len(trains), -1), np.result_type(*(core.dtype for core in flat))
    padded = padded_cores(flat, order, dtype)[:, :, :, 0, 0].swapaxes(2, 3)

    def of_padded(own: Array) -> Array:
        shapes = [model.shape[1:-1] for model in trains[0]]
        return function(
            [core[:, : math.prod(shape)].reshape(len(core), *shape, -1) for core, shape in zip(own, shapes)]
        )

    return list(jax.lax.map(of_padded, padded))


def _summed_by_scale(left: Cores, bubble: Cores, right: Cores, sample: Sample) -> OnSample:
    """For lines too long to write down. It carries the three bonds along for each point."""
    omega, nu, nu_prime = np.moveaxis(sample.points, -1, 0)
    fixed = [_with_fixed(left, 2, omega, nu), _with_fixed(bubble, 1, omega), _with_fixed(right, 1, omega, nu_prime)]
    xp, carry = namespace(left, bubble, right), np.ones((omega.size, 1, 1, 1, 1), left[0].dtype)
    for site in range(len(left)):
        for cores, digits in fixed:
            matrices = xp.moveaxis(cores[site][:, digits[site]], 0, 2)
            carry = xp.moveaxis(carry, 2, 4) @ matrices[:, :, None]
        carry = carry.sum(axis=1, keepdims=True)
    return carry.reshape(omega.shape)


@full_precision
def exact_sums(trains: Sequence[Cores], loops: Mapping[str, Sequence[Triple]], sample: Sample) -> dict[str, OnSample]:
    """For each name, the sum of its loops `Σ_x left(ω, ν, x) bubble(ω, x) right(ω, x, ν′)`."""
    if sum(core.shape[2] - 1 for core in trains[next(iter(loops.values()))[0][1]]) > _DENSE_BITS:
        terms = {
            name: [_summed_by_scale(trains[a], trains[b], trains[c], sample) for a, b, c in own]
            for name, own in loops.items()
        }
        return {name: sum(own[1:], own[0]) for name, own in terms.items()}
    omega, lines = sample.omegas[:, None], []
    for role, (free, fixed) in enumerate([(2, [omega, sample.rows]), (1, [omega]), (1, [omega, sample.columns])]):
        numbers = sorted({loop[role] for own in loops.values() for loop in own})
        found = _for_each(functools.partial(_lines, free=free, fixed=fixed), [trains[n] for n in numbers])
        lines.append(dict(zip(numbers, found)))

    def side_by_side(role: int, own: Sequence[Triple]) -> Array:
        return namespace(trains).concatenate([lines[role][loop[role]] for loop in own], axis=-1)

    return {name: summed_lines(*(side_by_side(role, own) for role in range(3))) for name, own in loops.items()}


def relative_distance(exact: OnSample, found: OnSample) -> Float[jax.Array, ""]:
    """The largest one, over the largest value."""
    distance = jnp.abs(found - exact).max()
    return jnp.where(distance == 0, 0, distance / jnp.abs(exact).max())


@full_precision
def values_on(vertices: Sequence[Cores], sample: Sample) -> list[OnSample]:
    return [
        own[..., 0]
        for own in _for_each(lambda cores: _lines(cores, None, list(np.moveaxis(sample.points, -1, 0))), vertices)
    ]
