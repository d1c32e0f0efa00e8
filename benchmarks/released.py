"""This checkout against the first release, which is taken from the history of the clone."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import jaxqtt as jq
from benchmarks.evaluators import TOL, core_vertex, on_whole_grid
from benchmarks.sides import Sides, both_sides
from benchmarks.timing import Row, row

RELEASE = "4d5d16f"


@contextmanager
def _both_sides() -> Iterator[tuple[Sides, Path]]:
    """And a file with the spectra of the benchmark model."""
    with both_sides(RELEASE, "workloads.py") as sides:
        jq.save_psfs(data := sides.folder / "psfs.h5", jq.siam_psfs())
        yield sides, data


def _gain(name: str, runs: dict[str, Row], quantity: str, at_least: float | None, tol: float = np.inf) -> Row:
    if runs["ours"].get("error", 0) > tol:
        raise RuntimeError(f"{name}: the error is above {tol}: {runs}")
    return row(f"against the release: {name}", runs["released"][quantity] / runs["ours"][quantity], at_least, **runs)


def tables(full: bool) -> Iterator[Row]:
    with _both_sides() as (sides, data):
        for formalism in ("matsubara", "keldysh") if full else ("matsubara",):
            runs, accuracy = sides("table", data, formalism), TOL[formalism] / 100
            yield _gain(f"set-up, {formalism}", runs, "seconds", 4 if formalism == "keldysh" else None, accuracy)
            yield _gain(f"look-up, {formalism}", runs, "microseconds", 2, accuracy)
        if full:
            yield _gain("a 64 × 64 slice, keldysh", sides("first_look", data), "seconds", 10)


def components(full: bool) -> Iterator[Row]:
    if full:
        with _both_sides() as (sides, data):
            yield _gain("all 16 components", sides("components", data), "seconds", 5, TOL["keldysh"])


def interpolation(full: bool) -> Iterator[Row]:
    with _both_sides() as (sides, data):
        for formalism, seeds, rounds in (("matsubara", 10, 4), ("keldysh", 3, 1))[: 1 + full]:
            dense = on_whole_grid(core_vertex(jq.siam_psfs(), formalism, 8).tabulated(TOL[formalism] / 100))
            # The order of the digits: in the fused layout, the first variable is the least significant bit.
            dense, variables = (dense.real, [0, 1, 2]) if formalism == "matsubara" else (dense, [2, 1, 0])
            flat = dense.reshape((2,) * 24).transpose(np.arange(24).reshape(3, 8)[variables].T.ravel()).ravel()
            np.save(sides.folder / "values.npy", flat)
            runs = sides.best_of(rounds, "engine", sides.folder / "values.npy", formalism, seeds)
            yield _gain(f"warm engine, {formalism}", runs, "seconds", 2.5, TOL[formalism])
            yield _gain(f"first call, {formalism}", runs, "first_seconds", 4, TOL[formalism])


def blocks(full: bool) -> Iterator[Row]:
    if not full:
        return
    with _both_sides() as (sides, data):
        psfs, tol, files = jq.siam_psfs(), TOL["matsubara"], [sides.folder / name for name in ("core.h5", "bubble.h5")]
        jq.save(files[0], jq.compress(core_vertex(psfs, "matsubara", 8), tol=tol)[0])
        jq.save(files[1], jq.bubble(jq.correlator(psfs, jq.Matsubara(8)), "p", tol=1e-6))
        yield _gain("Bethe-Salpeter product", sides("product", *files), "seconds", 8, tol)
        yield _gain("change of channel", sides("channel_change", files[0]), "seconds", 8, tol)
