"""The branches that only an accelerator takes, on a second CPU device."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import random_train, relative_error

import jaxqtt as jq
from benchmarks.gpu.schedule import ROWS, measured_rows
from jaxqtt import devices
from jaxqtt.alarms import alarm
from jaxqtt.jobs import selftest
from jaxqtt.lattice.response import equation
from jaxqtt.tt import subspace
from jaxqtt.vertices.table.four_point import memory_budget

WORKER = Path(__file__).with_name("accelerator_worker.py")
# For each case: the distance allowed from the host's result, and the arrays that may be fetched besides the operands
# and the result of each compiled fit. The parquet solver fetches its first state, and a compression its samples.
CASES = {
    "bse_product": (2e-4, 0),
    "solve_bse": (2e-4, 0),
    "solve_parquet": (2e-3, 12),
    "compress": (2e-4, 110),
    "Keldysh": (2e-3, 70),
    "rank": (1e-12, 0),
    "max_rank": (1e-12, 4),
    "lattice": (1e-5, 60),
    "evaluate": (1e-12, 0),
}


def worker(*arguments):
    support = str(Path(__file__).parents[1] / "support")
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": support}
    done = subprocess.run(
        [sys.executable, WORKER, *arguments], env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def measured():
    return worker()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_results_compilations_and_transfers(measured, name):
    found, (distance, fetches) = measured[name], CASES[name]
    assert found["distance"] <= distance and found["is_on_device"]
    assert found["compilations"] <= 20
    assert found["fetches"] <= found["operands"] + len(found["fits"]) + fetches
    assert all(found["fits"]) and bool(found["fits"]) == (name in ("bse_product", "solve_bse", "solve_parquet", "rank"))
    # The device has sampled the table, or evaluated the train.
    assert found["compilations"] or name not in ("compress", "Keldysh", "lattice", "evaluate")


@pytest.mark.slow
def test_a_table_compiles_only_its_look_up(measured):
    assert measured["compress"]["compilations"] <= 2


@pytest.mark.slow
@pytest.mark.parametrize("formalism", ["matsubara", "keldysh"])
def test_a_batch_takes_the_compiled_rounds_and_a_second_one_compiles_nothing(formalism):
    first, second = worker("batches", formalism)
    assert first["compilations"] >= 5 and second["compilations"] == 0
    assert first["is_on_device"] and max(first["errors"] + second["errors"]) <= 1


@pytest.mark.slow
def test_host_work_puts_nothing_on_the_accelerator():
    assert worker("host") == {"solve_dmft": 0, "its results": 0, "nrg_psfs": 0, "check_identities": 0, "a vertex": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "solve -U 0.4 --beta 10 --flat 0.1 --keep 60 --per-decade 2 --shifts 1 -o out.h5",
        "dmft --bethe 1 -U 1 --beta 2 --keep 60 --shifts 1 --tol 0.01 -o out.h5",
        "compress atom.h5 --part k1t --native --bits 3 --device cpu -o out.h5",
    ],
)
def test_commands_for_the_host_do_not_open_the_gpu(line, atom, tmp_path):
    """Opening this platform would fail."""
    jq.save_psfs(tmp_path / "atom.h5", atom)
    arguments = line.split()
    environment = os.environ | {"JAX_PLATFORMS": "absent"}
    done = subprocess.run([sys.executable, "-m", "jaxqtt", *arguments], env=environment, cwd=tmp_path, timeout=300)
    assert done.returncode == 0 and (tmp_path / "out.h5").exists()


# A CPU under another name is the only platform, as CUDA is with JAX_PLATFORMS=cuda.
WITHOUT_THE_CPU = """
import json, sys, warnings, jax, jax.extend, numpy as np
from jax._src.xla_bridge import make_cpu_client
jax.extend.backend.register_backend_factory("other", make_cpu_client)
if sys.argv[1] == "started":
    jax.devices()
import jaxqtt as jq
def total(s):
    return jq.TensorTrain.from_dense(jax.numpy.diag(jax.numpy.array([3, s, 1])), max_rank=2).sum()
with warnings.catch_warnings(record=True) as caught:
    slopes = jax.jit(jax.vmap(jax.grad(total)))(np.array([2.0, 1.0]))
    jax.effects_barrier()
