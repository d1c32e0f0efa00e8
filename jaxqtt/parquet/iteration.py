"""Iterating a map of states to its fixed point, and deciding when to stop."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxqtt.errors import InputError, MemoryShortage, require_integer, require_real, require_tolerance
from jaxqtt.parquet.arithmetic import Arithmetic
from jaxqtt.parquet.box import Box
from jaxqtt.parquet.mixing import AndersonMixer
from jaxqtt.parquet.state import ParquetState
from jaxqtt.progress import activity
from jaxqtt.tt.rounding import largest_difference
from jaxqtt.tt.search import SEARCH_MARGIN
from jaxqtt.tt.skeleton import Skeleton

_FINEST_TOL = 1e-11
CONVERGED = "the residual is within tol"
# Truncations reach the residual from several operations, so each of them has this share of the tolerance.
_OPERATION_SHARE = 0.25
# Far from the solution, operations need only this share of the residual; but no more than this multiple of their own.
_EARLY_SHARE, _EARLY_LIMIT = 0.01, 16
# After this many iterations without progress, operations are made stricter or the run is given up.
_PATIENCE, _PATIENCE_WITH_NOISE = 12, 2
_MAX_TIGHTENINGS = 3
# Progress is a fall of the residual by this factor. Within this multiple of tol, truncation may be what stops it.
_LEAST_GAIN, _NOISE_MULTIPLE = 0.7, 4
# A vertex this many times larger than its natural size has run away.
_RUNAWAY = 1e4


def require_residual(tol: float) -> float:
    if require_tolerance("tol", tol) < _FINEST_TOL:
        raise InputError(f"tol must be at least {_FINEST_TOL:g}, where rounding errors take over; got {tol:g}")
    return float(tol)


@dataclass(frozen=True)
class Settings:
    """See `solve_parquet`."""

    tol: float
    max_rank: int
    iterations: int
    memory: int
    damping: float

    def __post_init__(self) -> None:
        require_residual(self.tol)
        for name in ("max_rank", "iterations", "memory"):
            require_integer(name, getattr(self, name), 1)
        if not 0 <= require_real("damping", self.damping) < 1:
            raise InputError(f"damping must be at least 0 and below 1; got {self.damping!r}")

    def arithmetic(self, box: Box, floor: float) -> Arithmetic:
        """As accurate as the last iterations."""
        return Arithmetic(box, _OPERATION_SHARE * self.tol, self.max_rank, floor)


class Iteration(NamedTuple):
    """The `residual` and the `rank` of the state that went in, and how long the iteration took."""

    residual: float
    rank: int
    seconds: float


class Problem(NamedTuple):
    """`step` is the map. Residuals are relative to `vertex_size`, and to the largest Im Σ or its floor.

    `exact_residual(state)` is the largest residual of the vertices at sample points, without any truncation.
    """

    box: Box
    step: Callable[[ParquetState, Arithmetic], ParquetState]
    vertex_floor: float
    self_energy_floor: float
    exact_residual: Callable[[ParquetState], float] | None = None


class Outcome(NamedTuple):
    state: ParquetState
    residual: float
    reason: str
    history: tuple[Iteration, ...]


# Called after each iteration, with the state that the next one starts from.
Monitor = Callable[[ParquetState, Sequence[Iteration]], None]


def vertex_size(floor: float, state: ParquetState) -> float:
    """What errors of the vertices are measured against: the bare vertex plus the largest reducible one."""
    return floor + max(Skeleton(train.host_cores()).peak for train in state.reducible.values())


def _ratio(difference: float, size: float) -> float:
    return difference / size if difference else 0.0


def _residual(problem: Problem, state: ParquetState, image: ParquetState, tol: float) -> tuple[float, float]:
    """The relative residual, and the size of the vertices to which it refers."""
    skeletons = {name: Skeleton.good_for(tol, train.host_cores()) for name, train in image.reducible.items()}
    size = problem.vertex_floor + max(skeleton.peak for skeleton in skeletons.values())
    of_vertices = max(largest_difference(own, state.reducible[name].host_cores()) for name, own in skeletons.items())
    of_self_energy = _ratio(
        float(np.abs(image.self_energy - state.self_energy).max()),
        max(problem.self_energy_floor, float(np.abs(image.self_energy.imag).max())),
    )
    return max(_ratio(of_vertices / SEARCH_MARGIN, size), of_self_energy), size


def _has_stalled(residuals: Sequence[float], patience: int) -> bool:
    return len(residuals) > patience and min(residuals[-patience:]) > _LEAST_GAIN * min(residuals[:-patience])


class _Run:
    """The state of an iteration. The tolerance of its operations falls with the residual, down to `finest`.

    `size` is what errors of the vertices are measured against, and `best` the least residual with its state.
    """

    def __init__(self, problem: Problem, settings: Settings, start: ParquetState, earlier: Sequence[Iteration]) -> None:
        self.problem, self.settings, self.state, self.history = problem, settings, start, list(earlier)
        self.mixer = AndersonMixer(problem.box, settings.memory, settings.damping)
        self.finest, self.tightenings = _OPERATION_SHARE * settings.tol, 0
        self.best = (math.inf, start)
        self.size = vertex_size(problem.vertex_floor, start)
        # Those since the operations were last made stricter.
        self.residuals: list[float] = []

    def _operation_tol(self) -> float:
        residual = min([1.0, *(iteration.residual for iteration in self.history[-2:])])
        return min(max(self.finest, _EARLY_SHARE * residual), _EARLY_LIMIT * self.finest, 0.1)

    def _arithmetic(self, tol: float) -> Arithmetic:
        return Arithmetic(self.problem.box, tol, self.settings.max_rank, self.size)

    def _reason_to_give_up(self, size: float, is_capped: bool) -> str | None:
        if not size <= _RUNAWAY * self.problem.vertex_floor and size:
            return "the iteration diverged; raise damping, or start from a solution at a smaller U or a higher T"
        if is_capped and _has_stalled(self.residuals, _PATIENCE_WITH_NOISE):
            return f"the rank reached max_rank = {self.settings.max_rank}; raise max_rank or tol"
        if _has_stalled(self.residuals, _PATIENCE):
            return "the residual stopped falling; raise damping or memory, or start from a nearby solution"
        return None

    def _react_to_truncation(self, seemed_converged: bool, was_finest: bool) -> None:
        """Make the operations stricter if their errors fooled the residual, or keep it just above the tolerance."""
        is_near = self.residuals[-1] < _NOISE_MULTIPLE * self.settings.tol
        is_noise = was_finest and is_near and _has_stalled(self.residuals, _PATIENCE_WITH_NOISE)
        if (seemed_converged or is_noise) and self.tightenings < _MAX_TIGHTENINGS:
            self.finest, self.tightenings, self.residuals = self.finest / 2, self.tightenings + 1, []

    def advance(self) -> str | None:
        """One iteration: take the image of the state, judge it, and mix. Gives the reason to stop, if there is one."""
        started, tol, state = time.perf_counter(), self.settings.tol, self.state
        step_tol = self._operation_tol()
        arithmetic = self._arithmetic(step_tol)
        try:
            image = self.problem.step(state, arithmetic)
        except MemoryShortage as shortage:
            return str(shortage)

        residual, self.size = _residual(self.problem, state, image, self.finest)
        # An image cannot vouch for a residual below its own error.
        residual, is_capped = max(residual, step_tol), bool(arithmetic.capped)
        seems_converged = residual <= tol and not is_capped
        if seems_converged and self.problem.exact_residual is not None:
            residual = max(residual, _ratio(self.problem.exact_residual(state), self.size))
        has_converged = seems_converged and residual <= tol
        self.residuals.append(residual)
        self.history.append(Iteration(residual, state.rank, 0.0))
        if has_converged or residual < self.best[0]:
            self.best = residual, state

        reason = CONVERGED if has_converged else self._reason_to_give_up(self.size, is_capped)
        if reason is None:
            self._react_to_truncation(seems_converged, was_finest=step_tol == self.finest)
            self.mixer.remember(state, image, step_tol * self.size)
            self.state = self.mixer.mixed(self._arithmetic(self._operation_tol()))
        self.history[-1] = self.history[-1]._replace(seconds=time.perf_counter() - started)
        return reason


def fixed_point(
    name: str,
    problem: Problem,
    settings: Settings,
    start: ParquetState,
    earlier: Sequence[Iteration] = (),
    monitor: Monitor | None = None,
) -> Outcome:
    """The state of least residual. `earlier` are the iterations that led to `start`."""
    run = _Run(problem, settings, start, earlier)
    reason: str | None = None
    with activity(name) as shown:
        for _ in range(settings.iterations):
            if reason := run.advance():
                break
            shown.detail = (
                f"(iteration {len(run.history)}: rank {run.state.rank}, residual {run.history[-1].residual:.1e})"
            )
            if monitor is not None:
                monitor(run.state, run.history)
    residual, state = run.best
    return Outcome(state, residual, reason or "the limit of iterations was reached; raise it", tuple(run.history))
