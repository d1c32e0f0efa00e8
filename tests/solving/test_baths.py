"""Baths, their files, and the chains made from them."""

import numpy as np
import pytest
import scipy.integrate
from dense import relative_error
from hypothesis import given
from hypothesis import strategies as st

import jaxqtt as jq
from jaxqtt.solving.chain import wilson_chain

NU = np.pi / 20 * np.arange(1, 400, 2)
TABLES = {
    "asymmetric": ([-0.4, -0.1, 0.3, 2.0], [0.0, 0.3, 0.05, 0.1]),
    "gapped": ([-1, -0.2, -0.19999999, 0.29999999, 0.3, 1], [0.1, 0.1, 1e-99, -1e-99, 0.2, 0.2]),
    "sharp edges": ([-10, -0.20000001, -0.2, 0.5, 0.50000001, 10], [1e-10, 1e-10, 0.1, 0.1, 1e-10, 1e-10]),
    "above the Fermi level": ([0.2, 0.6, 1.0], [0.0, 0.2, 0.0]),
    "pseudogap": ([-1, 0, 1], [0.2, 0.0, 0.2]),
}
BANDS = {name: jq.Bath.tabulated(*table) for name, table in TABLES.items()}
BANDS |= {"flat": jq.Bath.flat(0.03, 2.0), "semicircle": jq.Bath.semicircle(0.5, 1.5)}


def test_closed_forms():
    nu = np.geomspace(1e-9, 1e9, 37)
    assert jq.Bath.flat(0.3, 2.0)(1j * nu) == pytest.approx(-0.6j / np.pi * np.arctan(2 / nu), rel=1e-11, abs=0)
    # The Bethe lattice's hybridisation solves Δ = t² / (z - Δ).
    z = np.array([0.3, -1.7, 2.5, -3, 0.2 + 1j, 0.2 - 1j, -5j])
    delta = jq.Bath.semicircle(1.0, 2.0)(z)
    assert relative_error(delta, 1 / (z - delta)) < 1e-12 and (delta.imag[:2] < 0).all() and delta[-1].imag > 0
    assert jq.Bath.levels([0.5, -1], [2, 1])(1j) == pytest.approx(4 / (1j - 0.5) + 1 / (1j + 1))


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_its_defining_integral(name):
    omega, delta = TABLES[name]
    for z in (0.05j, 0.25 + 0.1j, -3j, 400j):
        exact = scipy.integrate.quad(
            lambda x, z=z: np.interp(x, omega, delta) / (np.pi * (z - x)),
            *(omega[0], omega[-1]),
            points=omega,
            complex_func=True,
            epsabs=1e-13,
        )[0]
        assert BANDS[name](z) == pytest.approx(exact, rel=1e-8)
    assert -BANDS[name](0.45).imag == pytest.approx(np.interp(0.45, omega, delta))


@pytest.mark.parametrize("name", BANDS)
@pytest.mark.slow
def test_the_mean_over_shifts_is_the_band(name):
    bath, z = BANDS[name], 1j * np.pi / 1e4 * np.array([1, 3, 31, 301, 3001, 30001])
    chains = [wilson_chain(bath, 1e4, 4.0, k / 32) for k in range(1, 33)]
    assert np.mean([chain.hybridisation(z) for chain in chains], axis=0) == pytest.approx(bath(z), rel=5e-3)
    assert max(map(len, chains)) < 20


def test_wilsons_hoppings_fall_with_the_root_of_the_ratio_over_nine_decades():
    chain = wilson_chain(jq.Bath.flat(0.01), 1e9, 4.0, 1.0)
    assert chain.hoppings[0] == pytest.approx(np.sqrt(0.02 / np.pi)) and not chain.energies.any()
    assert chain.hoppings[15:] / chain.hoppings[14:-1] == pytest.approx(0.5, rel=1e-3)
    assert 0.5 < chain.hoppings[-1] * 1e9 < 2


