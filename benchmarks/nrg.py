"""The cost of the NRG, and how its result converges with the settings."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxqtt as jq
from benchmarks.processes import run_child
from benchmarks.timing import Row, row, timed
from jaxqtt.checks.identities import quasiparticle_weight
from jaxqtt.solving.exact.benchmark import PAPER_U, paper_bath

# Z and Γ↑↓(0, 0, 0) / πΔ by u, at T = 0 in a wide band (Zlatić and Horvatić, Phys. Rev. B 28, 6904).
BETHE_ANSATZ = {0.5: (0.8798, 0.5248), 2.0: (0.2392, 4.022)}


def solver(full: bool) -> Iterator[Row]:
    for keep, guide in {400: 60, 900: 600}.items() if full else [(400, 60)]:
        run = run_child("one_shift", keep, 2000, 8)
        yield row(f"one shift at keep = {keep}, over {guide} s", run["solve_seconds"] / guide, at_most=1, **run)
    yield row("its gigabytes", run["gigabytes"], at_most=8)
    if full:
        runs = [run_child("one_shift", 400, beta, 6) for beta in (2e3, 1e5, 1e7)]
        for short, long in zip(runs, runs[1:]):
            growth = long["solve_seconds"] / long["sites"] / (short["solve_seconds"] / short["sites"])
            yield row(f"time per site, from {short['sites']} to {long['sites']} sites", growth, short=short, long=long)
    with tempfile.TemporaryDirectory() as folder:
        run = run_child("demo", Path(folder) / "demo.h5", "--nrg", cache=folder)
    yield row("cold demo with NRG, over 120 s", run["seconds"] / 120, at_most=1, **run)


def _measured(u: float, beta: float, **settings: float) -> tuple[Row, np.ndarray]:
    """The facts of one solution, and its two cores at low frequencies."""
    seconds, psfs = timed(lambda: jq.nrg_psfs(U=PAPER_U, beta=beta, bath=paper_bath(u), **settings))
    checks, lowest = jq.check_identities(psfs), math.pi / beta
    # The terms linear in the frequencies cancel between ν′ = ±πT.
    full = jq.vertex(psfs, jq.Matsubara(2), part="full", channel="t", spin="updown")(0.0, lowest, [-lowest, lowest])
    facts = {"seconds": seconds, "Z": quasiparticle_weight(psfs), "vertex": float(full.real.mean()) * u / PAPER_U}
    points = np.stack(np.indices((64, 64, 64)), axis=-1)
    cores = [jq.vertex(psfs, jq.Matsubara(6), spin=spin, accuracy=1e-4).evaluate(points) for spin in ("upup", "updown")]
    facts["maxima"] = [float(np.abs(core).max()) for core in cores]
    return facts | {"ward": checks.ward, "schwinger_dyson": checks.schwinger_dyson, **psfs.settings}, np.array(cores)


def convergence(full: bool) -> Iterator[Row]:
    """Each setting varied alone around the defaults without `sharpen`, whose effect is the largest."""
    if not full:
        return
    alone = {"keep": (100, 200, 700), "ratio": (3, 6), "shifts": (1, 4)}
    varied = [{name: value, "sharpen": False} for name, values in alone.items() for value in values]
    for u, beta in ((0.5, 2000.0), (2.0, 1e5)):
        default = _measured(u, beta)[0]
        for name, exact in zip(("Z", "vertex"), BETHE_ANSATZ[u]):
            yield row(f"u = {u}: {name} against the Bethe ansatz", abs(default[name] / exact - 1), at_most=0.01)
        yield row(f"u = {u}: Ward error", default["ward"], **({"at_most": 0.04} if u == 0.5 else {}), facts=default)
    plain, plain_cores = _measured(0.5, 2000.0, sharpen=False)
    yield row("u = 0.5: Ward error without sharpen", plain["ward"], facts=plain)
    for settings in [*varied, {}, {"per_decade": 6}]:
        facts, cores = _measured(0.5, 2000.0, **settings)
        change = np.abs(cores - plain_cores).max() / np.abs(plain_cores).max()
        yield row(f"u = 0.5: change of the cores with {settings or 'the defaults'}", change, facts=facts)
