"""Text files of Δ: every column and heading is used or named."""

import warnings

import numpy as np
import pytest
import scipy.special
from dense import relative_error

import jaxqtt as jq

OMEGA, NU, LOWEST = np.linspace(-3, 3, 601), np.pi / 5 * np.arange(-399, 400, 2), 1j * np.pi / 40
LEVELS = jq.Bath.levels([-0.5, 0.8], [0.6, 0.5])
pytestmark = pytest.mark.filterwarnings("error")


def band(z):
    return 0.5 / (z + np.sqrt(z - 1) * np.sqrt(z + 1))


@pytest.fixture
def saved(tmp_path):
    def save(*columns, name="data.dat", **options):
        np.savetxt(tmp_path / name, np.transpose(columns), encoding="utf-8", **options)
        return tmp_path / name

    return save


@pytest.fixture
def on_real_axis(saved):
    def save(function):
        values = function(OMEGA + 1e-4j)
        return saved(OMEGA, values.real, values.imag)

    return save


def test_weight_beyond_the_window_is_recovered(on_real_axis):
    with pytest.warns(UserWarning, match="weight 4 beyond the table"):
        bath = jq.load_bath(on_real_axis(lambda z: band(z) + 4 / (z + 4 + 0.01j)))
    assert bath(LOWEST) == pytest.approx(1.000 - 0.484j, abs=1e-3)


def test_a_constant_is_named_and_is_the_level(on_real_axis):
    path = on_real_axis(lambda z: band(z) + 0.3)
    with pytest.warns(UserWarning, match="constant 0.3, which is no part of the bath"):
        assert jq.load_bath(path)(LOWEST) == pytest.approx(band(LOWEST), abs=1e-3)
    assert jq.load_impurity(path).level == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize("function", [lambda z: 0.25 / z, lambda z: band(z) + 0.02 / (z - 1.505)])
def test_a_peak_narrower_than_the_step_is_named(on_real_axis, function):
    with pytest.warns(UserWarning, match="Re Δ does not fit Im Δ"):
        jq.load_bath(on_real_axis(function))


@pytest.mark.parametrize("function", [band, lambda z: 0.1 * np.log((z + 2.003) / (z - 1.502))])
def test_a_consistent_table_stays_as_it_is(on_real_axis, function):
    found = jq.load_impurity(on_real_axis(function))
    assert found.level is None and np.array_equal(found.bath.strengths, -function(OMEGA + 1e-4j).imag)


@pytest.mark.parametrize(
    "heading",
    [
        "omega im re",
        "omega,Im,Re",
        "hybridisation: omega im re (second iteration)",
        "w  Im Delta  Re Delta",
        "1:omega 2:Im(Delta) 3:Re(Delta)",
        "omega (eV)\tIm Δ(ω)\tRe Δ(ω)",
        r"$\omega$ Delta.imag Delta.real",
        "x ImDelta ReDelta\n----------",
        "made on Monday\ncolumns: nu delta_im delta_re\n",
    ],
)
def test_headings_in_comments(saved, heading):
    real_axis, matsubara = band(OMEGA + 1e-9j), LEVELS(1j * NU)
    bath = jq.load_bath(saved(OMEGA, real_axis.imag, real_axis.real, header=heading))
    assert bath(LOWEST) == pytest.approx(band(LOWEST), abs=1e-3)
    assert (
        relative_error(jq.load_bath(saved(NU, matsubara.imag, matsubara.real, header=heading))(1j * NU), matsubara)
        < 1e-6
    )


