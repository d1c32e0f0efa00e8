"""Peaks between the points of a mesh, sums that crowd towards them, and the geometry of a lattice."""

import numpy as np
import pytest
import scipy.special
from dense import relative_error
from dense_lattice import momenta
from hypothesis import given
from hypothesis import strategies as st

import jaxqtt as jq
from jaxqtt.lattice.ladder.peak import StaticPeak
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.paths import Path

SQUARE, M = jq.Lattice.square(), (np.pi, np.pi)
LIGHT = {"accuracy": 1e-3}


def with_hops(*vectors):
    return jq.Lattice.from_hoppings({tuple(sign * np.array(own)): -1.0 for own in vectors for sign in (1, -1)})


def light_spectra(lattice, **model):
    return jq.solve_dmft(lattice, **model, keep=200, shifts=2).psfs(keep=200, per_decade=4)


@pytest.fixture(scope="module")
def doped():
    return light_spectra(jq.Lattice.square(1, -0.25), U=8, beta=8, filling=0.85)


@pytest.mark.parametrize("length", [0.5, 100, 3000])
def test_the_sum_over_a_sharp_peak_is_an_elliptic_integral(length):
    mesh, gap = Mesh.of(SQUARE, 16), length**-2.0
    peak = StaticPeak(mesh, 4 + 2 * np.cos(momenta((16, 16))).sum(axis=1).reshape(16, 16))
    while peak.refine(gap):
        pass
    # The local Green's function of the square lattice, outside its band.
    exact = 2 / np.pi / (4 + gap) * scipy.special.ellipkm1(gap * (8 + gap) / (4 + gap) ** 2)
    assert peak.mean(gap) == pytest.approx(exact, rel=1e-4) and peak.momentum == pytest.approx(M)
    # By the definition of χ, its mean with 1/χ is 1.
    on_mesh = peak.smoothed(gap)[mesh.class_of] * (4 + gap + 2 * np.cos(momenta((16, 16))).sum(axis=1))
    assert on_mesh.mean() == pytest.approx(1, rel=1e-4)


@pytest.mark.slow
def test_an_instability_between_the_points_of_the_mesh_is_found():
    psfs = light_spectra(SQUARE, U=4, beta=4.5)
    with pytest.warns(jq.InstabilityWarning, match=r"unstable .* q = \(1, 1\) π"):
        chi = jq.lattice_susceptibility(psfs, SQUARE, mesh=17, **LIGHT)
    assert chi.report.eigenvalue == pytest.approx(1.028, abs=0.015) and chi.on_mesh().min() > 0


@pytest.mark.slow
def test_an_incommensurate_peak_has_its_height_on_any_mesh(doped, tmp_path):
    lattice = jq.Lattice.square(1, -0.25)
    coarse, fine = (jq.lattice_susceptibility(doped, lattice, mesh=mesh, **LIGHT) for mesh in (18, 200))
    assert coarse.report.leading_value == pytest.approx(float(fine.on_mesh().max()), rel=1e-3)
    assert coarse.on_mesh().max() < 0.995 * coarse.report.leading_value
    jq.save(tmp_path / "chi.h5", coarse)
    q = 2 * np.pi / 200 * np.array([[87, 100], [3, 41]])
    for chi in (coarse, jq.load(tmp_path / "chi.h5")):
        assert relative_error(chi(q), fine(q)) < 2e-3


@pytest.mark.slow
def test_ladder_dga_keeps_the_filling(doped):
    lattice = jq.Lattice.square(1, -0.25)
    with pytest.warns(UserWarning, match="not causal"):
        ladder = jq.ladder_dga(doped, lattice, mesh=24, **LIGHT)
    nu = np.pi / 8 * np.arange(1, 4000, 2)
    green = ladder.propagator(momenta((24, 24))[:, None], nu).mean(axis=0)
    # Re G falls as 1/ν², which gives the rest of the sum.
    filling = 1 + 4 / 8 * (green.real.sum() + green.real[-1] * nu[-1] ** 2 * 8 / (2 * np.pi) / (nu[-1] + np.pi / 8))
    assert (
        filling == pytest.approx(0.85, abs=2e-3) and ladder.mu == pytest.approx(1.234, abs=0.03) == ladder.facts["mu"]
    )


@pytest.mark.slow
def test_a_correlation_length_far_beyond_the_mesh_is_converged():
    psfs = light_spectra(SQUARE, U=4, beta=10.5)
    with pytest.warns(jq.ConvergenceWarning):
        coarse = jq.ladder_dga(psfs, SQUARE, mesh=28, **LIGHT)
    fine = jq.ladder_dga(psfs, SQUARE, mesh=48, **LIGHT)
    assert 45 < fine.correlation_length < 80 and fine.report.correlation_length_error < 0.03
    assert abs(coarse.correlation_length / fine.correlation_length - 1) < 0.03 < coarse.report.correlation_length_error
    assert coarse.susceptibility("magnetic", M) == pytest.approx(fine.susceptibility("magnetic", M), rel=0.06)


