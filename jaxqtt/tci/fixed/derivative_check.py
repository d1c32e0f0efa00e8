"""Whether fixed pivots can follow a function's change. They cannot where its rank drops."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Integer

from jaxqtt.arrays import Array
from jaxqtt.tci.padded.sweep import Evaluate, PaddedPivots
from jaxqtt.tci.tracing import TracedFunction
from jaxqtt.tt.doubts import SLOPE_FLOOR, with_trial, with_warning
from jaxqtt.tt.evaluation import evaluate_traced
from jaxqtt.tt.search import random_points
from jaxqtt.tt.shapes import AnyPoints, Core

# From a function and the pivots: its values at any points, and its cores.
Interpolation = Callable[[TracedFunction, PaddedPivots], tuple[Evaluate, list[Core]]]

_PROBES = 64
# A derivative is lost if its relative error is above the floor, and this many times that of the values.
_SLOPE_EXCESS = 1e4
_LOST_DERIVATIVE = (
    "this derivative of an interpolation is wrong: the function's rank drops here, as that of g + t h does at t = 0, "
    "so its pivots cannot follow the change; differentiate at another point, or interpolate the derivative itself"
)


def _probe_points(
    points: Integer[Array, "bonds slots sites"], counts: Integer[Array, " bonds"], dims: Sequence[int]
) -> AnyPoints:
    """The first pivot of each bond, and random points of which half begin or end like a pivot."""
    rng, sites = np.random.default_rng(0), np.arange(len(dims))
    bonds, slots = rng.integers(len(points), size=_PROBES), rng.integers(points.shape[1], size=_PROBES)
    first, last = np.sort(rng.integers(0, len(dims) + 1, (2, _PROBES, 1)), axis=0)
    kept = ((sites < first) | (sites > last)) & (rng.random((_PROBES, 1)) < 0.5)
    pivots = points[bonds, slots % jnp.maximum(jnp.asarray(counts)[bonds], 1)]
    return jnp.concatenate(
        [points[:, 0], jnp.where(kept, pivots, random_points(rng, dims, _PROBES).astype(points.dtype))]
    )


def _is_lost(value_error: Float[jax.Array, ""], slope_error: Float[jax.Array, ""]) -> Bool[jax.Array, ""]:
    return slope_error > jnp.maximum(SLOPE_FLOOR, _SLOPE_EXCESS * value_error)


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
    if interpolation_of is None:
        is_constant = (jnp.max(pivots.counts) <= 1) & (pivots.points.shape[1] > 1)
        return with_warning(core, is_constant, _LOST_DERIVATIVE)

    def compare(
        operands: tuple[TracedFunction, PaddedPivots],
    ) -> tuple[Inexact[jax.Array, " points"], Inexact[jax.Array, " points"]]:
        (values_at, cores), probes = interpolation_of(*operands), _probe_points(*operands[1], dims)
        return values_at(probes), evaluate_traced(cores, probes)

    return with_trial(core, (function, pivots), jnp.bool_(True), compare, _is_lost, _LOST_DERIVATIVE)
