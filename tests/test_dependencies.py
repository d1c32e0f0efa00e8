"""`make test-floors` shows that the declared floors work. These releases are known not to."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
DECLARED = {requirement.name: requirement.specifier for requirement in map(Requirement, PROJECT["dependencies"])}


@pytest.mark.parametrize(
    ("name", "version"),
    {"equinox": "0.13.0", "h5py": "3.10.0", "optax": "0.2.2", "typer": "0.15.1", "jax": "0.10.0"}.items(),
)
def test_a_broken_release_is_excluded(name, version):
    assert version not in DECLARED[name]


def test_every_dependency_has_one_floor_that_can_be_pinned():
    assert all([bound.operator for bound in own if bound.operator != "!="] == [">="] for own in DECLARED.values())
