import numpy as np
import pytest
from dense import relative_error
from models import CASE, EXPECTED, atom_vertex, expected_entries, leg_frequencies, whole_grid

import jaxqtt as jq
from jaxqtt.compression.ridges import structured_points

CHANNELS = ["t", "p", "a", "pNRG", "pQFT"]
FOUR = ("F1", "F1dag", "F3", "F3dag")


def check_expected(psfs):
    for options, values in expected_entries("matsubara"):
        gamma = jq.vertex(psfs, jq.Matsubara(CASE["bits"]), accuracy=1e-9, **options)
        for method in (gamma.evaluate, gamma.reference):
            assert np.abs(method(EXPECTED["indices"]) - values).max() <= 1e-8 * np.abs(values).max() + 1e-16, options


def test_three_site_vertex_from_the_solver(three_site):
    check_expected(three_site)


@pytest.mark.slow
def test_three_site_vertex_from_the_folder(shared_data):
    psfs = jq.load_psfs(shared_data / "three-site")
    check_expected(psfs.replace(spectra=dict(psfs.spectra)))


@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize("spin", ["upup", "updown"])
def test_hubbard_atom(atom, channel, spin):
    gamma = jq.vertex(atom, jq.Matsubara(3), part="full", channel=channel, spin=spin)
    grid = whole_grid(gamma.shape)
    variables = np.moveaxis(2 * np.pi / 4.0 * (grid - 4 + [0, 0.5, 0.5]), -1, 0)
    exact = atom_vertex(1.0, 4.0, spin, leg_frequencies(channel, *variables))
    assert relative_error(gamma.evaluate(grid), exact) < 1e-9
    assert relative_error(gamma(*variables), exact) < 1e-9


@pytest.mark.parametrize("estimator", ["asymmetric", "symmetric"])
@pytest.mark.parametrize("spin", ["upup", "updown"])
def test_full_vertex_is_the_amputated_correlator(one_level, spin, estimator):
    formalism, grid = jq.Matsubara(2), whole_grid((4, 4, 4))
    gamma = jq.vertex(one_level, formalism, part="full", channel="t", spin=spin, self_energy=estimator)
    connected, green = (
        jq.correlator(one_level, formalism, FOUR, channel="t", spin=spin),
        jq.correlator(one_level, formalism),
    )
    w1, w2, w3, w4 = leg_frequencies("t", *np.moveaxis(gamma.frequencies(grid), -1, 0))
    amputated = connected.evaluate(grid) / (green(w1) * green(-w2) * green(w3) * green(-w4))
    assert relative_error(gamma.evaluate(grid), amputated) < 1e-9
    assert relative_error(gamma.reference(grid), amputated) < 1e-9


@pytest.mark.parametrize("estimator", ["left", "right", "symmetric"])
def test_self_energy_obeys_dyson(one_level, estimator):
    formalism, nu = jq.Matsubara(4), np.pi / 6 * np.arange(-15, 16, 2)
    dyson = 1j * nu + 0.3 - 0.35**2 / (1j * nu - 0.2) - 1 / jq.correlator(one_level, formalism)(nu)
    assert (
        relative_error(
            jq.self_energy(one_level, formalism, estimator=estimator).evaluate(np.arange(16)[:, None]), dyson
        )
        < 1e-11
    )


def test_partial_correlators_add_up(three_site):
    names, formalism, grid = ("Q34", "F1", "Q1dag"), jq.Matsubara(3), whole_grid((8, 8))
    orders = [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)]
    total = sum(jq.correlator(three_site, formalism, names, permutation=order).evaluate(grid) for order in orders)
    assert relative_error(total, jq.correlator(three_site, formalism, names).evaluate(grid)) < 1e-12


