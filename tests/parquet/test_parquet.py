"""Solutions of the parquet equations, against a dense solver, reference values and exact models."""

import jax
import numpy as np
import pytest
from dense import relative_error
from dense_parquet import DenseParquet

import jaxqtt as jq
from jaxqtt.errors import require_memory
from jaxqtt.parquet import solver

# Most of these tests are about the equations on a small box, and not about its error.
pytestmark = pytest.mark.filterwarnings("ignore:the box is too small")

BAND = jq.Bath.flat(0.6, 3.0)
SMALL = {"U": 1.0, "level": -0.2, "beta": 3.0, "bath": BAND, "bits": 2}
# The band of the values that fdDGAsolver.jl and MBEsolver.jl publish.
WIDE_BAND = jq.Bath.flat(np.pi / 5, 10.0)


def dense_solution(**model):
    dense = DenseParquet(**model)
    sigma, phi = dense.start(model["U"] / 2)
    for _ in range(150):
        new_sigma, new_phi = dense.step(sigma, phi)
        sigma, phi = (sigma + new_sigma) / 2, {name: (phi[name] + new_phi[name]) / 2 for name in phi}
    return dense, sigma, phi


@pytest.fixture(scope="module")
def small():
    return jq.solve_parquet(**SMALL, tol=1e-8)


def test_all_results_equal_those_of_the_dense_solver(small):
    dense, sigma, phi = dense_solution(**SMALL)
    assert small.report.converged and small.report.residual <= 1e-8 and small.report.iterations < 30
    assert relative_error(small.self_energy(small.nu), dense.central(sigma)) < 1e-7
    assert relative_error(small.propagator(small.nu), dense.central(dense.green(sigma))) < 1e-7
    for spin in ("density", "magnetic", "singlet", "triplet"):
        parts = {small.vertex: dense.full(phi), small.reducible: phi, small.irreducible: dense.irreducible(phi)}
        for method, expected in parts.items():
            assert (
                np.abs(method(spin).dense() - dense.central(dense.in_project_convention(expected[spin[0]]))).max()
                < 1e-7
            )
    for name, letter in (("density", "d"), ("magnetic", "m"), ("pairing", "s")):
        expected = dense.central(dense.susceptibility(sigma, phi, letter)).conj()
        assert relative_error(small.susceptibility(name, small.omega), expected) < 1e-7


def test_without_mixing_the_solver_takes_the_steps_of_the_dense_one():
    dense = DenseParquet(**SMALL)
    sigma, phi = dense.start(jq.ParquetEquations(**SMALL).start().self_energy[0])
    for _ in range(3):
        sigma, phi = dense.step(sigma, phi)
    with pytest.warns(jq.ConvergenceWarning, match="limit of iterations"):
        result = jq.solve_parquet(**SMALL, tol=1e-10, memory=1, iterations=4)
    assert not result.report.converged and relative_error(result.self_energy(result.nu), dense.central(sigma)) < 1e-8


@pytest.mark.slow
def test_pairs_and_charge_respond_alike_at_half_filling_which_fixes_the_sign_of_the_triplet(monkeypatch):
    model = SMALL | {"U": 2.0, "level": -1.0}
    result = jq.solve_parquet(**model, tol=1e-7)
    assert relative_error(*(result.susceptibility(name, result.omega) for name in ("pairing", "density"))) < 1e-6
    monkeypatch.setattr(DenseParquet, "triplet_sign", -1)
    dense, sigma, phi = dense_solution(**model)
    assert relative_error(*(dense.susceptibility(sigma, phi, letter) for letter in "sd")) > 1e-3


def test_its_vertices_work_with_the_rest_of_the_library(small):
    upup, updown = small.vertex("upup"), small.vertex("updown")
    density = jq.spin_combination(upup, updown, "density", tol=1e-9)
    assert relative_error(density.dense(), small.vertex("density").dense()) < 1e-7
    assert density.grid == jq.compress(jq.vertex(jq.anderson_psfs(U=1, level=0, beta=3.0), jq.Matsubara(2)))[0].grid


@pytest.fixture(scope="module")
def first_row():
    """Each box starts from the one before."""
    results, last = {}, None
    for bits in (4, 5, 7):
        results[bits] = last = jq.solve_parquet(U=1.0, beta=10.0, bath=WIDE_BAND, bits=bits, start=last)
    return results


