"""The DMFT loop. The reference values are by TRIQS (from fdDGAsolver.jl) and by NRG Ljubljana."""

import numpy as np
import pytest
import scipy.integrate
import scipy.special

import jaxqtt as jq

SQUARE, BETHE, LIGHT = jq.Lattice.square(), jq.Lattice.bethe(), {"keep": 100, "shifts": 2, "ratio": 6.0}


@pytest.fixture(scope="module")
def half_filled():
    return jq.solve_dmft(SQUARE, U=4, beta=5)


def test_the_half_filled_square_lattice_is_that_of_triqs(half_filled):
    sigma, green = (own(np.pi / 5 * np.array([1, 3, 5])) for own in (half_filled.self_energy, half_filled.propagator))
    assert sigma.imag == pytest.approx([-0.31957, -0.47934, -0.50537], rel=3e-3) and sigma.real == pytest.approx(2)
    assert green.imag == pytest.approx([-0.44582, -0.29332, -0.22290], rel=1e-3)
    assert (half_filled.mu, half_filled.filling) == pytest.approx((2, 1))
    assert half_filled.double_occupancy == pytest.approx(0.1534, abs=2e-4)
    assert half_filled.report.converged and half_filled.report.self_consistency < 3e-4


def test_real_frequencies_continue_to_the_matsubara_ones(half_filled):
    omega, nu = np.linspace(-25, 25, 1501), np.pi / 5
    weight, sigma = half_filled.spectral_function(omega), half_filled.retarded_self_energy(omega)
    assert np.trapezoid(weight, omega) == pytest.approx(1, abs=1e-3) and (sigma.imag <= 0).all()
    assert np.trapezoid(weight / (1j * nu - omega), omega) == pytest.approx(half_filled.propagator(nu), rel=5e-3)
    at_x = half_filled.spectral_function(omega[:, None], [(np.pi, 0), (0, 0)])
    assert np.trapezoid(at_x * omega[:, None], omega, axis=0) == pytest.approx([0, -4], abs=0.02)


def test_a_start_from_a_solution_saves_turns_and_a_short_loop_warns(half_filled):
    assert jq.solve_dmft(SQUARE, U=4, beta=5, start=half_filled).report.iterations == 1
    with pytest.warns(jq.ConvergenceWarning, match="did not converge: the limit of iterations"):
        short = jq.solve_dmft(BETHE, U=2, beta=5, iterations=1, **LIGHT)
    assert not short.report.converged and short.report.self_consistency > 0.01


def test_without_interaction_mu_is_that_of_the_band():
    solution = jq.solve_dmft(BETHE, U=0, beta=8, filling=0.6, keep=200, shifts=2)

    def occupied(energy):
        return 4 / np.pi * np.sqrt(1 - energy**2) * scipy.special.expit(8 * (solution.mu - energy))

    assert scipy.integrate.quad(occupied, -1, 1)[0] == pytest.approx(0.6, abs=1e-3)
    assert solution.double_occupancy == pytest.approx(0.09, abs=3e-4)


def test_an_empty_band_is_solved():
    solution = jq.solve_dmft(BETHE, U=1, beta=20, mu=-5.0, **LIGHT)
    assert solution.filling < 1e-12 and solution.spectral_function(5.0) == pytest.approx(2 / np.pi, rel=1e-4)


@pytest.mark.slow
def test_a_doped_frustrated_lattice_has_the_mu_and_sigma_of_triqs():
    solution = jq.solve_dmft(jq.Lattice.square(1, -0.3), U=6.2, beta=5, filling=0.96017)
    sigma, expected = (
        solution.self_energy(np.pi / 5 * np.array([1, 3])),
        np.array([3.10223 - 1.04194j, 2.92145 - 1.43067j]),
    )
    assert solution.mu == pytest.approx(2.4903, rel=2e-3) and solution.filling == pytest.approx(0.96017, abs=5e-4)
    assert sigma.real == pytest.approx(expected.real, rel=2e-3) and sigma.imag == pytest.approx(expected.imag, rel=3e-3)


@pytest.mark.slow
@pytest.mark.long
def test_the_bethe_lattice_at_low_temperature_is_that_of_nrg_ljubljana():
    solution = jq.solve_dmft(BETHE, U=2, beta=1e4, filling=0.8, keep=400, shifts=2)
    found = solution.mu, solution.double_occupancy, solution.quasiparticle_weight
    assert found == pytest.approx((0.4090, 0.0381, 0.42), rel=0.02)


@pytest.mark.slow
def test_a_metal_and_an_insulator_coexist():
    model = {"U": 2.6, "beta": 200, "keep": 400, "shifts": 2}
    metal, insulator = (jq.solve_dmft(BETHE, **model, start=start) for start in ("metal", "insulator"))
    assert metal.spectral_function(0.0) > 0.5 and insulator.spectral_function(0.0) < 1e-3
    assert metal.double_occupancy > 1.4 * insulator.double_occupancy
    assert jq.solve_dmft(BETHE, **model | {"U": 2.55}, start=insulator).spectral_function(0.0) < 1e-3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"filling": 2.0}, "filling 2 is impossible"),
        ({"filling": -0.1}, "impossible"),
        ({"filling": 0.9, "mu": 1.0}, "not both"),
        ({"beta": 0}, "beta must be positive"),
        ({"start": "cold"}, "metal, insulator"),
        ({"keep": 3}, "keep"),
        ({"damping": 1.0}, "damping"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(jq.InputError, match=cause):
        jq.solve_dmft(BETHE, **{"U": 1.0, "beta": 5.0} | options)
