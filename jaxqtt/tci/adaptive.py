"""Adaptive cross interpolation: sweep, check, feed the failures back, round, and check again."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxqtt.errors import (
    ConvergenceWarning,
    InputError,
    require_choice,
    require_indices,
    require_integer,
    require_tolerance,
)
from jaxqtt.progress import Activity, activity
from jaxqtt.tci.check import LARGE_RANK, SINGLE_TOL, Checker
from jaxqtt.tci.compiled import require_untraced
from jaxqtt.tci.report import Pivots, Progress, Report, Start
from jaxqtt.tci.sampler import Sampler, Target
from jaxqtt.tci.sweep import SweepSettings, Swept, sweep
from jaxqtt.threads import blas, blas_threads
from jaxqtt.tt.factors import mirrored
from jaxqtt.tt.search import SEARCH_MARGIN, random_points
from jaxqtt.tt.skeleton import Skeleton, single_precision
from jaxqtt.tt.train import TensorTrain

SEARCHES = ("auto", "full", "rook")
DEFAULT_MAX_RANK = 1024
MAX_SITE_SIZE = 2**20
# Shares of the tolerance: what one bond may lose, and what the whole train may have lost before it is rounded.
_BOND_SHARE = 0.15
_UNROUNDED_SHARE = 0.6
# The first sweep chooses its rows against random columns. Its errors have rare spikes, which a search can miss.
_FIRST_SWEEP_SHARE = 0.15
_NEW_SEEDS = 12
_FIRST_COLUMNS = 112
_PATIENCE = 8
# From this rank on, rounding and checking are mostly BLAS, and get all its threads.
_THREADED_RANK = 220
# From this tolerance on, a large train gets a coarse skeleton.
_COARSE_TOL = 1e-5

Monitor = Callable[[Progress], None]


@dataclass(frozen=True)
class Strategy:
    """How the adaptive driver works.

    `search` is "full" (sample each two-site block whole), "rook" (only strips of it) or "auto" (rook where that is
    cheaper). `checks` is the least number of fresh points in a check: 4096, or for frequency functions 16384.
    Samples are split over the devices of `mesh`. `monitor` is called with the `Progress` after each sweep.
    """

    search: str = "auto"
    max_sweeps: int = 40
    checks: int | None = None
    mesh: Mesh | None = None
    monitor: Monitor | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "search", require_choice("search", self.search, SEARCHES))
        require_integer("max_sweeps", self.max_sweeps, 1)
        require_integer("checks", 16 if self.checks is None else self.checks, 16, 10**7)


def require_dims(dims: Sequence[int]) -> tuple[int, ...]:
    if np.ndim(dims) != 1 or not len(dims):
        raise InputError(f"dims must be a sequence with the size of each site; got {dims!r}")
    return tuple(require_integer("each of dims", size, 1, MAX_SITE_SIZE) for size in dims)


def require_max_rank(max_rank: int | None) -> int:
    return DEFAULT_MAX_RANK if max_rank is None else require_integer("max_rank", max_rank, 1, 2**30)


def require_pivots_for(pivots: Pivots, dims: tuple[int, ...]) -> Pivots:
    if pivots.dims != dims:
        raise InputError(f"the pivots belong to a tensor of dims {pivots.dims}, and this one has {dims}")
    return pivots


def given_points(start: Start, dims: tuple[int, ...]) -> np.ndarray:
    """The points that a user has named, if `start` is such a list."""
    if start is None or isinstance(start, Pivots | Progress) or not np.size(start):
        return np.zeros((0, len(dims)), np.int64)
    return np.asarray(require_indices(start, dims), np.int64).reshape(-1, len(dims))


def _earlier_progress(start: Start, dims: tuple[int, ...], tol: float) -> Progress | None:
    progress = Progress((), 0, _BOND_SHARE * tol, start) if isinstance(start, Pivots) else start
    if not isinstance(progress, Progress):
        return None
    require_pivots_for(progress.pivots, dims)
    return progress


def _skeleton_of(swept: Swept, scale: float, tol: float) -> tuple[Skeleton, float]:
    """The skeleton of the train, in the order of the sweep, and the unit in which it counts its entries."""
    if tol < _COARSE_TOL or not scale or max(map(len, swept.cores)) < LARGE_RANK:
        return Skeleton(swept.cores, swept.rows), 1.0
    dtype = single_precision(swept.cores[0].dtype) if tol >= SINGLE_TOL else swept.cores[0].dtype
    cores = [core.astype(dtype) for core in (*swept.cores[:-1], swept.cores[-1] / scale)]
    return Skeleton(cores, swept.rows, coarse=True), scale


def _rounded_and_checked(swept: Swept, checker: Checker, tol: float) -> tuple[list[np.ndarray], float] | None:
    """The smallest rounding that passes the check, with its error; None if the cores themselves are at fault."""
    limit = tol if checker.exhaustive else SEARCH_MARGIN * tol
    (skeleton, unit), threshold = _skeleton_of(swept, checker.sampler.scale, tol), 0.55 * limit
    for _ in range(6):
        rounded = skeleton.truncate(threshold * checker.sampler.scale / unit)
        suspects = skeleton.worst_points(rounded)
        rounded = [core.astype(swept.cores[0].dtype) for core in rounded]
        rounded[-1] *= unit
        if swept.pivots.backward:
            rounded, suspects = mirrored(rounded), suspects[:, ::-1]
        error = checker.hunt(rounded, swept.pivots, suspects, give_up=limit)
        if error <= limit:
            return rounded, error
        if checker.pool_error(swept.train, tol)[0] > _UNROUNDED_SHARE * tol:
            break
        threshold *= min(0.8, limit / error)
    return None


def _stop_reason(history: Sequence[tuple[int, float]], max_rank: int, sweeps_left: int) -> str | None:
    ranks, errors = zip(*history)

    def stalled(sweeps: int) -> bool:
        return len(errors) > sweeps and min(errors[-sweeps:]) > 0.8 * min(errors[:-sweeps])

    if ranks[-1] >= max_rank and stalled(3) and min(ranks[-3:]) >= max_rank:
        return f"the rank reached max_rank = {max_rank}; raise max_rank or tol"
    if stalled(_PATIENCE) and ranks[-1] <= 1.1 * ranks[-_PATIENCE]:
        return "the error stopped falling; the function may be noisy at this level, or need more pivots"
    return None if sweeps_left else "max_sweeps was reached; raise it or tol"


def adapt(
    target: Target, tol: float, max_rank: int | None, pivots: Any, seed: int, strategy: Strategy | None
) -> tuple[TensorTrain, Report]:
    """The driver behind `cross`, `interpolate` and `compress`. It leaves the warning to them."""
    require_untraced(pivots, target.args)
    tol, strategy = require_tolerance("tol", tol), strategy or Strategy()
    max_rank = require_max_rank(max_rank)
    rng = np.random.default_rng(require_integer("seed", seed, 0))
    # Idle BLAS threads spin, and would take the cores from the compiled kernels that run in between.
    threads = blas_threads()
    with blas().limit(limits=None if target.batched else 1), activity("interpolating") as shown:
        return _run(target, tol, max_rank, pivots, rng, strategy, threads, shown)


def _run(
    target: Target,
    tol: float,
    max_rank: int,
    start: Any,
    rng: np.random.Generator,
    strategy: Strategy,
    threads: int,
    shown: Activity,
) -> tuple[TensorTrain, Report]:
    started = time.perf_counter()
    given, sampler = given_points(start, target.dims), Sampler(target, strategy.mesh)
    checker = Checker(sampler, given, strategy.checks or target.checks, rng, tol)
    state = _earlier_progress(start, target.dims, tol)
    pivots, threshold = (state.pivots, state.threshold) if state else (None, _BOND_SHARE * tol)
    history, earlier_evaluations = (list(state.history), state.evaluations) if state else ([], 0)
    # A sweep can only find as many pivots as it has columns. Random ones let the first sweep reach a useful rank.
    spare = 0 if state else max(0, max(4, _FIRST_COLUMNS // max(target.dims)) - len(given))
    seeds = [np.concatenate([given, checker.anchors, random_points(rng, target.dims, spare)])]
    best: tuple[float, list[np.ndarray], Pivots] | None = None
    for sweeps_left in range(strategy.max_sweeps - 1, -1, -1):
        backward = pivots is not None and not pivots.backward
        settings = SweepSettings(threshold, max_rank, strategy.search, backward)
        swept = sweep(sampler, pivots, np.concatenate(seeds), settings, rng)
        cores, pivots = swept.train, swept.pivots
        error, failures = checker.pool_error(cores, _UNROUNDED_SHARE * tol / 2, _NEW_SEEDS)
        passed, rank = None, max(core.shape[2] for core in cores)
        if error <= (_UNROUNDED_SHARE if history or checker.exhaustive else _FIRST_SWEEP_SHARE) * tol:
            with blas().limit(limits=threads if rank >= _THREADED_RANK else None):
                passed = _rounded_and_checked(swept, checker, tol)
            if passed is None:
                error, failures = checker.pool_error(cores, _UNROUNDED_SHARE * tol / 2, _NEW_SEEDS)
        if history and rank <= 1.1 * history[-1][0] and error > history[-1][1] / 2:
            # No features are left to find: the errors of single bonds add up to more than is allowed.
            threshold *= 0.7
        history.append((rank, error))
        shown.detail = f"(sweep {len(history)}: rank {rank}, error {error:.1e})"
        if strategy.monitor:
            strategy.monitor(
                Progress(tuple(history), earlier_evaluations + sampler.memory.evaluations, threshold, pivots)
            )
        if passed:
            (cores, error), reason = passed, None
            break
        if best is None or error <= best[0]:
            best = error, cores, pivots
        if reason := _stop_reason(history, max_rank, sweeps_left):
            _, cores, pivots = best
            error = checker.hunt(cores, pivots, failures)
            break
        seeds = [*seeds[-2:], failures] if len(history) > 1 else [checker.anchors[:1], failures]
    if not sampler.scale and not (checker.exhaustive or target.analytic):
        error, reason = math.inf, "every sample was zero; if the function is not, give pivots where it does not vanish"
    train = TensorTrain(cores)
    return train, Report(
        converged=error <= tol,
        error=error,
        tol=tol,
        reason=reason if reason and error > tol else "the checked error is within tol",
        rank=train.rank,
        evaluations=earlier_evaluations + sampler.memory.evaluations,
        max_abs=sampler.scale,
        seconds=time.perf_counter() - started,
        history=tuple(history),
        pivots=pivots,
    )


def warn_unless_converged(report: Report) -> None:
    if not report.converged:
        message = f"not converged: the error is {report.error:.2g} and tol is {report.tol:.2g}; {report.reason}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
