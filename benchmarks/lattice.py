"""DMFT, its susceptibility and ladder DΓA: against other codes, against a dense solve, and whole runs."""

import csv
import functools
import itertools
import math
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxqtt as jq
from benchmarks.processes import run_child
from benchmarks.timing import Row, best_of, row, timed
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.response.equation import Rung, bubbles, ladders
from jaxqtt.lattice.response.impurity_vertex import ImpurityVertex, Resolution
from jaxqtt.lattice.response.panels import Panels

SQUARE, X, M = jq.Lattice.square(), (math.pi, 0), (math.pi, math.pi)
ANTINODE_AND_NODE = [X, (math.pi / 2, math.pi / 2)]
# Six solutions by TRIQS, from the data of fdDGAsolver.jl.
_SOLUTIONS = Path(__file__).parents[2] / "shared" / "data" / "lattice" / "dmft_solutions.csv"
# Im Σ(πT) at those two momenta for U = 2, by β, read off the figures of Schäfer et al., Phys. Rev. X 11, 011058.
_PUBLISHED = {3.0: (-0.125, -0.107), 15.0: (-0.120, -0.069)}
_DENSE = 640


@functools.cache
def spectra(U: float, beta: float, **filling: float) -> jq.PSFs:
    return jq.solve_dmft(SQUARE, U=U, beta=beta, **filling).psfs()


def dmft(full: bool) -> Iterator[Row]:
    lines = list(csv.DictReader(_SOLUTIONS.read_text().splitlines())) if _SOLUTIONS.exists() else []
    for name, group in itertools.groupby(lines, lambda line: line.pop("file")):
        table = [{key: float(value) for key, value in line.items()} for line in group]
        first, lattice = table[0], jq.Lattice.square(table[0]["t"], table[0]["tp"])
        start = time.perf_counter()
        solution = jq.solve_dmft(lattice, U=first["U"], beta=1 / first["T"], filling=round(first["n"], 6))
        seconds, sigma = time.perf_counter() - start, solution.self_energy(np.pi * first["T"] * np.arange(1, 16, 2))
        parts = [(own.real / line["re_sigma"], own.imag / line["im_sigma"]) for own, line in zip(sigma, table)]
        yield row(f"{name}: error of Re and Im Σ", np.abs(np.array(parts) - 1).max(), at_most=5e-3)
        yield row(f"{name}: error of μ", abs(solution.mu / first["mu"] - 1), at_most=5e-3)
        yield row(f"{name}: time over 20 s", seconds / 20, at_most=1, facts=solution.facts)
    cold = jq.solve_dmft(jq.Lattice.bethe(), U=2, beta=1e4, filling=0.8)
    for name, value in {"mu": 0.4090, "double_occupancy": 0.0381, "quasiparticle_weight": 0.42}.items():
        yield row(f"Bethe lattice, T = 1e-4: error of {name}", abs(getattr(cold, name) / value - 1), at_most=0.03)


def lattice_references(full: bool) -> Iterator[Row]:
    if not full:
        return
    uniform = float(jq.lattice_susceptibility(spectra(10, 1), SQUARE)((0, 0)))
    yield row("U = 10, β = 1: χ against TPRF's tutorial", abs(uniform / 0.3472 - 1), at_most=0.01, value=uniform)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jq.InstabilityWarning)
        inverse = [1 / float(jq.lattice_susceptibility(spectra(4, 1 / T), SQUARE)(M)) for T in (0.22, 0.24)]
    neel = float(np.interp(0, inverse, (0.22, 0.24)))
    yield row("U = 4: Néel temperature, less 0.23", abs(neel - 0.23), at_most=0.005, value=neel)
    above, below = (jq.solve_dmft(SQUARE, U=5, beta=10, mu=mu, tol=1e-4).filling for mu in (0.65, 0.55))
    density = float(jq.lattice_susceptibility(spectra(5, 10, mu=0.6), SQUARE, "density", mesh=64)((0, 0)))
    yield row("U = 5, β = 10: density χ against ½ ∂n/∂μ", abs(density * 0.2 / (above - below) - 1), at_most=0.02)
    found = jq.ladder_dga(spectra(2, 3), SQUARE, mesh=48).self_energy(ANTINODE_AND_NODE, np.pi / 3).imag
    distance = np.abs(found - _PUBLISHED[3]).max()
    yield row("DΓA at β = 3: distance from the published Σ", distance, at_most=0.003, value=found.tolist())


