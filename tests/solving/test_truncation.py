"""The NRG knows its truncation error, and chooses `keep` and the chain by it."""

import numpy as np
import pytest
from dense import relative_error
from models import whole_grid

import jaxqtt as jq
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.solving.nrg.propagators import solve_propagators
from jaxqtt.solving.nrg.truncation import Truncation, with_truncation

BAND, NU = jq.Bath.semicircle(0.5, 1.0), np.pi / 50 * np.arange(1, 4000, 2)
# Im Σ(πT) at U = 2 and β = 50, from five fitted levels with nothing discarded, and from the band at keep = 3200.
EXACT = -0.1050


def fitted(tol):
    return jq.Bath.fit(NU, BAND(1j * NU), tol=tol)


def lowest_sigma(psfs):
    return float(jq.self_energy(psfs, jq.Matsubara(1))(NU[0]).imag)


@pytest.mark.slow
def test_a_tight_fit_gives_the_self_energy_of_its_band():
    psfs = jq.nrg_psfs(U=2.0, beta=50.0, bath=fitted(1e-6))
    assert lowest_sigma(psfs) == pytest.approx(EXACT, rel=0.01)
    assert psfs.truncation_error < 0.01 and psfs.bath_error < 5e-3 and len(psfs.bath.energies) > len(psfs.flow)


@pytest.mark.parametrize(
    "tol", [None, pytest.param(1e-5, marks=pytest.mark.slow), pytest.param(1e-8, marks=pytest.mark.slow)]
)
def test_no_fit_makes_it_worse(tol):
    spectra = solve_propagators(with_truncation(Problem(2.0, -1.0, 50.0, fitted(tol)))).spectra
    assert lowest_sigma(spectra) == pytest.approx(EXACT, rel=0.01)


@pytest.mark.parametrize(("ratio", "keep"), [(2, 100), (2, 400), (3, 200), (4, 100)])
def test_the_estimate_is_the_true_error_within_a_factor_of_three(ratio, keep):
    problem = Problem(2.0, -1.0, 50.0, BAND, keep, ratio)
    true = abs(lowest_sigma(solve_propagators(problem).spectra) / EXACT - 1)
    assert 0.7 * true < Truncation(problem).error(keep) < 3 * true


@pytest.mark.slow
def test_levels_that_are_meant_get_more_states_or_are_refused():
    levels = jq.Bath.levels((seven := fitted(None)).energies, seven.strengths)
    chosen = with_truncation(Problem(2.0, -1.0, 50.0, levels))
    assert chosen.keep > 400 and chosen.stand_in is None
    assert lowest_sigma(solve_propagators(chosen).spectra) == pytest.approx(EXACT, rel=0.01)
    with pytest.raises(jq.InputError, match="fall too slowly.*Bath.fit"):
        jq.nrg_psfs(U=2.0, beta=50.0, bath=jq.Bath.levels((many := fitted(1e-6)).energies, many.strengths))


@pytest.mark.slow
def test_dmft_raises_keep_for_a_finer_ratio():
    solution = jq.solve_dmft(jq.Lattice.bethe(), U=2, beta=50, ratio=2.5, shifts=2)
    assert solution.model.keep > 600 and solution.report.truncation_error < 0.01
    assert solution.self_energy(NU[0]).imag == pytest.approx(-0.181, rel=0.015)


@pytest.mark.slow
@pytest.mark.long
def test_dmft_says_what_the_finest_ratio_leaves():
    with pytest.warns(jq.ConvergenceWarning, match="truncation leaves an error"):
        solution = jq.solve_dmft(jq.Lattice.bethe(), U=2, beta=50, ratio=2)
    assert solution.self_energy(NU[0]).imag == pytest.approx(-0.181, rel=2 * solution.report.truncation_error)


@pytest.mark.slow
def test_the_default_bins_have_no_bias():
    """Against exact diagonalisation, which does not bin."""
    model = {"U": 1.0, "level": -0.4, "beta": 4.0}
    exact, psfs = (
        jq.anderson_psfs(**model, energies=[0.2], couplings=[0.4]),
        jq.nrg_psfs(**model, bath=jq.Bath.levels([0.2], [0.4])),
    )
    found, expected = (
        jq.vertex(own, jq.Matsubara(2), spin="updown").evaluate(whole_grid((4, 4, 4))) for own in (psfs, exact)
    )
    assert relative_error(found, expected) < 2e-3


@pytest.mark.slow
def test_the_default_estimator_is_good_where_the_left_one_is_not():
    psfs = jq.nrg_psfs(U=2.0, beta=50.0, bath=BAND, keep=200, per_decade=4)
    left = jq.self_energy(psfs, jq.Matsubara(1), estimator="left")(NU[0]).imag
    assert abs(lowest_sigma(psfs) / EXACT - 1) < 0.01 < abs(left / EXACT - 1)
