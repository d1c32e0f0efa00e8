"""Answering the courses of one chunk of members, in step with each other."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, PyTree, Shaped

from jaxqtt.arrays import on_host
from jaxqtt.devices import accelerator
from jaxqtt.errors import require_memory
from jaxqtt.tci.check.proposals import Proposals, uniform_points
from jaxqtt.tci.check.search import Search, checks_after
from jaxqtt.tci.check.survey import first_points
from jaxqtt.tci.course import Course, Finish, Measure, Request, Sweep, earlier_run, next_request, relative
from jaxqtt.tci.devices import automatic, replicate
from jaxqtt.tci.padded.rounding import unpadded
from jaxqtt.tci.padded.sweep import Blocks, PaddedPivots, Swept, starting_points
from jaxqtt.tci.report import Outcome, Pivots, Start
from jaxqtt.tci.rounds import programs
from jaxqtt.tci.strategy import Strategy, given_points
from jaxqtt.tci.target import Target
from jaxqtt.tci.tracing import TracedFunction
from jaxqtt.tt.factors import widest_ranks
from jaxqtt.tt.search import is_small

_LADDER = (8, 16, 32, 64, 128, 256, 384, 512, 768)
# A member holds so many arrays of the size of its cores: those of a few sweeps, and the steps of rounding.
_COPIES_OF_THE_CORES = 24
# The host's search for suspects sees every entry on the pivots. In seeded trials it found up to about so much more.
_SHORTFALL = 1.1
# An accelerator samples so many points of each member at once. A CPU keeps to the target's own chunk.
_CHUNK_ON_AN_ACCELERATOR = 2**16


def slots_for(rank: int, dims: Sequence[int], max_rank: int) -> int:
    """The first number of the ladder that holds this rank. It is no more than the tensor and `max_rank` can use."""
    rank = min(rank, max_rank)
    return max(widest_ranks(dims, next((slots for slots in _LADDER if slots >= rank), 2 ** (rank - 1).bit_length())))


def bytes_per_member(dims: Sequence[int], slots: int, dtype: np.dtype) -> float:
    return float(_COPIES_OF_THE_CORES * len(dims) * max(dims) + 8 * max(dims) ** 2) * slots**2 * dtype.itemsize


class Settings(NamedTuple):
    """What all members of a family share. The first sweep has room for `rank`."""

    max_rank: int
    start: Start
    seed: int
    strategy: Strategy
    rank: int


class _Held(NamedTuple):
    """A member's train: the arrays of the whole chunk in which it stands, and the direction of its sweep."""

    swept: Swept
    backward: bool
    finished: programs.Finished | None = None


