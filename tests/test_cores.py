"""Threads and processes on a machine that is taken to have 16 cores."""

import csv
import os
import signal
import threading
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import jaxqtt as jq
from jaxqtt import devices, processes, threads
from jaxqtt.jobs.plan import Plan, Work
from jaxqtt.solving.nrg import solver


@pytest.fixture
def large_machine(monkeypatch):
    monkeypatch.setattr(threads, "machine_cores", lambda: 16)
    for module in (threads, processes):
        monkeypatch.setattr(module, "free_host_memory", lambda: 128 * 2**30)
    with threads.blas().limit(limits=16):
        yield


@pytest.mark.parametrize("items", [4, 16])
def test_all_threads_run_at_once_and_none_has_a_threaded_blas(large_machine, items):
    everyone = threading.Barrier(items, timeout=20)

    def work(_):
        everyone.wait()
        return {library["num_threads"] for library in threads.blas().info()}

    assert list(threads.in_threads(work, range(items))) == [{1}] * items


def test_threads_need_no_blas_that_can_be_controlled(large_machine, monkeypatch):
    monkeypatch.setattr(threads, "blas", lambda: ThreadpoolController().select(user_api="none"))
    everyone = threading.Barrier(16, timeout=20)
    assert sorted(threads.in_threads(lambda _: everyone.wait(), range(16))) == list(range(16))


def test_a_quota_limits_the_threads(large_machine, monkeypatch):
    monkeypatch.setattr(threads, "machine_cores", lambda: 3)
    assert threads.blas_threads() == 3


def test_threads_and_processes_stay_within_memory(large_machine, monkeypatch):
    for module in (threads, processes):
        monkeypatch.setattr(module, "free_host_memory", lambda: 2**31)

    def identity(_):
        time.sleep(0.01)
        return threading.get_ident()

    assert len(set(threads.in_threads(identity, range(32)))) <= 4
    assert [processes.process_count(8, 2, size) for size in (0, 7e8, 1e10)] == [7, 2, 1]


def test_threads_keep_the_device_and_the_precision_of_their_caller(monkeypatch):
    def settings(_):
        return jax.config.jax_default_device, jax.config.jax_default_matmul_precision, devices.accelerator()

    monkeypatch.setattr(devices, "is_accelerator", lambda _: True)
    led = devices.led_by_host(devices.full_precision(lambda: list(threads.in_threads(settings, range(4), threads=2))))
    device = jax.devices()[0]
    assert led() == [(device, "highest", device)] * 4


@pytest.mark.slow
def test_shifts_side_by_side_give_the_same_spectra_and_warnings(large_machine, monkeypatch):
    def solved():
        with pytest.warns(jq.ConvergenceWarning, match="truncation leaves an error"):
            return jq.nrg_psfs(U=0.4, beta=10, bath=jq.Bath.flat(0.1), keep=30, ratio=2, per_decade=2, shifts=3).spectra

    def watched(work, chains, count):
        counts.append(count)
        return processes.in_processes(work, chains, count)

    counts = []
    monkeypatch.setattr(solver, "in_processes", watched)
    monkeypatch.setattr(solver, "_LEAST_BYTES_FOR_A_PROCESS", 0)
    side_by_side = solved()
    with threads.on_cores(1):
        in_turn = solved()
    assert counts == [3] and all(np.array_equal(side_by_side[key].weights, in_turn[key].weights) for key in in_turn)


@pytest.mark.slow
def test_works_run_side_by_side_after_what_they_need_and_one_that_is_killed_spoils_no_other(large_machine, tmp_path):
    def work(company, output, overwrite, listener):
        output.touch()
        deadline = time.monotonic() + 60
        while len(list(tmp_path.iterdir())) < company and time.monotonic() < deadline:
            time.sleep(0.01)
        if output.name == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        warnings.warn("from a worker", stacklevel=1)
        sharing = os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]
        return {"found": (len(list(tmp_path.iterdir())), threads.usable_cores(), sharing)}

    plan = Plan(tmp_path, overwrite=False)
    model = plan.add("model", Work(partial(work, 1)))
    for name in ("first", "second", "third", "killed"):
        plan.add(name, Work(partial(work, 5), needs=model))
    plan.add("orphan", Work(partial(work, 1), needs=tmp_path / "killed"))
    with pytest.warns(UserWarning, match="from a worker"):
        rows = {output.name: row for output, row in plan.here(None)}
    assert rows["model"]["found"] == (1, 16, "false")
    assert [rows[name]["found"] for name in ("first", "second", "third")] == [(5, 4, "false")] * 3
    assert rows["killed"]["status"] == rows["orphan"]["status"] == "failed"


@pytest.mark.slow
def test_a_sweep_of_models_gives_the_same_trains_on_many_cores(large_machine, jaxqtt):
    model = "U = [0.2, 0.4]\nbeta = 10\nflat = 0.1\nkeep = 60\nper_decade = 2\nshifts = 1\nbits = 3"
    Path("s.toml").write_text(model)
    assert jaxqtt("sweep s.toml -o many")[0] == 0
    with threads.on_cores(1):
        assert jaxqtt("sweep s.toml -o one")[0] == 0
    names = [row["file"] for row in csv.DictReader(Path("many/results.csv").read_text().splitlines())]
    assert len(names) == 2
    for name in names:
        assert np.allclose(jq.load(f"many/{name}").dense(), jq.load(f"one/{name}").dense(), rtol=0, atol=1e-12)
