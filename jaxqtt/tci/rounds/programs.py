"""The compiled steps of a round. Each is written for one member, and leaves one that is not `active` as it is."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Inexact, Integer, PyTree

from jaxqtt.arrays import Array
from jaxqtt.devices import full_precision
from jaxqtt.tci.check.proposals import Proposals
from jaxqtt.tci.check.random import HashedNumbers
from jaxqtt.tci.check.search import Climbers, Search, trouble_spots
from jaxqtt.tci.check.survey import Pool, survey
from jaxqtt.tci.course import FAILURES_PER_SWEEP
from jaxqtt.tci.devices import mapped
from jaxqtt.tci.padded.rounding import PaddedCores, in_site_order, rounded_to_threshold, suspects_of, unpadded
from jaxqtt.tci.padded.sweep import Blocks, Evaluate, PaddedPivots, Swept, sweep
from jaxqtt.tci.target import working_dtype
from jaxqtt.tci.tracing import TracedFunction
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.search import is_small
from jaxqtt.tt.shapes import AnyPoints

# Failures stay for three sweeps, and the worst points of a search for two searches.
_KEPT_FAILURES, _KEPT_OF_A_SEARCH = 3 * FAILURES_PER_SWEEP, 32

Flag = Bool[Array, ""]
Number = Float[Array, ""]
Count = Integer[Array, ""]


class Plan(NamedTuple):
    """All that is static, but for the shapes."""

    blocks: Blocks
    proposals: Proposals
    mesh: Mesh | None


class Knowledge(NamedTuple):
    """What is known of a member's function. `scale` is its largest magnitude so far, and not finite if a value was not.

    `failures` and `searched` are the latest worst points of the pool and of a search.
    """

    pool: Pool
    anchors: Integer[Array, "*members anchors sites"]
    failures: Integer[Array, "*members failures sites"]
    searched: Integer[Array, "*members searched sites"]
    scale: Float[Array, "*members"]


class Finished(NamedTuple):
    """A rounded train in the order of the sites, with its largest absolute error."""

    cores: Inexact[Array, "*members sites slots digits slots"]
    ranks: Integer[Array, "*members bonds"]
    error: Float[Array, "*members"]
    samples: Integer[Array, "*members"]


def where(flag: Flag, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda changed, kept: jnp.where(flag, changed, kept), new, old)


def _in_front(new: AnyPoints, old: AnyPoints, active: Flag) -> AnyPoints:
    return jnp.where(active, jnp.concatenate([new, old])[: len(old)], old)


def _seed_count(slots: int) -> int:
    """At a low rank, all failures would be most of a block."""
    return min(1 + _KEPT_FAILURES, max(4, slots // 2))


def surveyed(evaluate: Evaluate, plan: Plan, shared: tuple[Count, AnyPoints, AnyPoints]) -> tuple[Knowledge, Count]:
    seed, first, given = shared
    pool, anchors, samples = survey(HashedNumbers(seed), evaluate, plan.proposals, first, given)
    failures, searched = (anchors[np.arange(size) % len(anchors)] for size in (_KEPT_FAILURES, 2 * _KEPT_OF_A_SEARCH))
    return Knowledge(pool, anchors, failures, searched, jnp.abs(pool.values).max()), jnp.int32(samples)


def swept_once(
    evaluate: Evaluate,
    plan: Plan,
    shared: tuple[Count, Count],
    known: Knowledge,
    pivots: PaddedPivots,
    backward: Flag,
    threshold: Number,
    active: Flag,
) -> tuple[Swept, Number]:
    """And the new scale."""
    (seed, max_rank), slots = shared, pivots.points.shape[1]
    seeds = jnp.concatenate([known.anchors[:1], known.failures])[: _seed_count(slots)]
    # A member that waits gets one pivot a bond, so that no loop goes on for it.
    old = pivots._replace(counts=jnp.where(active, pivots.counts, 1))
    max_rank, scale = jnp.where(active, jnp.minimum(max_rank, slots), 1), known.scale.astype(known.pool.values.dtype)
    swept = sweep(evaluate, plan.blocks, old, seeds, backward, threshold, max_rank, scale, HashedNumbers(seed))
    return swept._replace(pivots=where(active, swept.pivots, pivots)), jnp.where(active, swept.peak, known.scale)


def _at_points(cores: PaddedCores, dims: tuple[int, ...], count: int) -> Evaluate:
    return Lookup(unpadded(cores, dims), count).traced


def measured(
    evaluate: Evaluate, plan: Plan, shared: None, known: Knowledge, swept: Swept, backward: Flag, active: Flag
) -> tuple[AnyPoints, Number]:
    """The new failures, and the absolute error on the pool."""
    pool = known.pool.joined(Pool(known.searched, evaluate(known.searched)))
    train_at = _at_points(in_site_order(swept.cores, backward), plan.blocks.dims, len(pool.points))
    worst = pool.worst(train_at, min(FAILURES_PER_SWEEP, _seed_count(swept.cores.shape[1]) - 1))
    return _in_front(worst.points, known.failures, active), worst.scores[0]


def finished(
    evaluate: Evaluate,
    plan: Plan,
    shared: tuple[Count, AnyPoints, Search],
    known: Knowledge,
    swept: Swept,
    backward: Flag,
    threshold: Number,
    give_up: Number,
    active: Flag,
) -> tuple[Finished, AnyPoints]:
    """And the worst points of the search. `shared` holds its seed, its uniform points and its sizes."""
    (seed, uniform, search), dims = shared, plan.blocks.dims
    cores, ranks = rounded_to_threshold(swept, threshold, backward)
    cores, ranks = in_site_order(cores, backward), jnp.where(backward, ranks[::-1], ranks)
    train_at = _at_points(cores, dims, len(known.pool.points) + search.wide_stages * search.stage_size)
    found = known.pool.worst(train_at, search.climbers)
    samples: Count | int = 0
    if not is_small(dims):
        slots = np.arange(swept.cores.shape[1]) % swept.pivots.counts[:, None]
        pivots = jnp.take_along_axis(swept.pivots.points, slots[:, :, None], axis=1).reshape(-1, len(dims))
        suspects = suspects_of(in_site_order(swept.cores, backward), cores, dims)
        first = search.first_stage(jnp.concatenate([known.searched, suspects]), uniform)
        centres = trouble_spots(dims, known.anchors, pivots, suspects)
        limit = jnp.where(active, give_up * jnp.where(known.scale > 0, known.scale, 1), -1)
        rng = HashedNumbers(seed)
        found, samples = search.run(
            rng, lambda own: jnp.abs(train_at(own) - evaluate(own)), found, first, centres, limit
        )
    searched = _in_front(Climbers.among(*found, _KEPT_OF_A_SEARCH).points, known.searched, active)
    return Finished(cores, ranks, found.scores.max(), jnp.int32(samples)), searched


@partial(jax.jit, static_argnames=("step", "plan"))
@full_precision
def for_all(
    step: Callable[..., PyTree], plan: Plan, function: TracedFunction, shared: PyTree, members: PyTree, *states: PyTree
) -> PyTree:
    """One of the steps above. `function` takes a point and one of the `members`, which share a first axis with
    the `states`.
    """

    def for_one(constants: tuple[TracedFunction, PyTree], own: tuple[PyTree, ...]) -> PyTree:
        (function, shared), (member, *states) = constants, own

        def evaluate(points: AnyPoints) -> Inexact[jax.Array, " _points"]:
            digits = points.astype(jax.dtypes.canonicalize_dtype(int))
            values = mapped(lambda point: function((point, member)), digits, None, plan.blocks.chunk)
            return values.astype(working_dtype(values.dtype))

        return step(evaluate, plan, shared, *states)

    count = len(jax.tree.leaves(members)[0])
    return mapped(jax.tree_util.Partial(for_one, (function, shared)), (members, *states), plan.mesh, count)


@jax.jit
def merged(flags: Bool[Array, " members"], new: PyTree, old: PyTree) -> PyTree:
    return jax.vmap(where)(flags, new, old)


@partial(jax.jit, static_argnames="slots")
def widened(pivots: PaddedPivots, slots: int) -> PaddedPivots:
    return pivots._replace(points=jnp.pad(pivots.points, [(0, 0), (0, 0), (0, slots - pivots.points.shape[2]), (0, 0)]))
