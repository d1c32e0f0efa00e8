"""The cross engine against seemps and teneva, and batches against a loop."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import teneva
from seemps.analysis.cross import CrossStrategyDMRG, cross_dmrg
from seemps.analysis.cross.black_box import BlackBox

import jaxqtt as jq
from benchmarks.timing import Row, best_of, cold_and_warm, row, timed
from benchmarks.workloads import on_whole_grid
from jaxqtt.compression.targets import central_points
from jaxqtt.tt.search import random_points


class Problem(NamedTuple):
    """`function(xp, digits, *args)` works on one point or many, with NumPy or JAX."""

    name: str
    dims: tuple[int, ...]
    function: Callable[..., Any]
    tol: float
    args: tuple[Any, ...] = ()
    pivots: Any = None


def _on_grid(name: str, grid: jq.QuanticsGrid, f: Callable[..., Any], tol: float) -> Problem:
    if grid.layout == "fused":
        table = (
            grid.index_to_coordinate(grid.digits_to_index(np.arange(8)[:, None] * np.eye(1, grid.bits, dtype=int)))
            - grid.lower
        )
        weights = 0.5 ** np.arange(grid.bits)
        return Problem(
            name,
            grid.dims,
            lambda xp, d: f(xp, *(xp.asarray(table[:, v])[d] @ weights + grid.lower[v] for v in range(3))),
            tol,
        )
    matrix = grid.digits_to_index(np.eye(len(grid.dims), dtype=int)) * np.array(grid.steps)
    return Problem(name, grid.dims, lambda xp, d: f(xp, *(d @ matrix + np.array(grid.lower)).T), tol)


def other_problems() -> list[Problem]:
    nodes = np.linspace(-1, 1, 16)
    return [
        _on_grid(
            "oscillatory 1D, 40 bits",
            jq.QuanticsGrid(40, 0.0, 3.0),
            lambda xp, x: xp.cos(2e4 * x) * xp.cos(300 * x * x) * xp.exp(-x * x) + 2 * xp.exp(-x),
            1e-8,
        ),
        _on_grid(
            "2D Green's function",
            jq.QuanticsGrid(12, (-np.pi,) * 2, np.pi),
            lambda xp, x, y: 0.3 / (0.09 + (2 * xp.cos(x) + 2 * xp.cos(y) - 0.5) ** 2),
            1e-5,
        ),
        _on_grid(
            "3D fused",
            jq.QuanticsGrid(10, (-2.0,) * 3, 2.0, "fused"),
            lambda xp, x, y, z: xp.cos(x * y + z) / (1 + x * x + y * y + z * z),
            1e-5,
        ),
        Problem("10D Lorentzian", (16,) * 10, lambda xp, d: 1 / (1 + (xp.asarray(nodes)[d] ** 2).sum(axis=-1)), 1e-8),
    ]


def look_up_table() -> tuple[Problem, np.ndarray]:
    """The real R = 8 Matsubara core, flat in the order of the interleaved digits."""
    gamma = jq.vertex(jq.siam_psfs(), jq.Matsubara(8), accuracy=1e-6).tabulated()
    grid, dense = jq.QuanticsGrid(8, (0,) * 3, 1), on_whole_grid(gamma).real
    flat = dense.reshape((2,) * 24).transpose(np.arange(24).reshape(3, 8).T.ravel()).ravel()
    strides, pivots = 2 ** np.arange(23, -1, -1), grid.index_to_digits(central_points(gamma))
    return Problem(
        "R = 8 core as a look-up table", grid.dims, lambda xp, d, t: t[d @ strides], 1e-3, (flat,), pivots
    ), flat


class _Box(BlackBox):
    def __init__(self, problem: Problem, seen: list[np.ndarray] | None = None) -> None:
        super().__init__(problem.function, list(problem.dims))
        self.args, self.seen = problem.args, seen

    def __getitem__(self, digits: np.ndarray) -> np.ndarray:
        self.record_evaluations(len(digits))
        if self.seen is not None:
            self.seen.append(digits @ np.random.default_rng(0).integers(0, 2**62, digits.shape[1]))
        return self.func(np, digits, *self.args)


def _seemps(problem: Problem, setting: tuple[float, int, bool], seen: list[np.ndarray] | None = None) -> Any:  # noqa: ANN401
    truncation, sweeps, given = setting
    default = CrossStrategyDMRG()
    svd = default.strategy.replace(tolerance=truncation**2, simplification_tolerance=truncation**2)
    # Its own stopping rule looks at 1024 uniform points and stops too early, so it is told how many sweeps it needs.
    strategy = dataclasses.replace(
        default, strategy=svd, tol=1e-300, range_iters=(sweeps, sweeps), rng=np.random.default_rng(0)
    )
    middle = np.array([[size // 3 for size in problem.dims]])
    return cross_dmrg(
        _Box(problem, seen), strategy, (middle if problem.pivots is None else problem.pivots) if given else None
    ).mps


def _fastest_seemps(problem: Problem, error_of: Callable[[Any], float]) -> tuple[float, int, bool]:
    """Its quickest setting that meets the tolerance."""
    passed = []
    for given, sweeps in itertools.product((False, True), (2, 4, 6, 8, 10)):
        for factor in (1, 0.3, 0.1, 0.03, 0.01):
            setting = factor * problem.tol, sweeps, given
            try:
                seconds, mps = timed(partial(_seemps, problem, setting))
            except (ValueError, np.linalg.LinAlgError):
                break
            if passed and seconds > 1.2 * min(passed)[0]:
                break
            if error_of(jq.TensorTrain(list(mps))) <= problem.tol:
                passed.append((seconds, setting))
                break
    return min(passed)[1]


def _against_seemps(problem: Problem, error_of: Callable[[Any], float], repeats: int) -> Row:
    args = jax.device_put(problem.args)
    ours = partial(
        jq.cross, partial(problem.function, jnp), problem.dims, tol=problem.tol, args=args, pivots=problem.pivots
    )
    compiling, seconds, (train, report) = cold_and_warm(repeats, ours)
    setting, seen = _fastest_seemps(problem, error_of), []
    theirs, mps = best_of(repeats, partial(_seemps, problem, setting))
    _seemps(problem, setting, seen)
    return row(
        f"engine against seemps, {problem.name}",
        theirs / seconds,
        at_least=1 if theirs > 0.1 else None,
        seconds=seconds,
        compile_seconds=compiling,
        seemps_seconds=theirs,
        rank=train.rank,
        seemps_rank=max(mps.bond_dimensions()),
        samples=report.evaluations,
        seemps_samples=len(np.unique(np.concatenate(seen))),
        tol=problem.tol,
        error=error_of(train),
        seemps_error=error_of(jq.TensorTrain(list(mps))),
        seemps_setting=setting,
    )


def _against_teneva(problem: Problem, error_of: Callable[[Any], float], ours: float) -> Row:
    def run(sweeps: int) -> list[np.ndarray]:
        start = teneva.rand(problem.dims, 2, seed=0)
        return teneva.cross(partial(problem.function, np), start, nswp=sweeps, dr_min=2, dr_max=2, info={})

    for sweeps in range(1, 13):
        seconds, cores = timed(partial(run, sweeps))
        if (error := error_of(jq.TensorTrain(cores))) <= problem.tol:
            break
    seconds = min(seconds, best_of(2, partial(run, sweeps))[0])
    return row(
        f"engine against teneva, {problem.name}",
        seconds / ours,
        teneva_seconds=seconds,
        teneva_error=error,
        sweeps=sweeps,
    )


def table(full: bool) -> Iterator[Row]:
    problem, flat = look_up_table()
    result = _against_seemps(problem, lambda train: float(np.abs(train.flat() - flat).max() / np.abs(flat).max()), 3)
    result["met"] &= result["rank"] < result["seemps_rank"]
    yield result


def _sampled_error(points: np.ndarray, exact: np.ndarray, train: jq.TensorTrain) -> float:
    return float(np.abs(train.evaluate(points) - exact).max() / np.abs(exact).max())


def functions(full: bool) -> Iterator[Row]:
    for problem in other_problems():
        points = random_points(np.random.default_rng(1), problem.dims, 100_000)
        error_of = partial(_sampled_error, points, problem.function(np, points))
        result = _against_seemps(problem, error_of, 5)
        yield result | ({"met": result["met"] and result["error"] <= problem.tol} if "met" in result else {})
        # Its convergence test takes the fourth power of the rank in memory, and minutes from about rank 50.
        if result["rank"] < 20:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield _against_teneva(problem, error_of, result["seconds"])


def batch(full: bool) -> Iterator[Row]:
    grid, widths, tol = jq.QuanticsGrid(20), np.linspace(0.05, 0.5, 32), 1e-8

    def f(x: jax.Array, width: jax.Array) -> jax.Array:
        return jnp.cos(20 * x) / (1 + ((x - 0.4) / width) ** 2)

    def fixed(width: jax.Array) -> jq.QuanticsTrain:
        return jq.interpolate_fixed(f, grid, rank=12, args=(width,), return_error=True)

    loop_compiling, loop, trains = cold_and_warm(
        3, lambda: [jq.interpolate(f, grid, tol=tol, args=(w,))[0] for w in widths]
    )
    compiling, seconds, (stack, _) = cold_and_warm(3, partial(jax.jit(jax.vmap(fixed)), widths))
    exact = np.asarray(f(np.arange(2**20) / 2**20, widths[:, None]))
    errors = [
        float((np.abs(s.dense() - exact).max(axis=1) / np.abs(exact).max(axis=1)).max())
        for s in (stack, jq.stack(trains))
    ]
    result = row(
        "32 compressions under vmap against a loop",
        loop / seconds,
        at_least=3,
        seconds=seconds,
        loop_seconds=loop,
        compile_seconds=compiling,
        loop_compile_seconds=loop_compiling,
        error=errors[0],
        loop_error=errors[1],
    )
    yield result | {"met": result["met"] and max(errors) <= tol}
