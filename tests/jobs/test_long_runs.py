"""Checkpoints, signals, full disks, a shared cache, and sweeps here and on a cluster."""

import contextlib
import csv
import functools
import hashlib
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
from dense import random_train, relative_error
from distributed import LocalCluster
from models import DATA, whole_grid
from threadpoolctl import threadpool_info

import jaxqtt as jq
from jaxqtt.cli.main import run
from jaxqtt.files.checkpoints import Checkpoint
from jaxqtt.host_memory import free_host_memory
from jaxqtt.jobs import sweep
from jaxqtt.jobs.cluster import Cluster
from jaxqtt.jobs.execute import compress_to_file
from jaxqtt.jobs.job import Job
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.study import study_settings
from jaxqtt.threads import usable_cores

COMPRESS = ["compress", "model.h5", "--part", "k2t", "--native", "--bits", "8", "--tol", "1e-9", "-o", "out.h5"]
CHECKPOINT = Path("out.h5.checkpoint")
# The command line, stalled inside its second sweep so that a signal is sure to arrive there.
STALLED = """
import pathlib, time
from jaxqtt.cli.main import main
from jaxqtt.tci.adaptive import sweep
update = sweep.update_host_bond
def stalling(*arguments):
    if pathlib.Path("out.h5.checkpoint").exists():
        print("stalled", flush=True)
        time.sleep(120)
    return update(*arguments)
sweep.update_host_bond = stalling
main()
"""


@pytest.fixture(scope="module")
def data(three_site, tmp_path_factory):
    jq.save_psfs(path := tmp_path_factory.mktemp("runs") / "model.h5", three_site)
    return path


