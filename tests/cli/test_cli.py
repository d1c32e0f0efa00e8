import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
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
    code, out, err = jaxqtt(
        "compress DATA --part full --channel t --spin updown --bits 3 --tol 1e-5 --device cpu -o out.h5 --json"
    )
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
    for suffix in ("", "_ph", "_pp", "_pht"):
        os.remove(f"folder/mpNRG{suffix}.mat")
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
        ("compress DATA --component 2121 -o out.h5", "Keldysh setting"),
        ("compress DATA --formalism keldysh -o out.h5", "omega_max"),
        ("compress DATA --formalism keldysh --omega-max 1 --component 3 -o out.h5", "component"),
        ("dense DATA --bits 20 -o out.h5", "GB of disk"),
        ("compress DATA --device tpu:7 -o out.h5", "no device tpu:7"),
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


def test_dense_slices_and_nonlinear_grids(jaxqtt, data):
    psfs, axes = jq.load_psfs(data), [np.array([0.0, 0.3]), np.geomspace(0.01, 1, 3), np.array([-0.2])]
    assert jaxqtt("dense DATA --bits 2 --omega 0 -o slice.h5")[0] == 0
    with h5py.File("grid.h5", "w") as file:
        file.update(om1=axes[0], om2=axes[1], om3=axes[2])
    assert jaxqtt("dense DATA --formalism keldysh --component 2121 --gamma 0.05 --grid grid.h5 -o own.h5")[0] == 0
    with h5py.File("slice.h5") as part, h5py.File("own.h5") as own:
        assert (
            relative_error(part["values"], jq.vertex(psfs, jq.Matsubara(2)).reference(whole_grid((4, 4, 4))[2:3]))
            < 1e-9
        )
        gamma = jq.vertex(psfs, jq.Keldysh(3, 1.0, gamma=0.05), component="2121")
        assert relative_error(own["values"], gamma(*np.ix_(*axes))) < 1e-9


@pytest.mark.slow
def test_keldysh_components(jaxqtt):
    line = "compress DATA --formalism keldysh --omega-max 0.5 --bits 3 --json"
    assert json.loads(jaxqtt(f"{line} --component 2222 -o zero.h5")[1])["max_abs"] == 0
    assert len(json.loads(jaxqtt(f"{line} --part k1t --native -o all.h5")[1])["components"]) == 16
    assert "2121" in jaxqtt("info all.h5")[1]


@pytest.mark.parametrize(
    "line", ["--help", "dmft --help", f"info {Path(__file__).parents[1] / 'data' / 'ladder-v1.h5'}"]
)
@pytest.mark.slow
def test_output_without_greek_letters(line):
    command, environment = [sys.executable, "-m", "jaxqtt", *line.split()], os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert subprocess.run(command, env=environment, capture_output=True, check=True).stdout
