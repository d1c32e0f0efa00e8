"""Iterating a map to its fixed point, and deciding when to stop.

The map need not be exact. It is told how accurate each step has to be: coarse far from the solution, finer near it.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol

import numpy as np
from jaxtyping import Inexact

from jaxqtt.errors import InputError, MemoryShortage, require_integer, require_real, require_tolerance
from jaxqtt.fixed_point.mixing import AndersonMixer, State
from jaxqtt.progress import activity

CONVERGED = "the residual is within tol"
OUT_OF_ITERATIONS = "the limit of iterations was reached; raise it"
# Far from the solution, operations need only this share of the residual; but no more than this multiple of their own.
_EARLY_SHARE, _EARLY_LIMIT = 0.01, 16
# After this many iterations without progress, operations are made stricter or the run is given up.
_PATIENCE, _PATIENCE_WITH_NOISE = 12, 2
_MAX_TIGHTENINGS = 3
# Progress is a fall of the residual by this factor. Within this multiple of tol, truncation may be what stops it.
_LEAST_GAIN, _NOISE_MULTIPLE = 0.7, 4


@dataclass(frozen=True)
class Settings:
    """Anderson mixing combines the last `memory` iterations, and keeps the share `damping` of the old state."""

    tol: float
    max_rank: int
    iterations: int
    memory: int
    damping: float

    def __post_init__(self) -> None:
        require_tolerance("tol", self.tol)
        for name in ("max_rank", "iterations", "memory"):
            require_integer(name, getattr(self, name), 1)
        if not 0 <= require_real("damping", self.damping) < 1:
            raise InputError(f"damping must be at least 0 and below 1; got {self.damping!r}")


class Iteration(NamedTuple):
    """The `residual` and the `rank` of the state that went in, and how long the iteration took."""

    residual: float
    rank: int
    seconds: float


class Image(NamedTuple, Generic[State]):
    """The map's result, and the `residual` relative to `size`. `is_capped` says that `max_rank` has cut it short."""

    state: State
    residual: float
    size: float
    is_capped: bool = False
    has_run_away: bool = False


class Problem(Protocol[State]):
    """A map. In the last iterations its operations get `operation_share` of the tolerance."""

    @property
    def operation_share(self) -> float: ...

    def image(self, state: State, operation_tol: float) -> Image[State]: ...

    def exact_residual(self, state: State) -> float:
        """Of the latest state, relative, and without any truncation. It has the last word on convergence."""

    def samples(self, state: State) -> Inexact[np.ndarray, " samples"]:
        """The values by which mixing compares residuals."""

    def combined(self, parts: Sequence[tuple[complex, State]], operation_tol: float) -> State: ...

    def rank(self, state: State) -> int:
        """0 for a state without trains."""


class Outcome(NamedTuple, Generic[State]):
    state: State
    residual: float
    reason: str
    history: tuple[Iteration, ...]


# Called after each iteration, with the state that the next one starts from.
Monitor = Callable[[State, Sequence[Iteration]], None]


def _has_stalled(residuals: Sequence[float], patience: int) -> bool:
    return len(residuals) > patience and min(residuals[-patience:]) > _LEAST_GAIN * min(residuals[:-patience])


class _Run(Generic[State]):
    """The state of an iteration. The tolerance of its operations falls with the residual, down to `finest`.

    `best` is the least residual with its state.
    """

    def __init__(self, problem: Problem[State], settings: Settings, start: State, earlier: Sequence[Iteration]) -> None:
        self.problem, self.settings, self.state, self.history = problem, settings, start, list(earlier)
        self.mixer = AndersonMixer[State](settings.memory, settings.damping)
        self.finest, self.tightenings = problem.operation_share * settings.tol, 0
        self.best = (math.inf, start)
        # Those since the operations were last made stricter.
        self.residuals: list[float] = []

    def _operation_tol(self) -> float:
        residual = min([1.0, *(iteration.residual for iteration in self.history[-2:])])
        return min(max(self.finest, _EARLY_SHARE * residual), _EARLY_LIMIT * self.finest, 0.1)

    def _reason_to_give_up(self, image: Image[State]) -> str | None:
        if image.has_run_away:
            return "the iteration diverged; raise damping, or start from a solution at a smaller U or a higher T"
        if image.is_capped and _has_stalled(self.residuals, _PATIENCE_WITH_NOISE):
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
        try:
            image = self.problem.image(state, step_tol)
        except MemoryShortage as shortage:
            return str(shortage)

        # An image cannot vouch for a residual below its own error.
        residual = max(image.residual, step_tol)
        seems_converged = residual <= tol and not image.is_capped
        if seems_converged:
            residual = max(residual, self.problem.exact_residual(state))
        has_converged = seems_converged and residual <= tol
        self.residuals.append(residual)
        self.history.append(Iteration(residual, self.problem.rank(state), 0.0))
        if has_converged or residual < self.best[0]:
            self.best = residual, state

        reason = CONVERGED if has_converged else self._reason_to_give_up(image)
        if reason is None:
            self._react_to_truncation(seems_converged, was_finest=step_tol == self.finest)
            change = self.problem.samples(image.state) - self.problem.samples(state)
            self.mixer.remember(state, image.state, change, step_tol * image.size)
            parts = self.mixer.mixture()
            self.state = parts[0][1] if len(parts) == 1 else self.problem.combined(parts, self._operation_tol())
        self.history[-1] = self.history[-1]._replace(seconds=time.perf_counter() - started)
        return reason


def fixed_point(
    name: str,
    problem: Problem[State],
    settings: Settings,
    start: State,
    earlier: Sequence[Iteration] = (),
    monitor: Monitor[State] | None = None,
) -> Outcome[State]:
    """The state of least residual. `earlier` are the iterations that led to `start`."""
    run = _Run(problem, settings, start, earlier)
    reason: str | None = None
    with activity(name) as shown:
        for _ in range(settings.iterations):
            if reason := run.advance():
                break
            rank, residual = problem.rank(run.state), run.history[-1].residual
            shown.detail = f"(iteration {len(run.history)}: {f'rank {rank}, ' if rank else ''}residual {residual:.1e})"
            if monitor is not None:
                monitor(run.state, run.history)
    residual, state = run.best
    return Outcome(state, residual, reason or OUT_OF_ITERATIONS, tuple(run.history))
