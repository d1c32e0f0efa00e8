"""The NRG at its real size, against the Bethe ansatz and other people's results."""

import json

import h5py
import numpy as np
import pytest
from dense import relative_error
from models import whole_grid

import jaxqtt as jq
from benchmarks.workloads import on_whole_grid
from jaxqtt.checks.identities import quasiparticle_weight
from jaxqtt.cli.main import run

pytestmark = pytest.mark.slow


def flat_band(u):
    return jq.Bath.flat(0.05 / (np.pi * u))


@pytest.mark.long
def test_the_papers_model(tmp_path):
    jq.save_psfs(tmp_path / "psfs.h5", jq.nrg_psfs(U=0.05, level=-0.025, beta=2000, bath=flat_band(0.5), sharpen=False))
    psfs = jq.load_psfs(tmp_path / "psfs.h5")
    checks = jq.check_identities(psfs)
    assert checks.ward < 0.04 and checks.schwinger_dyson < 0.01 and checks.sum_rules < 1e-4
    assert quasiparticle_weight(psfs) == pytest.approx(0.8798, rel=5e-3)
    # The maxima are those of an independent implementation, and lie at low frequencies.
    for spin, maximum in (("upup", 1.84e-3), ("updown", 2.11e-3)):
        core = jq.vertex(psfs, jq.Matsubara(6), spin=spin, accuracy=1e-3).evaluate(whole_grid((64, 64, 64)))
        assert np.abs(core).max() == pytest.approx(maximum, rel=0.02)
    assert (tmp_path / "psfs.h5").stat().st_size < 150e6


def test_the_papers_core_meets_its_tolerance_on_the_whole_grid():
    """The reference is a table a hundred times finer, which the defining sum confirms at the worst point."""
    core = jq.vertex(jq.nrg_psfs(U=0.05, beta=2000, bath=flat_band(0.5), shifts=1), jq.Matsubara(8))
    qtt, exact = jq.compress(core, tol=1e-3)[0], on_whole_grid(core.tabulated(1e-5))
    errors = np.abs(qtt.dense() - exact) / np.abs(exact).max()
    worst = np.array(np.unravel_index(errors.argmax(), errors.shape))
    assert errors.max() < 1e-3 and qtt.rank <= 107
    assert abs(qtt.evaluate(worst) - core.reference(worst)) < 1e-3 * np.abs(exact).max()


def test_the_kondo_regime_meets_the_bethe_ansatz(tmp_path):
    psfs, lowest = jq.nrg_psfs(U=0.05, beta=1e5, bath=flat_band(2.0)), np.pi / 1e5
    full = jq.vertex(psfs, jq.Matsubara(2), part="full", channel="t", spin="updown")(0.0, lowest, [-lowest, lowest])
    assert quasiparticle_weight(psfs) == pytest.approx(0.2392, rel=0.01)
    # The terms linear in the frequencies cancel between ν′ = ±πT, which leaves the value at 0.
    assert float(full.real.mean()) / 0.025 == pytest.approx(4.022, rel=0.01)
    jq.save_psfs(tmp_path / "psfs.h5", psfs)
    assert (tmp_path / "psfs.h5").stat().st_size < 150e6


@pytest.mark.parametrize(("u", "beta", "level"), [(0.5, 20.0, -0.025), (5.0, 2000.0, -0.025), (1.0, 200.0, 0.01)])
@pytest.mark.long_after(2)
def test_high_temperature_strong_coupling_and_low_filling(u, beta, level):
    psfs = jq.nrg_psfs(U=0.05, level=level, beta=beta, bath=flat_band(u), keep=200, per_decade=5)
    checks = jq.check_identities(psfs)
    assert checks.ward < 0.04 and checks.schwinger_dyson < 0.02


def test_the_demo_runs_on_nrg_spectra(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(["demo", "--nrg", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["converged"] and facts["rank"] <= 120 and (tmp_path / facts["picture"]).stat().st_size > 10_000
    assert facts["max_abs"] == pytest.approx(1.78e-3, rel=0.02)


def test_a_dmft_impurity(shared_data):
    with h5py.File(shared_data / "dmft_vertex.h5") as file:
        bare, sigma = file["G0/data"][()] / 1j, file["Σ/data"][()] / 1j
        updown, exchange = (file[f"Γ/F0/{name}/data"][()].T.conj()[19:28, 10:22, 10:22] for name in ("Ft_p", "Ft_x"))
    nu = 0.2 * np.pi * np.arange(-255, 256, 2)
    psfs = jq.nrg_psfs(U=4.0, beta=5.0, bath=jq.Bath.fit(nu, 1j * nu - 1 / bare))
    assert relative_error(jq.self_energy(psfs, jq.Matsubara(8))(nu) - 2, sigma) < 0.01
    for spin, expected in (("updown", updown), ("upup", updown + exchange)):
        core = jq.vertex(psfs, jq.Matsubara(4), channel="t", spin=spin).evaluate(whole_grid((9, 12, 12)) + [4, 2, 2])
        assert relative_error(core, expected) < 0.02


def test_the_self_energy_of_nrg_ljubljana(shared_data):
    with h5py.File(shared_data / "triqs" / "ljubljana.h5") as file:
        omega, imaginary = file["Sigma_w/imp/mesh/points"][()], file["Sigma_w/imp/data"][:, 0, 0, 1]
    nu = np.pi / 1e5 * np.array([31, 319, 3183, 31831])
    continued = np.trapezoid(-imaginary / np.pi / (1j * nu[:, None] - omega), omega)
    psfs = jq.nrg_psfs(U=1.0, beta=1e5, bath=jq.Bath.flat(np.pi / 32), keep=300, per_decade=4)
    ours = jq.self_energy(psfs, jq.Matsubara(16), estimator="symmetric")(nu)
    assert np.asarray(ours.imag) == pytest.approx(continued.imag, rel=0.05)