print(json.dumps([float(slopes[0]), bool(np.isfinite(slopes[1])), len(caught)]))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("moment", "expected"), [("fresh", [True, 1]), ("started", [False, 0])])
def test_a_warning_is_no_crash_if_the_platforms_leave_out_the_cpu(moment, expected):
    line, environment = [sys.executable, "-c", WITHOUT_THE_CPU, moment], os.environ | {"JAX_PLATFORMS": "other"}
    slope, *doubt = json.loads(subprocess.run(line, env=environment, stdout=subprocess.PIPE, check=True).stdout)
    assert slope == pytest.approx(1) and doubt == expected


@pytest.mark.parametrize("name", ["deficient rank", "the same in single"])
def test_the_svd_that_a_gpu_takes_copes_with_deficient_rank(name, monkeypatch):
    """LAPACK has the same QR iteration."""
    program = jax.export.export(jax.jit(subspace.left_singular), platforms=["cuda"])
    assert "cusolver_gesvd_ffi" in program(np.ones((8, 6))).mlir_module()
    monkeypatch.setattr(subspace, "_traced_factorise", subspace._traced_factorise.__wrapped__)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *values, default, **by: by.get("cuda", default)(*values))
    case = selftest.CASES[name]()
    assert relative_error(case.run(), case.exact) <= case.limit


@pytest.mark.parametrize(("unknowns", "momenta", "at_once"), [(40, 10, 16), (40, 5000, 4096), (750, 256, 16)])
def test_an_accelerator_solves_few_momenta_beyond_those_asked_for(unknowns, momenta, at_once, monkeypatch):
    def recording(rung, bubble, at_once):
        shapes.add((len(bubble), at_once))
        return equation.Ladders(*np.zeros((3, len(bubble))))

    shapes = set()
    monkeypatch.setattr(devices, "is_accelerator", lambda _: True)
    monkeypatch.setattr(equation, "_ladders", recording)
    rung = equation.Rung(np.eye(unknowns), np.ones(unknowns), np.ones(unknowns), np.ones(()))
    assert len(equation.ladders(rung, np.ones((momenta, unknowns))).susceptibility) == momenta
    assert shapes == {(at_once, at_once)}


@pytest.mark.slow
@pytest.mark.long
def test_the_selftest_compares_two_devices():
    found = worker("selftest")
    assert found["passed"] and [trial["device"] for trial in found["trials"]] == ["cpu:0", "cpu:1"] * len(
        selftest.CASES
    )


def test_the_selftest_fails_on_a_wrong_value_and_on_an_exception(jaxqtt, monkeypatch):
    cases = {"right": lambda: selftest._Case(lambda: [1.0], np.ones(1), 1e-9), "raising": lambda: 1 / 0}
    monkeypatch.setattr(selftest, "CASES", cases | {"wrong": lambda: selftest._Case(lambda: [np.nan], np.ones(1), 1.0)})
    code, output, _ = jaxqtt("selftest")
    assert code == 1 and [" ok" in line for line in output.splitlines()[1:4]] == [True, False, False]
    assert "ZeroDivisionError" in output
    assert jaxqtt("selftest --device gpu:7")[0] == 1


def test_memory_budgets_come_from_the_device(monkeypatch):
    train = random_train(0, [8] * 10, 120)
    monkeypatch.setattr(jax.Device, "memory_stats", lambda _: {"bytes_limit": 9 * 10**7, "bytes_in_use": 3 * 10**7})
    monkeypatch.setattr(devices, "is_accelerator", lambda _: True)
    assert memory_budget() == 2e7
    for options in ({"rank": 120}, {"tol": 1e-3}):
        with pytest.raises(jq.InputError, match="0.06 GB of memory are free on"):
            jq.multiply(train, train, **options)


@pytest.mark.slow
def test_a_doubt_is_a_warning_and_no_nan_on_any_device(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, default, **_: default(*arguments))
    alarm.clear_cache()
    matrix = np.diag([2.0, 1, 1, 0.5, 0.25, 0.1, 0.05])
    with pytest.warns(jq.DerivativeWarning):
        slope = jax.grad(lambda s: jq.TensorTrain.from_dense(s * matrix, max_rank=2).sum())(1.0)
        jax.effects_barrier()
    alarm.clear_cache()
    assert jnp.isfinite(slope)


@pytest.mark.slow
@pytest.mark.long
def test_each_row_of_the_gpu_benchmark_passes_its_check_in_a_rehearsal():
    names = [name for name in ROWS if name != "torchtt"]
    rows = list(measured_rows(names, is_rehearsal=True, seconds=900))
    assert {row["name"].split(":")[0] for row in rows} == set(names)
    assert [row for row in rows if "failure" in row] == []
