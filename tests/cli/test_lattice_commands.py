"""dmft and response, their files, and lattices in sweeps."""

import csv
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from models import DATA

import jaxqtt as jq
from jaxqtt.files.lattice.responses import read_steps
from jaxqtt.jobs.signals import Interrupted
from jaxqtt.lattice.dmft import self_consistency
from jaxqtt.lattice.response import impurity_vertex

pytestmark = pytest.mark.filterwarnings("default::jaxqtt.ConvergenceWarning")

DMFT = "dmft --hoppings chain_hr.dat -U 1 --beta 2 --filling 0.8 --keep 60 --ratio 8 --shifts 1 --tol 3e-3"
RESPONSE = "response model.h5 --hoppings chain_hr.dat --mesh 16 --box 32 --accuracy 1e-3 --foreign-bath"
SWEEP = """hoppings = "chain_hr.dat"\nU = 1\ntemperature = [0.5, 1.0]\ndmft_keep = 60\ndmft_ratio = 8\ndmft_shifts = 1
dmft_tol = 3e-3\n[[job]]\n[[job]]
response = "magnetic"\nkeep = 40\nratio = 8\nshifts = 1\nper_decade = 2\naccuracy = 1e-3
box = 24
[[job]]\nfilling = 0.7\niterations = 1\nresponse = "ladder"\n"""
# What the stored files gave when they were written.
# The Lindhard function of the chain with a flux, at q = π/2: at 2πT i, and at the real frequency 2.
FLUX = (0.066262 - 0.018125j, 0.20263 + 0.10747j)
STORED = {
    "dmft": [0.3134033, 0.3740604 - 0.08753688j, 0.3165622, -0.07191209 - 0.3754481j],
    "susceptibility": [0.6288726, 0.06095201],
    "ladder": [0.4582006 - 0.01750456j, 0.001530255],
}


@pytest.fixture(autouse=True)
def inputs(jaxqtt):
    Path("chain_hr.dat").write_text("-1 0 0 1 1 -0.5 0\n0 0 0 1 1 0.25 0\n1 0 0 1 1 -0.5 0")


@pytest.fixture
def model(jaxqtt):
    assert jaxqtt("model -U 1 --level -0.3 --beta 2 -o model.h5")[0] == 0


def stop_at(monkeypatch, owner, name, call):
    """The call of that number is interrupted. Gives the arguments of all calls."""
    calls, original = [], getattr(owner, name)

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == call:
            raise Interrupted(signal.SIGTERM)
        return original(*arguments)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.slow
def test_dmft_is_stopped_resumed_described_and_drawn(jaxqtt, monkeypatch):
    code, _, err = jaxqtt(f"{DMFT} --iterations 1 -o d.h5")
    assert code == 3 and "not converged" in err and not jq.load("d.h5").report.converged
    turns = stop_at(monkeypatch, self_consistency, "solve_propagators", 1)
    code, _, err = jaxqtt(f"{DMFT} -o d.h5 --resume")
    assert code == 143 and "--resume continues" in err
    assert "other settings: U was 1.0 and is 2.0" in jaxqtt(f"{DMFT} -U 2 -o d.h5 --resume")[2]
    facts, solution = json.loads(jaxqtt(f"{DMFT} -o d.h5 --resume --json")[1]), jq.load("d.h5")
    assert facts["converged"] and facts["iterations"] == len(turns) and sorted(os.listdir()) == ["chain_hr.dat", "d.h5"]
    assert facts["filling"] == pytest.approx(0.8, abs=3e-3) and solution.mu == facts["mu"] == 0.25 - solution.level
    assert (
        json.loads(jaxqtt("info d.h5 --json")[1]) == facts == json.loads(jaxqtt(f"{DMFT} -o d.h5 --resume --json")[1])
    )
    assert json.loads(jaxqtt(f"{DMFT} --start d.h5 -o e.h5 --json")[1])["iterations"] == 1
    assert jq.load_impurity("d.h5").level == solution.level
    assert jaxqtt("plot d.h5")[0] == 0 and Path("d-overview.png").stat().st_size > 10_000


@pytest.mark.slow
def test_following_the_messages_loses_no_checkpoint(jaxqtt, monkeypatch):
    shutil.copy(DATA / "dmft-v1.h5", "old.h5")
    turns = stop_at(monkeypatch, self_consistency, "solve_propagators", 2)
    assert "--resume continues" in jaxqtt(f"{DMFT} -U 2 -o old.h5 --overwrite")[2]
    facts = json.loads(jaxqtt(f"{DMFT} -U 2 -o old.h5 --resume --json")[1])
    assert facts["converged"] and facts["U"] == 2 and facts["iterations"] == len(turns) - 1