@pytest.mark.slow
@pytest.mark.long
def test_the_values_of_fdDGAsolver_are_met_and_the_box_error_is_honest(first_row):
    nu, published = np.pi / 10 * np.array([1, 3]), np.array([0.03839, 0.05214])
    errors = {bits: np.abs(-own.self_energy(nu).imag / published - 1).max() for bits, own in first_row.items()}
    assert all(own.report.converged for own in first_row.values())
    assert errors[7] < 5e-3 and errors[7] < errors[5] / 5 < errors[4] / 15
    assert all(errors[bits] < first_row[bits].report.box_error < 3 * errors[bits] for bits in (4, 5))


@pytest.mark.slow
@pytest.mark.long
def test_the_result_has_crossing_symmetry(first_row):
    result = first_row[5]
    upup, updown, in_a = (
        np.asarray(result.vertex(*which).dense()) for which in (("upup",), ("updown",), ("updown", "a"))
    )
    omega, nu, nu_prime = np.indices((8, 8, 8)) + 12
    allowed = 1e-3 * np.abs(updown).max()
    exchanged = (nu_prime - nu + 16, nu, omega + nu - 16)
    assert np.abs(upup[omega, nu, nu_prime] + upup[exchanged]).max() < allowed
    assert (
        np.abs(updown[omega, nu, nu_prime] - updown[32 - omega, omega + nu_prime - 16, omega + nu - 16]).max() < allowed
    )
    assert np.abs(upup - updown + in_a).max() < allowed and np.abs(updown - updown.swapaxes(1, 2)).max() < allowed


@pytest.mark.slow
def test_the_values_of_MBEsolver_are_met():
    result = jq.solve_parquet(U=5.75, beta=0.25, bath=WIDE_BAND, bits=5)
    assert -np.imag(np.asarray(result.self_energy(4 * np.pi * np.array([1, 3, 5])))) == pytest.approx(
        [0.6105, 0.2176, 0.1313], rel=5e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"U": 1.1}, {"beta": 5.0, "bits": 3}, {"beta": 1.4}, {"level": -0.5}], ids=str)
def test_a_start_elsewhere_is_nearer_and_ends_at_the_same_solution(small, change):
    model = SMALL | change
    result, (dense, sigma, _) = jq.solve_parquet(**model, tol=1e-4, start=small), dense_solution(**model)
    assert result.report.history[0].residual < 0.7
    assert np.abs(result.self_energy(result.nu) - dense.central(sigma)).max() < 1e-4


@pytest.mark.slow
def test_derivatives_equal_finite_differences():
    def lowest(sigma):
        return sigma.real + 3 * sigma.imag

    def solved(U, level):
        return lowest(jq.solve_parquet(**SMALL | {"U": U, "level": level}, tol=1e-6).self_energy(np.pi / 3))

    def difference(d_U, d_level, level):
        ends = [dense_solution(**SMALL | {"U": 1 + h * d_U, "level": level + h * d_level})[1][4] for h in (1e-4, -1e-4)]
        return lowest(ends[0] - ends[1]) / 2e-4

    assert jax.grad(solved, (0, 1))(1.0, -0.2) == pytest.approx(
        (difference(1, 0, -0.2), difference(0, 1, -0.2)), rel=2e-5
    )
    assert jax.grad(solved)(1.0, -0.5) == pytest.approx(difference(1, 0, -0.5), rel=2e-5)
    assert jax.jvp(lambda U: solved(U, None), (1.0,), (1.0,))[1] == pytest.approx(difference(1, -0.5, -0.5), rel=2e-5)


@pytest.mark.slow
def test_what_has_no_derivative_says_so():
    def solved(U):
        return jq.solve_parquet(**SMALL | {"U": U, "level": None}, tol=0.1)

    def sigma(U):
        return solved(U).self_energy(np.pi / 3).imag

    for transformed, message in (
        (jax.jit(sigma), "not traced by jit"),
        (jax.grad(jax.grad(sigma)), "first derivatives only"),
        (jax.grad(lambda U: solved(U).susceptibility("density", 0.0).real), "only self_energy"),
        (jax.grad(lambda U: solved(U).vertex().sum().real), "only self_energy"),
    ):
        with pytest.raises(jq.InputError, match=message):
            transformed(0.5)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"bits": 3, "tol": 1e-5, "max_rank": 12}, "max_rank = 12"),
        ({"U": 8.0, "level": -4.0, "memory": 1}, "diverged"),
        ({"U": 8.0, "level": -4.0, "bath": None}, "diverged|stopped falling|unphysical"),
    ],
)
@pytest.mark.slow
def test_a_failed_run_gives_its_reason_and_its_best_state(change, reason):
    with pytest.warns(jq.ConvergenceWarning, match=reason):
        result = jq.solve_parquet(**SMALL | change)
    assert not result.report.converged and result.report.iterations < 60
    assert result.report.residual == min(step.residual for step in result.report.history)
    assert np.isfinite(result.self_energy(result.nu)).all() and "converged=False" in repr(result)


