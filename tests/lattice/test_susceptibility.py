"""The dual Bethe-Salpeter equation and ladder DΓA, against TPRF, dense solutions and perturbation theory."""

import functools
import json
import warnings

import jax
import numpy as np
import pytest
import scipy.special
from dense import relative_error
from dense_lattice import DenseLattice, momenta, ring_of_two_energies
from models import DATA

import jaxqtt as jq
from jaxqtt.lattice.geometry import Geometry
from jaxqtt.lattice.ladder.peak import correlation_length
from jaxqtt.lattice.response import scan
from jaxqtt.lattice.series import FourierSeries

pytestmark = [
    pytest.mark.filterwarnings("ignore:χ.q = 0.*should vanish"),
    pytest.mark.filterwarnings("ignore:χ is negative. the spectra"),
]

EXACT = json.loads((DATA / "exact_impurity.json").read_text())
LATTICE, M = jq.Lattice.square(0.5, -0.1), (np.pi, np.pi)
RING, RING_LEVEL, RING_COUPLING = ring_of_two_energies(-0.5, 0.8)
# These impurities are exactly solvable, and their baths are not those of the lattices.
susceptibility = functools.partial(jq.lattice_susceptibility, foreign_bath=True)
ladder_dga = functools.partial(jq.ladder_dga, foreign_bath=True, finite=True)


def one_level(U=2.0, level=-0.7, beta=4.0, energy=0.3, coupling=0.8):
    return jq.anderson_psfs(U=U, level=level, beta=beta, energies=[energy], couplings=[coupling])


@pytest.fixture(scope="module")
def psfs():
    return one_level()


def on_few_momenta(function, *arguments, **options):
    with pytest.warns(jq.ConvergenceWarning, match="mesh of .* too coarse for T|ξ changes by"):
        return function(*arguments, **options)


def test_both_channels_are_those_of_tprf(psfs):
    q, omega = np.pi * np.array(list(EXACT["q_over_pi"].values())), np.pi / 2 * np.array(EXACT["bosonic_indices"])
    for channel in ("magnetic", "density"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jq.ConvergenceWarning)
            chi = susceptibility(psfs, LATTICE, channel, mesh=8, frequencies=2)
        expected = np.array(list(EXACT[channel].values()))
        assert relative_error(chi(q[:, None], omega), expected) < 3e-5 and chi.report.box_error < 3e-5
        assert chi.report.stable and chi.report.leading_q == pytest.approx(M)
        assert chi.report.uniform_dynamic == pytest.approx(expected[0, 1], abs=1e-5)
        assert chi.train()(*M) == pytest.approx(chi(M)) and chi.on_mesh(-np.pi / 2)[1, 3] == chi(q[3], np.pi / 2)


@pytest.mark.slow
def test_the_errors_of_box_and_mesh_are_those_reported(psfs):
    fine, q = susceptibility(psfs, LATTICE, mesh=48), momenta((4, 4))
    coarse = on_few_momenta(susceptibility, psfs, LATTICE, mesh=4)
    assert 0.5 < coarse.report.mesh_error / relative_error(coarse(q), fine(q)) < 3 and fine.report.mesh_error < 1e-8
    with pytest.warns(jq.ConvergenceWarning, match="raise box"):
        small = susceptibility(one_level(beta=12.0), jq.Lattice.square(0.3), "density", mesh=48, box=4)
    assert small.report.box_error > 0.01
    small = susceptibility(psfs, LATTICE, mesh=48, box=12)
    assert 0.7 < small.report.box_error / relative_error(small(q), fine(q)) < 1.3