@pytest.mark.slow
def test_a_bath_of_four_levels_gives_the_same_dga_through_the_tail_of_its_sum_rule():
    """The bath of DGApy's tests lacks a sixth of the kinetic energy, which the lattice's χ has as a tail."""
    energies, couplings = np.array([0.26063406, 1.6459424]), [0.5283298, 1.17708657]
    psfs = jq.nrg_psfs(
        U=2.0, beta=15.0, bath=jq.Bath.levels(np.append(energies, -energies), 2 * couplings), per_decade=5
    )
    # That tail also slows the convergence with the box.
    with pytest.warns(jq.ConvergenceWarning, match="box of frequencies"):
        ladder = jq.ladder_dga(psfs, SQUARE, foreign_bath=True, accuracy=1e-4)
    found = ladder.self_energy([(np.pi, 0), (np.pi / 2, np.pi / 2)], np.pi / 15).imag
    assert found == pytest.approx([-0.0997, -0.0562], abs=1e-3)


@pytest.mark.slow
def test_the_correlation_length_does_not_depend_on_the_primitive_vectors():
    psfs = light_spectra(SQUARE, U=4, beta=4)
    skew = with_hops((1, 1), (1, 2))
    square, other = (jq.ladder_dga(psfs, own, mesh=mesh, **LIGHT) for own, mesh in ((SQUARE, 24), (skew, 64)))
    assert other.correlation_length == pytest.approx(square.correlation_length, rel=5e-3)


@given(st.integers(-2, 2), st.integers(-2, 2), st.sampled_from([2, 3]))
def test_the_default_path_does_not_depend_on_the_primitive_vectors(first, second, count):
    hops, shear = np.array([(1, 0), (0, 1), (1, 1)][:count]), np.array([[1, first], [0, 1]]) @ [[1, 0], [second, 1]]
    plain, skew = with_hops(*hops), with_hops(*hops @ shear)
    expected, path = Path.of(plain), Path.of(skew)
    assert path.names == (["Γ", "X", "M", "Γ"] if count == 2 else ["Γ", "M", "K", "Γ"])
    assert path.distances == pytest.approx(expected.distances)
    assert skew.dispersion(path.corners) == pytest.approx([-4, 0, 4, -4] if count == 2 else [-6, 2, 3, -6], abs=1e-9)


def test_layers_in_a_body_centred_cell_get_the_path_of_a_square():
    layers = with_hops((0, 1, 1), (1, 0, 1))
    assert layers.dispersion(Path.of(layers).corners) == pytest.approx([-4, 0, 4, -4], abs=1e-9)


def test_a_chain_takes_a_list_of_three_momenta():
    assert with_hops((1, 0, 0)).dispersion([0, np.pi / 2, np.pi]) == pytest.approx([-2, 0, 2])


def test_spectra_of_another_lattice_are_refused():
    atom = jq.anderson_psfs(U=16.0, level=-8.0, beta=1 / 0.35)
    for response in (jq.lattice_susceptibility, jq.ladder_dga, jq.retarded_susceptibility):
        with pytest.raises(jq.InputError, match="not that of this lattice.*foreign_bath"):
            response(atom, SQUARE)


@pytest.mark.slow
def test_spectra_of_another_t_prime_are_refused(doped):
    with pytest.raises(jq.InputError, match="not that of this lattice"):
        jq.lattice_susceptibility(doped, jq.Lattice.square(1, -0.15))


@pytest.mark.slow
def test_the_free_structure_factor_peaks_where_an_electron_takes_up_q():
    flux = jq.Lattice.from_hoppings({(1,): -1.0, (-1,): -1.0, (2,): 0.3j, (-2,): -0.3j})
    psfs = jq.solve_dmft(flux, U=0, beta=3, mu=-0.5, keep=60, shifts=1).psfs(keep=60, shifts=1, per_decade=2)
    k, q, z = momenta((4096,))[:, 0], np.pi / 2, 2j * np.pi / 3
    before, after = flux.dispersion(k) + 0.5, flux.dispersion(k + q) + 0.5
    weights = scipy.special.expit(-3 * before) - scipy.special.expit(-3 * after)
    assert jq.lattice_susceptibility(psfs, flux)(q, z.imag) == pytest.approx(
        (weights / (after - before - z)).mean(), 2e-3
    )
    omega = np.linspace(0, 4.5, 46)
    absorption = jq.retarded_susceptibility(psfs, flux, mesh=4096)(q, omega).imag
    first_moment = np.trapezoid(omega * absorption, omega) / np.pi
    assert first_moment == pytest.approx((weights * (after - before) * (after > before)).mean(), rel=0.03)


@pytest.mark.slow
def test_a_nearly_empty_band_has_its_filling():
    solution = jq.solve_dmft(SQUARE, U=0, beta=10, filling=0.01, keep=100)
    fermi = scipy.special.expit(-10 * (SQUARE.dispersion(momenta((200, 200))) - solution.mu))
    assert 2 * fermi.mean() == pytest.approx(0.01, rel=6e-4)


@pytest.mark.slow
def test_dmft_takes_any_unit_of_energy():
    small, plain = (jq.solve_dmft(jq.Lattice.square(t), U=4 * t, beta=5 / t, keep=200, shifts=1) for t in (1e-9, 1.0))
    assert small.double_occupancy == pytest.approx(plain.double_occupancy, rel=1e-6)
    with pytest.raises(jq.InputError, match="foo is no setting"):
        plain.psfs(foo=1)


def test_sizes_are_read_or_refused(atom):
    assert Mesh.of(SQUARE, np.array(8)).shape == (8, 8)
    with pytest.raises(jq.InputError, match="at 4096 frequencies needs .* GB"):
        jq.lattice_susceptibility(atom, SQUARE, mesh=3000, frequencies=4096, foreign_bath=True)
