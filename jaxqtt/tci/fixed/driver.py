"""Cross interpolation at a fixed rank, as one traceable computation.

Like the adaptive driver, it interpolates at a higher rank and rounds down. The search for pivots carries no derivative;
the train is then built from them, and does.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Integer, PyTree
from numpy.typing import ArrayLike

from jaxqtt.arrays import Array, IndicesLike
from jaxqtt.devices import accelerator, full_precision
from jaxqtt.errors import InputError, require_integer, require_memory
from jaxqtt.progress import activity
from jaxqtt.tci.check.proposals import Proposals, uniform_points
from jaxqtt.tci.check.random import HashedNumbers
from jaxqtt.tci.check.search import Climbers, Search, checks_after, trouble_spots
from jaxqtt.tci.devices import automatic, replicate
from jaxqtt.tci.fixed.rebuilding import (
    batch_evaluator,
    padded_from_pivots,
    sample_count,
    sample_dtype,
    traced_target,
    with_tested_derivative,
)
from jaxqtt.tci.padded.rounding import rounded_to_rank, suspects_of, unpadded
from jaxqtt.tci.padded.sweep import Blocks, Evaluate, PaddedPivots, starting_points, sweep
from jaxqtt.tci.report import Pivots, Progress, Start
from jaxqtt.tci.strategy import require_dims
from jaxqtt.tci.target import Target
from jaxqtt.tci.tracing import TracedFunction
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.factors import widest_ranks
from jaxqtt.tt.search import SEARCH_MARGIN, all_points
from jaxqtt.tt.shapes import AnyPoints, Core
from jaxqtt.tt.tolerance import MaybeWithError
from jaxqtt.tt.train import TensorTrain

# The last sweeps find so many times more pivots than the rank, and a few.
_OVERSAMPLING, _SPARE_SLOTS, _WIDE_SWEEPS = 1.4, 2, 2
# Each sweep has one fresh random point for so many slots among its columns.
_SLOTS_PER_SEED = 4
# Pivots below this many rounding errors of the largest value would only fit noise.
_NOISE = 64


class _Plan(NamedTuple):
    """All that is static. If `zeros_suffice`, a function that vanishes at all samples is taken to be zero."""

    blocks: Blocks
    rank: int
    search: Search
    mesh: Mesh | None
    zeros_suffice: bool
    is_table: bool


class _Points(NamedTuple):
    """Those that are drawn on the host. The search for the error begins with the `checks`, if there are any."""

    starts: Integer[Array, "bonds slots sites"]
    seeds: Integer[Array, "sweeps seeds sites"]
    checks: AnyPoints | None
    seed: Integer[Array, ""]


def _pivots(evaluate: Evaluate, plan: _Plan, points: _Points, dtype: np.dtype) -> tuple[PaddedPivots, Float[Array, ""]]:
    """And the largest magnitude of all samples. The last sweep runs forward."""
    (bonds, slots, _), sweeps = points.starts.shape, len(points.seeds)
    rng, threshold = HashedNumbers(points.seed), _NOISE * float(jnp.finfo(dtype).eps)

    def step(state: tuple[PaddedPivots, Float[Array, ""]], left: Integer[Array, ""]) -> tuple[PyTree, None]:
        pivots, peak = state
        # Spare slots go back to the starting points, so that later sweeps keep exploring.
        is_used = np.arange(slots) < pivots.counts[:, None]
        filled = jnp.where(is_used[:, :, None], pivots.points, points.starts)
        old = PaddedPivots(filled, jnp.maximum(pivots.counts, plan.rank))
        max_rank = jnp.where(left < _WIDE_SWEEPS, slots, plan.rank)
        arguments = points.seeds[left], left % 2 == 1, threshold, max_rank, peak.astype(dtype), rng.for_step(left)
        swept = sweep(evaluate, plan.blocks, old, *arguments)
        return (swept.pivots, swept.peak), None

    start = PaddedPivots(points.starts, jnp.full(bonds, slots, jnp.int32)), jnp.zeros((), jnp.finfo(dtype).dtype)
    return jax.lax.scan(step, start, jnp.arange(sweeps, dtype=jnp.int32), reverse=True)[0]


def _searched_error(
    evaluate: Evaluate, cores: list[Core], pivots: PaddedPivots, suspects: AnyPoints, points: _Points, search: Search
) -> Float[jax.Array, ""]:
    """The largest absolute error. A small tensor is checked whole; a search finds a lower bound, and adds a margin."""
    dims, checks = search.proposals.dims, jnp.asarray(points.checks)
    train_at = Lookup(cores, search.wide_stages * search.stage_size).traced

    def error_at(points: AnyPoints) -> Float[jax.Array, " _points"]:
        return jnp.abs(train_at(points) - evaluate(points))

    if _is_checked_whole(search):
        return error_at(checks).max()
    # The first pivot of a bond holds its largest value.
    anchors, hard = (pivots.points[:, 0], pivots.points.reshape(-1, len(dims))) if len(dims) > 1 else (checks, checks)
    start = Climbers(checks[: search.climbers], jnp.zeros(search.climbers, cores[0].real.dtype))
    first, centres = search.first_stage(suspects, checks), trouble_spots(dims, anchors, hard, suspects)
    return search.run(HashedNumbers(points.seed + 1), error_at, start, first, centres)[0].scores.max() / SEARCH_MARGIN


def _is_checked_whole(search: Search) -> bool:
    return math.prod(search.proposals.dims) <= search.wide_stages * search.stage_size


@partial(jax.jit, static_argnames="plan")
@full_precision
def _interpolate(function: TracedFunction, points: _Points, plan: _Plan) -> tuple[list[Core], Float[Array, ""] | None]:
    slots, (dims, chunk, _) = points.starts.shape[1], plan.blocks
    ranks = tuple(widest_ranks(dims, slots))
    evaluate = batch_evaluator(function, dims, sample_count(dims, ranks), chunk, plan.mesh)
    without_slope = batch_evaluator(
        jax.lax.stop_gradient(function), dims, sweep_samples(dims, plan.rank, len(points.seeds)), chunk, plan.mesh
    )
    pivots, peak = _pivots(without_slope, plan, points, sample_dtype(function))
    padded, entries = padded_from_pivots(evaluate, dims, ranks, pivots)
    rounded = rounded_to_rank(padded, entries, pivots.counts, plan.rank) if plan.rank < slots else padded
    cores = with_tested_derivative(unpadded(rounded, dims), function, dims, ranks, pivots, chunk, plan.is_table)
    cores[-1] = jnp.where(jnp.isfinite(peak), cores[-1], jnp.nan)
    if points.checks is None:
        return cores, None
    suspects = (
        suspects_of(*jax.lax.stop_gradient((padded, rounded)), dims) if plan.rank < slots else pivots.points[:, 0]
    )
    error = _searched_error(without_slope, jax.lax.stop_gradient(cores), pivots, suspects, points, plan.search)
    is_trusted = (peak != 0) | ((error == 0) & plan.zeros_suffice)
    return cores, jnp.where(is_trusted, error / jnp.where(peak > 0, peak, 1), jnp.inf)


def sweep_samples(dims: Sequence[int], rank: int, sweeps: int) -> int:
    """About how many a run takes."""
    return sweeps * len(dims) * (rank * max(dims)) ** 2


def fix_rank(
    target: Target, rank: int, sweeps: int, pivots: Start, seed: int, mesh: Mesh | None, with_error: bool
) -> tuple[TensorTrain, Float[jax.Array, ""] | None]:
    """The driver behind `cross_fixed`, `interpolate_fixed` and `compress_fixed`."""
    dims, rank, sweeps = target.dims, require_integer("rank", rank, 1), require_integer("sweeps", sweeps, 1)
    slots = max(widest_ranks(dims, int(_OVERSAMPLING * rank) + _SPARE_SLOTS), default=1)
    if len(dims) > 1:
        size = 64.0 * (slots * max(dims)) ** 2 + 128.0 * len(dims) * max(dims) * slots**2
        require_memory(f"a block at rank {rank}", size, "lower the rank", accelerator())
    rank, rng = min(rank, slots), np.random.default_rng(require_integer("seed", seed, 0))
    checks = checks_after(sweep_samples(dims, rank, 1), target.checks)
    search = Search.for_errors(Proposals(dims, target.explore), checks)
    is_whole = _is_checked_whole(search)
    plan = _Plan(
        Blocks(dims, target.chunk), rank, search, automatic(mesh), target.analytic or is_whole, target.is_table
    )
    if isinstance(pivots, Progress):
        raise InputError("a run at a fixed rank cannot be resumed; give progress.pivots")
    starts, seed_count = starting_points(search.proposals, pivots, slots, rng), max(1, slots // _SLOTS_PER_SEED)
    seeds = search.proposals.anywhere(rng, sweeps * seed_count).reshape(sweeps, seed_count, -1)
    first = all_points(dims) if is_whole else uniform_points(rng, dims, search.stage_size)
    points = _Points(starts, seeds, first.astype(np.int32) if with_error else None, np.array(seed % 2**31, np.int32))
    function, points = replicate((traced_target(target), points), plan.mesh)
    with activity("compiling the interpolation"):
        cores, error = _interpolate(function, points, plan)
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
    error): 1.25 times the largest error that a search finds, over the largest value, or infinity if all samples were 0.
    If `f` returned NaN or infinity, the train is NaN. `pivots` are points, or for a warm start the `report.pivots` of a
    neighbouring function.

        total = jax.grad(lambda a: cross_fixed(lambda i: 1 / (a + i.sum()), [10] * 6, rank=8).sum())
    """
    train, error = fix_rank(Target(f, require_dims(dims), args), rank, sweeps, pivots, seed, mesh, return_error)
    return train if error is None else (train, error)