@pytest.mark.parametrize("U", [0.0, pytest.param(1e-5, marks=pytest.mark.slow)])
def test_without_interaction_it_is_the_lindhard_function(U):
    k, omega = momenta((7,)), np.pi / 2 * np.arange(-2, 3)
    first, second = (RING.dispersion(own)[..., None] - RING.mean_energy - 0.3 for own in (k, k + k[:, None]))
    fermi, gap = scipy.special.expit(-4 * first), 1j * omega + first - second
    slope = 4 * fermi * (1 - fermi) + 0 * gap
    exact = np.divide(scipy.special.expit(-4 * second) - fermi, gap, out=slope, where=np.abs(gap) > 1e-9).mean(axis=1)
    for channel in ("magnetic", "density"):
        chi = on_few_momenta(susceptibility, one_level(U, -0.3), RING, channel, mesh=7)
        assert relative_error(chi(k[:, None], omega), exact) < 3e-5


@pytest.mark.slow
def test_complex_hoppings_and_ladder_dga_equal_dense_solutions():
    psfs, k = jq.anderson_psfs(U=1.0, level=-0.4, beta=1.5), momenta((7,))
    dense = DenseLattice(psfs, RING, (7,), 40)
    # The equations give q off, and χ takes it up.
    for channel, boson in (("magnetic", 0), ("magnetic", -1), ("density", 17)):
        chi = on_few_momenta(susceptibility, psfs, RING, channel, mesh=7, box=80)
        assert relative_error(chi(k, 2 * np.pi / 1.5 * boson), dense.ladder(channel, boson)[1].conj()) < 2e-5
    ladder = on_few_momenta(ladder_dga, psfs, RING, mesh=7, box=80)
    for nu in np.pi / 1.5 * np.array([1, -3, 15]):
        expected, shift = dense.dga(nu, 19)
        local = complex(dense.sigma(nu))
        assert relative_error(ladder.self_energy(k, nu) - local, expected - local) < 2e-3
    assert ladder.lambda_magnetic == pytest.approx(shift, rel=1e-4)
    corrected = 1 / (1 / dense.ladder("magnetic", 7)[1].conj() + shift)
    assert relative_error(ladder.susceptibility("magnetic", k, 14 * np.pi / 1.5), corrected) < 2e-3


@pytest.mark.slow
def test_ladder_dga_is_second_order_perturbation_theory_at_small_u():
    U, beta, k = 0.004, 3.0, momenta((7,))
    energies = RING.dispersion(k) - RING.mean_energy - 0.2
    fermi = scipy.special.expit(-beta * energies)
    psfs = one_level(U, -0.2 - U * fermi.mean(), beta, RING_LEVEL - 0.2, RING_COUPLING)
    ladder, nu = on_few_momenta(ladder_dga, psfs, RING, mesh=7), np.pi / beta * np.array([1, -5, 21, 2001])
    own, first, second = np.indices((7, 7, 7))
    hole = (first + second - own) % 7
    weight = fermi[first] * fermi[second] * (1 - fermi[hole]) + (1 - fermi[first]) * (1 - fermi[second]) * fermi[hole]
    poles = energies[first] + energies[second] - energies[hole]
    expected = U**2 * (weight[..., None] / (1j * nu - poles[..., None])).mean(axis=(1, 2))
    found = ladder.self_energy(k[:, None], nu) - U * ladder.parameters["filling"] / 2
    assert np.abs(found / expected - 1).max() < 0.01 and np.ptp(expected[:, 0].real) > 0.1 * np.abs(expected).max()


