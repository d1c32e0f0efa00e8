"""The headline results, at their real size."""

import json

import numpy as np
import pytest
from dense import relative_error
from models import whole_grid

import jaxqtt as jq
from jaxqtt.cli.main import run
from jaxqtt.compression.ridges import structured_points

pytestmark = pytest.mark.slow


def whole_grid_error(qtt, gamma):
    dense, plane = np.asarray(qtt.dense()), whole_grid((1, *gamma.shape[1:]))[0]
    slices = (np.asarray(gamma.evaluate(plane + [omega, 0, 0])) for omega in range(len(dense)))
    errors, peaks = zip(*((np.abs(exact - part).max(), np.abs(exact).max()) for exact, part in zip(slices, dense)))
    return max(errors) / max(peaks), max(peaks)


@pytest.mark.long
def test_demo_meets_the_tolerance_on_the_whole_grid(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(["demo", "--json"]) == 0
    facts, qtt = json.loads(capsys.readouterr().out), jq.load("jaxqtt-demo.h5")
    assert facts["rank"] == qtt.rank <= 120 and (tmp_path / facts["picture"]).stat().st_size > 10_000
    gamma = jq.vertex(jq.siam_psfs(), jq.Matsubara(8), accuracy=1e-5).tabulated()
    error, peak = whole_grid_error(qtt, gamma)
    assert error + 1e-5 <= 1e-3 and peak == pytest.approx(1.775e-3, rel=5e-3)
    points = structured_points(gamma, np.random.default_rng(0), 200)
    assert np.abs(gamma.evaluate(points) - gamma.reference(points)).max() <= 1e-5 * peak


def test_full_vertex_converges_at_twelve_bits():
    gamma = jq.vertex(jq.siam_psfs(), jq.Matsubara(12), part="full", accuracy=1e-5)
    qtt, report = jq.compress(gamma, tol=1e-3)
    points = structured_points(gamma, np.random.default_rng(1), 100_000)
    assert report.converged and relative_error(qtt.evaluate(points), gamma.evaluate(points)) <= 1e-3


@pytest.mark.long
def test_keldysh_core_meets_the_tolerance_on_the_whole_grid():
    gamma = jq.vertex(jq.siam_psfs(), jq.Keldysh(8, 0.65), component="2121", accuracy=1e-4).tabulated()
    qtt, report = jq.compress(gamma, tol=1e-2)
    error, peak = whole_grid_error(qtt, gamma)
    assert report.converged and qtt.rank <= 230 and qtt.grid.layout == "fused"
    assert error + 1e-4 <= 1e-2 and report.error > 0.9 * error and peak == pytest.approx(4.43e-3, rel=1e-2)
    points = structured_points(gamma, np.random.default_rng(0), 100)
    assert np.abs(gamma.evaluate(points) - gamma.reference(points)).max() <= 1e-4 * peak
