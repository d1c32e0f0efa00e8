import csv
import json

import pytest

import jaxqtt as jq
from jaxqtt.cli.main import run
from jaxqtt.jobs.job import FORMALISMS


@pytest.mark.slow
def test_the_ranks_are_within_a_tenth_of_the_papers(tmp_path):
    assert run(f"paper -o {tmp_path} --formalism matsubara --vary spin --max-bits 8".split()) == 0
    rows = [row for row in csv.DictReader((tmp_path / "paper.csv").read_text("utf-8").splitlines()) if row["paper"]]
    assert rows and all(0.8 < int(row["rank"]) / int(row["paper"]) <= 1.1 for row in rows)
    assert not jq.load_psfs(next(tmp_path.glob("psfs_*.h5"))).settings["sharpen"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:with keep = 30")
def test_a_light_run_writes_table_and_figures_and_resumes(tmp_path, capsys):
    line = f"paper -o {tmp_path} --keep 30 --per-decade 2 --max-bits 2 --vary spin --json".split()
    assert run(line) == 0
    facts, table = json.loads(capsys.readouterr().out), tmp_path / "paper.csv"
    rows = list(csv.DictReader(table.read_text(encoding="utf-8").splitlines()))
    ranks = {str(jq.load(path).rank) for path in tmp_path.glob("*_R2_*.h5")}
    assert {row["rank"] for row in rows} == ranks and {row["formalism"] for row in rows} == set(FORMALISMS)
    assert facts["figures"] == [str(tmp_path / "ranks.png")] and len(list(tmp_path.glob("psfs_*.h5"))) == 1
    assert run([*line, "--resume"]) == 0
    assert {row["status"] for row in json.loads(capsys.readouterr().out)["jobs"]} == {"skipped"}


@pytest.mark.parametrize("options", ["--vary colour", "--formalism matsubara --vary component", "--max-bits 0"])
def test_bad_options_stop_before_any_work(options, tmp_path):
    assert run(["paper", "-o", str(tmp_path / "out"), *options.split()]) == 1 and not (tmp_path / "out").exists()
