"""Cross interpolation at a fixed rank, as one traceable computation.

All bonds share one padded shape, so the sweeps are a single `scan` whose compilation does not grow with the number
of sites. The search for pivots carries no derivative; the train is then built from them, and does.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Integer
from numpy.typing import ArrayLike

from jaxqtt.arrays import Array, IndicesLike, namespace
from jaxqtt.devices import accelerator, full_precision
from jaxqtt.errors import InputError, require_indices, require_integer, require_memory
from jaxqtt.progress import activity
from jaxqtt.tci.devices import automatic, replicate
from jaxqtt.tci.fixed.bond import update_bond
from jaxqtt.tci.fixed.derivative_check import Evaluate, PaddedPivots
from jaxqtt.tci.fixed.rebuilding import batch_evaluator, differentiable_cores, sample_count, traced_target
from jaxqtt.tci.report import Pivots, Progress, Start
from jaxqtt.tci.strategy import require_dims, require_pivots_for
from jaxqtt.tci.target import Target
from jaxqtt.tci.tracing import TracedFunction
from jaxqtt.tt.evaluation import evaluate_traced
from jaxqtt.tt.factors import widest_ranks
from jaxqtt.tt.search import random_points
from jaxqtt.tt.shapes import Core, Points
from jaxqtt.tt.tolerance import MaybeWithError
from jaxqtt.tt.train import TensorTrain

_CHECKS = 1024
# Pivots below this many rounding errors of a block's largest entry would only fit noise.
_NOISE = 64


# The pivots and their counts, and whether all samples so far were finite.
_SearchState = tuple[Integer[jax.Array, "bonds slots sites"], Integer[jax.Array, " bonds"], Bool[jax.Array, ""]]


class _Plan(NamedTuple):
    """All that is static. If `zeros_suffice`, a function that vanishes at all samples is taken to be zero."""

    dims: tuple[int, ...]
    ranks: tuple[int, ...]
    sweeps: int
    chunk: int
    mesh: Mesh | None
    zeros_suffice: bool
    is_table: bool


class _Probes(NamedTuple):
    """Check points. Where `kept`, a digit is taken from the pivot numbered `sources` instead."""

    points: Integer[Array, "checks sites"]
    kept: Bool[Array, "checks sites"]
    sources: Integer[Array, " checks"]


def _tie_breakers(points: Integer[jax.Array, "points sites"]) -> Float[jax.Array, " points"]:
    """A factor near 1 for each point, which changes no rank.

    Without it, rounding would choose among the equal entries of a symmetric function, and the train would jump
    under the smallest change of a parameter.
    """
    multipliers = np.random.default_rng(0).integers(1, 2**31, points.shape[1], np.uint32)
    mixed = (points.astype(jnp.uint32) * multipliers).sum(axis=1, dtype=jnp.uint32)
    return 1 + 0.02 * (mixed >> 8) / 2**24


def _search(evaluate: Evaluate, plan: _Plan, starts: Integer[Array, "bonds slots sites"]) -> _SearchState:
    """Pivots, their number on each bond, and whether all samples were finite. The last sweep runs forward."""
    bonds, rank, sites = starts.shape
    size, position = max(plan.dims), np.arange(sites)
    dims, ranks = jnp.array(plan.dims, jnp.int32), jnp.array(plan.ranks, jnp.int32)
    sweeps = [np.arange(bonds)[:: -1 if (plan.sweeps - sweep) % 2 == 0 else 1] for sweep in range(plan.sweeps)]
    # Each sweep starts on the bond that the last one has just updated.
    order = np.concatenate([sweeps[0], *(sweep[1:] for sweep in sweeps[1:])])

    def extended(
        points: Integer[jax.Array, "slots sites"], own: Bool[Array, " sites"], site: Integer[jax.Array, ""]
    ) -> Integer[jax.Array, "points sites"]:
        """The digits of the points on the sites `own`, with each digit of `site`, and zeros elsewhere."""
        # Digits past a site's size repeat its last one, and a repeated row is never a pivot twice.
        digits = jnp.minimum(jnp.arange(size, dtype=jnp.int32), dims[site] - 1)
        return (jnp.where(own, points, 0)[:, None] + digits[:, None] * (position == site)).reshape(-1, sites)

    def update(state: _SearchState, bond: Integer[jax.Array, ""]) -> tuple[_SearchState, None]:
        points, counts, finite = state
        rows = extended(points[jnp.maximum(bond - 1, 0)], position < bond, bond)
        columns = extended(points[jnp.minimum(bond + 1, bonds - 1)], position > bond + 1, bond + 1)
        block = jax.lax.stop_gradient(evaluate((rows[:, None] + columns).reshape(-1, sites))).reshape(len(rows), -1)
        block = block * (_tie_breakers(rows)[:, None] * _tie_breakers(columns)).astype(block.real.dtype)
        found = update_bond(block, _NOISE * jnp.finfo(block.dtype).eps * jnp.abs(block).max(), ranks[bond], rank)
        # Spare slots go back to the starting points, so that later bonds keep exploring.
        chosen = jnp.where(
            (np.arange(rank) < found.rank)[:, None], rows[found.rows] + columns[found.columns], starts[bond, ::-1]
        )
        return (points.at[bond].set(chosen), counts.at[bond].set(found.rank), finite & jnp.isfinite(block).all()), None

    return jax.lax.scan(
        update, (jnp.asarray(starts), jnp.zeros(bonds, jnp.int32), jnp.bool_(True)), jnp.asarray(order)
    )[0]


@partial(jax.jit, static_argnames="plan")
@full_precision
def _interpolate(
    function: TracedFunction, starts: Integer[Array, "bonds slots sites"], probes: _Probes | None, plan: _Plan
) -> tuple[list[Core], Float[jax.Array, ""] | None]:
    bonds, rank, sites = starts.shape
    samples = plan.sweeps * bonds * (rank * max(plan.dims)) ** 2 + sample_count(plan.dims, plan.ranks)
    evaluate = batch_evaluator(function, plan.dims, samples, plan.chunk, plan.mesh)
    points, counts, finite = _search(evaluate, plan, starts) if bonds else (starts, jnp.zeros(0, jnp.int32), True)
    cores = differentiable_cores(
        function, evaluate, plan.dims, plan.ranks, PaddedPivots(points, counts), plan.chunk, plan.is_table
    )
    cores[-1] = jnp.where(finite, cores[-1], jnp.nan)
    if probes is None:
        return cores, None
    checks = probes.points
    if bonds:
        checks = jnp.where(probes.kept, points.reshape(-1, sites)[probes.sources], checks)
    # The pivots hold the largest values, which set the scale.
    checks = jnp.concatenate([checks, points[:, 0]])
    exact, found = jax.lax.stop_gradient((evaluate(checks), evaluate_traced(cores, checks)))
    peak = jnp.abs(exact).max()
    error = jnp.abs(found - exact).max() / jnp.where(peak > 0, peak, 1)
    return cores, jnp.where((peak != 0) | plan.zeros_suffice, error, jnp.inf)


def _proposed(target: Target, rng: np.random.Generator, count: int) -> Points:
    points = random_points(rng, target.dims, count)
    if target.explore and count > 1:
        points[: count // 2] = target.explore(rng, points[: count // 2])
    return points


def _starting_points(
    target: Target, pivots: Start, rank: int, rng: np.random.Generator
) -> Integer[Array, "bonds slots sites"]:
    bonds = len(target.dims) - 1
    starts = np.tile(_proposed(target, rng, rank), (bonds, 1, 1)).astype(np.int32)
    if isinstance(pivots, Pivots):
        for bond, points in enumerate(require_pivots_for(pivots, target.dims).points):
            starts[bond, : len(points)] = points[:rank]
    elif isinstance(pivots, Progress):
        raise InputError("a run at a fixed rank cannot be resumed; give progress.pivots")
    elif pivots is not None:
        given = require_indices(pivots, target.dims).reshape(-1, bonds + 1)[:rank].astype(np.int32)
        xp = namespace(given)
        starts = xp.concatenate([xp.broadcast_to(given, (bonds, *given.shape)), starts[:, len(given) :]], axis=1)
    return starts


def _draw_probes(target: Target, rank: int, rng: np.random.Generator) -> _Probes:
    """Some begin and end like a pivot, and have a random run of digits from the site `first` to `last`."""
    sites = len(target.dims)
    first, last = np.sort(rng.integers(0, sites + 1, (2, _CHECKS, 1)), axis=0)
    kept = ((np.arange(sites) < first) | (np.arange(sites) > last)) & (rng.random((_CHECKS, 1)) < 0.4)
    sources = rng.integers(max(1, (sites - 1) * rank), size=_CHECKS, dtype=np.int32)
    return _Probes(_proposed(target, rng, _CHECKS).astype(np.int32), kept, sources)


def fix_rank(
    target: Target, rank: int, sweeps: int, pivots: Start, seed: int, mesh: Mesh | None, with_error: bool
) -> tuple[TensorTrain, Float[jax.Array, ""] | None]:
    """The driver behind `cross_fixed`, `interpolate_fixed` and `compress_fixed`."""
    dims, rank = target.dims, require_integer("rank", rank, 1)
    ranks = tuple(widest_ranks(dims, rank))
    rank, rng = max(ranks, default=1), np.random.default_rng(require_integer("seed", seed, 0))
    if ranks:
        size = (64 + 4.0 * len(dims)) * (rank * max(dims)) ** 2
        require_memory(f"a block at rank {rank}", size, "lower the rank", accelerator())
    plan = _Plan(
        dims,
        ranks,
        require_integer("sweeps", sweeps, 1),
        target.chunk,
        automatic(mesh),
        target.analytic or math.prod(dims) <= _CHECKS // 8,
        target.is_table,
    )
    inputs = (
        traced_target(target),
        _starting_points(target, pivots, rank, rng),
        _draw_probes(target, rank, rng) if with_error else None,
    )
    function, starts, probes = replicate(inputs, plan.mesh)
    with activity("compiling the interpolation"):
        cores, error = _interpolate(function, starts, probes, plan)
    return TensorTrain(cores), error


def cross_fixed(
    f: Callable[..., ArrayLike],
    dims: Sequence[int],
    *,
    rank: int,
    sweeps: int = 4,
    pivots: IndicesLike | Pivots | None = None,
    seed: int = 0,
    args: tuple[object, ...] = (),
    mesh: Mesh | None = None,
    return_error: bool = False,
) -> MaybeWithError[TensorTrain]:
    """Interpolate `f(index, *args)` at a fixed rank. Works under `jit`, `vmap` and `grad`.

    Derivatives hold the pivots fixed. Nothing is checked unless `return_error` is set: the result is then (train,
    error), the largest error over the largest value on 1024 fresh points, or infinity if all were zero.
    If `f` returned NaN or infinity, the train is NaN. `pivots` are points, or for a warm start the `report.pivots` of a
    neighbouring function.

        total = jax.grad(lambda a: cross_fixed(lambda i: 1 / (a + i.sum()), [10] * 6, rank=8).sum())
    """
    train, error = fix_rank(Target(f, require_dims(dims), args), rank, sweeps, pivots, seed, mesh, return_error)
    return train if error is None else (train, error)
