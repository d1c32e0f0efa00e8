"""Whether fixed pivots can follow a function's change. They cannot where its rank drops."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Inexact, Integer, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from jaxqtt.arrays import Array
from jaxqtt.tci.tracing import TracedFunction
from jaxqtt.tt.doubts import announced
from jaxqtt.tt.evaluation import evaluate_traced
from jaxqtt.tt.search import random_points
from jaxqtt.tt.shapes import Core

TracedPoints = Integer[Array, "_points _sites"]
Evaluate = Callable[[TracedPoints], Inexact[jax.Array, " _points"]]


class PaddedPivots(NamedTuple):
    """Pivots in arrays of a static shape. On bond `b`, the first `counts[b]` of `points[b]` are in use."""

    points: Integer[Array, "bonds slots sites"]
    counts: Integer[Array, " bonds"]


# From a function and the pivots: its values at any points, and its cores.
Interpolation = Callable[[TracedFunction, PaddedPivots], tuple[Evaluate, list[Core]]]

_PROBES = 64
# A derivative is lost if its relative error is above the floor, and this many times that of the values.
_SLOPE_FLOOR, _SLOPE_EXCESS = 1e-4, 1e4
_LOST_DERIVATIVE = (
    "this derivative of an interpolation is wrong: the function's rank drops here, as that of g + t h does at t = 0, "
    "so its pivots cannot follow the change; differentiate at another point, or interpolate the derivative itself"
)


def _probe_points(
    points: Integer[Array, "bonds slots sites"], counts: Integer[Array, " bonds"], dims: Sequence[int]
) -> TracedPoints:
    """The first pivot of each bond, and random points of which half begin or end like a pivot."""
    rng, sites = np.random.default_rng(0), np.arange(len(dims))
    bonds, slots = rng.integers(len(points), size=_PROBES), rng.integers(points.shape[1], size=_PROBES)
    first, last = np.sort(rng.integers(0, len(dims) + 1, (2, _PROBES, 1)), axis=0)
    kept = ((sites < first) | (sites > last)) & (rng.random((_PROBES, 1)) < 0.5)
    pivots = points[bonds, slots % jnp.maximum(jnp.asarray(counts)[bonds], 1)]
    return jnp.concatenate(
        [points[:, 0], jnp.where(kept, pivots, random_points(rng, dims, _PROBES).astype(points.dtype))]
    )


def _random_like(leaf: Inexact[jax.Array, "*shape"], key: PRNGKeyArray) -> Inexact[jax.Array, "*shape"]:
    size = jnp.abs(leaf).max(initial=0)
    return jax.random.normal(key, jnp.shape(leaf), jnp.result_type(leaf)) * jnp.where(size > 0, size, 1)


def _is_lost(
    function: TracedFunction,
    moving: Sequence[int],
    pivots: PaddedPivots,
    dims: Sequence[int],
    interpolation_of: Interpolation,
) -> Bool[jax.Array, ""]:
    """Along one random change of the function's leaves at the positions `moving`."""
    (leaves, structure), probes = jax.tree.flatten(function), _probe_points(*pivots, dims)

    def exact_and_found(
        moved: dict[int, Inexact[jax.Array, "..."]],
    ) -> tuple[Inexact[jax.Array, " points"], Inexact[jax.Array, " points"]]:
        changed = jax.tree.unflatten(structure, [moved.get(position, leaf) for position, leaf in enumerate(leaves)])
        values_at, cores = interpolation_of(changed, pivots)
        return values_at(probes), evaluate_traced(cores, probes)

    start = {position: leaf for position in moving if eqx.is_inexact_array(leaf := jnp.asarray(leaves[position]))}
    direction = {position: _random_like(leaf, jax.random.key(position)) for position, leaf in start.items()}
    value_error, slope_error = (
        jnp.abs(found - exact).max() / (jnp.abs(exact).max() + jnp.finfo(found.dtype).tiny)
        for exact, found in jax.jvp(exact_and_found, (start,), (direction,))
    )
    return slope_error > jnp.maximum(_SLOPE_FLOOR, _SLOPE_EXCESS * value_error)


def with_checked_derivative(
    core: Core,
    function: TracedFunction,
    pivots: PaddedPivots,
    dims: Sequence[int],
    interpolation_of: Interpolation | None,
) -> Core:
    """The same core, which tests its derivative when that is taken, and warns if it is lost.

    Without `interpolation_of`, the function is a table. The errors of a table fill any rank, unless it is constant.
    """
    leaves, structure = jax.tree.flatten(function)

    @jax.custom_jvp
    def watched(core: Core, leaves: list[ArrayLike], pivots: PaddedPivots) -> Core:
        return core

    def announce(
        primals: tuple[Core, list[ArrayLike], PaddedPivots], tangents: tuple[PyTree, ...]
    ) -> tuple[Core, PyTree]:
        leaves, pivots = jax.lax.stop_gradient(primals[1:])
        moving = [position for position, tangent in enumerate(tangents[1]) if not isinstance(tangent, SymbolicZero)]
        if isinstance(tangents[0], SymbolicZero):
            return primals[0], tangents[0]
        if interpolation_of is None:
            is_lost = (pivots.counts.max() <= 1) & (pivots.points.shape[1] > 1)
        else:
            is_lost = _is_lost(jax.tree.unflatten(structure, leaves), moving, pivots, dims, interpolation_of)
        return primals[0], announced(tangents[0], is_lost, _LOST_DERIVATIVE)

    watched.defjvp(announce, symbolic_zeros=True)
    return watched(core, leaves, pivots)
