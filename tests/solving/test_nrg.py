"""The NRG against exact diagonalisation, which shares none of its sums."""

import dataclasses

import h5py
import numpy as np
import pytest
from dense import relative_error
from models import DATA, atom_vertex, leg_frequencies, whole_grid

import jaxqtt as jq
from jaxqtt.checks.identities import occupation
from jaxqtt.solving.exact import lehmann
from jaxqtt.solving.exact.diagonalisation import Eigensystem
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.solving.nrg.shells import diagonalise
from jaxqtt.solving.nrg.spin import clebsch_gordan, coupled_spins
from jaxqtt.solving.nrg.sweep import chain_spectra
from jaxqtt.solving.operators import operators_of
from jaxqtt.spectra.binning import Bins

SPINS = ("upup", "updown")


def on_grid(psfs, part, spin, bits=4):
    return jq.vertex(psfs, jq.Matsubara(bits), part=part, spin=spin).evaluate(whole_grid((2**bits,) * 3))


def sigma(psfs):
    return jq.self_energy(psfs, jq.Matsubara(4), estimator="left").evaluate(whole_grid((16,)))


@pytest.mark.parametrize(("first", "second"), [(1, 1), (2, 1), (5, 2), (9, 4)])
def test_clebsch_gordan_tensors_diagonalise_the_total_spin(first, second):
    def raising(spin):
        return np.diag(np.sqrt(np.arange(1, spin + 1) * np.arange(spin, 0, -1)), 1)

    total_raising = np.kron(raising(first), np.eye(second + 1)) + np.kron(np.eye(first + 1), raising(second))
    for total in coupled_spins(first, second):
        isometry = clebsch_gordan(first, second, total).reshape(-1, total + 1)
        assert np.allclose(isometry.T @ isometry, np.eye(total + 1))
        assert np.allclose(total_raising @ isometry, isometry @ raising(total))


@pytest.mark.parametrize("seed", range(4))
def test_with_nothing_discarded_the_sums_are_the_lehmann_sums(seed):
    rng = np.random.default_rng(seed)
    (U, level), beta, (energies, couplings) = rng.normal(size=2), 10.0 ** (seed - 1), rng.normal(size=(2, 1 + seed % 2))
    problem = Problem(U, level, beta, jq.Bath.levels(energies, couplings), bins=(-5, 2, 2))
    ours, _ = chain_spectra(diagonalise(U, level, problem.chains()[0], 400), U, beta, problem.grids())
    system = Eigensystem(U, level, beta, energies, couplings, cutoff=1e-18)
    for key in (key for key in ours if len(key[0]) > 1):
        places, weights = system.peaks(operators_of(key))
        assert np.abs(ours[key].ravel() - problem.grids().vertex.matrix(places) @ weights).max() < 1e-10


@pytest.fixture(scope="module")
def five_sites():
    """The start of a Wilson chain as five levels, and its exact spectra."""
    hoppings = np.array([0.28470502, 0.47223279, 0.25572839, 0.13320846, 0.06736435])
    energies, vectors = np.linalg.eigh(np.diag(hoppings[1:], -1))
    model, couplings = dict(U=0.4, level=-0.15, beta=119.0, bins=(-20, 4, 6)), hoppings[0] * vectors[0]
    exact = jq.anderson_psfs(**model, energies=energies, couplings=couplings)
    vertices = {(part, spin): on_grid(exact, part, spin) for part in ("core", "full") for spin in SPINS}
    return model | {"bath": exact.bath}, sigma(exact), vertices


@pytest.mark.parametrize(
    ("keep", "bounds"),
    [
        (60, {"sigma": 3e-3, "core": 4e-2}),
        (120, {"sigma": 1e-3, "core": 2e-2, "full": 5e-3}),
        (240, {"sigma": 7e-5, "core": 2e-3, "full": 2e-4}),
        (280, {"sigma": 6e-5, "core": 1e-3, "full": 2e-4}),
        (1024, {"sigma": 1e-10, "core": 2e-4, "full": 2e-4}),
    ],
)
@pytest.mark.slow
def test_truncation_converges_to_the_exact_result(five_sites, keep, bounds):
    model, exact_sigma, vertices = five_sites
    psfs = jq.nrg_psfs(**model, keep=keep)
    assert relative_error(sigma(psfs), exact_sigma) < bounds["sigma"]
    for (part, spin), exact in vertices.items():
        assert part not in bounds or relative_error(on_grid(psfs, part, spin), exact) < bounds[part]


