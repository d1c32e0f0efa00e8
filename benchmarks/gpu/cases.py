"""One case on one side, in a process of its own. It prints a line of JSON after the cold run, and after the warm."""

import contextlib
import json
import os
import subprocess
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

SETTINGS = json.loads(sys.argv[1])
ALL_CORES = os.sched_getaffinity(os.getppid())
# The libraries count their cores when they are imported. A case that begins on fewer gets all for its warm run.
if SETTINGS["cores"] and SETTINGS["side"] == "cpu":
    os.sched_setaffinity(0, SETTINGS["cores"])

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxqtt as jq  # noqa: E402
from benchmarks import product_workloads  # noqa: E402
from benchmarks.timing import Row, timed  # noqa: E402
from benchmarks.workloads import FAMILY, on_whole_grid  # noqa: E402
from jaxqtt import devices  # noqa: E402
from jaxqtt.compression.ridges import structured_points  # noqa: E402

SHARED, OWN = map(Path, sys.argv[2:4])
HOST = jq.Strategy(engine="host")


def sized(real: Any, rehearsed: Any) -> Any:  # noqa: ANN401
    return rehearsed if SETTINGS["is_rehearsal"] else real


NRG = sized({}, {"keep": 60, "per_decade": 2, "shifts": 1})
MODELS = sized(FAMILY, [(U, level, 40.0) for U, level, _ in FAMILY[:2]])
BITS, FINE_BITS, ARRAY_BITS, RANK = sized((10, 12, 8, 100), (6, 4, 6, 8))
SQUARE = jq.Lattice.square()


class Case(NamedTuple):
    """`run` gives `count` results. `checked` gives their error, and values that the other side has to meet."""

    run: Callable[[], Any]
    checked: Callable[[Any], tuple[float, Sequence[complex]]]
    limit: float
    count: int = 1


def _command(*words: object) -> str:
    line = [sys.executable, "-m", "jaxqtt", *map(str, words), "--overwrite", "--json"]
    return subprocess.run(line, stdout=subprocess.PIPE, check=True, text=True).stdout


def _spectra_files() -> list[Path]:
    return [Path(name) for name in json.loads((SHARED / "spectra.json").read_text())]


def _in_memory(path: Path) -> jq.PSFs:
    psfs = jq.load_psfs(path)
    return psfs.replace(spectra=dict(psfs.spectra))


def _against_the_sums(train: jq.QuanticsTrain, function: jq.FrequencyFunction) -> tuple[float, np.ndarray]:
    """The larger of the checked error and that at a few points of the defining sum; and the values at those."""
    points = structured_points(function, np.random.default_rng(0), 4)
    values, peak = np.asarray(train.evaluate(points)), train.report.max_abs or 1.0
    return max(train.report.error, float(np.abs(values - function.reference(points)).max()) / peak), values / peak


def _of_all(checks: Sequence[tuple[float, np.ndarray]]) -> tuple[float, np.ndarray]:
    errors, values = zip(*checks)
    # The values are relative to their peaks, which the 1 stands for.
    return max(errors), np.append(values, 1)


def sweep() -> Case:
    """It solves the models, and compresses next to nothing."""
    tables = "".join(f"[[job]]\nU = {U}\nlevel = {level}\nbeta = {beta}\n" for U, level, beta in MODELS)
    common = "".join(f"{name} = {value}\n" for name, value in NRG.items())
    (OWN / "models.toml").write_text(f'flat = 0.0318\npart = "k1t"\nnative = true\nbits = 2\n{common}{tables}')

    def checked(output: str) -> tuple[float, np.ndarray]:
        found = {(own.U, own.level, own.beta): path for path in OWN.glob("psfs_*.h5") for own in [jq.load_psfs(path)]}
        if not (SHARED / "spectra.json").exists():
            (SHARED / "spectra.json").write_text(json.dumps([str(found[model]) for model in MODELS]))
        return 0.0, np.ravel([jq.load(OWN / job["file"]).dense() for job in json.loads(output)["jobs"]])

    return Case(lambda: _command("sweep", OWN / "models.toml", "-o", OWN), checked, 1e-9)


def inputs() -> Case:
    """Of the later rows: stored arrays, a loop, and the spectra of a lattice."""

    def run() -> None:
        models = [jq.load_psfs(path) for path in _spectra_files()]
        cores = (jq.vertex(psfs, jq.Matsubara(ARRAY_BITS)).with_grid_table(1e-5) for psfs in models)
        np.save(SHARED / "arrays.npy", [on_whole_grid(core).real for core in cores])
        fine = jq.Matsubara(FINE_BITS)
        full = jq.vertex(models[0], fine, part="full", channel="t", spin="updown")
        jq.save(SHARED / "vertex.h5", jq.compress(full, layout="fused")[0].as_real(1e-3))
        jq.save(
            SHARED / "bubble.h5", jq.bubble(jq.correlator(models[0], fine), "t", layout="fused", tol=1e-6).as_real(1e-3)
        )
        solution = jq.solve_dmft(SQUARE, **sized({"U": 5, "beta": 10, "mu": 0.6}, {"U": 1, "beta": 1, "keep": 100}))
        jq.save_psfs(SHARED / "lattice.h5", solution.psfs(**NRG))

    return Case(run, lambda _: (0.0, []), 0.0)