@pytest.mark.parametrize("part", ["k1t", "k1p", "k1a", "k2t", "k2p", "k2a", "k2t_prime", "k2p_prime", "k2a_prime"])
def test_asymptotic_classes_in_their_own_frequencies(three_site, part):
    own = [0] if "k1" in part else [0, 2] if "prime" in part else [0, 1]
    function = jq.asymptotic(three_site, jq.Matsubara(5), part=part, spin="updown")
    assert (
        relative_error(function.evaluate(EXPECTED["indices"][:, own]), EXPECTED[f"matsubara/{part[2]}/updown/{part}"])
        < 1e-8
    )


@pytest.mark.parametrize(
    ("bits", "part", "channel", "accuracy"),
    [
        (1, "core", "p", 1e-5),
        (5, "full", "t", 1e-9),
        (8, "core", "p", 1e-3),
        (12, "full", "a", 1e-6),
        (30, "k2p", "pQFT", 1e-6),
    ],
)
@pytest.mark.slow
@pytest.mark.long_after(3)
def test_the_table_honours_its_accuracy(three_site, bits, part, channel, accuracy):
    gamma = jq.vertex(three_site, jq.Matsubara(bits), part=part, channel=channel, spin="updown", accuracy=accuracy)
    rng = np.random.default_rng(bits)
    points = np.concatenate([structured_points(gamma, rng, 1500), rng.integers(0, 2**bits, (500, 3))])
    exact, fast = gamma.reference(points), gamma.tabulated()
    assert fast.table is not None and relative_error(fast.evaluate(points), exact) <= accuracy


@pytest.mark.slow
def test_an_accuracy_beyond_any_table_falls_back_on_the_exact_sum(three_site):
    gamma = jq.vertex(three_site, jq.Matsubara(4), accuracy=1e-15).tabulated()
    points = whole_grid(gamma.shape)
    assert gamma.table is None and relative_error(gamma.evaluate(points), gamma.reference(points)) < 1e-11


@pytest.mark.parametrize(("layout", "part"), [(None, "core"), ("fused", "full")])
@pytest.mark.slow
def test_compression_meets_its_tolerance_on_the_whole_grid(three_site, layout, part):
    gamma = jq.vertex(three_site, jq.Matsubara(6), part=part, accuracy=1e-8)
    qtt, report = jq.compress(gamma, tol=1e-3, layout=layout)
    assert report.converged and qtt.grid.layout == (layout or "interleaved")
    assert relative_error(qtt.dense(), gamma.evaluate(whole_grid(gamma.shape))) <= 1e-3
    nu = np.pi / CASE["beta"]
    assert abs(qtt(2 * nu, nu, -3 * nu) - gamma(2 * nu, nu, -3 * nu)) <= 1e-3 * report.max_abs


@pytest.mark.slow
def test_real_three_point_spectrum(shared_data):
    spectrum, beta = jq.load_spectrum(shared_data / "siam_3p_psf.h5"), 2000.0
    qtt, report = jq.compress(jq.partial_correlator(spectrum, jq.Matsubara(12, beta=beta), "fbf"), tol=1e-6)
    omega = 2 * np.pi / beta * (np.arange(4096) - 2048)
    nu, energies = omega + np.pi / beta, spectrum.energies[0]
    first = 1 / (1j * nu[:, None] - energies) @ spectrum.weights
    sums = 1 / (1j * (np.arange(8191) - 4096 + 0.5)[:, None] * 2 * np.pi / beta - energies)
    direct = (sums @ first.T)[np.add.outer(np.arange(4096), np.arange(4096)), np.arange(4096)]
    assert report.converged and relative_error(qtt.dense(), direct) <= 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"part": "k3"}, "part"),
        ({"channel": "s"}, "channel"),
        ({"spin": "up"}, "spin"),
        ({"component": "2121"}, "component"),
        ({"accuracy": 0}, "accuracy"),
    ],
)
def test_bad_options(atom, options, message):
    with pytest.raises(jq.InputError, match=message):
        jq.vertex(atom, jq.Matsubara(3), **options)


def test_a_frequency_of_the_wrong_statistics_is_refused(atom):
    with pytest.raises(jq.InputError, match="odd multiple"):
        jq.correlator(atom, jq.Matsubara(3))(0.0)
