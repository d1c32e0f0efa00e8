"""One measured run in a process of its own. Prints a line of JSON."""

import json
import sys

import jax
import numpy as np

import jaxqtt as jq
from benchmarks.command import peak_gigabytes
from benchmarks.parquet import COLD_MODEL, facts_of
from benchmarks.timing import Row, cold_and_warm, compile_seconds, lowering_seconds, timed
from benchmarks.workloads import TOL, core_vertex
from jaxqtt.compression.ridges import structured_points
from jaxqtt.diagrams.loop_factor import loop_factor
from jaxqtt.diagrams.loops import Loop, compared_with_exact
from jaxqtt.solving.exact.benchmark import PAPER_U, paper_bath


def _facts(report: jq.Report) -> Row:
    if not report.converged:
        raise RuntimeError(f"the compression did not converge: {report}")
    return {"rank": report.rank, "error": report.error, "evaluations": report.evaluations}


def compress(formalism: str, bits: str, verify: bool = False) -> Row:
    reading, gamma = timed(lambda: core_vertex(jq.siam_psfs(), formalism, int(bits)))
    seconds, (qtt, report) = timed(lambda: jq.compress(gamma, tol=TOL[formalism]))
    facts = _facts(report) | {"reading_seconds": reading, "compress_seconds": seconds}
    if verify:
        rng, fast = np.random.default_rng(12345), gamma.tabulated(TOL[formalism] / 100)
        points = np.concatenate([structured_points(gamma, rng, 50_000), rng.integers(0, gamma.shape[0], (50_000, 3))])
        facts["fresh_error"] = float(np.abs(qtt.evaluate(points) - fast.evaluate(points)).max() / report.max_abs)
    return facts


def demo(output: str, *options: str) -> Row:
    from jaxqtt.cli.main import run

    jq.enable_compilation_cache()
    if run(["demo", "--json", "-o", output, *options]):
        raise RuntimeError("the demo failed")
    return _facts(jq.load(output).report)


def product(path: str, option: str, value: str) -> Row:
    vertex = jq.load(path)
    bubble = jq.bubble(jq.correlator(jq.siam_psfs(), jq.Matsubara(vertex.grid.bits)), "p", tol=1e-6)
    seconds, result = timed(lambda: jq.bse_product(vertex, bubble, vertex, **{option: json.loads(value)}))
    ranks = {"vertex_rank": vertex.rank, "bubble_rank": bubble.rank, "rank": result.rank}
    loop_sum = result / loop_factor([vertex], bubble)
    exact, found = compared_with_exact(loop_sum, Loop(vertex, bubble, vertex))
    error = float(np.abs(found - exact).max()) / loop_sum.train.max_abs()
    return {"product_seconds": seconds, "error": error, **ranks}


def parquet(bits: str) -> Row:
    result, lowest = jq.solve_parquet(**COLD_MODEL, bits=int(bits)), np.pi / COLD_MODEL["beta"]
    return facts_of(result) | {"Z": 1 / (1 - float(result.self_energy(lowest).imag) / lowest)}


def one_shift(keep: str, beta: str, per_decade: str) -> Row:
    """Of the paper's model."""
    settings = {"keep": int(keep), "shifts": 1, "per_decade": int(per_decade)}
    seconds, psfs = timed(lambda: jq.nrg_psfs(U=PAPER_U, beta=float(beta), bath=paper_bath(0.5), **settings))
    return {"solve_seconds": seconds, "sites": len(psfs.flow)}


def traced(path: str) -> Row:
    """Seconds, all warm and from the spectra on, and the gradient along a rescaling of the four-point spectra."""
    psfs = jax.device_put(jq.load_psfs(path))

    def train(psfs: jq.PSFs) -> jq.QuanticsTrain:
        return jq.compress_fixed(jq.vertex(psfs, jq.Matsubara(8)), rank=100)

    def rescaled(factor: float) -> jq.PSFs:
        spectra = {key: own.with_weights(factor * own.weights) for key, own in psfs.spectra.items() if len(key[0]) == 4}
        return jax.device_put(psfs.replace(spectra=dict(psfs.spectra) | spectra))

    compiled, slopes = jax.jit(train), jax.jit(jax.grad(lambda own: train(own).norm()))
    on_host, runs = jax.tree.map(np.asarray, psfs), {}
    # A copy of the spectra has no table kept for it.
    runs["ordinary"] = cold_and_warm(1, lambda: jq.compress(jq.vertex(on_host.replace(), jq.Matsubara(8)))[0])
    runs |= {"traced": cold_and_warm(2, lambda: compiled(psfs)), "gradient": cold_and_warm(1, lambda: slopes(psfs))}
    found = runs["gradient"][2].spectra
    slope = sum(np.vdot(found[key].weights, own.weights) for key, own in psfs.spectra.items() if len(key[0]) == 4)
    difference = (compiled(rescaled(1 + 1e-8)).norm() - compiled(rescaled(1 - 1e-8)).norm()) / 2e-8
    facts = {name: run[1] for name, run in runs.items()} | {f"{name}_compiling": run[0] for name, run in runs.items()}
    return facts | {"slope_error": float(abs(slope / difference - 1))}


def on_lattice(kind: str) -> Row:
    square, model = jq.Lattice.square(), {"U": 2, "beta": 15} if kind == "ladder" else {"U": 5, "beta": 200, "mu": 0.6}
    dmft, solution = timed(lambda: jq.solve_dmft(square, **model))
    nrg, psfs = timed(solution.psfs)
    solve, mesh = (jq.ladder_dga, 100) if kind == "ladder" else (jq.lattice_susceptibility, 1024)
    seconds, result = timed(lambda: solve(psfs, square, mesh=mesh))
    return {"dmft_seconds": dmft, "nrg_seconds": nrg, "response_seconds": seconds, **result.facts}


def real_frequencies(beta: str) -> Row:
    square = jq.Lattice.square()
    psfs = jq.solve_dmft(square, U=5, beta=float(beta), mu=0.6).psfs()
    checking, chi = timed(lambda: jq.retarded_susceptibility(psfs, square))
    seconds, along = timed(chi.along)
    return {"checked_seconds": checking, "path_seconds": seconds, **along.facts}


if __name__ == "__main__":
    task = {
        "compress": compress,
        "verified": lambda *a: compress(*a, verify=True),
        "demo": demo,
        "product": product,
        "parquet": parquet,
        "one_shift": one_shift,
        "traced": traced,
        "real_frequencies": real_frequencies,
        "on_lattice": on_lattice,
    }
    facts = task[sys.argv[1]](*sys.argv[2:])
    facts |= {"compile_seconds": compile_seconds(), "lowering_seconds": lowering_seconds()}
    print(json.dumps(facts | {"gigabytes": peak_gigabytes()}))
