"""The thermal line shape, against imaginary time, the fluctuation-dissipation relations and its own defining sums."""

import itertools

import jax
import numpy as np
import pytest
from dense import relative_error
from hypothesis import given
from hypothesis import strategies as st
from models import DATA, leg_frequencies

import jaxqtt as jq
from jaxqtt.kernels.thermal import Thermal
from jaxqtt.vertices.symmetry import LEG_SYMMETRIES, obeys
from jaxqtt.vertices.table.components import joint_tables
from jaxqtt.vertices.table.region import Request

FOUR = ("F1", "F1dag", "F3", "F3dag")
KERNELS = [(0.5, 0.0), (1.5, 1.0)]


def thermal(psfs, width=1.5, correction=1.0, bits=3, omega_max=1.0, sigma=0.0):
    options = {"gamma": width / psfs.beta, "correction": correction, "sigma": sigma}
    return jq.Keldysh(bits, omega_max, line_shape="thermal", **options)


def factor(tau, beta, width, correction):
    """ĝ, which each interval between two operators gains."""
    y = (width / beta) ** 2 * tau * (beta - tau) / 4
    return np.exp(-y) * (1 + correction * y)


def gauss(end, count=40):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return end * (nodes + 1) / 2, end * weights / 2


def in_imaginary_time(psfs, operators, frequencies, spin, *kernel):
    """The Matsubara correlator with the factors ĝ. The last operator stays at τ = 0; the others take every order."""
    beta, count, total = psfs.beta, len(operators), 0.0
    if count == 2:
        latest, measure = gauss(beta)
        times = [latest]
    else:
        (latest, outer), (share, inner) = gauss(beta), gauss(1.0)
        times = [np.repeat(latest, len(share)), np.outer(latest, share).ravel()]
        measure = np.outer(latest * outer, inner).ravel()
    intervals = -np.diff([*times, 0 * measure], axis=0)
    damping = factor(np.array([*intervals, beta - times[0]]), beta, *kernel).prod(axis=0)
    for order in itertools.permutations(range(count - 1)):
        spectrum = psfs.spectrum([operators[n] for n in (*order, -1)], spin)
        energies = np.stack([axis[own] for axis, own in zip(spectrum.energies, spectrum.indices.T)], axis=1)
        phase = np.exp(1j * sum(frequencies[n] * tau for n, tau in zip(order, times)))
        total += (-1) ** (count - 1) * spectrum.weights @ np.exp(-energies @ intervals) @ (measure * damping * phase)
    return total


@pytest.fixture(scope="module")
def hot():
    return jq.anderson_psfs(U=0.9, level=-0.3, beta=2.0, energies=[0.2], couplings=[0.35])


@pytest.fixture(scope="module")
def binned():
    psfs = jq.anderson_psfs(U=0.9, level=-0.3, beta=3.0, bins=(-4, 1, 4))
    return psfs.replace(spectra=dict(psfs.spectra))


def cauchy(target, reach=300.0, count=400):
    """Real points, and the weights with which a function that is analytic above them gives its value at `i target`."""
    places, step = np.linspace(-1, 1, count, retstep=True)
    stretch = np.arcsinh(reach / 2)
    omega = 2 * np.sinh(stretch * places)
    jacobian = 2 * stretch * np.cosh(stretch * places) * step
    # The second pole lies below the axis, where it adds nothing. It makes the integrand fall faster.
    return omega, jacobian / (2j * np.pi) / (omega - 1j * target) * (2j * target / (omega + 1j * target)) ** 5


@given(st.floats(0.3, 2), st.floats(0, 1), st.floats(-30, 30), st.floats(0.05, 12))
def test_the_transform_is_that_of_a_density_in_detailed_balance(width, correction, real, imaginary):
    x = np.linspace(-10, 10, 8001)
    u = x - width / 4
    density = np.exp(-(u**2)) / np.sqrt(np.pi) * (1 - correction / 2 * (2 * u**2 - 1 + width * u))
    assert np.abs(density * np.exp(-width * x) - density[::-1]).max() < 1e-12
    found = Thermal(1.0, correction).transform(width, np.array(real + 1j * imaginary))
    assert found == pytest.approx(np.trapezoid(density / (real + 1j * imaginary - x), x), rel=1e-10)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("operators", "multiple"), [(("F1", "F1dag"), 1), (("Q12", "Q34"), 2)])