@pytest.mark.slow
def test_single_iterations_advance_and_a_response_says_if_they_have_not_converged(jaxqtt):
    line = f"{DMFT} --iterations 1 -o d.h5 --resume"
    assert jaxqtt(line)[0] == 3
    nrg = "--keep 40 --ratio 8 --shifts 1 --per-decade 2 --accuracy 1e-3 --foreign-bath"
    code, _, err = jaxqtt(f"response d.h5 {nrg} -o r.h5")
    assert code == 3 and "rests on a DMFT residual" in err
    assert jq.load("r.h5").parameters["dmft_residual"] == jq.load("d.h5").report.residual
    assert 0 in [jaxqtt(line)[0] for _ in range(8)] and not Path("d.h5.checkpoint").exists()


def test_version_2_takes_up_q_and_version_1_is_mirrored_to_that():
    """The files are of one model without inversion symmetry, and the Lindhard function says which sign is right."""
    for version in (1, 2):
        chi, ladder, real = (jq.load(DATA / f"flux-{name}-v{version}.h5") for name in ("chi", "ladder", "retarded"))
        assert chi(np.pi / 2, np.pi) == pytest.approx(FLUX[0], rel=0.01)
        assert ladder.susceptibility("density", np.pi / 2, np.pi) == pytest.approx(FLUX[0], rel=0.01)
        assert real(np.pi / 2, 2.0) == pytest.approx(FLUX[1], rel=0.05)


@pytest.mark.parametrize("option", ["--frequencies 3", pytest.param("--ladder", marks=pytest.mark.long)])
@pytest.mark.slow
def test_a_response_is_stopped_resumed_described_and_drawn(jaxqtt, model, monkeypatch, option):
    with monkeypatch.context() as patch:
        uninterrupted = stop_at(patch, impurity_vertex.ImpurityVertex, "rung", None)
        whole = json.loads(jaxqtt(f"{RESPONSE} {option} -o whole.h5 --json")[1])
    rungs = stop_at(monkeypatch, impurity_vertex.ImpurityVertex, "rung", 6)
    assert jaxqtt(f"{RESPONSE} {option} -o r.h5")[0] == 143
    assert "mesh was 16 and is 8" in jaxqtt(f"{RESPONSE.replace('16', '8')} {option} -o r.h5 --resume")[2]
    resumed = json.loads(jaxqtt(f"{RESPONSE} {option} -o r.h5 --resume --json")[1])
    # Two frequencies were done, and only the report reads their rungs again.
    later = [own[1:] for own in rungs[6:]]
    assert rungs[5][1:] in later and len(later) <= len(uninterrupted) - 2 and not Path("r.h5.checkpoint").exists()
    assert resumed["leading_value"] == pytest.approx(whole["leading_value"], rel=1e-6)
    assert json.loads(jaxqtt("info r.h5 --json")[1]) == {
        name: own for name, own in resumed.items() if name != "seconds"
    }
    assert jaxqtt("plot r.h5")[0] == 0 and Path("r-overview.png").exists()


def test_files_of_the_first_version_open_and_survive_a_round_trip(jaxqtt):
    def values(result):
        if isinstance(result, jq.DMFTSolution):
            return [result.mu, result.self_energy(np.pi / 2), result.spectral_function(0.3), result.bath(1j)]
        if isinstance(result, jq.LadderDGA):
            return [result.self_energy(np.pi, 4.5 * np.pi), result.susceptibility("density", np.pi, 7 * np.pi)]
        return [complex(own) for own in result(np.pi, [0, np.pi])]

    for name, expected in STORED.items():
        jq.save("copy.h5", result := jq.load(DATA / f"{name}-v1.h5"), overwrite=True)
        assert values(result) == pytest.approx(expected, rel=1e-5) and values(jq.load("copy.h5")) == values(result)
        assert jq.load("copy.h5").report == result.report and result.lattice.mean_energy == 0.25
    with pytest.raises(jq.InputError, match="stored with 2 bosonic frequencies, and lacks the index 2"):
        jq.load(DATA / "susceptibility-v1.h5")(np.pi, 2 * np.pi)
    shutil.copy(DATA / "dmft-checkpoint-v1.h5", "d.h5.checkpoint")
    assert jaxqtt(f"{DMFT} -o d.h5 --resume")[0] == 0 and jq.load("d.h5").mu == pytest.approx(
        STORED["dmft"][0], abs=0.01
    )
    _, steps = read_steps(DATA / "response-checkpoint-v1.h5")
    assert steps["susceptibility 0"]["values"][8] == pytest.approx(STORED["susceptibility"][0], rel=1e-5)


