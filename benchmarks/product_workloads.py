"""Timed products and parquet steps, for a fresh process on either side of a comparison. Prints a line of JSON."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

import jaxqtt as jq
from jaxqtt.tt.real import real_within

Facts = dict[str, float]
MODEL = {"beta": 10.0, "bath": jq.Bath.flat(np.pi / 5, 10.0)}
LOWEST = np.pi / MODEL["beta"] * np.arange(1, 32, 2)


def _timed(call: Callable[[], PyTree], repeats: int = 1) -> tuple[float, PyTree]:
    """The median time."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def _compiled(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[float, Callable[..., PyTree]]:
    """The time includes tracing."""
    return _timed(lambda: jax.jit(function).lower(*arguments).compile())


def _loop(folder: str, kind: str) -> list[jq.QuanticsTrain]:
    """The full vertex and its bubble, as stored or with real cores."""
    trains = [jq.load(Path(folder) / f"{name}.h5") for name in ("vertex", "bubble")]
    if kind == "complex":
        return trains
    return [own.with_train(jq.TensorTrain(real_within(own.train.host_cores(), 1e-10).result)) for own in trains]


def error_on_all_scales(product: jq.QuanticsTrain, vertex: jq.QuanticsTrain, bubble: jq.QuanticsTrain) -> float:
    """Against the defining sum at 9600 points, of which some lie on the two diagonals."""
    rng, size, found, exact = np.random.default_rng(1), vertex.grid.shape[0], [], []

    def drawn(count: int) -> np.ndarray:
        return size // 2 + np.floor(rng.uniform(-0.5, 0.5, count) * size ** rng.uniform(0.1, 1, count)).astype(int)

    def at(train: jq.QuanticsTrain, *indices: np.ndarray) -> np.ndarray:
        return np.asarray(train.evaluate(np.stack(np.broadcast_arrays(*indices), axis=-1)))

    for omega in np.append([size // 2] * 3, drawn(21)):
        rows, x = drawn(20), np.arange(size)
        columns = np.concatenate([drawn(10), rows[:5], (3 * size // 2 - 1 - omega - rows[5:10]) % size])
        exact.append(
            at(vertex, omega, rows[:, None], x) * at(bubble, omega, x) @ at(vertex, omega, x[:, None], columns)
        )
        found.append(at(product, omega, rows[:, None], columns) * vertex.parameters["beta"])
    return float(np.abs(np.subtract(found, exact)).max() / np.abs(exact).max())


def traced_product(folder: str, kind: str, option: str) -> Facts:
    vertex, bubble = _loop(folder, kind)
    compiling, program = _compiled(lambda a, b: jq.bse_product(a, b, a, **{option: 100}), vertex, bubble)
    seconds, product = _timed(lambda: program(vertex, bubble), 3 if option == "rank" else 1)
    return {"compiling": compiling, "seconds": seconds, "error": error_on_all_scales(product, vertex, bubble)}


def compilation(bits: str) -> Facts:
    """Random trains with the ranks of the full vertex and its bubble."""
    rng, trains = np.random.default_rng(0), []
    for ndim, rank in ((3, 91), (2, 48)):
        grid = jq.QuanticsGrid(int(bits), (-1.0,) * ndim, 1.0, "fused")
        bonds = [min(rank, grid.dims[0] ** min(bond, int(bits) - bond)) for bond in range(int(bits) + 1)]
        cores = [rng.normal(size=shape) for shape in zip(bonds, grid.dims, bonds[1:])]
        trains.append(jq.QuanticsTrain(jq.TensorTrain(cores), grid, {"channel": "t"}))
    return {"compiling": _compiled(lambda a, b: jq.bse_product(a, b, a, rank=100), *trains)[0]}


def gradient(folder: str) -> Facts:
    """With respect to all cores. The step of the finite difference is so small that no pivot changes."""
    operands, rng, step = _loop(folder, "real"), np.random.default_rng(0), 1e-10
    points = 2048 + rng.integers(-8, 8, (64, 3))

    def loss(own: list[jq.QuanticsTrain]) -> jax.Array:
        return jq.bse_product(own[0], own[1], own[0], rank=100).evaluate(points).sum()

    call, (compiling, slopes) = _compiled(loss, operands)[1], _compiled(jax.grad(loss), operands)
    direction = jax.tree.map(lambda core: rng.normal(size=core.shape) * np.abs(core), operands)
    moved = [jax.tree.map(lambda core, own, h=h: core + h * own, operands, direction) for h in (step, -step)]
    call_seconds, (seconds, found) = _timed(lambda: call(operands), 3)[0], _timed(lambda: slopes(operands), 2)
    slope = sum(np.vdot(*pair) for pair in zip(jax.tree.leaves(found), jax.tree.leaves(direction)))
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return {
        "compiling": compiling,
        "seconds": seconds,
        "call_seconds": call_seconds,
        "gigabytes": int(peak.split()[1]) * 1024 / 1e9,
        "slope_error": float(abs(slope * 2 * step / (call(moved[0]) - call(moved[1])) - 1)),
    }


def contraction(folder: str, *tolerances: str) -> Facts:
    """A matrix product whose terms cancel, and its larger error at two points whose values are known to five digits."""
    left, right, facts = jq.load(Path(folder) / "left.h5"), jq.load(Path(folder) / "right.h5"), {}
    for tol in tolerances:
        seconds, product = _timed(lambda tol=tol: jq.contract("wxy,wyz->wxz", left, right, tol=float(tol)))
        distance = product.evaluate([[2048, 2047, 2047], [100, 5, 4000]]) - np.array([-58.5053, 0.46419])
        facts[tol] = {
            "seconds": seconds,
            "rank": product.rank,
            "error": float(abs(distance).max()) / product.train.max_abs(),
        }
    return facts


def to_tolerance(folder: str) -> Facts:
    """The seconds of each route with `tol`."""
    (vertex, bubble), atom = _loop(folder, "complex"), jq.anderson_psfs(U=1.0, level=-0.3, beta=4.0)
    small = jq.compress(jq.vertex(atom, jq.Matsubara(5), part="full", channel="t", spin="updown"), tol=1e-4)[0]
    pair = jq.bubble(jq.correlator(atom, jq.Matsubara(5)), "t", tol=1e-8)
    real_axis = jq.Keldysh(4, 2.0, gamma=0.25, sigma=0.3)
    components = jq.compress_components(jq.vertex(atom, real_axis, part="full", channel="t"), tol=1e-3)[0]
    pairs = jq.bubble(jq.correlator(atom, real_axis), "t", tol=1e-8)
    routes = {
        "bse_product in Keldysh": lambda: jq.bse_product(components, pairs, components, tol=1e-2),
        "bse_product": lambda: jq.bse_product(vertex, bubble, vertex, tol=1e-3),
        "change_channel": lambda: jq.change_channel(vertex, "t", "p", tol=1e-3),
        "schwinger_dyson": lambda: jq.schwinger_dyson(small, atom, tol=1e-4),
        "solve_bse": lambda: jq.solve_bse(0.1 * small.with_parameters(spin=None), pair, tol=1e-3),
        "solve_parquet": lambda: jq.solve_parquet(U=1.0, **MODEL, bits=6).report.residual,
    }
    quick = ("change_channel", "schwinger_dyson")
    return {name: _timed(route, 5 if name in quick else 1)[0] for name, route in routes.items()}


def parquet_solution(path: str) -> Facts:
    result = jq.solve_parquet(U=1.0, **MODEL, bits=10)
    jq.save(path, result)
    return {"seconds": result.report.seconds, "rank": result.report.rank}


def step_to_tolerance(path: str) -> Facts:
    """At the tolerance of a solution, at one that gives about the rank 64, and at that of its last operations."""
    result, facts = jq.load(path), {}
    for tol in ("1e-3", "5e-4", "2.5e-4"):
        seconds, state = _timed(lambda tol=tol: result.equations.step(result.state, tol=float(tol)))
        facts[tol] = {"seconds": seconds, "rank": state.rank}
    return facts


def _iterated(
    step: Callable[[jq.ParquetState], jq.ParquetState], state: jq.ParquetState, count: int
) -> tuple[float, jq.ParquetState]:
    seconds = []
    for _ in range(count):
        own, state = _timed(lambda state=state: step(state))
        seconds.append(own)
    return float(np.median(seconds)), state


def _distance(self_energy: np.ndarray, result: jq.ParquetResult) -> float:
    """Of Im Σ at the 16 lowest frequencies."""
    return float(
        np.abs(self_energy[len(self_energy) // 2 :][: len(LOWEST)].imag / result.self_energy(LOWEST).imag - 1).max()
    )


def step_at_rank(path: str) -> Facts:
    equations = jq.ParquetEquations(U=1.0, **MODEL, bits=10)
    compiling, step = _compiled(lambda own, state: own.step(state, rank=64), equations, equations.start(rank=64))
    seconds, state = _iterated(lambda state: step(equations, state), equations.start(rank=64), 12)
    return {"compiling": compiling, "seconds": seconds, "distance": _distance(state.self_energy, jq.load(path))}


def steps_over_U(path: str) -> Facts:
    """One step for eight values of U, from the solution at the last of them."""
    result, values = jq.load(path), np.linspace(0.3, 1.0, 8)
    start = result.equations.start(rank=64, state=result.state)

    def stepped(U: jax.Array) -> jq.ParquetState:
        return jq.ParquetEquations(U=U, **MODEL, bits=10).step(start, rank=64)

    compiling, step = _compiled(jax.vmap(stepped), values)
    seconds, states = _timed(lambda: step(values))
    return {"compiling": compiling, "seconds": seconds, "distance": _distance(states.self_energy[-1], result)}


def tight_parquet() -> Facts:
    report = jq.solve_parquet(U=1.0, level=-0.2, **MODEL, bits=12, tol=1e-4).report
    return {name: getattr(report, name) for name in ("seconds", "converged", "rank", "iterations")}


if __name__ == "__main__":
    tasks = (traced_product, compilation, gradient, contraction, to_tolerance, parquet_solution, step_to_tolerance)
    named = {task.__name__: task for task in (*tasks, step_at_rank, steps_over_U, tight_parquet)}
    print(json.dumps(named[sys.argv[1]](*sys.argv[2:])))
