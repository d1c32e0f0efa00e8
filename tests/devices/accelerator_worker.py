"""Runs every accelerator branch, with a second CPU device in the accelerator's place. Prints a line of JSON.

It needs a process of its own, since the number of devices is fixed when JAX starts.
"""

import json
import sys

import jax

jax.config.update("jax_num_cpu_devices", 2)

import numpy as np  # noqa: E402
from dense import random_train, relative_error  # noqa: E402
from derivatives import count_compilations  # noqa: E402

import jaxqtt as jq  # noqa: E402
from jaxqtt import devices  # noqa: E402
from jaxqtt.cli.main import run  # noqa: E402
from jaxqtt.tt.products import compiled  # noqa: E402

HOST, SECOND = jax.devices()
devices.is_accelerator = lambda device: device == SECOND
# Even the smallest product that costs O(χ⁴) goes to the device.
compiled.ACCELERATED_WORK = 0
fetched, fits = {}, []


def counting(convert):
    def counted(array, *arguments, **keywords):
        # JAX keeps the host's copy of an array, so each crosses once.
        if devices.accelerator_of([array] if isinstance(array, jax.Array) else []):
            fetched[id(array)] = array
        return convert(array, *arguments, **keywords)

    return counted


def watching(fit):
    def watched(*arguments):
        result = fit(*arguments)
        fits.append(devices.accelerator_of(result) == SECOND)
        return result

    return watched


np.asarray, np.array, compiled._fits = counting(np.asarray), counting(np.array), watching(compiled._fits)
PSFS = jq.anderson_psfs(U=0.2, level=-0.06, beta=20, energies=[0.1], couplings=[0.1], bins=(-3, 0, 2), sigma=0.7)
ATOM = jq.anderson_psfs(U=1.0, level=-0.5, beta=4.0)
VERTEX = jq.compress(jq.vertex(ATOM, jq.Matsubara(4), part="full", channel="t"), tol=1e-4, layout="fused")[0]
VERTEX = VERTEX.with_parameters(spin=None)
BUBBLE = jq.bubble(jq.correlator(ATOM, jq.Matsubara(4)), "t", layout="fused", tol=1e-10)
ON_HOST = jq.Strategy(engine="host")
POINTS = np.random.default_rng(0).integers(0, 4, (2**16, 12))


def parquet():
    result = jq.solve_parquet(U=1.0, beta=0.5, bath=jq.Bath.flat(0.6, 3.0), bits=3)
    assert result.report.converged
    return result.vertex()


# For each case: its operands, and what to do with them.
CASES = {
    "bse_product": ((VERTEX, BUBBLE), lambda vertex, bubble: jq.bse_product(vertex, bubble, vertex, tol=1e-4)),
    "solve_bse": ((0.1 * VERTEX, BUBBLE), lambda vertex, bubble: jq.solve_bse(vertex, bubble, tol=1e-4)[0]),
    "solve_parquet": ((), parquet),
    "compress": ((), lambda: jq.compress(jq.vertex(PSFS, jq.Matsubara(6)), tol=1e-4, strategy=ON_HOST)[0]),
    "Keldysh": (
        (),
        lambda: jq.compress(
            jq.vertex(PSFS, jq.Keldysh(6, 0.8), part="k2t", component="2121"), tol=1e-3, strategy=ON_HOST
        )[0],
    ),
    "rank": ((VERTEX,), lambda vertex: jq.multiply(vertex, vertex, rank=60)),
    "max_rank": ((VERTEX,), lambda vertex: jq.change_channel(vertex + vertex, "t", "p", max_rank=64, outside="zero")),
    "lattice": (
        (),
        lambda: jq.lattice_susceptibility(ATOM, jq.Lattice.square(0.1), mesh=16, box=24, foreign_bath=True).on_mesh(),
    ),
    "evaluate": ((random_train(0, [4] * 12, 5),), lambda train: train.evaluate(POINTS)),
}


def values_of(result):
    return np.asarray(result if isinstance(result, jax.Array) else result.dense())


