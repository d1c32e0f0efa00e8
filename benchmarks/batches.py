"""Checked batches: a family of vertices beside the release's loop, and many small functions beside a loop."""

import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxqtt as jq
from benchmarks.sides import both_sides
from benchmarks.timing import Row, row, timed
from benchmarks.workloads import FAMILY, on_whole_grid

RELEASE, _TOL = "7ea0999", 1e-3


@cache
def _family() -> tuple[tempfile.TemporaryDirectory, list[Path]]:
    folder = tempfile.TemporaryDirectory()
    paths = [Path(folder.name) / f"{number}.h5" for number in range(len(FAMILY))]
    for path, (U, level, beta) in zip(paths, FAMILY):
        jq.save_psfs(path, jq.nrg_psfs(U=U, level=level, beta=beta, bath=jq.Bath.flat(0.0318)))
    return folder, paths


def vertex_batch(full: bool) -> Iterator[Row]:
    """The `updown` cores come first, so the warm run has other functions, as a second batch would."""
    if not full:
        return
    with both_sides(RELEASE, "workloads.py") as sides:
        runs = {"released": sides.released("family", "loop", *_family()[1])}
        runs["ours"] = sides.ours("family", "list", *_family()[1])
    for clock, at_least in (("cold", 1), ("warm", 1.5)):
        ratio = runs["released"][clock] / runs["ours"][clock]
        yield row(f"eight vertices, the release's loop over a list, {clock}", ratio, at_least, **runs)
    yield row("its gigabytes", runs["ours"]["gigabytes"], at_most=4)


def _error(found: jax.Array, exact: np.ndarray) -> float:
    return float(np.abs(found - exact).max() / np.abs(exact).max())


def batch_errors(full: bool) -> Iterator[Row]:
    """On the whole grid at R = 8, by both engines, and of a fixed rank."""
    if not full:
        return
    functions = [jq.vertex(jq.load_psfs(path), jq.Matsubara(8)) for path in _family()[1]]
    exact = [
        on_whole_grid(jq.vertex(jq.load_psfs(path), jq.Matsubara(8)).with_grid_table(_TOL / 100))
        for path in _family()[1]
    ]
    single = np.array([jq.compress(function, tol=_TOL)[0].rank for function in functions])
    for engine in ("host", "compiled"):
        errors, ranks = [], []
        for seed in range(5):
            batch, reports = jq.compress(functions, tol=_TOL, seed=seed, strategy=jq.Strategy(engine=engine))
            errors.append([_error(member.dense(), own) for member, own in zip(batch.members(), exact)])
            ranks.append([report.rank for report in reports])
        yield row(f"error over tol, worst of 8 models and 5 seeds, {engine}", np.max(errors) / _TOL, at_most=1)
        yield row("its rank over that of a single call", (ranks / single).max(), at_most=1.1, ranks=ranks)
    grid = jq.QuanticsGrid(8, (0, 0, 0))
    train = jq.cross_fixed(lambda i, array: array[*grid.digits_to_index(i)], grid.dims, rank=110, args=(exact[0],))
    yield row(
        "error of cross_fixed at rank 110, over 1e-3",
        _error(jq.QuanticsTrain(train, grid).dense(), exact[0]) / _TOL,
        at_most=1,
    )


def small_functions(full: bool) -> Iterator[Row]:
    grid, widths, tol = jq.QuanticsGrid(20), np.linspace(0.05, 0.5, 1000), 1e-8

    def f(x: jax.Array, width: jax.Array) -> jax.Array:
        return jnp.cos(20 * x) / (1 + ((x - 0.4) / width) ** 2)

    cold, _ = timed(lambda: jq.interpolate(f, grid, tol=tol, over=1.01 * widths)[0])
    seconds, batch = timed(lambda: jq.interpolate(f, grid, tol=tol, over=widths)[0])
    loop, _ = timed(lambda: [jq.interpolate(f, grid, tol=tol, args=(width,))[0] for width in widths])
    error = max(_error(batch.member(n).dense(), f(np.arange(2**20) / 2**20, widths[n])) for n in range(0, 1000, 10))
    result = row(
        "1000 small functions, a loop over one batch", loop / seconds, 20, seconds=seconds, cold=cold, loop=loop
    )
    yield result | {"error": error, "met": result["met"] and error <= tol}
