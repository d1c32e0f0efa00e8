"""The command parquet, its checkpoints, and its result files."""

import json
import os
import signal

import h5py
import numpy as np
import pytest
from dense import relative_error
from dense_parquet import DenseParquet
from models import DATA

import jaxqtt as jq
from jaxqtt.files.parquet import load_checkpoint
from jaxqtt.jobs.listener import Listener
from jaxqtt.parquet.box import Box

pytestmark = pytest.mark.filterwarnings("default:the box is too small")
PARQUET = "parquet -U 1 --level -0.2 --beta 1 --flat 0.6 --half-width 3 --bits 2 --tol 1e-5"
MODEL = {"U": 1.0, "level": -0.2, "beta": 1.0, "bath": jq.Bath.flat(0.6, 3.0), "bits": 2}


def dense_self_energy():
    dense = DenseParquet(**MODEL)
    sigma, phi = dense.start(0.5)
    for _ in range(40):
        sigma, phi = dense.step(sigma, phi)
    return dense.central(sigma)


@pytest.mark.slow
def test_solve_then_info_plot_and_start_from_it(jaxqtt):
    code, out, _ = jaxqtt(f"{PARQUET} -o out.h5 --json")
    facts = json.loads(out)
    assert code == 0 and facts["converged"] and os.listdir() == ["out.h5"] and 0.8 < facts["occupation"] < 1
    assert json.loads(jaxqtt("info out.h5 --json")[1]) == facts
    with h5py.File("out.h5") as file:
        assert relative_error(file["self_energy"][()], dense_self_energy()) < 1e-5
        assert file["susceptibilities/magnetic"][2].real == facts["susceptibilities"]["magnetic"]
    assert jaxqtt("plot out.h5")[0] == jaxqtt("plot out.h5 --kind slice")[0] == 0
    assert min(os.path.getsize(name) for name in ("out-overview.png", "out-slice.png")) > 10_000
    assert "only with --kind slice" in jaxqtt("plot out.h5 --omega 0")[2]
    assert "exists" in jaxqtt(f"{PARQUET} -o out.h5")[2]
    assert json.loads(jaxqtt(f"{PARQUET} -o out.h5 --resume --json")[1]) == facts
    again = json.loads(jaxqtt(f"{PARQUET} -o again.h5 --start out.h5 --json")[1])
    assert again["converged"] and again["iterations"] < facts["iterations"]


@pytest.mark.slow
def test_an_interrupted_run_resumes(jaxqtt, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(
            Listener, "iteration", lambda _, number, *__: number == 3 and signal.raise_signal(signal.SIGTERM)
        )
        code, _, err = jaxqtt(f"{PARQUET} -o out.h5")
    assert code == 143 and "--resume" in err and os.listdir() == ["out.h5.checkpoint"]
    earlier = load_checkpoint("out.h5.checkpoint", Box(3, 1.0))[1]
    assert "unfinished run" in jaxqtt(f"{PARQUET} -o out.h5")[2]
    assert "U was 1.0 and is 2.0" in jaxqtt(f"{PARQUET} -U 2 -o out.h5 --resume")[2]
    assert "other data" in jaxqtt(f"{PARQUET} --flat 0.5 -o out.h5 --resume")[2]
    assert jaxqtt(f"{PARQUET} -o out.h5 --resume")[0] == 0 and os.listdir() == ["out.h5"]
    result = jq.load("out.h5")
    assert result.report.history[:3] == earlier and result.report.history[3].residual < earlier[-1].residual
    assert relative_error(result.self_energy(result.nu), dense_self_energy()) < 1e-5


def test_a_run_that_fails_is_saved_and_says_so(jaxqtt):
    code, _, err = jaxqtt(f"{PARQUET} --iterations 2 -o out.h5")
    assert code == 3 and "not converged" in err and not jq.load("out.h5").report.converged
    assert jaxqtt(f"{PARQUET} --iterations 2 -o out.h5 --resume")[0] == 3


@pytest.mark.slow
def test_a_given_vertex_stays_with_the_result(jaxqtt):
    found = jq.irreducible_vertices(jq.anderson_psfs(U=1.0, level=-0.5, beta=2.0), bits=2)
    jq.save("lambda.h5", found.fully_irreducible)
    assert jaxqtt("parquet -U 1 --beta 2 --atom --bits 2 --irreducible lambda.h5 -o out.h5")[0] == 0
    direct = jq.solve_parquet(U=1.0, beta=2.0, bath=None, bits=2, irreducible=found.fully_irreducible)
    jq.save("direct.h5", direct)
    for name in ("out.h5", "direct.h5"):
        assert relative_error(jq.load(name).vertex().dense(), direct.vertex().dense()) < 1e-10


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-U 1 --beta 1", "give one bath"),
        ("-U 1 --flat 1", "beta or the temperature"),
        ("-U 1 --beta 1 --atom --flat 1", "not both"),
        ("-U 1 --beta 1 --atom --start none.h5", "no such file"),
        (f"-U 1 --beta 1 --atom --start {DATA / 'train-v1.h5'}", "expected the format"),
        (f"-U 1 --beta 1 --atom --irreducible {DATA / 'train-v1.h5'}", "three frequencies"),
    ],
)
def test_bad_command_lines(jaxqtt, line, message):
    code, _, err = jaxqtt(f"parquet {line} --bits 2 -o out.h5")
    assert code == 1 and message in err and not os.listdir()


def test_version_1_files_open():
    result = jq.load(DATA / "parquet-v1.h5")
    assert result.report.converged and result.parameters == {"U": 1.0, "level": -0.2, "beta": 1.0, "bits": 2}
    assert relative_error(result.self_energy(result.nu), dense_self_energy()) < 1e-5
    state, history = load_checkpoint(DATA / "parquet-checkpoint-v1.h5", Box(3, 1.0))
    assert len(history) == 3 and relative_error(state.self_energy[2:6], dense_self_energy()) < 1e-2
    assert np.isfinite(result.vertex().dense()).all()