def ladder_convergence(full: bool) -> Iterator[Row]:
    """At U = 2 and β = 15, below the Néel temperature of DMFT."""
    if not full:
        return
    finer = jq.solve_dmft(SQUARE, U=2, beta=15, tol=1e-4, keep=1000).psfs(keep=700, shifts=4)
    first = None
    for name, psfs, options in (
        ("defaults", spectra(2, 15), {}),
        ("mesh 60", spectra(2, 15), {"mesh": 60}),
        ("mesh 160", spectra(2, 15), {"mesh": 160}),
        ("box 1024", spectra(2, 15), {"box": 1024}),
        ("finer NRG", finer, {}),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jq.ConvergenceWarning)
            ladder = jq.ladder_dga(psfs, SQUARE, **{"mesh": 100} | options)
        found = ladder.self_energy(ANTINODE_AND_NODE, np.pi / 15).imag
        first = found if first is None else first
        yield row(
            f"DΓA at β = 15, {name}: change", np.abs(found / first - 1).max(), value=found.tolist(), **ladder.facts
        )


def lattice_point(full: bool) -> Iterator[Row]:
    """One (q, ω) of the doped square lattice at β = 40, given its bubble, at no larger an error than the
    dense box has.
    """
    impurity, mesh = ImpurityVertex(spectra(5, 40, mu=0.6), 2048, 1e-5), Mesh.of(SQUARE, 128)
    energies, probes = mesh.energies(), mesh.distinct[::67]

    def solved(boson: int, resolution: Resolution) -> tuple[float, np.ndarray, int]:
        rung, placement = impurity.rung("magnetic", boson, resolution)
        bubble = bubbles(rung, energies, mesh.distinct)
        seconds, found = best_of(3, lambda: ladders(rung, bubble))
        return seconds / len(bubble), found.susceptibility[::67].real, placement.shape[0]

    for boson in (0, 10):
        exact = solved(boson, Resolution(2048, 10))[1]
        # With panels of one frequency each, nothing is interpolated.
        rung, _ = impurity.rung_on("magnetic", boson, Panels(np.arange(_DENSE + 1) - (_DENSE + boson) // 2, 2))
        bubble = bubbles(rung, energies, probes)

        def dense(own: np.ndarray, rung: Rung = rung) -> float:
            legs = np.linalg.solve(np.eye(len(own)) - rung.vertex * own, rung.right)
            return float((rung.local - (rung.left * own) @ legs).real)

        dense_seconds, values = zip(*(timed(functools.partial(dense, own)) for own in bubble))
        allowed = np.abs(np.array(values) - exact).max()
        for resolution in (Resolution(half, order) for order in (4, 6, 8) for half in (_DENSE // 2, 486, 1458)):
            seconds, found, unknowns = solved(boson, resolution)
            if (error := np.abs(found - exact).max()) <= allowed:
                break
        details = {"dense_seconds": min(dense_seconds), "seconds": seconds, "unknowns": unknowns}
        yield row(f"ω index {boson}: one dense solve over ours", min(dense_seconds) / seconds, at_least=30, **details)
        yield row(f"ω index {boson}: our error over its", error / allowed, at_most=1, error=error / np.abs(exact).max())


def lattice_runs(full: bool) -> Iterator[Row]:
    """From the hoppings on, each in a fresh process."""
    run = run_child("on_lattice", "ladder")
    yield row("DΓA at β = 15 on 100², over 3 minutes", run["seconds"] / 180, at_most=1, **run)
    if full:
        run = run_child("on_lattice", "susceptibility")
        yield row("static χ at β = 200 on 1024², over 10 minutes", run["seconds"] / 600, at_most=1, **run)
        yield row("its gigabytes", run["gigabytes"], at_most=8)
