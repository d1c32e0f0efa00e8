import shutil

import h5py
import hdf5storage
import jax
import numpy as np
import pytest
import scipy.io
from dense import relative_error
from models import CASE, EXPECTED

import jaxqtt as jq
from jaxqtt.jobs.job import Job
from jaxqtt.jobs.jobfile import read_job_file
from jaxqtt.jobs.sweepfile import read_sweep_file
from jaxqtt.spectra.binning import Bins
from jaxqtt.spectra.operators import all_tuples, is_independent, keys_of

FOUR = "PSF_conn/4pt/PSF_((F1,F1dag,F3,F3dag)).mat"


@pytest.fixture(scope="module")
def folder(three_site, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "modèle u=0.5"
    jq.save_psfs(path, three_site, format="munrg")
    return path


@pytest.fixture
def copy(folder, tmp_path):
    """With one parameter file."""
    return shutil.copytree(folder, tmp_path / "copy", ignore=shutil.ignore_patterns("mpNRG_*"))


def cell(*entries, column=False):
    array = np.empty(len(entries), object)
    for position, entry in enumerate(entries):
        array[position] = entry
    return array[:, None] if column else array[None]


def assert_expected_vertex(path):
    for spin in ("upup", "updown"):
        gamma = jq.vertex(jq.load_psfs(path), jq.Matsubara(5), part="full", spin=spin)
        assert relative_error(gamma.evaluate(EXPECTED["indices"]), EXPECTED[f"matsubara/p/{spin}/full"]) < 1e-8


def test_matlab_5_folder_by_either_name(folder):
    assert_expected_vertex(folder)
    assert jq.load_psfs(folder / "PSF_conn").parameters == pytest.approx(dict(beta=40, U=0.4, level=-0.12, sigma=0.6))


@pytest.mark.parametrize("version", ["7.3", "5"])
@pytest.mark.slow
def test_raw_folder_with_every_quirk(three_site, tmp_path, version):
    def write(path, variables):
        if version == "5":
            return scipy.io.savemat(path, variables)
        hdf5storage.savemat(str(path), variables, store_python_metadata=False)

    (raw := tmp_path / "PSF_nz=1").mkdir()
    write(tmp_path / "mpNRG_pp.mat", {"T": 0.025, "U": 0.4, "Delta": 99.0})
    mirrored = str.maketrans("13", "31")
    for number, names in enumerate(filter(is_independent, all_tuples())):
        entries = [three_site.spectrum(*key) for key in keys_of(names)]
        # Tuples get grids of different lengths, with a zero that is slightly off.
        padding = number % 3 if len(names) > 1 else 0
        grid = np.append(entries[0].energies[0] if len(names) > 1 else 0, 10.0 + np.arange(padding))
        grid[grid == 0] = 1e-14
        weights = [np.pad(entry.weights, (0, padding))[None] if len(names) > 1 else entry.weights for entry in entries]
        if len(names) == 4 and number % 2:
            names = [name.translate(mirrored) for name in names]
        contents = weights[0] if len(weights) == 1 else cell(*weights, column=number % 2 == 0)
        write(raw / f"PSF_(({','.join(names)})).mat", {"Adisc": contents, "PSF": {"odisc_info": {"odisc": grid}}})
    before = sorted((path, path.stat().st_mtime_ns) for path in tmp_path.rglob("*"))
    assert_expected_vertex(tmp_path)
    assert before == sorted((path, path.stat().st_mtime_ns) for path in tmp_path.rglob("*"))


@pytest.mark.slow
def test_own_format_binned_and_unbinned(three_site, atom, tmp_path):
    jq.save_psfs(tmp_path / "binned.h5", three_site)
    assert_expected_vertex(tmp_path / "binned.h5")
    jq.save_psfs(tmp_path / "atom.h5", atom)
    values = [
        jq.vertex(psfs, jq.Matsubara(5)).evaluate(EXPECTED["indices"])
        for psfs in (atom, jq.load_psfs(tmp_path / "atom.h5"))
    ]
    assert np.array_equal(*values)


def test_solver_reproduces_the_stored_spectra(three_site, shared_data):
    stored = jq.load_psfs(shared_data / "three-site")
    for key in stored.spectra:
        theirs, ours = stored.spectrum(*key).weights, three_site.spectrum(*key).weights
        assert np.abs(theirs - np.pad(ours, (len(theirs) - len(ours), 0)) if ours.ndim else theirs - ours).max() < 1e-11


def test_binned_spectra_are_the_binned_peaks(one_level):
    bins = (-8, 2, 4)
    binned = jq.anderson_psfs(U=0.9, level=-0.3, beta=6.0, energies=[0.2], couplings=[0.35], bins=bins)
    for names in [
        ("Q1", "F3dag", "F1dag", "Q3"),
        ("F3", "F1", "Q1dag", "F3dag"),
        ("F1", "Q34", "Q1dag"),
        ("Q14", "Q23"),
    ]:
        peaks = one_level.spectrum(names, "updown")
        energies = np.stack([axis[index] for axis, index in zip(peaks.energies, peaks.indices.T)], axis=1)
        assert (
            relative_error(
                binned.spectrum(names, "updown").weights.ravel(), Bins(bins).matrix(energies) @ peaks.weights
            )
            < 1e-10
        )


@pytest.mark.slow
def test_free_level_has_no_vertex():
    free = jq.anderson_psfs(U=0.0, level=0.3, beta=5.0)
    nu = np.pi / 5 * np.array([-3, 1, 7])
    assert relative_error(jq.correlator(free, jq.Matsubara(3))(nu), 1 / (1j * nu - 0.3)) < 1e-14
    assert jq.compress(jq.vertex(free, jq.Matsubara(6), part="full", spin="updown"))[0].norm() == 0


def test_parameters_are_overridden_and_never_guessed(copy):
    assert jq.load_psfs(copy, T=0.5, U=2.0).parameters["beta"] == 2
    (copy / "mpNRG.mat").unlink()
    with pytest.raises(jq.InputError, match="temperature is unknown.*mpNRG.mat"):
        jq.load_psfs(copy)
    # Two sum rules give U, also away from half filling.
    bare = jq.vertex(jq.load_psfs(copy, beta=CASE["beta"]), jq.Matsubara(2), part="bare", spin="updown")
    assert bare.evaluate([0, 0, 0]) == pytest.approx(CASE["U"])
    for name, width in (("ph", 1.0), ("pp", 2.0)):
        scipy.io.savemat(copy / f"mpNRG_{name}.mat", {"T": 0.1, "Lwidth": width})
    assert jq.load_psfs(copy, channel="p").gamma == 2
    with pytest.raises(jq.InputError, match="Lwidth is 1.0 in .*_ph.mat and 2.0"):
        jq.load_psfs(copy)


def test_a_linked_folder_has_the_parameters_beside_the_link(folder, tmp_path):
    (tmp_path / "PSF").symlink_to(folder / "PSF_conn")
    assert jq.load_psfs(tmp_path / "PSF").beta == 40
    scipy.io.savemat(tmp_path / "mpNRG.mat", {"T": 0.125})
    (tmp_path / "job.txt").write_text("TCI4Keldysh BEGIN\njobtype conv_matsubaracore\nPSFpath PSF/\nTCI4Keldysh END")
    (tmp_path / "sweep.toml").write_text('data = "PSF"')
    jobs = read_job_file(tmp_path / "job.txt")[0].job, Job(**read_sweep_file(tmp_path / "sweep.toml")[0])
    assert [jq.load_psfs(tmp_path / "PSF").beta, *(job.psfs().beta for job in jobs)] == [8] * 3
    for place in (tmp_path, folder):
        with pytest.raises(jq.InputError, match="inside the data"):
            jobs[0].require_outside_data(place / "out.h5")


def test_only_a_run_that_needs_a_parameter_fails_on_it(copy, tmp_path):
    scipy.io.savemat(copy / "mpNRG.mat", {"T": 0.025, "U": 0.4, "Lwidth": 0, "Hwidth": [0.3, 0.6], "epsd": [0.1, 0.2]})
    assert_expected_vertex(copy)
    psfs = jq.load_psfs(copy)
    psfs = psfs.replace(spectra={key: psfs.spectra[key] for key in psfs.spectra if len(key[0]) == 2})
    jq.save_psfs(tmp_path / "saved.h5", psfs)
    for same in (psfs, jax.tree.map(np.asarray, psfs), jq.load_psfs(tmp_path / "saved.h5")):
        with pytest.raises(jq.InputError, match="Lwidth must be positive.*give gamma"):
            jq.correlator(same, jq.Keldysh(2, 1.0, sigma=0.5))
    with pytest.raises(jq.InputError, match="Hwidth should be one finite number.*give sigma"):
        jq.correlator(psfs, jq.Keldysh(2, 1.0, gamma=0.1))
    assert jq.correlator(psfs, jq.Keldysh(2, 1.0, gamma=0.1, sigma=0.5)).parameters["gamma"] == 0.1


def test_a_channels_file_adds_to_the_common_one(copy):
    scipy.io.savemat(copy / "mpNRG_pp.mat", {"Lwidth": 0.07, "Hwidth": 0.3})
    assert jq.load_psfs(copy, channel="p").parameters == pytest.approx(
        dict(beta=40, U=0.4, level=-0.12, gamma=0.07, sigma=0.3)
    )
    (copy / "mpNRG.mat").rename(copy / "mpNRG_ph.mat")
    assert jq.load_psfs(copy, channel="p").beta == 40


def test_cells_with_one_entry_or_more_than_two(copy):
    grid, weights = [-1.0, 0.0, 1.0], np.array([0.1, 0.2, 0.3])
    scipy.io.savemat(copy / "PSF_conn/PSF_((Q13,Q24)).mat", {"Adisc": cell(weights), "odisc": grid})
    scipy.io.savemat(
        copy / "PSF_conn/PSF_((Q12,Q34)).mat", {"Adisc": cell(weights, 2 * weights, weights), "odisc": grid}
    )
    assert np.array_equal(jq.load_psfs(copy).spectrum(("Q12", "Q34"), "updown").weights, 2 * weights)
    with pytest.warns(UserWarning, match="one entry, which is taken for updown too"):
        assert np.array_equal(jq.load_psfs(copy).spectrum(("Q13", "Q24"), "updown").weights, weights)


def test_several_psf_folders_are_listed(copy):
    (copy / "PSF_other").mkdir()
    (copy / "PSF_other" / "PSF_((Q12)).mat").touch()
    with pytest.raises(jq.InputError, match="PSF_conn, PSF_other"):
        jq.load_psfs(copy)


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:300]),
    "damaged": lambda path: path.write_bytes(b""),
    "shape": lambda path: scipy.io.savemat(
        path, {"Adisc": cell(np.ones((3, 3)), np.ones((3, 3))), "odisc": [-1, 0, 1]}
    ),
    "NaN": lambda path: scipy.io.savemat(path, {"Adisc": np.full((3, 3, 3), np.nan), "odisc": [-1, 0, 1]}),
    "odisc": lambda path: scipy.io.savemat(path, {"Adisc": np.ones((3, 3, 3))}),
    "Adisc": lambda path: scipy.io.savemat(path, {"odisc": [-1, 0, 1]}),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_bad_file_is_named(copy, cause):
    DAMAGE[cause](copy / FOUR)
    with pytest.raises(jq.InputError, match=rf"F1,F1dag,F3,F3dag\)\).mat: .*{cause}"):
        jq.vertex(jq.load_psfs(copy), jq.Matsubara(3))


def test_a_missing_file_is_named(copy):
    (copy / "PSF_conn" / "PSF_((Q1,F1dag)).mat").unlink()
    with pytest.raises(jq.InputError, match=r"PSF_\(\(Q1,F1dag\)\) is missing"):
        jq.vertex(jq.load_psfs(copy), jq.Matsubara(3))


def test_a_file_replaced_after_loading_is_noticed(atom, tmp_path):
    jq.save_psfs(tmp_path / "atom.h5", atom)
    psfs = jq.load_psfs(tmp_path / "atom.h5")
    with h5py.File(tmp_path / "atom.h5", "a") as file:
        file["more"] = np.ones(10_000)
    with pytest.raises(jq.InputError, match="changed since"):
        psfs.spectrum(("F1", "F1dag"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": -1.0}, "beta"),
        ({"energies": [0.1]}, "couplings"),
        ({"bins": (3, 1, 2)}, "bins"),
        ({"energies": [0] * 3, "couplings": [1] * 3}, "too many"),
    ],
)
def test_bad_models(options, message):
    with pytest.raises(jq.InputError, match=message):
        jq.anderson_psfs(**{"U": 1.0, "level": 0.0, "beta": 1.0, **options})
