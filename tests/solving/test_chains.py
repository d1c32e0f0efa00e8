"""Each chain is its bath, also for the baths of real materials and of DMFT."""

from pathlib import Path

import numpy as np
import pytest
from chains import LIGAND, OMEGA, arc, random_bands, sigma_and_occupation

import jaxqtt as jq
from jaxqtt.solving.nrg.problem import Problem

DATA = Path(__file__).parents[1] / "data"
HARD = {
    "ligand": LIGAND,
    "ligand alone below": jq.Bath.tabulated(OMEGA, 2 * arc(-3) + 0.1 * arc(1)),
    "tails": jq.Bath.tabulated(100 * OMEGA**3, 1 / (1 + (100 * OMEGA**3) ** 2)),
    "lopsided gap": jq.Bath.tabulated(OMEGA, arc(-1.2) + 3 * arc(6, 3)),
    "poles": jq.Bath.tabulated(OMEGA, 0.02 * arc(0, 3) + 30 * arc(-1, 0.01) + 30 * arc(0, 0.01)),
}


def error_of_free_propagators(bath, beta):
    """The worst over the default chains, with the level at which G is largest."""
    nu = np.pi / beta * np.unique(2 * np.geomspace(0.1, 100 * beta, 60).astype(int) + 1)
    level = -bath(1j * nu[0]).real
    exact, chains = 1j * nu - level - bath(1j * nu), Problem(0.0, level, beta, bath).chains()
    return max(np.abs(exact / (1j * nu - level - chain.hybridisation(1j * nu)) - 1).max() for chain in chains)


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("beta", [3.0, 100.0, 1e4])
def test_each_chain_gives_the_free_propagator(name, beta):
    assert error_of_free_propagators(HARD[name], beta) < 8e-3


def test_so_it_does_for_random_bands():
    assert max(error_of_free_propagators(*random_bands(seed)) for seed in range(20)) < 8e-3


def test_a_ligand_band():
    """The values are those of 6, 7 and 9 fitted levels at keep = 2500, which agree to 0.1 %."""
    sigma, occupation = sigma_and_occupation(2.0, -0.45, 100.0, LIGAND)
    assert sigma[0].imag == pytest.approx(-0.01011, rel=0.01) and occupation == pytest.approx(0.2397, abs=5e-4)


def test_a_dmft_bath_with_long_tails():
    sigma = sigma_and_occupation(4.0, -2.0, 5.0, jq.load_bath(DATA / "dmft_bath.dat"))[0]
    assert -sigma.imag == pytest.approx([0.3199, 0.4793, 0.5050], rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3, 8, 10])
@pytest.mark.long_after(2)
def test_random_bands_give_the_self_energy_of_their_fits(seed):
    bath, beta = random_bands(seed)
    nu, model = np.pi / beta * np.arange(1, 60 * beta, 2), (3.0, -1.0 - bath(1j * np.pi / beta).real, beta)
    (sigma, occupation), expected = (
        sigma_and_occupation(*model, own, keep) for own, keep in ((bath, 400), (jq.Bath.fit(nu, bath(1j * nu)), 1000))
    )
    assert sigma.imag == pytest.approx(expected[0].imag, rel=0.02) and occupation == pytest.approx(
        expected[1], abs=2e-3
    )


def test_the_error_of_the_chains_is_reported_and_stored(tmp_path):
    light = {"U": 0.0, "beta": 1e6, "bath": jq.Bath.flat(0.1), "keep": 30, "shifts": 1, "per_decade": 1}
    with pytest.warns(jq.ConvergenceWarning, match="chains miss the bath.*lower ratio"):
        psfs = jq.nrg_psfs(**light, ratio=100)
    jq.save_psfs(tmp_path / "psfs.h5", psfs)
    assert jq.load_psfs(tmp_path / "psfs.h5").facts["bath_error"] == psfs.bath_error > 0.01
    jq.save_psfs(tmp_path / "unchecked.h5", psfs.replace(bath=LIGAND, bath_error=None))
    with pytest.warns(UserWarning, match="not checked against their bath"):
        assert jq.load_psfs(tmp_path / "unchecked.h5").bath_error is None


def test_a_ratio_near_one_is_refused_before_any_work():
    with pytest.raises(jq.InputError, match="cuts the band"):
        jq.nrg_psfs(U=1.0, beta=100.0, bath=jq.Bath.flat(0.1), ratio=1.00001)
