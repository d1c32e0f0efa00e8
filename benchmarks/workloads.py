"""Timed work that the first release can do too, for a fresh process on either side. Prints a line of JSON."""

import json
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

import jaxqtt as jq
from jaxqtt.compression.targets import central_points, structured_points

Result = TypeVar("Result")
TOL = {"matsubara": 1e-3, "keldysh": 1e-2}


def _timed(call: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _vertex(data: str, formalism: str, component: str | None = "2121") -> jq.FrequencyFunction:
    if formalism == "matsubara":
        return jq.vertex(jq.load_psfs(data), jq.Matsubara(8))
    return jq.vertex(jq.load_psfs(data), jq.Keldysh(8, 0.65), component=component)


def table(data: str, formalism: str) -> dict[str, float]:
    """Its set-up, and look-ups at points of which half are uniform and half lie near the ridges."""
    gamma, rng = _vertex(data, formalism), np.random.default_rng(0)
    seconds, fast = _timed(lambda: gamma.tabulated(TOL[formalism] / 100))
    points = np.concatenate([rng.integers(0, 256, (2**19, 3)), structured_points(gamma, rng, 2**19)])
    look_up = min(_timed(lambda: fast.evaluate(points))[0] for _ in range(5))
    error = np.abs(fast.evaluate(points[-64:]) - gamma.reference(points[-64:])).max() / fast.table.peak
    return {"seconds": seconds, "microseconds": 1e6 * look_up / len(points), "error": float(error)}


def first_look(data: str) -> dict[str, float]:
    gamma, nu = _vertex(data, "keldysh"), np.linspace(-0.3, 0.3, 64)
    seconds, values = _timed(lambda: gamma(0.0, nu[:, None], nu))
    return {"seconds": seconds, "largest": float(np.abs(values).max())}


def components(data: str) -> dict[str, float]:
    gamma = _vertex(data, "keldysh", component=None)
    seconds, (_, reports) = _timed(lambda: jq.compress_components(gamma, tol=TOL["keldysh"]))
    worst = {name: max(getattr(report, name) for report in reports.values()) for name in ("rank", "error")}
    return {"seconds": seconds, **worst}


def engine(values: str, formalism: str, seeds: str) -> dict[str, float]:
    """Cross interpolation of a stored array. The first call has an empty cache, and the mean is over the others."""
    flat, frame = np.load(values), jq.vertex(jq.anderson_psfs(U=1.0, level=-0.5, beta=1.0), jq.Matsubara(8))
    grid = jq.QuanticsGrid(8, (0,) * 3, 1, "interleaved" if formalism == "matsubara" else "fused")
    strides, pivots = grid.dims[0] ** np.arange(len(grid.dims))[::-1], grid.index_to_digits(central_points(frame))
    options = {"tol": TOL[formalism], "args": (jax.device_put(flat),), "pivots": pivots}
    runs = [
        _timed(lambda seed=seed: jq.cross(lambda digits, own: own[digits @ strides], grid.dims, seed=seed, **options))
        for seed in range(1 + int(seeds))
    ]
    errors = [float(np.abs(train.flat() - flat).max() / np.abs(flat).max()) for _, (train, _) in runs]
    return {
        "first_seconds": runs[0][0],
        "seconds": float(np.mean([seconds for seconds, _ in runs[1:]])),
        "rank": float(np.mean([train.rank for _, (train, _) in runs])),
        "error": max(errors),
    }


def _error_at(result: jq.QuanticsTrain, exact: Callable[[int], np.ndarray]) -> float:
    """On the whole grid. `exact` gives the plane of one ω."""
    values = np.asarray(result.dense())
    return float(max(np.abs(plane - exact(omega)).max() for omega, plane in enumerate(values)) / np.abs(values).max())


def product(vertex_file: str, bubble_file: str) -> dict[str, float]:
    vertex, bubble = jq.load(vertex_file), jq.load(bubble_file)
    seconds, result = _timed(lambda: jq.bse_product(vertex, bubble, vertex, tol=TOL["matsubara"]))
    values, lines = np.asarray(vertex.dense()), np.asarray(bubble.dense()) / (2 * vertex.parameters["beta"])
    error = _error_at(result, lambda omega: values[omega] * lines[omega] @ values[omega])
    return {"seconds": seconds, "rank": result.rank, "error": error}


def channel_change(vertex_file: str) -> dict[str, float]:
    vertex = jq.load(vertex_file)
    seconds, result = _timed(lambda: jq.change_channel(vertex, "p", "t", tol=TOL["matsubara"]))
    values, size = np.asarray(vertex.dense()), vertex.grid.shape[0]
    nu, nu_prime = np.indices((size, size))

    def exact(omega: int) -> np.ndarray:
        source = omega + nu + nu_prime + 1 - size
        return np.where((source >= 0) & (source < size), values[source % size, nu, nu_prime], 0)

    return {"seconds": seconds, "rank": result.rank, "error": _error_at(result, exact)}


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (table, first_look, components, engine, product, channel_change)}
    print(json.dumps(tasks[sys.argv[1]](*sys.argv[2:])))