@pytest.mark.slow
def test_the_solve_is_differentiable_in_the_hoppings_under_jit_and_vmap(psfs):
    def at_m(t_prime):
        return susceptibility(psfs, jq.Lattice.square(0.5, t_prime), mesh=16)(M)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(at_m)))(np.array([-0.1, 0.2]))
    below, above = float(at_m(-0.1 - 1e-4)), float(at_m(-0.1 + 1e-4))
    assert values[0] == pytest.approx((above + below) / 2, rel=1e-6) and slopes[1] < 0
    assert slopes[0] == pytest.approx((above - below) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_a_fine_mesh_gives_a_train(psfs, monkeypatch):
    whole = susceptibility(psfs, LATTICE, mesh=(64, 32))
    monkeypatch.setattr(scan, "MOST_DENSE_POINTS", 1024)
    chi = susceptibility(psfs, LATTICE, mesh=(64, 32), tol=1e-3)
    assert chi.train().rank < whole.train().rank and chi.train().report.converged
    assert 0 < relative_error(chi.on_mesh(), whole.on_mesh()) <= 1.01 * chi.report.train_error < 1e-3


@pytest.mark.slow
def test_an_instability_is_named_with_its_momentum(monkeypatch):
    psfs, nested = one_level(3.0, -1.5, 10.0, 0.0, 0.6), jq.Lattice.square(0.5)
    monkeypatch.setattr(scan, "MOST_DENSE_POINTS", 16)
    with pytest.warns(jq.InstabilityWarning, match=r"unstable in the magnetic channel at q = \(1, 1\) π"):
        chi = susceptibility(psfs, nested, mesh=32)
    assert not chi.report.stable and chi.report.eigenvalue > 1
    with pytest.warns(jq.InstabilityWarning, match="χ is negative"):
        assert chi(M) < 0
    with pytest.warns(jq.InstabilityWarning, match="unstable"):
        jax.jit(lambda t: susceptibility(psfs, jq.Lattice.square(t), mesh=32)(M))(0.5).block_until_ready()
        jax.effects_barrier()


def test_the_correlation_length_is_that_of_ornstein_and_zernike():
    triangular = jq.Lattice.triangular()
    # Near k = 0 this band is 3/2 |k|² above its bottom.
    inverse = FourierSeries(1 + 4.0**2 * (triangular.dispersion(momenta((6, 6))).reshape(6, 6) + 6) / 1.5)
    assert correlation_length(Geometry.of(triangular), inverse.curvature(np.zeros(2)), 1.0) == pytest.approx(4)


def test_bad_input_is_named(psfs):
    for options, cause in (
        ({"mesh": 2**17}, "mesh of 131072 × 131072 momenta needs .* GB"),
        ({"mesh": (4, 4, 4)}, "one integer, or 2"),
        ({"mesh": 0}, "mesh must be an integer"),
        ({"channel": "pairing"}, "magnetic, density"),
        ({"lattice": jq.Lattice.bethe()}, "no momenta"),
        ({"psfs": psfs.replace(bath=None)}, "do not record their bath"),
    ):
        with pytest.raises(jq.InputError, match=cause):
            susceptibility(**{"psfs": psfs, "lattice": LATTICE} | options)
    with pytest.raises(jq.InputError, match="needs U >= 0"):
        ladder_dga(psfs.replace(U=-1.0), LATTICE)
    chi = susceptibility(psfs, LATTICE, mesh=24)
    for arguments, cause in (
        ((M, 1.0), "not an even multiple"),
        (((0.0, 0.0, 0.0),), "2 components"),
    ):
        with pytest.raises(jq.InputError, match=cause):
            chi(*arguments)
    with pytest.raises(jq.InputError, match=r"\(0.31831, 0\) π is off the mesh of 24 × 24 points, whose nearest is"):
        jax.jit(lambda t: susceptibility(psfs, jq.Lattice.square(t), mesh=24)((1.0, 0.0)))(0.5)


@pytest.mark.slow
def test_from_the_hoppings_on_chi_conserves_and_gives_the_compressibility():
    square, model = jq.Lattice.square(), {"U": 4.0, "beta": 3.0, "keep": 400, "shifts": 2}
    solution = jq.solve_dmft(square, mu=1.0, **model)
    psfs = solution.psfs(keep=200, per_decade=5)
    above, below = (jq.solve_dmft(square, mu=mu, start=solution, tol=1e-4, **model).filling for mu in (1.1, 0.9))
    density, magnetic = (jq.lattice_susceptibility(psfs, square, channel) for channel in ("density", "magnetic"))
    assert density((0, 0)) == pytest.approx((above - below) / 0.4, rel=0.02)
    assert max(abs(chi.report.uniform_dynamic / chi.local[0]) for chi in (density, magnetic)) < 0.01
