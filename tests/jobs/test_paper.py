import csv
import json

import pytest

import jaxqtt as jq
from jaxqtt.cli.main import run
from jaxqtt.defaults import STUDIED_SETTINGS
from jaxqtt.jobs.job import FORMALISMS
from jaxqtt.jobs.paper import Reproduction


def test_the_plan_has_the_papers_models_and_meets_each_of_its_numbers():
    plan = Reproduction(FORMALISMS, STUDIED_SETTINGS, 12, {})
    models = {(round(0.05 / 3.14159 / own["flat"], 2), own["beta"]) for own in plan.settings}
    assert models == {(0.5, 20), (0.5, 200), *((u, 2000) for u in (0.5, 1, 1.5, 3, 5))}
    stated = {row["paper"] for row in plan.compared([{}] * len(plan.settings))}
    assert stated == {None, 107, 106, 96, 184, 187, 198, 154, 450, 130, 136, 159, 126, 95, 344}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:states are discarded")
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