def test_two_points_continue_to_matsubara_with_the_known_factors(hot, operators, multiple, kernel):
    target = multiple * np.pi / hot.beta
    omega, weights = cauchy(target)
    retarded = jq.correlator(hot, thermal(hot, *kernel), operators, component="21")
    assert weights @ retarded(omega) == pytest.approx(
        in_imaginary_time(hot, operators, [target], "upup", *kernel), rel=1e-6
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_three_points_continue_to_matsubara_with_the_known_factors(kernel):
    """The component 112 is analytic below the real axes of both variables."""
    atom, operators = jq.anderson_psfs(U=0.9, level=-0.3, beta=2.0), ("Q12", "F3", "F3dag")
    boson, fermion = np.pi / atom.beta * np.array([2, 1])
    (omega, first), (nu, second) = cauchy(boson, 60, 140), cauchy(fermion, 60, 140)
    retarded = jq.correlator(atom, thermal(atom, *kernel), operators, spin="updown", component="112")
    continued = np.sqrt(2) * first.conj() @ np.asarray(retarded(omega[:, None], nu)) @ second.conj()
    exact = in_imaginary_time(atom, operators, [-boson, -fermion], "updown", *kernel)
    assert continued == pytest.approx(exact, rel=1e-6)


def test_an_elastic_peak_keeps_its_weight_in_the_static_susceptibility():
    atom = jq.anderson_psfs(U=8.0, level=-4.0, beta=2.5)
    chosen = jq.asymptotic(atom, jq.Keldysh(3, 1.0, sigma=0.5, line_shape="thermal"), part="k1a", spin="updown")
    exact = jq.asymptotic(atom, jq.Matsubara(1), part="k1a", spin="updown")(0.0)
    retarded = chosen.with_component("1112")
    assert 2 * complex(retarded(0.0)) == pytest.approx(complex(exact), rel=0.025)
    losses = np.asarray(retarded(np.linspace(0.01, 3, 100)) / exact).imag
    assert losses.min() > -0.005 * losses.max() and retarded.parameters["gamma"] == 0.2


def fluctuation_dissipation_error(psfs, formalism):
    """Of the relation that ties all 16 components of a correlator together, which is that of the cyclic trace."""
    variables = np.random.default_rng(0).uniform(-1, 1, (3, 6))
    values = np.asarray(jq.correlator(psfs, formalism, FOUR, channel="t", spin="updown")(*variables))
    legs = np.array(leg_frequencies("t", *variables))
    # In the basis of retarded and advanced legs, the component that has only one kind vanishes in equilibrium.
    vectors = np.stack([np.tanh(psfs.beta * legs / 2), np.ones_like(legs)], axis=-1)
    return np.abs(np.einsum("pabcd,pa,pb,pc,pd->p", values, *vectors)).max() / np.abs(values).max()


@pytest.mark.parametrize("kernel", KERNELS)
def test_four_points_obey_the_fluctuation_dissipation_relation_which_the_papers_scheme_breaks(atom, kernel):
    assert fluctuation_dissipation_error(atom, thermal(atom, *kernel)) < 0.02
    assert fluctuation_dissipation_error(atom, jq.Keldysh(3, 1.0, sigma=0)) > 0.1


def test_the_self_energy_of_the_legs_is_in_equilibrium(one_level):
    nu = np.linspace(-1.5, 1.5, 41)
    sigma = np.asarray(jq.self_energy(one_level, thermal(one_level, correction=0.0))(nu))
    assert relative_error(sigma[:, 0, 0], 2j * np.tanh(one_level.beta * nu / 2) * sigma[:, 0, 1].imag) < 1e-6


@pytest.mark.parametrize("sigma", [0.0, 0.5])
@pytest.mark.parametrize("operators", [("F1", "F1dag"), ("Q12", "F3", "F3dag"), FOUR])
def test_binned_spectra_give_what_the_same_peaks_do(binned, operators, sigma):
    def unbinned(spectrum):
        indices = np.argwhere(np.isin(np.arange(spectrum.weights.size), occupied).reshape(spectrum.shape))
        return jq.Spectrum(spectrum.energies, spectrum.weights[tuple(indices.T)], indices)

    wanted = {key: own for key, own in binned.spectra.items() if len(key[0]) == len(operators)}
    occupied = np.concatenate([np.flatnonzero(own.weights) for own in wanted.values()])
    peaks = binned.replace(spectra={key: unbinned(own) for key, own in wanted.items()})
    variables = np.random.default_rng(1).uniform(-1.5, 1.5, (len(operators) - 1, 8))
    found, exact = (
        jq.correlator(own, thermal(binned, sigma=sigma), operators, spin="updown")(*variables)
        for own in (binned, peaks)
    )
    assert relative_error(found, exact) < (1e-4 if len(operators) == 2 else 1e-2)


@pytest.mark.slow
def test_a_table_meets_the_defining_sums_and_keeps_the_symmetries(binned):
    options = {"part": "full", "spin": "updown", "component": "2121", "accuracy": 1e-4}
    full = jq.vertex(binned, thermal(binned, bits=5, omega_max=2.0, sigma=0.5), **options).tabulated()
    points = np.random.default_rng(2).integers(0, 32, (12, 3))
    assert full.table is not None and relative_error(full.evaluate(points), full.reference(points)) < 3e-4
    papers = jq.vertex(binned, jq.Keldysh(5, 2.0, sigma=0.5), **options)
    assert [obeys(full.rule, own) for own in LEG_SYMMETRIES] == [obeys(papers.rule, own) for own in LEG_SYMMETRIES]


@pytest.fixture(scope="module")
def metal():
    return jq.nrg_psfs(U=0.5, beta=10.0, bath=jq.Bath.flat(0.1), keep=60, per_decade=3)


def line_shape(psfs, **options):
    return jq.correlator(psfs, jq.Keldysh(3, 1.0, **options)).parameters["line_shape"]


@pytest.mark.slow
def test_nrg_spectra_keep_detailed_balance_by_default_also_under_jit(metal):
    nu = np.linspace(-1, 1, 41)

    def green(psfs):
        return jq.correlator(psfs, jq.Keldysh(3, 1.0))(nu)

    found = np.asarray(green(metal))
    assert relative_error(found[:, 1, 1], 2j * np.tanh(10.0 * nu / 2) * found[:, 1, 0].imag) < 0.03
    assert relative_error(jax.jit(green)(metal), found) < 1e-3
    assert jq.retarded_self_energy(metal, nu).imag.max() < 0 and jq.spectral_function(metal, nu).min() > 0


@pytest.mark.slow
def test_the_papers_scheme_stays_where_a_width_is_given_or_stored(metal, tmp_path):
    jq.save_psfs(path := tmp_path / "psfs.h5", metal)
    assert line_shape(jq.load_psfs(path)) == "thermal" and jq.load_psfs(path).thermal == metal.thermal
    for options in ({"gamma": 0.1}, {"sigma": 0.0}, {"k1_widths": (2, 2)}, {"line_shape": "fermi"}):
        assert line_shape(metal, **options) == "fermi"
    for psfs in (metal.replace(gamma=0.1), jq.load_psfs(path, gamma=0.1), metal.replace(thermal=None)):
        assert line_shape(psfs) == "fermi"
    assert jq.load_psfs(DATA / "psfs-v2.h5").thermal is None
    assert jq.correlator(metal, jq.Keldysh(3, 1.0, line_shape="fermi")).parameters["gamma"] == 0.1
    assert jq.stack([metal, metal]).thermal == metal.thermal
    with pytest.raises(jq.InputError, match="differ in their default broadening; give line_shape"):
        jax.vmap(lambda psfs: jq.retarded_self_energy(psfs, 0.0))(jq.stack([metal, metal.replace(gamma=0.1)]))


@pytest.mark.slow
def test_a_munrg_folder_takes_the_thermal_line_shape_when_asked(binned, tmp_path):
    jq.save_psfs(tmp_path / "folder", binned.replace(gamma=0.2, sigma=0.5), format="munrg")
    folder, formalism = jq.load_psfs(tmp_path / "folder"), jq.Keldysh(3, 1.0, sigma=0.5, line_shape="thermal")
    found, exact = (jq.vertex(own, formalism, spin="updown")(0.1, 0.3, -0.2) for own in (folder, binned))
    assert relative_error(found, exact) < 1e-9 and line_shape(folder) == "fermi"


@pytest.mark.slow
@pytest.mark.long
def test_a_traced_table_meets_the_defining_sums(binned):
    formalism, points = thermal(binned, bits=4, sigma=0.6), np.random.default_rng(3).integers(0, 16, (12, 3))

    def core(psfs):
        return jq.vertex(psfs, formalism, spin="updown", component="2121", accuracy=1e-3)

    found = jax.jit(lambda psfs: core(psfs).tabulated().evaluate(points))(binned)
    assert relative_error(found, core(binned).reference(points)) < 2e-3


@pytest.mark.slow
def test_components_side_by_side_meet_their_defining_sums(metal):
    full = jq.vertex(metal, jq.Keldysh(3, 1.0), part="full", channel="t", spin="updown")
    names, legs = ["1221", "1122", "2211", "2121", "1211"], np.array(full.legs)
    tables = joint_tables(full.with_component(names[0]).four_point, {"all": names}, legs, Request(2e-3, 1.0, False))
    points = np.random.default_rng(4).uniform(-1, 1, (20, 3)) ** 3 @ legs.T
    for name, found in zip(names, sum(table(points) for table in tables.values()).T):
        own = full.with_component(name)
        assert relative_error(found + own.four_point.constant(), own.at_leg_frequencies(list(points.T))) < 2e-3


def test_a_vertex_follows_a_change_of_width(atom):
    def at(psfs, width):
        return jq.vertex(psfs, thermal(atom, width), part="k1t", component="1112")(0.3, 0.1, 0.2)

    assert at(atom, 1.5) != at(atom, 1.0) == at(atom.replace(), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("operators", [("F1", "F1dag"), ("Q12", "F3", "F3dag")])
def test_derivatives_in_the_widths_equal_finite_differences(atom, operators):
    """A traced width moves the peaks to a grid, and a plain one copies them exactly."""

    def value(widths):
        formalism = jq.Keldysh(3, 1.0, gamma=widths[0], sigma=widths[1], correction=widths[2], line_shape="thermal")
        component, point = "221"[-len(operators) :], (0.4, 0.3)[: len(operators) - 1]
        return jq.correlator(atom, formalism, operators, spin="updown", component=component)(*point).imag

    widths, step = np.array([0.3, 0.5, 0.6]), 1e-4
    differences = np.array([value(widths + own) - value(widths - own) for own in step * np.eye(3)]) / (2 * step)
    assert relative_error(jax.jit(jax.grad(value))(widths), differences) < 2e-3


def test_bad_settings_are_named(atom):
    for options, cause in (
        ({"correction": 1, "gamma": 0.1}, "belong to the thermal line shape"),
        ({"line_shape": "thermal", "correction": 1}, "needs its gamma"),
        ({"line_shape": "thermal", "correction": 2, "gamma": 0.1}, "at most 1"),
    ):
        with pytest.raises(jq.InputError, match=cause):
            jq.Keldysh(3, 1.0, **options)
    formalism = jq.Keldysh(3, 1.0, sigma=0.5, line_shape="thermal")
    with pytest.raises(jq.InputError, match="give beta"):
        jq.partial_correlator(atom.spectrum(("F1", "F1dag")), formalism.replace(gamma=0.1), "ff")
    with pytest.raises(jq.InputError, match="give gamma"):
        jax.jit(lambda psfs: jq.correlator(psfs, formalism, component="21")(0.1))(atom)
