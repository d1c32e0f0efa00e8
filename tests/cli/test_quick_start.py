"""The commands that answer without JAX, and what `import jaxqtt` promises although it loads nothing."""

import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import jaxqtt as jq
from jaxqtt.cli.main import run
from jaxqtt.files.summary import summary
from jaxqtt.files.train_facts import quick_summary

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"


def python(code):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_help_and_info_of_a_train_import_no_jax_and_a_later_import_has_double_precision():
    python(f"""
import sys
import jaxqtt
from jaxqtt.cli.main import run
for arguments in (["--help"], ["compress", "--help"], ["info", {str(DATA / "train-v1.h5")!r}]):
    assert run(arguments) == 0
assert not {{"jax", "scipy", "matplotlib"}} & set(sys.modules)
import jax.numpy as jnp
assert jnp.zeros(1).dtype == "float64"
assert jaxqtt.tci.report.Report is jaxqtt.Report and "compress" in dir(jaxqtt)
""")


def _random_train(dims, rng):
    ranks = [1, *[3] * (len(dims) - 1), 1]
    return jq.TensorTrain([rng.normal(size=shape) for shape in zip(ranks, dims, ranks[1:])])


def _results():
    rng = np.random.default_rng(0)
    uneven = jq.QuanticsGrid((2, 3), 0.0, (1.0, 2.0), "fused", include_upper=(True, False))
    measured = jq.QuanticsGrid(3, (0.0, 0.0), (1.0, 1.0), margins=((1, 2), (0, 0)))
    plain = _random_train((2, 5, 3), rng)
    yield from (plain, jq.TensorTrain.stack([plain, plain]), {"a": plain, "b": {"c": plain}})
    for grid in (uneven, measured, jq.QuanticsGrid(4)):
        yield jq.QuanticsTrain(_random_train(grid.dims, rng), grid, {"beta": 2.0, "channel": "p"})
    yield jq.CombinedTrain(_random_train((2, *uneven.dims), rng), ("x", "y"), (1.0, 2.0), uneven, {})
    yield from (jq.load(DATA / name) for name in ("train-v1.h5", "train-v2.h5"))


def test_the_quick_look_tells_what_loading_would(tmp_path):
    for result in _results():
        jq.save(tmp_path / "train.h5", result, overwrite=True)
        assert json.dumps(quick_summary(tmp_path / "train.h5")) == json.dumps(summary(result))


@pytest.mark.parametrize(
    ("name", "value", "cause"), [("bits", 5, "does not fit"), ("layout", "odd", "layout"), ("upper", [-1.0], "upper")]
)
def test_info_names_the_fault_of_a_damaged_train(tmp_path, capsys, name, value, cause):
    grid = jq.QuanticsGrid(4)
    jq.save(tmp_path / "train.h5", jq.QuanticsTrain(_random_train(grid.dims, np.random.default_rng(0)), grid))
    with h5py.File(tmp_path / "train.h5", "r+") as file:
        file["grid"].attrs[name] = value
    assert run(["info", str(tmp_path / "train.h5")]) == 1
    assert cause in capsys.readouterr().err
