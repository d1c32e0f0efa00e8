"""Σ^R and A(ω), and what a broadening costs."""

import numpy as np
import pytest
from dense import relative_error

import jaxqtt as jq

OMEGA = np.linspace(-2, 2, 40)


def test_the_atom_has_its_closed_forms(atom):
    far = np.array([-3.0, 2.0, 5.0])
    assert jq.retarded_self_energy(atom, far, gamma=1e-3, sigma=0) == pytest.approx(0.5 + 0.25 / far, abs=1e-5)
    lines = 1 / (1 + np.cosh((OMEGA[:, None] - [-0.5, 0.5]) / 0.1)) / (2 * 0.1)
    assert relative_error(jq.spectral_function(atom, OMEGA, gamma=0.1, sigma=0), lines.mean(axis=1)) < 1e-9


def test_without_interaction_the_spectral_function_is_that_of_the_band():
    free = jq.nrg_psfs(U=0.0, level=0.1, beta=10.0, bath=jq.Bath.semicircle(0.2, 3.0), keep=40, per_decade=1)
    delta = 0.2 * (OMEGA / 3 - 1j * np.sqrt(1 - OMEGA**2 / 9))
    assert relative_error(jq.spectral_function(free, OMEGA), -(1 / (OMEGA - 0.1 - delta)).imag / np.pi) < 1e-8


@pytest.mark.slow
def test_the_best_self_energy_is_causal_and_the_figures_follow_the_broadening(one_level):
    assert jq.retarded_self_energy(one_level, OMEGA, gamma=0.05, sigma=0.4).imag.max() < 0
    wide, narrow = (
        jq.check_identities(one_level, broadening=jq.Keldysh(1, 1.0, gamma=gamma, sigma=sigma))
        for gamma, sigma in ((1 / 6, 0.5), (0.002, 0.03))
    )
    for name in ("fluctuation_dissipation", "continued_propagator", "continued_self_energy"):
        assert getattr(narrow, name) < 0.02 and getattr(wide, name) > 0.05, name
    assert narrow.causality < 1e-3 and jq.check_identities(one_level).causality is None


@pytest.mark.slow
def test_the_continued_susceptibility_is_the_matsubara_one_if_no_weight_lies_at_zero():
    singlet = jq.anderson_psfs(U=0.9, level=-0.3, beta=200.0, energies=[0.2], couplings=[0.35])
    assert jq.check_identities(singlet, broadening=jq.Keldysh(1, 1.0, gamma=0.002, sigma=0.05)).continued_k1 < 0.01


def test_a_fitted_bath_is_refused_at_real_frequencies():
    nu = np.pi / 5 * np.arange(1, 200, 2)
    psfs = jq.nrg_psfs(U=1.0, beta=5.0, bath=jq.Bath.fit(nu, jq.Bath.semicircle(0.5)(1j * nu)), per_decade=2)
    for call in (lambda: jq.spectral_function(psfs, 0.0), lambda: jq.vertex(psfs, jq.Keldysh(3, 1.0), part="k1t")):
        with pytest.raises(jq.InputError, match="fitted at Matsubara frequencies"):
            call()
