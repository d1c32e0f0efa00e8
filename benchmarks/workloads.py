"""Work on the spectra of a file, for a fresh process of this checkout or of the release. Prints a line of JSON."""

import json
import os
import sys
import time

if __name__ == "__main__" and sys.argv[1] == "tables":
    # The libraries count their cores when they are imported.
    os.sched_setaffinity(0, {int(sys.argv.pop())})

import jax
import numpy as np

import jaxqtt as jq

TOL = {"matsubara": 1e-3, "keldysh": 1e-2}
# U, the level and β of eight models in the paper's band. The first is the paper's own.
FAMILY = [
    *((0.05, -0.025, 2000.0), (0.05, -0.01, 2000.0), (0.1, -0.05, 2000.0), (0.1, -0.03, 1000.0)),
    *((0.025, -0.0125, 1000.0), (0.075, -0.02, 500.0), (0.075, -0.0375, 200.0), (0.15, -0.06, 500.0)),
]


def core_vertex(psfs: jq.PSFs, formalism: str, bits: int, channel: str = "p") -> jq.FrequencyFunction:
    if formalism == "matsubara":
        return jq.vertex(psfs, jq.Matsubara(bits), channel=channel)
    return jq.vertex(psfs, jq.Keldysh(bits, 0.65, sigma=0.4), channel=channel, component="2121")


def on_whole_grid(fast: jq.FrequencyFunction) -> np.ndarray:
    plane = np.stack(np.indices((1, *fast.shape[1:])), axis=-1)[0]
    return np.stack([np.asarray(fast.evaluate(plane + [omega, 0, 0])) for omega in range(fast.shape[0])])


def tables(data: str) -> dict[str, float]:
    """Of the full Keldysh vertex at R = 8, to 1e-4. Off the clock, each is compared with the sum at a few points."""
    psfs, seconds, errors = jq.load_psfs(data), 0.0, [0.0]
    points = np.concatenate([np.random.default_rng(0).integers(128 - far, 128 + far, (2, 3)) for far in (8, 32, 128)])
    for spin in ("upup", "updown"):
        start = time.perf_counter()
        gamma = jq.vertex(psfs, jq.Keldysh(8, 0.65), part="full", spin=spin)
        for component in gamma.components:
            fast = gamma.with_component(component).with_grid_table(1e-4)
            seconds += time.perf_counter() - start
            if fast.table.splits:
                errors.append(float(np.abs(fast.evaluate(points) - fast.reference(points)).max() / fast.table.peak))
            del fast
            start = time.perf_counter()
        del gamma
    return {"seconds": seconds, "error": max(errors)}


def in_a_row(data: str, formalism: str, bits: str) -> dict[str, float]:
    """The seconds of a first vertex, and of those that follow it in the same process."""
    psfs, tol, seconds = jq.load_psfs(data), TOL[formalism], {}
    requests = {"first": ("p", tol), "channel t": ("t", tol), "channel a": ("a", tol), "3 tol": ("p", 3 * tol)}
    for name, (channel, own) in (requests | ({"tol / 3": ("p", tol / 3)} if formalism == "matsubara" else {})).items():
        start = time.perf_counter()
        jq.compress(core_vertex(psfs, formalism, int(bits), channel), tol=own)
        seconds[name] = time.perf_counter() - start
    return seconds


def family(how: str, *data: str) -> dict[str, float]:
    """The cores of these spectra at R = 10, in a "loop" or as a "list": first of one spin, and then of the other."""
    seconds = {}
    for clock, spin in (("cold", "updown"), ("warm", "upup")):
        functions = [jq.vertex(jq.load_psfs(path), jq.Matsubara(10), spin=spin) for path in data]
        start = time.perf_counter()
        reports = jq.compress(functions)[1] if how == "list" else [jq.compress(own)[1] for own in functions]
        seconds[clock] = time.perf_counter() - start
        assert all(report.converged for report in reports)
        del functions
    return seconds


def traced_compilation(data: str) -> dict[str, float]:
    """The seconds to trace and compile a core at R = 8 and rank 100, and the gradient of its norm in all spectra."""

    def train(psfs: jq.PSFs) -> jq.QuanticsTrain:
        return jq.compress_fixed(jq.vertex(psfs, jq.Matsubara(8)), rank=100)

    psfs, seconds = jq.load_psfs(data), {}
    for name, function in (("vertex", train), ("gradient", jax.grad(lambda own: train(own).norm()))):
        start = time.perf_counter()
        jax.jit(function).lower(psfs).compile()
        seconds[name] = time.perf_counter() - start
    return seconds


def dense(data: str, formalism: str, output: str) -> dict[str, float]:
    """The whole grid at R = 8, to a hundredth of the tolerance."""
    np.save(output, on_whole_grid(core_vertex(jq.load_psfs(data), formalism, 8).with_grid_table(TOL[formalism] / 100)))
    return {}


if __name__ == "__main__":
    from command import peak_gigabytes

    facts = {task.__name__: task for task in (tables, in_a_row, family, traced_compilation, dense)}[sys.argv[1]](
        *sys.argv[2:]
    )
    print(json.dumps(facts | {"gigabytes": peak_gigabytes()}))