@pytest.mark.slow
def test_the_exact_check_stops_a_wrong_fixed_point(monkeypatch):
    monkeypatch.setattr(
        "jaxqtt.parquet.equations.ladder_prefactor", lambda name, box: -1.01 * solver.LADDERS[name].sign / box.beta
    )
    with pytest.warns(jq.ConvergenceWarning, match="not converged"):
        assert not jq.solve_parquet(**SMALL, iterations=12).report.converged


@pytest.mark.slow
def test_no_interaction_and_an_attractive_one():
    free = jq.solve_parquet(**SMALL | {"U": 0.0})
    assert free.report.converged and not np.any(free.self_energy(free.nu)) and free.vertex().train.max_abs() == 0
    attractive, repulsive = (jq.solve_parquet(**SMALL | {"U": U, "level": None}, tol=1e-5) for U in (-1.0, 1.0))
    assert relative_error(attractive.susceptibility("pairing", 0), repulsive.susceptibility("magnetic", 0)) < 1e-4


def test_a_small_box_gets_a_warning():
    with pytest.warns(jq.ConvergenceWarning, match="box is too small"):
        assert jq.solve_parquet(U=1.0, beta=100.0, bath=BAND, bits=2, tol=0.1).report.box_error > 0.1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bits": 1}, "bits"),
        ({"bits": 30}, "bits"),
        ({"beta": -1.0}, "beta"),
        ({"U": np.nan}, "U must"),
        ({"bath": 0.3}, "bath must"),
        ({"tol": 1e-15}, "tol"),
        ({"damping": 1.0}, "damping"),
        ({"start": "old.h5"}, "start must"),
        ({"irreducible": 1.0}, "QuanticsTrain"),
    ],
    ids=str,
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(jq.InputError, match=message):
        jq.solve_parquet(**SMALL | change)


def test_results_refuse_other_frequencies_and_vertices(small):
    for call, message in (
        (lambda: small.self_energy(0.0), "odd multiple"),
        (lambda: small.self_energy(5 * np.pi / 3), "needs more bits"),
        (lambda: small.susceptibility("spin", 0.0), "density, magnetic, pairing"),
        (lambda: small.reducible("updown"), "singlet"),
        (lambda: jq.solve_parquet(**SMALL, irreducible=small.vertex()), "fully irreducible"),
    ):
        with pytest.raises(jq.InputError, match=message):
            call()


def test_a_run_that_meets_the_memory_stops_with_its_best_state(monkeypatch):
    from jaxqtt.tt.products import filtered

    def short_of_memory(terms, **settings):
        if len(terms.dims) == 5 and max(terms.bonds) > 1500:
            require_memory("a product", 1e18, "raise tol")
        return filtered_sum(terms, **settings)

    filtered_sum = filtered.filtered_sum
    monkeypatch.setattr(filtered, "filtered_sum", short_of_memory)
    with pytest.warns(jq.ConvergenceWarning, match="GB of memory are free"):
        result = jq.solve_parquet(U=1.0, beta=2.0, bath=jq.Bath.flat(0.6, 3.0), bits=4, tol=1e-4)
    assert not result.report.converged and result.report.residual < 1


@pytest.mark.slow
def test_the_box_error_covers_the_occupation_the_susceptibility_and_the_second_order():
    """The right values are those of 10 and 9 bits."""
    model = {"level": 1.0, "bath": jq.Bath.flat(1.0, 10.0)}
    with pytest.warns(jq.ConvergenceWarning, match="box is too small"):
        free, weak = (
            jq.solve_parquet(U=U, beta=beta, bits=bits, **model)
            for U, beta, bits in ((0.0, 1000.0, 3), (0.05, 200.0, 4))
        )
    of_chi = abs(free.susceptibility("magnetic", 0.0) / 0.1674 - 1)
    assert abs(free.occupation - 0.4714) / 2 < of_chi < free.report.box_error < 1.5 * of_chi
    of_sigma = abs(weak.self_energy(np.pi / 200).imag / -6.7e-7 - 1)
    assert 0.6 < of_sigma < weak.report.box_error < 1.5 * of_sigma