@given(st.integers(0, 10**6), st.integers(1, 12))
def test_the_chain_of_discrete_levels_is_exact(seed, count):
    rng = np.random.default_rng(seed)
    energies, couplings = rng.normal(size=count).round(1), np.append(1.0, rng.choice([0, 0.3, -1.0], count - 1))
    bath = jq.Bath.levels(energies, couplings)
    chain = wilson_chain(bath, 1.0, 4.0, 1.0)
    assert relative_error(chain.hybridisation(1j * NU), bath(1j * NU)) < 1e-11 and len(chain) <= count


@pytest.mark.parametrize("name", BANDS)
@pytest.mark.parametrize("tol", [1e-3, 1e-5])
@pytest.mark.slow
def test_a_fit_has_few_levels_and_reports_its_error(name, tol):
    fitted = jq.Bath.fit(NU, BANDS[name](1j * NU), tol=tol)
    assert fitted.fit_error == pytest.approx(relative_error(fitted(1j * NU), BANDS[name](1j * NU)), rel=1e-6)
    assert fitted.fit_error <= tol and len(fitted.energies) <= 10
    if name in ("flat", "semicircle", "pseudogap"):
        assert np.array_equal(fitted.energies, -fitted.energies[::-1])


def test_a_fit_finds_levels_again_in_any_unit_and_through_noise():
    nu = np.concatenate([-NU[::-1], NU])
    values = jq.Bath.levels([-0.7, 0.2], [0.5, 0.3])(1j * nu)
    for unit in (1e-6, 1.0, 1e4):
        fitted = jq.Bath.fit(unit * nu, unit * values, tol=1e-7)
        assert fitted.energies / unit == pytest.approx([-0.7, 0.2], rel=1e-5)
    noisy = values + 2e-3 * np.random.default_rng(0).normal(size=len(nu))
    with pytest.warns(UserWarning, match="may be a constant"):
        jq.Bath.fit(nu, values + 8e-3)
    with pytest.raises(jq.InputError, match="fit is poor.*Raise tol"):
        jq.Bath.fit(nu, noisy, tol=1e-3)
    assert relative_error(jq.Bath.fit(nu, noisy)(1j * nu), values) < 1e-2
    assert relative_error(jq.Bath.fit(nu, noisy, tol=3e-2)(1j * nu), values) < 1e-2


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jq.Bath.flat(-0.1), "delta must be positive"),
        (lambda: jq.Bath.semicircle(0.1, 0.0), "half_width"),
        (lambda: jq.Bath.levels([], []), "empty"),
        (lambda: jq.Bath.levels([0.0], [0.0]), "empty"),
        (lambda: jq.Bath.levels([0.0, 1.0], [0.1]), "same length"),
        (lambda: jq.Bath.tabulated([0, 1], [0, 0]), "empty"),
        (lambda: jq.Bath.tabulated([0], [1]), "empty"),
        (lambda: jq.Bath.tabulated([-1, 0, 1], [1, -0.1, 1]), "negative: -0.1 at ω = 0"),
        (lambda: jq.Bath.tabulated([-1, 0, 1], [1, np.nan, 1]), "NaN"),
        (lambda: jq.Bath.tabulated([-1, 1, 0], [1, 1, 1]), "unsorted: 0.0 follows 1.0"),
        (lambda: jq.Bath.tabulated([-1, 0, 0], [1, 1, 1]), "0.0 is repeated"),
        (lambda: jq.Bath.tabulated([-1, 1], [1j, 1j]), "real numbers"),
        (lambda: jq.Bath.fit(NU, 1j / NU), "negative.*conjugate"),
        (lambda: jq.Bath.fit(NU, 0.3 - 1j / NU), "poor.*constant"),
        (lambda: jq.Bath.fit(NU[::-1], -1j / NU), "unsorted"),
    ],
)
def test_bad_baths(make, cause):
    with pytest.raises(jq.InputError, match=cause):
        make()


