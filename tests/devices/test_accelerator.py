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
from dense import random_train

import jaxqtt as jq
from jaxqtt import devices
from jaxqtt.alarms import alarm
from jaxqtt.jobs import selftest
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
    # The device has built the table, or evaluated the train.
    assert found["compilations"] or name not in ("compress", "Keldysh", "lattice", "evaluate")


@pytest.mark.slow
@pytest.mark.long
def test_the_selftest_compares_two_devices():
    found = worker("selftest")
    assert found["passed"] and [trial["device"] for trial in found["trials"]] == ["cpu:0", "cpu:1"] * 5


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