def solve() -> Case:
    settings = [word for name, value in NRG.items() for word in (f"--{name.replace('_', '-')}", value)]
    line = "solve", "-U", 0.05, "--beta", MODELS[0][2], "--flat", 0.0318, *settings, "-o", OWN / "psfs.h5"
    return Case(lambda: _command(*line), lambda output: (0.0, [json.loads(output)["quasiparticle_weight"]]), 1e-9)


def _compress_command(formalism: jq.Matsubara | jq.Keldysh, tol: float, *options: object) -> Case:
    data, output = _spectra_files()[0], OWN / "core.h5"

    def checked(_: str) -> tuple[float, np.ndarray]:
        function = jq.vertex(jq.load_psfs(data), formalism, component="2121" if options else None)
        return _of_all([_against_the_sums(jq.load(output), function)])

    line = "compress", data, "--bits", formalism.bits, "--tol", tol, *options, "-o", output
    return Case(lambda: _command(*line), checked, tol)


def compress_matsubara() -> Case:
    return _compress_command(jq.Matsubara(BITS), 1e-3)


def compress_keldysh() -> Case:
    options = "--formalism keldysh --component 2121 --sigma 0.4 --omega-max 0.65"
    return _compress_command(jq.Keldysh(FINE_BITS, 0.65, sigma=0.4), 1e-2, *options.split())


def batch() -> Case:
    models = [_in_memory(path) for path in _spectra_files()]
    kinds = [{"spin": spin, "part": part} for spin in ("upup", "updown") for part in sized(("core", "full"), ["core"])]

    def functions() -> list[jq.FrequencyFunction]:
        # A copy of the spectra has no table kept for it.
        return [jq.vertex(psfs.replace(), jq.Matsubara(BITS), **kind) for psfs in models for kind in kinds]

    def run() -> tuple[jq.QuanticsTrain, list[jq.FrequencyFunction]]:
        return jq.compress(each := functions(), tol=1e-3)[0], each

    def checked(result: tuple[jq.QuanticsTrain, list[jq.FrequencyFunction]]) -> tuple[float, np.ndarray]:
        return _of_all(list(map(_against_the_sums, result[0].members(), result[1])))

    return Case(run, checked, 1e-3, len(models) * len(kinds))


def components() -> Case:
    psfs, formalism = _in_memory(_spectra_files()[0]), jq.Keldysh(FINE_BITS, 0.65, sigma=0.4)

    def checked(trains: dict[str, jq.QuanticsTrain]) -> tuple[float, np.ndarray]:
        function = jq.vertex(psfs, formalism)
        return _of_all([_against_the_sums(train, function.with_component(name)) for name, train in trains.items()])

    return Case(lambda: jq.compress_components(jq.vertex(psfs.replace(), formalism), tol=1e-2)[0], checked, 1e-2)


_ARRAY_GRID = jq.QuanticsGrid(ARRAY_BITS, (0, 0, 0))


def _error_of_cores(cores: Sequence[np.ndarray], array: np.ndarray) -> float:
    found = jq.QuanticsTrain(jq.TensorTrain(cores), _ARRAY_GRID).dense()
    return float(np.abs(found - array).max() / np.abs(array).max())


def _crosses(count: int) -> Case:
    stored = np.load(SHARED / "arrays.npy")[:count]
    arrays, over = jax.device_put(stored), np.arange(len(stored))
    strategy = jq.Strategy(engine="compiled") if SETTINGS["side"] == "gpu" else HOST

    def entry(digits: jax.Array, arrays: jax.Array, member: jax.Array) -> jax.Array:
        return arrays[member, *_ARRAY_GRID.digits_to_index(digits)]

    def checked(stack: jq.TensorTrain) -> tuple[float, list[complex]]:
        return max(_error_of_cores(own.cores, array) for own, array in zip(stack.members(), stored)), []

    options = {"tol": 1e-3, "args": (arrays,), "over": over, "strategy": strategy}
    return Case(lambda: jq.cross(entry, _ARRAY_GRID.dims, **options)[0], checked, 1e-3, len(stored))


def crosses() -> Case:
    return _crosses(len(MODELS))


def cross() -> Case:
    return _crosses(1)


