"""solve and check, sweeps over models, and pictures of spectra."""

import csv
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from dense import relative_error
from distributed import LocalCluster
from models import DATA

import jaxqtt as jq
from jaxqtt.files.shift_checkpoints import load_shifts
from jaxqtt.jobs import solving
from jaxqtt.solving.nrg import solver
from jaxqtt.solving.nrg.problem import Problem

SOLVE = "solve -U 0.5 --level -0.15 -T 0.1 --flat 0.1 --keep 80 --per-decade 2"
SWEEP = 'U = [0.3, 0.5]\nbeta = 10\nbath = "Delta.dat"\nkeep = 40\nper_decade = 2\n'
SWEEP += 'part = "k1t"\nnative = true\nbits = [3, 4]'


@pytest.fixture
def solved_chains(monkeypatch):
    """Grows by one entry for each shift that is solved."""
    calls, original = [], solver.chain_spectra
    monkeypatch.setattr(solver, "chain_spectra", lambda *arguments: calls.append(1) or original(*arguments))
    return calls


@pytest.mark.slow
def test_solve_then_check_info_plot_and_compress(jaxqtt):
    code, out, err = jaxqtt(f"{SOLVE} -o psfs.h5 --json")
    facts = json.loads(out)
    assert code == 0 and not err and os.listdir() == ["psfs.h5"]
    assert 0.6 < facts["occupation"] < 0.95 and 0.7 < facts["quasiparticle_weight"] < 1 and not facts["skipped"]
    assert json.loads(jaxqtt("check psfs.h5 --json")[1])["identities"] == pytest.approx(facts["identities"])
    assert (
        json.loads(jaxqtt("check psfs.h5 --flat 0.3 --json")[1])["identities"]["ward"] > 2 * facts["identities"]["ward"]
    )
    assert json.loads(jaxqtt("info psfs.h5 --json")[1])["keep"] == 80
    assert jaxqtt("plot psfs.h5")[0] == jaxqtt("plot psfs.h5 --kind flow")[0] == 0
    assert min(os.path.getsize(name) for name in ("psfs-spectra.png", "psfs-flow.png")) > 10_000
    assert jaxqtt("compress psfs.h5 --formalism keldysh --omega-max 1 --component 2121 --bits 2 -o core.h5")[0] == 0


def test_check_says_that_a_folder_has_no_bath(jaxqtt):
    assert jaxqtt("model -U 0.4 --beta 10 --bins -4 1 2 --format munrg -o folder")[0] == 0
    code, out, _ = jaxqtt("check folder")
    assert code == 0 and "schwinger_dyson" in out and "the bath is unknown" in out
    assert "no energy flow" in jaxqtt("plot folder --kind flow")[2]
    assert "inside the data" in jaxqtt("plot folder -o folder/picture.png")[2]


@pytest.mark.slow
def test_a_stopped_run_resumes_after_its_last_shift(jaxqtt, monkeypatch, solved_chains):
    save = solving.save_shifts
    with monkeypatch.context() as patch:
        patch.setattr(
            solving, "save_shifts", lambda *arguments: (signal.raise_signal(signal.SIGTERM), save(*arguments))
        )
        code, _, err = jaxqtt(f"{SOLVE} -o psfs.h5")
    assert code == 143 and "--resume" in err and os.listdir() == ["psfs.h5.checkpoint"]
    assert "unfinished run" in jaxqtt(f"{SOLVE} -o psfs.h5")[2]
    assert "shifts was 2 and is 3" in jaxqtt(f"{SOLVE} --shifts 3 -o psfs.h5 --resume")[2]
    assert "other data" in jaxqtt(f"{SOLVE} --flat 0.11 -o psfs.h5 --resume")[2]
    for _ in range(2):
        assert (
            jaxqtt(f"{SOLVE} -o psfs.h5 --resume")[0] == 0 and len(solved_chains) == 2 and os.listdir() == ["psfs.h5"]
        )
    undisturbed = jq.nrg_psfs(U=0.5, level=-0.15, beta=10, bath=jq.Bath.flat(0.1), keep=80, per_decade=2)
    resumed = jq.load_psfs("psfs.h5")
    assert all(np.array_equal(s.weights, resumed.spectra[key].weights) for key, s in undisturbed.spectra.items())