class _Chunk:
    """The arrays of all its members, and the programs that act on them."""

    def __init__(self, target: Target, function: TracedFunction, members: PyTree, settings: Settings) -> None:
        self._target, self._settings, self._rng = target, settings, np.random.default_rng(settings.seed)
        dims, strategy, self._count = target.dims, settings.strategy, len(jax.tree.leaves(members)[0])
        blocks = Blocks(dims, _CHUNK_ON_AN_ACCELERATOR if accelerator() else target.chunk, strategy.search)
        self._plan = programs.Plan(blocks, Proposals(dims, target.explore), automatic(strategy.mesh))
        self._function, self._members = replicate((function, members), self._plan.mesh)
        self._checks = strategy.checks or target.checks
        first, given = first_points(self._rng, dims, self._checks), given_points(settings.start, dims)
        self._known, samples = self._run(
            programs.surveyed, (self._seed(), first.astype(np.int32), given.astype(np.int32))
        )
        self.evaluations, self.scales = np.array(samples, int), np.asarray(self._known.scale)
        earlier = earlier_run(settings.start, 1.0)
        counts = [len(points) for points in earlier.pivots.points] if earlier else [settings.rank] * (len(dims) - 1)
        slots = slots_for(max(settings.rank, *counts), dims, settings.max_rank)
        starts = starting_points(self._plan.proposals, earlier.pivots if earlier else given, slots, self._rng)
        pivots = PaddedPivots(starts, np.minimum(counts, slots).astype(np.int32))
        self._pivots = jax.tree.map(lambda own: np.repeat(own[None], self._count, axis=0), pivots)
        self._backward = np.full(self._count, earlier is not None and not earlier.pivots.backward)
        self._ranks = np.zeros(self._count, int)

    def _seed(self) -> Shaped[np.ndarray, ""]:
        return np.array(self._rng.integers(2**31), np.int32)

    def _run(self, step: Callable[..., PyTree], shared: PyTree, *states: PyTree) -> PyTree:
        if self._plan.mesh is not None:
            shared, states = replicate((shared, states), self._plan.mesh)
        return programs.for_all(step, self._plan, self._function, shared, self._members, *states)

    def _column(self, values: Mapping[int, object], dtype: type = float) -> Shaped[np.ndarray, " members"]:
        column: np.ndarray = np.zeros(self._count, dtype)
        column[list(values)] = list(values.values())
        return column

    def _flags(self, members: Mapping[int, object]) -> Bool[np.ndarray, " members"]:
        return self._column(dict.fromkeys(members, True), bool)

    def sweep(self, requests: Mapping[int, Sweep]) -> dict[int, tuple[_Held, int]]:
        dims, max_rank, active = self._target.dims, self._settings.max_rank, self._flags(requests)
        slots = slots_for(max(self._pivots.points.shape[2], 1 + self._ranks[active].max()), dims, max_rank)
        size = self._count * bytes_per_member(dims, slots, self._known.pool.values.dtype)
        require_memory(f"a sweep at rank {slots}", size, "lower max_rank or raise tol", accelerator())
        if slots > self._pivots.points.shape[2]:
            self._pivots = programs.widened(self._pivots, slots)
        thresholds = self._column({member: own.threshold for member, own in requests.items()})
        shared = self._seed(), np.array(min(max_rank, slots), np.int32)
        swept, scales = self._run(
            programs.swept_once, shared, self._known, self._pivots, self._backward, thresholds, active
        )
        self._known, self._pivots = self._known._replace(scale=scales), swept.pivots
        self.scales, self._ranks = np.asarray(scales), np.asarray(swept.pivots.counts).max(axis=1)
        self.evaluations += np.asarray(swept.samples) * active
        backward, self._backward = self._backward, self._backward ^ active
        return {member: (_Held(swept, bool(backward[member])), int(self._ranks[member])) for member in requests}

    def _gathered(self, requests: Mapping[int, Measure | Finish]) -> tuple[Swept, Bool[np.ndarray, " members"]]:
        """The trains that are asked about, which may be from several sweeps, and their directions."""
        by_sweep: dict[int, dict[int, Swept]] = {}
        for member, request in requests.items():
            by_sweep.setdefault(id(request.swept.swept), {})[member] = request.swept.swept
        # Also a single sweep is merged, so that the first family compiles all that a later one needs.
        swept = next(iter(requests.values())).swept.swept
        for group in by_sweep.values():
            swept = programs.merged(self._flags(group), next(iter(group.values())), swept)
        return swept, self._column({member: own.swept.backward for member, own in requests.items()}, bool)

    def measure(self, requests: Mapping[int, Measure]) -> dict[int, float]:
        failures, errors = self._run(
            programs.measured, None, self._known, *self._gathered(requests), self._flags(requests)
        )
        self._known, errors = self._known._replace(failures=failures), np.asarray(errors)
        return {member: relative(errors[member], self.scales[member]) for member in requests}

    def finish(self, requests: Mapping[int, Finish]) -> dict[int, tuple[_Held, float]]:
        (swept, backward), dims, active = self._gathered(requests), self._target.dims, self._flags(requests)
        # About the samples of a run whose rank is half of the slots.
        samples = len(dims) * max(dims) * swept.cores.shape[2] ** 2 // 4
        search = Search.for_errors(self._plan.proposals, checks_after(samples, self._checks))
        shared = self._seed(), uniform_points(self._rng, dims, search.stage_size).astype(np.int32), search
        thresholds = self._column({member: own.threshold for member, own in requests.items()})
        limits = self._column({member: own.give_up for member, own in requests.items()})
        found, searched = self._run(programs.finished, shared, self._known, swept, backward, thresholds, limits, active)
        self._known, errors = self._known._replace(searched=searched), np.asarray(found.error)
        errors = errors if is_small(dims) else _SHORTFALL * errors
        self.evaluations += np.asarray(found.samples) * active
        return {
            member: (own.swept._replace(finished=found), relative(errors[member], self.scales[member]))
            for member, own in requests.items()
        }


