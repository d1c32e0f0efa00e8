"""Vertices under jit, grad and vmap, against the ordinary compression."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxqtt as jq
from benchmarks.batches import RELEASE
from benchmarks.processes import run_child
from benchmarks.sides import both_sides
from benchmarks.timing import Row, cold_and_warm, row
from benchmarks.workloads import on_whole_grid
from jaxqtt.solving.exact.benchmark import PAPER_U, paper_bath


def gradient(full: bool) -> Iterator[Row]:
    if not full:
        return
    with tempfile.TemporaryDirectory() as folder:
        jq.save_psfs(path := Path(folder) / "psfs.h5", jq.nrg_psfs(U=PAPER_U, beta=2000, bath=paper_bath(0.5)))
        run = run_child("traced", path)
        with both_sides(RELEASE, "workloads.py") as sides:
            compiling = sides("traced_compilation", path)
    for name in ("vertex", "gradient"):
        ratio = compiling["ours"][name] / compiling["released"][name]
        yield row(f"compilation of the traced {name}, over the release's", ratio, at_most=0.5, **compiling)
    yield row("traced compression over the ordinary one", run["traced"] / run["ordinary"], at_most=3, **run)
    yield row("its gradient over the traced compression", run["gradient"] / run["traced"], at_most=4)
    yield row("its gigabytes", run["gigabytes"], at_most=8)
    yield row("its relative distance from a finite difference", run["slope_error"], at_most=1e-3)


def _small_model(U: float, beta: float) -> jq.PSFs:
    return jq.anderson_psfs(U=U, level=-0.3 * U, beta=beta, energies=[0.1], couplings=[0.1], bins=(-4, 0, 2), sigma=0.7)


def families(full: bool) -> Iterator[Row]:
    if not full:
        return
    models, widths = (
        [_small_model(U, beta) for U in (0.1, 0.2, 0.3, 0.4) for beta in (20, 40)],
        np.geomspace(0.02, 0.1, 8),
    )

    def of_model(psfs: jq.PSFs) -> jq.FrequencyFunction:
        return jq.vertex(psfs, jq.Matsubara(8))

    def of_width(gamma: float | jax.Array) -> jq.FrequencyFunction:
        return jq.vertex(models[-1], jq.Keldysh(6, 0.8, gamma=gamma), component="2121")

    for name, vertex, members, stacked, rank, tol in (
        ("models", of_model, models, jq.stack(models), 140, 1e-3),
        ("Keldysh widths", of_width, widths, widths, 200, 1e-2),
    ):

        def compressed(member: object, vertex: object = vertex, rank: int = rank) -> jq.QuanticsTrain:
            return jq.compress_fixed(vertex(member), rank=rank)

        compiling, seconds, stack = cold_and_warm(1, lambda f=compressed, own=stacked: jq.map_batch(f, own, memory=8e9))
        exact = (on_whole_grid(vertex(member).tabulated(tol / 100)) for member in members)
        errors = [np.abs(stack.member(i).dense() - own).max() / np.abs(own).max() for i, own in enumerate(exact)]
        yield row(
            f"8 {name} in one program: whole-grid error over tol",
            max(errors) / tol,
            at_most=1,
            seconds=seconds,
            compile_seconds=compiling,
        )
