"""The manual's examples, and the installed package."""

import os
import pkgutil
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest

import jaxqtt as jq
from jaxqtt.cli.main import app, run

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def check_the_metal(chi, psfs, lattice):
    """The README's claim, against the Matsubara χ, which shares only the spectra with it."""
    q = np.pi * np.array([(1, 0), (1, 1), (0.5, 0.5)])
    assert np.abs(chi(q, 0.0).real / jq.lattice_susceptibility(psfs, lattice, mesh=48)(q) - 1).max() < 0.02
    assert chi.report.error < 0.05 and chi.report.most_negative > -0.01


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_examples_and_links_of_a_page(page, tmp_path, monkeypatch):
    """Runs blocks marked python, and console lines that start with "$ jaxqtt". A block with a title is a file."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for language, title, code in re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', text, re.S | re.M):
        if title:
            Path(title).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "console":
            for line in re.findall(r"^\$ jaxqtt (.*)", code.replace("\\\n", ""), re.M):
                assert run(shlex.split(line)) == 0, line
    if page.stem == "retarded":
        check_the_metal(names["chi"], names["psfs"], names["lattice"])
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))


@pytest.mark.parametrize("name", ["quimb_round_trip.py"])
def test_an_example_runs(name):
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_the_manual_names_every_export_and_command():
    api, cli = ((ROOT / "docs" / name).read_text() for name in ("api.md", "cli.md"))
    assert sorted(re.findall(r"^::: jaxqtt\.(\w+)$", api, re.M)) == sorted(jq.__all__)
    assert all(f"`{command.callback.__name__}" in cli for command in app.registered_commands)


def test_the_table_of_the_paper_leads_to_code():
    rows = re.findall(r"`([\w/]+)\.py` \| `([\w.]+)`", (ROOT / "docs" / "paper.md").read_text())
    assert len(rows) == 20
    for path, name in rows:
        assert pkgutil.resolve_name(f"jaxqtt.{path.replace('/', '.')}:{name}")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_demo_runs_outside_the_checkout(source, tmp_path):
    def call(*line, **options):
        return subprocess.run(list(map(str, line)), check=True, capture_output=True, text=True, **options).stdout

    copy, prefix = tmp_path / "source", tmp_path / "environment"
    shutil.copytree(ROOT / "jaxqtt", copy / "jaxqtt", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "git":
        for command in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
            call("git", *command.split(), cwd=copy)
        target = f"git+{copy.as_uri()}"
    else:
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", copy)
        target = next(copy.glob("dist/*.whl"))
    call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        prefix,
        target,
    )
    shutil.rmtree(copy)
    # Without site, the editable install is out of sight, and only the dependencies are borrowed.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(prefix), sysconfig.get_path("purelib")])}
    output = call(sys.executable, "-S", prefix / "bin" / "jaxqtt", "demo", "--bits", "3", cwd=tmp_path, env=environment)
    assert "checked error" in output and jq.load(tmp_path / "jaxqtt-demo.h5").report.converged
