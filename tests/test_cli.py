import json
import os
import subprocess
import sys

import pytest
from dense import relative_error
from models import whole_grid

import jaxqtt as jq
from jaxqtt.cli.main import run

MODEL = "-U 0.4 --level -0.12 --beta 40 --energy 0.1 --coupling 0.1 --bins -5 1 2 --sigma 0.6"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "model.h5"
    assert run(["model", *MODEL.split(), "-o", str(path)]) == 0
    return path


@pytest.fixture
def jaxqtt(data, tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, with DATA for the model. Gives exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(line):
        capsys.readouterr()
        code = run([str(data) if word == "DATA" else word for word in line.split()])
        return code, *capsys.readouterr()

    return call


def test_compress_then_info(jaxqtt, data):
    code, out, err = jaxqtt("compress DATA --part full --channel t --spin updown --bits 3 --tol 1e-5 -o out.h5 --json")
    assert code == 0 and not err and json.loads(out)["converged"]
    gamma = jq.vertex(jq.load_psfs(data), jq.Matsubara(3), part="full", channel="t", spin="updown")
    assert relative_error(jq.load("out.h5").dense(), gamma.reference(whole_grid(gamma.shape))) <= 1e-5
    assert json.loads(jaxqtt("info out.h5 --json")[1]) == json.loads(out)
    assert "against 8.19 kB dense" in jaxqtt("info out.h5")[1]
    assert json.loads(jaxqtt("info DATA --json")[1])["beta"] == 40


def test_not_converged_exits_non_zero_and_keeps_the_train(jaxqtt):
    code, _, err = jaxqtt("compress DATA --part k2t --native --bits 5 --tol 1e-8 --max-rank 2 -o out.h5")
    assert code == 3 and "max_rank" in err and not jq.load("out.h5").report.converged


def test_results_are_overwritten_on_request_and_data_never(jaxqtt):
    line = "compress DATA --part k1t --native -o out.h5"
    assert [jaxqtt(line)[0], jaxqtt(line)[0], jaxqtt(line + " --overwrite")[0]] == [0, 1, 0]
    assert "inside the data" in jaxqtt("compress DATA -o DATA --overwrite")[2]
    assert jaxqtt(f"model {MODEL} --format munrg -o folder")[0] == 0
    assert "inside the data" in jaxqtt("compress folder/PSF_conn -o folder/out.h5")[2]
    os.remove("folder/mpNRG.mat")
    assert "temperature is unknown" in jaxqtt("compress folder -o new.h5")[2]
    assert jaxqtt("compress folder --part k1t --native -T 0.025 -o new.h5")[0] == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("compress nowhere -o out.h5", "nowhere: no such"),
        ("compress DATA -o missing/out.h5", "missing does not exist"),
        ("compress DATA --bits 0 -o out.h5", "bits"),
        ("compress DATA --tol 0 -o out.h5", "tol"),
        ("compress DATA --part k9 -o out.h5", "part"),
        ("compress DATA -T 0 -o out.h5", "temperature"),
        ("model --level 1 -o out.h5", "--interaction"),
        ("info nowhere.h5", "nowhere.h5"),
    ],
)
def test_bad_input_gives_one_line(jaxqtt, line, cause):
    code, out, err = jaxqtt(line)
    assert code == 1 and not out and cause in err and err.count("\n") == 1 and not os.listdir()


def test_the_real_process_prints_no_traceback(data, tmp_path):
    (tmp_path / "cut.h5").write_bytes(data.read_bytes()[:5000])
    line = [sys.executable, "-m", "jaxqtt", "compress", "cut.h5", "-o", "out.h5"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.startswith("error: cut.h5: the file is truncated")
    assert done.stderr.count("\n") == 1