def torchtt() -> Case:
    """At the settings with which it meets 1e-3 on the paper's core."""
    import torch
    import torchtt

    stored, device = np.load(SHARED / "arrays.npy")[0], sized("cuda", "cpu")
    array = torch.tensor(stored, device=device)
    weights = torch.tensor(2 ** np.arange(ARRAY_BITS)[::-1].copy(), device=device)[:, None]

    def entries(digits: torch.Tensor) -> torch.Tensor:
        return array[tuple((digits.to(device).long().reshape(-1, ARRAY_BITS, 3) * weights).sum(dim=1).T)]

    def run() -> list[np.ndarray]:
        train = torchtt.interpolate.dmrg_cross(
            entries, list(_ARRAY_GRID.dims), eps=1e-4, nswp=12, kick=8, device=device
        )
        return [core.cpu().numpy() for core in train.cores]

    return Case(run, lambda cores: (_error_of_cores(cores, stored), []), sized(2e-3, 1.0))


def _loop() -> list[jq.QuanticsTrain]:
    return [jq.load(SHARED / f"{name}.h5") for name in ("vertex", "bubble")]


def product() -> Case:
    (vertex, bubble), program = _loop(), jax.jit(lambda a, b: jq.bse_product(a, b, a, rank=RANK))

    def checked(found: jq.QuanticsTrain) -> tuple[float, list[complex]]:
        return product_workloads.error_on_all_scales(found, vertex, bubble), []

    return Case(lambda: program(vertex, bubble), checked, sized(3e-3, 1.0))


def gradient() -> Case:
    (vertex, bubble), points = _loop(), 2 ** (FINE_BITS - 1) + np.random.default_rng(0).integers(-4, 4, (64, 3))

    def loss(own: jq.QuanticsTrain) -> jax.Array:
        return jq.bse_product(own, bubble, own, rank=RANK).evaluate(points).sum()

    program = jax.jit(jax.value_and_grad(loss))

    def checked(found: tuple[jax.Array, jq.QuanticsTrain]) -> tuple[float, list[complex]]:
        """The product is quadratic in each core of the vertex."""
        slope = float(np.vdot(found[1].train.cores[0], vertex.train.cores[0]))
        return abs(slope / (2 * float(found[0])) - 1), [slope]

    return Case(lambda: program(vertex), checked, sized(3e-3, 1.0))


def parquet() -> Case:
    equations, rank = jq.ParquetEquations(U=1.0, **product_workloads.MODEL, bits=sized(10, 3)), sized(64, 8)
    step, states = jax.jit(lambda own, state: own.step(state, rank=rank)), [equations.start(rank=rank)]

    def run() -> jq.ParquetState:
        states.append(step(equations, states[-1]))
        return states[-1]

    return Case(run, lambda state: (0.0, np.asarray(state.self_energy)[::16]), 1e-3)


def susceptibility() -> Case:
    psfs = _in_memory(SHARED / "lattice.h5")

    def run() -> np.ndarray:
        return np.asarray(jq.lattice_susceptibility(psfs.replace(), SQUARE, mesh=sized(64, 8)).on_mesh())

    return Case(run, lambda values: (0.0, values.ravel()[::7]), 1e-4)


def retarded() -> Case:
    psfs, momenta = _in_memory(SHARED / "lattice.h5"), np.pi * np.outer(np.arange(1, 17) / 16, (1, 1))

    def run() -> np.ndarray:
        chi = jq.retarded_susceptibility(psfs.replace(), SQUARE, **sized({}, {"mesh": 32, "order": 4}))
        return np.asarray(chi(momenta, 0.5))

    return Case(run, lambda values: (0.0, values.ravel()), 1e-3)


def _measured(case: Case, clock: str) -> Row:
    seconds, result = timed(case.run)
    error, values = case.checked(result)
    parts = np.array(values, complex).ravel().view(float).tolist()
    return {clock: seconds, "error": error, "limit": case.limit, "count": case.count, "values": parts}


def main() -> None:
    answers = sys.stdout
    try:
        # The answers must stay the only lines of output.
        with contextlib.redirect_stdout(sys.stderr):
            if SETTINGS["is_rehearsal"] and SETTINGS["side"] == "gpu":
                jax.config.update("jax_num_cpu_devices", 2)
                devices.is_accelerator = lambda device: device.id == 1
                jax.config.update("jax_default_device", jax.devices()[1])
            if SETTINGS["side"] == "gpu" and devices.accelerator() is None:
                raise RuntimeError("JAX sees no GPU")
            os.sched_setaffinity(0, SETTINGS["cores"] or ALL_CORES)
            case, about = globals()[SETTINGS["case"]](), {"device": devices.default_device().device_kind}
            print(json.dumps(_measured(case, "cold") | about), file=answers, flush=True)
            input()
            os.sched_setaffinity(0, ALL_CORES)
            print(json.dumps(_measured(case, "warm")), file=answers, flush=True)
    except Exception as error:
        traceback.print_exc()
        print(json.dumps({"failure": f"{type(error).__name__}: {error}"[:500]}), file=answers, flush=True)


if __name__ == "__main__":
    main()