def measured(operands, operation):
    expected = values_of(operation(*operands))
    with jax.default_device(SECOND):
        operands = jax.device_put(operands, SECOND)
        fetched.clear(), fits.clear()
        with count_compilations() as compilations:
            result = operation(*operands)
        return {
            "compilations": compilations(),
            "fetches": len(fetched),
            "operands": len(jax.tree.leaves(operands)),
            "fits": list(fits),
            "is_on_device": all(leaf.devices() == {SECOND} for leaf in jax.tree.leaves(result)),
            "distance": float(relative_error(values_of(result), expected)),
        }


def arrays_put_on_the_accelerator():
    """By work that belongs on the host, and for comparison by one evaluation of a vertex."""
    put, counts, results = jax.device_put, {}, {}

    def counted(*arguments, **keywords):
        arrays = put(*arguments, **keywords)
        counts[name] += any(leaf.ndim > 0 and leaf.devices() == {SECOND} for leaf in jax.tree.leaves(arrays))
        return arrays

    works = {
        "solve_dmft": lambda: jq.solve_dmft(jq.Lattice.bethe(), U=1.0, beta=2.0, keep=60, shifts=1, tol=0.01),
        "its results": lambda: (
            results["solve_dmft"].propagator([np.pi / 2]),
            results["solve_dmft"].spectral_function([0.0]),
        ),
        "nrg_psfs": lambda: results["solve_dmft"].psfs(keep=60, shifts=1, per_decade=2),
        "check_identities": lambda: jq.check_identities(results["nrg_psfs"]),
        "a vertex": lambda: jq.vertex(ATOM, jq.Matsubara(2)).reference([[0, 0, 0]]),
    }
    jax.device_put = counted
    with jax.default_device(SECOND):
        for name, work in works.items():
            counts[name] = 0
            results[name] = work()
    return counts


def batches(formalism):
    """Two families of other models, which differ in U, temperature, bins, spin and part."""
    grid, tol = (jq.Matsubara(6), 1e-3) if formalism == "matsubara" else (jq.Keldysh(6, 0.8), 1e-2)
    choices = [{"spin": "upup", "part": "core"}, {"spin": "updown", "part": "k2t"}]
    if formalism == "keldysh":
        choices = [{"part": "k2t", "component": "2121"}, {"part": "k2t", "component": "1222"}]
    found = []
    for factor in (1.0, 1.1):
        models = [
            jq.anderson_psfs(
                U=U * factor, level=-0.06, beta=beta * factor, energies=[0.1], couplings=[0.1], bins=bins, sigma=0.7
            )
            for U, beta, bins in ((0.2, 20, (-3, 0, 2)), (0.3, 12, (-6, 0, 3)))
        ]
        functions = [jq.vertex(psfs, grid, **own) for psfs, own in zip(models, choices)]
        with jax.default_device(SECOND), count_compilations() as compilations:
            batch, reports = jq.compress(functions, tol=tol)
        assert [member.report.rank for member in batch.members()] == [report.rank for report in reports]
        facts = {"compilations": compilations(), "is_on_device": batch.train.cores[0].devices() == {SECOND}}
        # Other spectra have no kept tables, and this is the host's own.
        fresh = [
            jq.vertex(psfs.replace(), grid, **own).with_grid_table(tol / 100) for psfs, own in zip(models, choices)
        ]
        exact = [own.evaluate(np.stack(np.indices(own.shape), axis=-1)) for own in fresh]
        found.append(facts | {"errors": [float(relative_error(*pair)) / tol for pair in zip(batch.dense(), exact)]})
    return found


if __name__ == "__main__":
    if sys.argv[1:2] == ["batches"]:
        sys.exit(print(json.dumps(batches(sys.argv[2]))))
    if sys.argv[1:] == ["host"]:
        sys.exit(print(json.dumps(arrays_put_on_the_accelerator())))
    if sys.argv[1:] == ["selftest"]:
        sys.exit(run(["selftest", "--device", "cpu:1", "--json"]))
    print(json.dumps({name: measured(*case) for name, case in CASES.items()}))