@pytest.fixture(autouse=True)
def folder(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.h5").symlink_to(data)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
@pytest.mark.slow
@pytest.mark.long_after(2)
def test_a_run_stopped_in_mid_sweep_resumes(three_site, number, capsys):
    with subprocess.Popen(
        [sys.executable, "-c", STALLED, *COMPRESS], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        assert child.stdout.readline() == "stalled\n"
        child.send_signal(number)
        message = child.communicate(timeout=60)[1]
    assert child.returncode == (-9 if number == signal.SIGKILL else 128 + number) and not Path("out.h5").exists()
    assert number == signal.SIGKILL or ("--resume" in message and "Traceback" not in message)
    saved = Checkpoint.load(CHECKPOINT).progress
    jq.save_psfs("other.h5", three_site.replace(beta=41.0))
    for arguments, cause in [
        (COMPRESS, "unfinished run"),
        ([*COMPRESS, "--resume", "--spin", "updown"], "spin was upup and is updown"),
        (["compress", "other.h5", *COMPRESS[2:], "--resume"], "other data"),
    ]:
        assert run(arguments) == 1 and cause in capsys.readouterr().err
    assert run([*COMPRESS, "--resume"]) == 0 and not CHECKPOINT.exists()
    qtt, exact = jq.load("out.h5"), jq.asymptotic(three_site, jq.Matsubara(8), part="k2t")
    assert (
        qtt.report.history[:1] == saved.history
        and relative_error(qtt.dense(), exact.evaluate(whole_grid(exact.shape))) <= 1e-9
    )


def test_finished_components_survive_a_stop():
    class Stopping(Listener):
        def __init__(self, stop_at=None):
            self.stages, self.stop_at = [], stop_at

        def stage(self, name):
            if name == self.stop_at:
                raise KeyboardInterrupt
            self.stages.append(name)

    job, later = Job("model.h5", "keldysh", "k1t", bits=4, native=True, omega_max=1.0), Stopping()
    with pytest.raises(KeyboardInterrupt):
        compress_to_file(job, Path("out.h5"), listener=Stopping("component 2121"))
    facts = compress_to_file(job, Path("out.h5"), resume=True, listener=later)
    assert (
        len(facts["components"]) == 16 and later.stages[1] == "component 2121" and "component 1111" not in later.stages
    )


def test_a_result_with_the_released_kind_of_digest_is_accepted_for_its_own_data_only(capsys):
    line = ["compress", "model.h5", "--part", "k1t", "--native", "--bits", "3", "-o", "out.h5"]
    assert run(line) == 0
    gamma = Job("model.h5", part="k1t", native=True, bits=3).function()
    energies = [partial.axes[0].array for partial in gamma.rule.pieces[0].correlator.partials]
    arrays = [*jax.tree.leaves((gamma.rule, gamma.formalism)), *energies]
    for own, code in ((arrays, 0), (arrays[::-1], 1)):
        digest = hashlib.sha256(b"".join(np.asarray(array, float).tobytes() for array in own)).hexdigest()
        with h5py.File("out.h5", "r+") as file:
            file["parameters"].attrs["data_digest"] = digest
        assert run([*line, "--resume"]) == code
    assert "other data" in capsys.readouterr().err


def test_version_1_checkpoints_open():
    state = Checkpoint.load(DATA / "checkpoint-v1.h5")
    assert state.progress.history == ((2, 0.5),) and state.progress.pivots.dims == (2,) * 4
    assert state.finished["12"].parameters["beta"] == 4


SAVING = """
import os, resource, signal, sys, numpy as np, jaxqtt as jq
train = jq.TensorTrain([np.ones((1, 400, 400)), np.ones((400, 400, 1))])
if sys.argv[1] == "kill":
    os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
else:
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
try:
    jq.save("old.h5", train, overwrite=True)
except OSError as error:
    sys.exit(str(error))
"""


@pytest.mark.slow
@pytest.mark.parametrize("accident", ["kill", "no space"])
def test_an_accident_during_a_save_leaves_the_old_file(accident):
    jq.save("old.h5", old := random_train(0, [3, 3], 2))
    done = subprocess.run([sys.executable, "-c", SAVING, accident], capture_output=True, text=True)
    assert np.array_equal(jq.load("old.h5").dense(), old.dense())
    if accident == "kill":
        assert done.returncode == -9
    else:
        assert done.returncode == 1 and "old.h5, which is unchanged" in done.stderr and len(os.listdir()) == 2


FILLING = """
import time, jaxqtt as jq
from jaxqtt.files import benchmark_cache
def small_model(u, beta):
    print("solved", flush=True)
    time.sleep(3)
    return jq.anderson_psfs(U=u, level=0.0, beta=beta, bins=(-2, 0, 1))
benchmark_cache.benchmark_model = small_model
print(float(jq.siam_psfs().spectrum(["Q12"]).weights))
"""


@pytest.mark.slow
def test_two_processes_fill_the_cache_at_once():
    environment = os.environ | {"JAXQTT_CACHE": "cache"}
    children = [
        subprocess.Popen([sys.executable, "-c", FILLING], env=environment, stdout=subprocess.PIPE, text=True)
        for _ in range(2)
    ]
    words = [word for child in children for word in child.communicate(timeout=120)[0].split()]
    assert [child.returncode for child in children] == [0, 0] and words.count("solved") == 1
    assert [float(word) for word in words if word != "solved"] == pytest.approx([0.5 / 3] * 2)


def table(folder):
    with open(Path(folder) / "results.csv", newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_a_sweep_skips_what_is_done_and_carries_on_past_failures():
    Path("s.toml").write_text('data = ["gone.h5", "model.h5"]\npart = ["k1t", "=k9"]\nbits = [2, 3]')
    assert run(["sweep", "s.toml"]) == 1
    rows = table("s-results")
    assert [row["status"] for row in rows] == ["failed"] * 4 + ["done"] * 2 + ["failed"] * 2
    assert "gone.h5" in rows[0]["message"] and rows[-1]["part"] == "'=k9"
    result = Path("s-results") / rows[4]["file"]
    written = result.stat().st_mtime_ns
    Path("s.toml").write_text('data = "model.h5"\npart = "k1t"\nbits = [2, 4]')
    assert run(["sweep", "s.toml"]) == 0 and result.stat().st_mtime_ns == written
    assert [row["status"] for row in table("s-results")] == ["skipped", "done"]


@pytest.mark.slow
@pytest.mark.long
def test_a_cluster_gives_the_serial_results_although_a_worker_is_killed():
    Path("s.toml").write_text('data = "model.h5"\nnative = true\npart = ["k2t", "k2a"]\nbits = [7, 8, 9]\ntol = 1e-8')
    assert run(["sweep", "s.toml", "-o", "serial"]) == 0
    options = dict(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", scheduler_port=0, dashboard_address="127.0.0.1:0"
    )
    with LocalCluster(**options) as cluster:
        victim, killed = next(iter(cluster.workers.values())).pid, []

        def kill_when_busy():
            deadline = time.monotonic() + 120
            while not list(Path("cluster").glob("*.checkpoint")) and time.monotonic() < deadline:
                time.sleep(0.005)
            killed.append([row["status"] for row in table("cluster")])
            os.kill(victim, signal.SIGKILL)

        (killer := threading.Thread(target=kill_when_busy)).start()
        assert run(["sweep", "s.toml", "-o", "cluster", "--scheduler", cluster.scheduler_address]) == 0
        killer.join()
    assert "pending" in killed[0]
    differences = []
    for serial, remote in zip(table("serial"), table("cluster"), strict=True):
        assert serial["file"] == remote["file"] and remote["status"] in ("done", "skipped")
        differences.append(
            relative_error(*(jq.load(f"{place}/{serial['file']}").dense() for place in ("cluster", "serial")))
        )
    # The one job that lost its worker went on from its checkpoint, to another train within the tolerance.
    assert sorted(differences)[-2] < 1e-12 and max(differences) <= 2e-8


@pytest.mark.slow
def test_a_job_that_is_run_again_goes_on_from_its_checkpoint():
    class Dying(Listener):
        def sweep(self, progress, tol):
            raise SystemExit

    job, lives = Job("model.h5", part="k2t", native=True, bits=8, tol=1e-9), 0
    while not Path("out.h5").exists() and (lives := lives + 1) < 4:
        with contextlib.suppress(SystemExit):
            sweep.run_one(job, Path("out.h5"), False, Dying())
        assert len(Checkpoint.load(CHECKPOINT).progress.history) == lives
    assert lives == 4 and sweep.run_one(job, Path("out.h5"), False)["status"] == "done"


@pytest.mark.slow
def test_a_cluster_forwards_warnings_shares_its_cores_and_outlasts_its_workers():
    def blas_threads():
        warnings.warn("from the worker", stacklevel=1)
        return {"threads": max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")}

    def dies_twice(checkpoint):
        """Longer than a worker's life, but it gets on."""
        if len(lives := checkpoint.read_text() if checkpoint.exists() else "") < 2:
            checkpoint.write_text(lives + "x")
            os.kill(os.getpid(), signal.SIGKILL)
        return {"lives": 1 + len(lives)}

    options = dict(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", scheduler_port=0, dashboard_address="127.0.0.1:0"
    )
    with (
        LocalCluster(**options, scheduler_kwargs={"allowed_failures": 0}) as local,
        Cluster(local.scheduler_address) as cluster,
    ):
        cluster.submit(Path("first"), blas_threads)
        with pytest.warns(UserWarning, match="from the worker"):
            assert list(cluster.outcomes()) == [(Path("first"), {"threads": min(usable_cores(), 64)})]
        deadline = time.monotonic() + 30
        while local.scheduler.tasks and time.monotonic() < deadline:
            time.sleep(0.01)
        assert not local.scheduler.tasks
        cluster.submit(Path("out.h5"), functools.partial(dies_twice, CHECKPOINT.absolute()))
        assert list(cluster.outcomes()) == [(Path("out.h5"), {"lives": 3})]


def free_gigabytes():
    return {"free": free_host_memory() / 1e9}


@pytest.mark.slow
def test_a_cluster_says_that_it_has_no_workers_and_knows_their_memory(monkeypatch):
    monkeypatch.setattr("jaxqtt.jobs.cluster._PATIENCE_SECONDS", 0.1)
    options = dict(threads_per_worker=1, host="127.0.0.1", scheduler_port=0, dashboard_address="127.0.0.1:0")
    with LocalCluster(n_workers=0, memory_limit="2GB", **options) as local, Cluster(local.scheduler_address) as cluster:
        cluster.submit(Path("first"), free_gigabytes)
        threading.Timer(1.0, local.scale, [1]).start()
        with pytest.warns(UserWarning, match="the cluster has no workers, and 1 jobs wait"):
            [(_, row)] = cluster.outcomes()
    assert 0.5 < row["free"] < 2


def test_a_study_varies_one_parameter_at_a_time():
    assert (
        run(["study", "model.h5", "--part", "k1t", "--bits", "4", "--vary", "tol", "--vary", "spin", "--vary", "u"])
        == 0
    )
    assert [(float(row["tol"]), row["spin"]) for row in table("study-matsubara")] == [
        *((tol, "upup") for tol in (1e-3, 1e-2, 1e-4, 1e-5)),
        (1e-3, "updown"),
    ]
    jobs = [
        Job(**settings) for settings in study_settings(["benchmark"], "keldysh", ["core"], ["beta", "u", "component"])
    ]
    assert len(jobs) == 1 + 2 + 4 + 4