def test_the_default_bins_give_the_unbinned_vertex(one_level):
    psfs = jq.nrg_psfs(U=0.9, level=-0.3, beta=6.0, bath=one_level.bath, shifts=5)
    assert "shifts" not in psfs.settings and relative_error(sigma(psfs), sigma(one_level)) < 2e-3
    assert relative_error(on_grid(psfs, "full", "updown", 2), on_grid(one_level, "full", "updown", 2)) < 3e-2


@pytest.mark.parametrize("beta", [0.01, 4.0])
def test_a_weak_bath_leaves_the_atom(beta):
    psfs = jq.nrg_psfs(U=1.0, beta=beta, bath=jq.Bath.levels([0.7], [1e-3]))
    gamma, points = jq.vertex(psfs, jq.Matsubara(2), part="full", spin="updown"), whole_grid((4, 4, 4))
    legs = leg_frequencies("p", *np.moveaxis(np.asarray(gamma.frequencies(points)), -1, 0))
    assert relative_error(gamma.evaluate(points), atom_vertex(1.0, beta, "updown", legs)) < 2e-2


@pytest.mark.parametrize(
    "bath",
    [
        jq.Bath.semicircle(0.2, 1.0),
        jq.Bath.tabulated([-0.4, -0.1, 0.3, 2.0], [0.0, 0.3, 0.05, 0.1]),
        jq.Bath.tabulated([-1, -0.2, -0.19999999, 0.29999999, 0.3, 1], [0.1, 0.1, 0, 0, 0.2, 0.2]),
    ],
    ids=["semicircle", "asymmetric", "gapped"],
)
@pytest.mark.slow
@pytest.mark.long_after(1)
def test_a_free_level_in_a_band(bath):
    psfs, nu = (
        jq.nrg_psfs(U=0.0, level=0.1, beta=30.0, bath=bath, keep=200, ratio=3.0, per_decade=4),
        np.pi / 30 * np.arange(1, 2e5, 2),
    )
    green = 1 / (1j * nu - 0.1 - bath(1j * nu))
    assert relative_error(jq.correlator(psfs, jq.Matsubara(4))(nu[:50]), green[:50]) < 2e-2
    assert occupation(psfs) == pytest.approx(1 + 4 / 30 * green.real.sum(), abs=1e-2)


def test_sharpening_removes_the_bias_of_binning():
    energies, bins = np.exp(np.random.default_rng(0).uniform(-4, 0, (10**6, 2))), Bins((-16, 4, 4))
    binned = (bins.matrix(energies * [1, -1]) @ np.ones(len(energies))).reshape(len(bins.energies), -1)
    kernel, exact = 1 / (1e-3j - bins.energies), (1 / ((1e-3j - energies[:, 0]) * (1e-3j + energies[:, 1]))).sum()
    plain, sharp = (abs(kernel @ weights @ kernel / exact - 1) for weights in (binned, bins.sharpened(binned)))
    assert plain > 0.05 and sharp < 3e-3 and bins.sharpened(binned).sum() == pytest.approx(len(energies))


@pytest.mark.slow
def test_the_unit_of_energy_does_not_matter():
    def solved(unit):
        bath = jq.Bath.flat(0.1 * unit, unit)
        return jq.nrg_psfs(U=0.5 * unit, level=-0.1 * unit, beta=20 / unit, bath=bath, keep=40, shifts=1, per_decade=2)

    expected = on_grid(solved(1.0), "full", "updown", 2)
    for unit in (1e-12, 1e12):
        assert relative_error(on_grid(solved(unit), "full", "updown", 2) / unit, expected) < 1e-4