def _pivots_of(member: int, held: _Held, dims: tuple[int, ...]) -> Pivots:
    points, counts = (np.asarray(own)[member] for own in held.swept.pivots)
    points = points.astype(np.int64)
    return Pivots(dims, tuple(own[:count] for own, count in zip(points, counts.tolist())), held.backward)


def _next_group(pending: Mapping[int, Request]) -> dict[int, Any]:
    """Rounding waits until no member wants another sweep, so that one call serves nearly all of them."""
    group: dict[int, Any]
    for kind in (Measure, Sweep, Finish):
        if group := {member: request for member, request in pending.items() if isinstance(request, kind)}:
            break
    if kind is Sweep:
        return group
    shapes = {member: request.swept.swept.cores.shape for member, request in group.items()}
    return {member: group[member] for member, shape in shapes.items() if shape == next(iter(shapes.values()))}


def adapt_chunk(
    target: Target, function: TracedFunction, members: PyTree, tols: Sequence[float], settings: Settings
) -> list[Outcome]:
    """`function` is the target's, traced for a point and one member. Members beyond the `tols` only fill the shape."""
    started, dims, strategy = time.perf_counter(), target.dims, settings.strategy
    chunk = _Chunk(target, function, members, settings)
    courses = [
        Course(tol, settings.max_rank, strategy.max_sweeps, is_small(dims), earlier_run(settings.start, tol))
        for tol in tols
    ]

    def after_sweep(member: int, held: _Held) -> None:
        if strategy.monitor:
            strategy.monitor(courses[member].progress(int(chunk.evaluations[member]), _pivots_of(member, held, dims)))

    requests = [course.requests(partial(after_sweep, member)) for member, course in enumerate(courses)]
    answer: dict[type, Callable[..., Mapping[int, object]]] = {
        Sweep: chunk.sweep,
        Measure: chunk.measure,
        Finish: chunk.finish,
    }
    answers: Mapping[int, object] = dict.fromkeys(range(len(tols)))
    pending: dict[int, Request] = {}
    while True:
        for member, own in answers.items():
            pending.pop(member, None)
            if np.isfinite(chunk.scales[member]) and (request := next_request(requests[member], own)):
                pending[member] = request
        if not pending:
            break
        group = _next_group(pending)
        answers = answer[type(next(iter(group.values())))](group)
    seconds = (time.perf_counter() - started) / len(tols)

    def outcome(member: int) -> Outcome:
        held, evaluations = courses[member].result, int(chunk.evaluations[member])
        if held is None:
            return Outcome.failed("the function returned NaN or infinity", tols[member], evaluations)
        ranks = np.asarray(held.finished.ranks)[member].tolist()
        scale, pivots = float(chunk.scales[member]), _pivots_of(member, held, dims)
        report = courses[member].report(max(ranks), evaluations, scale, seconds, pivots, target.analytic)
        # A copy lets the padded arrays go.
        cores = np.asarray(held.finished.cores)[member, :, : max(ranks), :, : max(ranks)].copy()
        return Outcome(on_host(unpadded(cores, dims, ranks)), report)

    return [outcome(member) for member in range(len(tols))]