def test_all_ordinary_forms_give_one_bath(saved):
    values, half = LEVELS(1j * NU), slice(200, None)
    weiss, tau = 1 / (1j * NU + 0.7 - values), np.linspace(0, 5, 501)
    in_time = -np.exp(-tau[:, None] * LEVELS.energies) @ (
        LEVELS.strengths**2 * scipy.special.expit(5 * LEVELS.energies)
    )
    re, im = values.real, values.imag
    forms = [
        lambda: saved(NU[::-1], re[::-1], im[::-1]),
        lambda: saved(NU, values),
        lambda: saved(1j * NU[half], values[half], delimiter=","),
        lambda: saved(NU, re, im, fmt="%.9f (%.9f,%.9f)"),
        lambda: saved(*np.transpose([NU, re, im])),
        lambda: saved(NU[half], re[half], -im[half], header="iw_n Re -Im"),
        lambda: saved(NU, re, im, re, im),
        lambda: saved(NU, re, re, im, im, header="nu re_up re_dn im_up im_dn"),
        lambda: saved(np.arange(400), NU, weiss.real, weiss.imag, re, im, header="n nu ReG ImG ReDelta ImDelta"),
        lambda: saved(NU, weiss.real, weiss.imag, header="nu Re G0 Im G0"),
        lambda: saved(NU, weiss.real, weiss.imag, name="G0_iw.dat"),
        lambda: saved(NU, re - 0.7, im),
        lambda: saved(tau, in_time, header="tau Delta"),
    ]
    for number, form in enumerate(forms):
        found = jq.load_impurity(form())
        assert relative_error(found.bath(1j * NU), values) < 1e-6 and found.beta == 5, number
        assert found.level == (pytest.approx(-0.7) if number in (9, 10, 11) else None), number


def test_what_the_lines_above_say_is_used(saved):
    delta = -band(OMEGA + 1e-9j).imag
    found = jq.load_impurity(saved(OMEGA, delta / np.pi, header="U = 4, beta=10, eps_d = -1.5\nomega -Im Delta / pi"))
    assert (found.U, found.beta, found.level) == (4, 10, -1.5) and found.bath.strengths == pytest.approx(delta)
    assert jq.load_bath(saved(OMEGA, -delta, header="omega ImDelta")).strengths == pytest.approx(delta)


def test_what_is_not_understood_is_named(saved):
    delta = -band(OMEGA + 1e-9j).imag
    for path, message in (
        (lambda: saved(OMEGA, delta, header="omega dos"), "heading 'omega dos' is not understood"),
        (lambda: saved(OMEGA, delta - 1e-3), "taken for noise"),
    ):
        with pytest.warns(UserWarning, match=message):
            jq.load_bath(path())
    assert "error are not used" in jq.load_impurity(saved(OMEGA, delta, delta, header="omega Delta error")).notes[0]


def test_a_propagator_is_not_taken_for_the_bath(saved):
    green = 1 / (1j * NU - LEVELS(1j * NU))
    for real, header, cause in (
        (green.real, "", "weight 1 of a propagator"),
        (0 * NU, "", "weight 1 of a propagator"),
        (green.real, "nu ReG ImG", "called like G"),
    ):
        with pytest.raises(jq.InputError, match=cause):
            jq.load_bath(saved(NU, real, green.imag, header=header))
    assert jq.load_bath(saved(NU, green.real, green.imag, header="nu ReDelta ImDelta")).coupling == pytest.approx(
        1, 0.01
    )


@pytest.mark.parametrize("header", ["re im omega", "im nu re", "Im Re omega"])
def test_the_frequency_may_follow_any_column(saved, header):
    values = LEVELS(1j * NU)
    columns = [{"re": values.real, "im": values.imag}.get(name, NU) for name in header.lower().split()]
    assert jq.load_bath(saved(*columns, header=header))(LOWEST) == pytest.approx(LEVELS(LOWEST), abs=2e-3)


def test_noise_below_zero_is_no_fault(saved):
    delta = -band(OMEGA + 1e-12j).imag + 5e-8 * np.random.default_rng(0).uniform(-1, 1, len(OMEGA))
    assert jq.load_bath(saved(OMEGA, delta))(LOWEST) == pytest.approx(band(LOWEST), abs=1e-3)


@pytest.mark.parametrize("growth", [0, 2])
@pytest.mark.parametrize("size", [5e-4, 3e-3])
def test_a_fit_finds_its_noise(saved, size, growth):
    """Dyson's equation makes noise grow with the frequency."""
    rng, exact, nu = np.random.default_rng(0), LEVELS(1j * NU[200:]), NU[200:]
    scale = size * np.abs(exact).max() * np.maximum(1, nu / nu[20]) ** growth
    up, down = exact + scale * (rng.normal(size=(2, 200)) + 1j * rng.normal(size=(2, 200)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = jq.load_impurity(saved(nu, up.real, up.imag, down.real, down.imag))
    assert 0.6 * size < found.bath.noise < 1.5 * size and "noise" in str(found.bath) and found.level is None
    assert relative_error(found.bath(1j * nu), exact) < 3 * size