@pytest.mark.slow
@pytest.mark.long
def test_the_exact_solver_at_high_temperature(monkeypatch):
    """All 256 states are thermal. They are summed in pieces, with the disconnected parts from a fine grid."""
    model = dict(U=1.0, level=-0.3, beta=1.0, energies=[0.2, -0.5, 0.9], couplings=[0.3, 0.4, 0.2], bins=(-6, 5, 4))
    monkeypatch.setattr(lehmann, "_EXACT_PAIRS", np.inf)
    exact = jq.anderson_psfs(**model)
    monkeypatch.setattr(lehmann, "_EXACT_PAIRS", 10)
    monkeypatch.setattr(lehmann, "_ROWS_AT_ONCE", 3000)
    gathered = jq.anderson_psfs(**model)
    assert 0 < relative_error(on_grid(gathered, "core", "updown", 3), on_grid(exact, "core", "updown", 3)) < 2e-4


@pytest.mark.slow
def test_a_file_gives_back_everything(tmp_path):
    nu = np.pi / 10 * np.arange(1, 99, 2)
    bath = jq.Bath.fit(nu, 0.1 / (1j * nu - 0.2) + 0.2 / (1j * nu + 0.5))
    psfs = jq.nrg_psfs(U=1.0, level=-0.4, beta=10.0, bath=bath, per_decade=3)
    jq.save_psfs(tmp_path / "psfs.h5", psfs)
    loaded = jq.load_psfs(tmp_path / "psfs.h5")
    assert loaded.facts == psfs.facts and np.array_equal(loaded.flow, psfs.flow, equal_nan=True)
    assert all(map(np.array_equal, dataclasses.astuple(loaded.bath), dataclasses.astuple(bath)))
    assert set(loaded.spectra) == set(psfs.spectra)
    for key, spectrum in psfs.spectra.items():
        assert (
            np.array_equal(loaded.spectra[key].weights, spectrum.weights) and loaded.spectra[key].axes == spectrum.axes
        )


def test_other_spectra_are_still_written_as_version_1(atom, tmp_path):
    jq.save_psfs(tmp_path / "atom.h5", atom)
    with h5py.File(tmp_path / "atom.h5") as file:
        assert file.attrs["format_version"] == 1
    assert jq.load_psfs(tmp_path / "atom.h5").bath(1j) == 0


def test_version_2_files_open():
    stored = jq.load_psfs(DATA / "psfs-v2.h5")
    exact = jq.anderson_psfs(U=1.0, level=-0.3, beta=4.0, energies=[0.2], couplings=[0.3], bins=(-1, 0, 1))
    assert stored.settings == {"keep": 400, "bins": (-1, 0, 1), "sharpen": False} and stored.bath(1j) == exact.bath(1j)
    assert len(stored.spectra) == 3
    assert all(relative_error(s.weights, exact.spectra[key].weights) < 1e-7 for key, s in stored.spectra.items())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bath": 0.1}, "must be a Bath"),
        ({"U": np.nan}, "U must be a finite"),
        ({"beta": 0}, "beta"),
        ({"beta": 1e13}, "too large"),
        ({"keep": 2}, "keep"),
        ({"keep": 10**6}, "keep = 1000000 needs .* GB.*lower keep"),
        ({"ratio": 1.0}, "ratio"),
        ({"ratio": 1.01}, "more than 200 sites"),
        ({"shifts": 0}, "shifts"),
        ({"per_decade": 40}, "per_decade"),
        ({"sigma": -1.0}, "sigma"),
    ],
)
def test_bad_settings_are_refused_before_the_work(options, cause, monkeypatch):
    monkeypatch.delattr("jaxqtt.solving.nrg.solver.diagonalise")
    with pytest.raises(jq.InputError, match=cause):
        jq.nrg_psfs(**{"U": 0.05, "beta": 2000.0, "bath": jq.Bath.flat(0.03), **options})


@pytest.mark.slow
def test_what_cannot_be_trusted_is_warned_of():
    even = jq.Bath.levels(np.linspace(-1, 1, 12), np.full(12, 0.1))
    with pytest.warns(jq.ConvergenceWarning, match="with keep = 30, truncation leaves an error of about"):
        jq.nrg_psfs(U=0.5, beta=50.0, bath=even, keep=30, per_decade=1)
    with pytest.raises(jq.InputError, match="fitted down to ν = 1"):
        jq.nrg_psfs(U=0.5, beta=50.0, bath=jq.Bath.fit([1, 3, 5], [-1j, -1j / 3, -0.2j]), per_decade=1)