@pytest.mark.slow
def test_a_response_of_a_dmft_solution_keeps_its_spectra_only_if_asked(jaxqtt):
    line = f"response {DATA / 'dmft-v1.h5'} --keep 40 --ratio 8 --shifts 1 --per-decade 2 --accuracy 1e-3 --json"
    first = json.loads(jaxqtt(f"{line} -o a.h5")[1])
    assert sorted(os.listdir()) == ["a.h5", "chain_hr.dat"] and first["filling"] == pytest.approx(0.8, abs=5e-3)
    assert jaxqtt("solve --bath " + line.split(" ", 1)[1].replace("--accuracy 1e-3", "--sharpen -o p.h5"))[0] == 0
    written = Path("p.h5").stat().st_mtime_ns
    assert jaxqtt(f"{line} --channel density --psfs p.h5 -o b.h5 --overwrite")[0] == 0
    assert "keep was 40 and is 50; name another file" in jaxqtt(f"{line} --keep 50 --psfs p.h5 -o c.h5 --overwrite")[2]
    assert Path("p.h5").stat().st_mtime_ns == written and jq.load("b.h5").channel == "density"


@pytest.mark.slow
@pytest.mark.long
def test_a_sweep_over_a_lattice_here_and_on_a_cluster(jaxqtt):
    def table(folder):
        with open(Path(folder) / "results.csv", newline="", encoding="utf-8") as stream:
            return list(csv.DictReader(stream))

    Path("s.toml").write_text(SWEEP)
    local = dict(host="127.0.0.1", scheduler_port=0, dashboard_address="127.0.0.1:0")
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        assert jaxqtt(f"sweep s.toml -o here --scheduler {cluster.scheduler_address}")[0] == 3
    remote = table("here")
    assert [row["status"] for row in remote] == ["done"] * 4 + ["not converged"] * 2 and remote[0]["mu"] == "0.75"
    assert len(list(Path("here").glob("dmft_*"))) == 4 and len(list(Path("here").glob("psfs_*"))) == 2
    (Path("here") / remote[3]["file"]).unlink()
    assert jaxqtt("sweep s.toml -o here")[0] == 3
    assert [row["status"] for row in table("here")[:4]] == ["skipped"] * 3 + ["done"]
    there, here = ([float(row["leading_value"]) for row in rows[2:4]] for rows in (remote, table("here")))
    assert there == pytest.approx(here, rel=1e-4) and here[0] > here[1]
    assert jaxqtt("plot here")[0] == 0 and Path("here-inverse.png").exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("dmft -U 1 --beta 2", "give one lattice"),
        ("dmft --cubic 1 --t-prime 0.1 -U 1 --beta 2", "go with square"),
        ("dmft --square 1 -U 1", "beta or the temperature"),
        ("dmft --square 1 -U 1 --beta 2 --filling 2.5", "impossible"),
        (f"response {DATA / 'dmft-v1.h5'} --mesh 1000000000", "mesh must be an integer from 1"),
        (f"response {DATA / 'dmft-v1.h5'} --ladder --mesh 1000000 --box 100000000", "needs"),
        (f"response {DATA / 'dmft-v1.h5'} --real --path G=0,X", "lists corners in units of π"),
        (f"response {DATA / 'dmft-v1.h5'} --square 1", "has its own lattice"),
        (f"response {DATA / 'dmft-v1.h5'} --ladder --frequencies 3", "for a susceptibility"),
        (f"response {DATA / 'psfs-v1.h5'} --square 1", "do not record their bath"),
    ],
)
def test_bad_input_gives_one_line_and_no_file(jaxqtt, line, cause):
    code, out, err = jaxqtt(f"{line} -o out.h5")
    assert code == 1 and not out and cause in err and err.count("\n") == 1 and os.listdir() == ["chain_hr.dat"]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("flat = 0.1\nsquare = 1", "line 2: square is for a lattice"),
        ("square = 1\nmesh = 8", "line 2: mesh is no setting of DMFT"),
        ('square = 1\nresponse = "density"\nbits = 3', "line 3: bits is no setting of a response"),
    ],
)
def test_a_sweep_names_settings_that_do_not_suit_its_lattice(jaxqtt, lines, cause):
    Path("s.toml").write_text(lines)
    assert cause in jaxqtt("sweep s.toml")[2]