TEXT = "-1.5 0.001\n-0.25 0.125\n0.5 0.25\n2.0 1e-100\n"
SAVED_AS = {
    "plain": TEXT,
    "fortran": " -1.5D+00  1.0D-3\n -.25d0 1.25D-01\n +0.5 .25\n 2. 1.0-100\n",
    "comments": "# ω  -Im Δ\n% made by hand\n\n" + TEXT.replace("125", "125 ! peak"),
    "headings": "2 sides, U = 4\nomega delta\n" + TEXT,
    "count": "4\n" + TEXT,
    "csv": 'omega,delta\r\n"-1.5", "0.001",\r\n-0.25,0.125\r\n,\r\n0.5,0.25\r\n2,1E-100',
    "decimal commas": TEXT.replace(" ", ";").replace(".", ","),
    "decimal commas and tabs": TEXT.replace(" ", "\t").replace(".", ","),
    "typeset": TEXT.replace("-", "−").replace(" ", "\xa0"),
    "utf-16": TEXT.encode("utf-16"),
    "code page": ("# fréquence\n" + TEXT).encode("cp1252"),
    "named columns": "note;Delta;omega\n" + "".join(f"ok;{b};{a}\n" for a, b in map(str.split, TEXT.splitlines())),
    "aligned with tabs": TEXT.replace(" ", "\t").replace("2.0\t", "\t2.0\t\t"),
    "three columns": TEXT.replace(" ", " 7 -"),
}


@pytest.fixture
def loaded(tmp_path):
    def load(content, **options):
        if isinstance(content, list):
            content = "\n".join(" ".join(map(str, row)) for row in zip(*content))
        (tmp_path / "Delta.dat").write_bytes(content if isinstance(content, bytes) else content.encode())
        return jq.load_bath(tmp_path / "Delta.dat", **options)

    return load


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_bath(loaded, form):
    bath = loaded(SAVED_AS[form])
    assert (bath.energies.tolist(), bath.strengths.tolist()) == ([-1.5, -0.25, 0.5, 2], [1e-3, 0.125, 0.25, 1e-100])


def test_thousands_separators(loaded):
    for text in ('"-1,250.5",0.5\n2.5,0.5', "-1.250,5;0,5\n2,5;0,5", "-1 250,5;0,5\n2,5;0,5"):
        assert loaded(text).energies.tolist() == [-1250.5, 2.5]


@pytest.mark.slow
def test_matsubara_files(loaded):
    exact, both = BANDS["asymmetric"], np.concatenate([-NU[::-1], NU])
    values, stored = exact(1j * NU), exact(-1j * NU)
    for bath in (
        loaded([both, exact(1j * both).real, exact(1j * both).imag]),
        loaded([NU, values.real, values.imag], axis="matsubara"),
        loaded([NU, stored.real, stored.imag, stored.real, stored.imag]),
    ):
        assert relative_error(bath(1j * NU), values) <= 1e-3
    with pytest.raises(jq.InputError, match='axis="real" or "matsubara" .--bath-axis'):
        loaded([NU, values.real, values.imag])
    with pytest.raises(jq.InputError, match="two spins of the table differ"):
        loaded([NU, stored.real, stored.imag, stored.real, 1.1 * stored.imag])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("omega delta\n", "empty"),
        (TEXT.replace("0.125", "NaN"), "line 2: 'NaN' is NaN"),
        (TEXT.replace("0.001", "*****"), "line 1: .* not a number"),
        (TEXT.replace("-1.5", "-1.5x"), "line 1: .* not a number"),
        ("omega delta\n" + TEXT.replace("-1.5", "n/a"), "line 2: 'n/a' is not a number"),
        (TEXT.replace("-1.5", "#DIV/0!"), "line 1: .* not a number"),
        (TEXT.replace(" 0.25", ""), "line 3 has 1 columns"),
        (TEXT.replace("2.0", "1,002"), "one decimal mark"),
        (TEXT.replace(" ", " -"), "negative"),
        (TEXT.replace("2.0", "0.5"), "repeated"),
        (TEXT.replace(" ", " 0 0 "), "4 columns"),
        ("0 1\n1 1\n", "no negative frequencies.*--bath-axis"),
    ],
)
def test_faults_in_a_bath_file(loaded, content, cause):
    with pytest.raises(jq.InputError, match=f"Delta.dat: .*{cause}"):
        loaded(content)
