"""The parquet solver: against reference values and the NRG, and how its cost grows with the box."""

import math
from collections.abc import Iterator

import numpy as np

import jaxqtt as jq
from benchmarks.processes import run_child
from benchmarks.timing import Row, row
from jaxqtt.checks.identities import quasiparticle_weight
from jaxqtt.solving.exact.benchmark import PAPER_U, paper_bath

# -Im Σ at πT, 3πT, .. by (U, T) for Δ = π/5 and half width 10, from fdDGAsolver.jl and MBEsolver.jl on small boxes.
REFERENCE = {(1.0, 0.1): (0.03839, 0.05214), (5.75, 4.0): (0.6105, 0.2176, 0.1313)}
COLD_MODEL = {"U": 1.5, "beta": 1000.0, "bath": jq.Bath.flat(math.pi / 4, 2.0)}


def _iteration_seconds(report: jq.ParquetReport) -> float:
    """Of the three iterations before the last, which has the exact check in place of the mixing."""
    return float(np.mean([iteration.seconds for iteration in report.history[-4:-1]]))


def facts_of(result: jq.ParquetResult) -> Row:
    report = result.report
    if not report.converged:
        raise RuntimeError(f"the parquet equations did not converge: {report}")
    facts = {name: getattr(report, name) for name in ("rank", "iterations", "residual", "box_error")}
    return facts | {"solve_seconds": report.seconds, "iteration_seconds": _iteration_seconds(report)}


def reference_values(full: bool) -> Iterator[Row]:
    if not full:
        return
    for ((U, T), reference), sizes in zip(REFERENCE.items(), ((5, 6, 7, 8, 12, 16), (3, 4, 5, 8))):
        for bits in sizes:
            result = jq.solve_parquet(U=U, beta=1 / T, bath=jq.Bath.flat(math.pi / 5, 10.0), bits=bits)
            values = -np.asarray(result.self_energy(math.pi * T * np.array([1, 3, 5])).imag)
            error, target = np.abs(values[: len(reference)] / reference - 1).max(), 5e-3 if bits in (7, 8) else None
            name = f"parquet Σ against the reference, U = {U}, R = {bits}"
            yield row(name, error, at_most=target, values=values.tolist(), **facts_of(result))


def low_temperature(full: bool) -> Iterator[Row]:
    if not full:
        return
    run, exact = run_child("parquet", 14), quasiparticle_weight(jq.nrg_psfs(**COLD_MODEL))
    yield row(
        "parquet at β = 1000, R = 14: Z against the NRG", abs(run["Z"] / exact - 1), at_most=0.02, nrg=exact, **run
    )
    yield row("its minutes", run["seconds"] / 60, at_most=45)
    yield row("its gigabytes", run["gigabytes"], at_most=8)


def round_trip(full: bool) -> Iterator[Row]:
    """From NRG spectra to the fully irreducible vertex, and through the parquet equations back to Σ."""
    if not full:
        return
    model = {"U": PAPER_U, "beta": 2000.0, "bath": paper_bath(0.5)}
    psfs = jq.nrg_psfs(**model)
    found, checks = jq.irreducible_vertices(psfs, bits=10), jq.check_identities(psfs)
    result = jq.solve_parquet(**model, bits=10, irreducible=found.fully_irreducible)
    nu = result.nu[512:576]
    exact = np.asarray(jq.self_energy(psfs, jq.Matsubara(10))(nu))
    error = np.abs(result.self_energy(nu) - exact).max() / np.abs(exact.imag).max()
    identities = {"ward": checks.ward, "schwinger_dyson": checks.schwinger_dyson}
    name = "parquet Σ from NRG spectra: error over that of their identities"
    yield row(name, error / max(identities.values()), at_most=1, error=float(error), **identities, **facts_of(result))