@pytest.mark.slow
def test_shifts_of_unchecked_chains_are_done_again():
    problem = Problem(0.5, -0.15, 2.0, jq.Bath.flat(0.1), keep=20, shifts=1, per_decade=1)
    with pytest.warns(UserWarning, match="done again"):
        psfs = solver.solve(problem, load_shifts(DATA / "nrg-checkpoint-v1.h5")[1])
    assert psfs.spectrum(("F1", "F1dag")).weights.sum() + psfs.spectrum(("F1dag", "F1")).weights.sum() == pytest.approx(
        1
    )


def test_version_1_checkpoints_open():
    stamp, done = load_shifts(DATA / "nrg-checkpoint-v1.h5")
    assert json.loads(stamp["settings"]) == {"keep": 400} and done.shifts == 1
    assert done.weights[("F1", "F1dag"), "upup"].tolist() == [0.25, 0, 0.25] and done.weights[("Q12",), "upup"] == 0.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--beta 10", "give one bath"),
        ("--flat 0.1", "beta or the temperature"),
        ("--beta 10 --flat 0.1 --semicircle 0.1", "got flat and semicircle"),
        ("--beta 10 --flat -0.1", "delta must be positive"),
        ("--beta 10 --flat 0.1 --bath-axis real", "bath_axis goes with bath"),
        ("--beta 10 --bath gone.dat", "gone.dat: no such file"),
        ("--beta 10 --bath out.h5", "is the bath file"),
        ("--beta 10 --energy 0.1", "same length"),
        ("--beta 1e4 --flat 0.1 --keep 500000", "lower keep"),
    ],
)
def test_bad_input_gives_one_line(jaxqtt, options, cause):
    code, out, err = jaxqtt(f"solve -U 0.5 {options} -o out.h5")
    assert code == 1 and not out and cause in err and err.count("\n") == 1 and not os.listdir()


def table(folder):
    with open(Path(folder) / "results.csv", newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.slow
@pytest.mark.long
def test_a_sweep_solves_each_model_once_here_and_on_a_cluster(jaxqtt, solved_chains):
    Path("Delta.dat").write_text("-1 0.1\n1 0.2")
    Path("s.toml").write_text(SWEEP + "\n[[job]]\n[[job]]\nkeep = 1")
    for status in ("done", "skipped"):
        assert jaxqtt("sweep s.toml -o here")[0] == 1 and len(solved_chains) == 2 * 2
        assert [row["status"] for row in table("here")] == [status] * 4 + ["failed"] * 4
    options = dict(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", scheduler_port=0, dashboard_address="127.0.0.1:0"
    )
    with LocalCluster(**options) as cluster:
        jaxqtt(f"sweep s.toml -o cluster --scheduler {cluster.scheduler_address}")
    assert sorted(os.listdir("cluster")) == sorted(os.listdir("here")) and len(list(Path("here").glob("psfs_*"))) == 2
    for row in table("cluster")[:4]:
        here, there = (jq.load(f"{folder}/{row['file']}") for folder in ("here", "cluster"))
        assert here.parameters["U"] == float(row["interaction"]) and relative_error(there.dense(), here.dense()) < 1e-9


def test_a_sweep_takes_data_or_a_model(jaxqtt):
    Path("s.toml").write_text('data = "x.h5"\nflat = 0.1')
    assert "line 2: flat describes a model" in jaxqtt("sweep s.toml")[2]
    Path("s.toml").write_text(
        'U = 1\nbeta = 2\nenergies = [0.1, -0.2]\ncouplings = [0.3, 0.1]\npart = "bare"\nbits = 2'
    )
    assert jaxqtt("sweep s.toml")[0] == 0 and len(table("s-results")) == 1
