import h5py
import numpy as np
import pytest
from dense import relative_error
from models import CASE, EXPECTED, expected_entries, leg_frequencies, whole_grid

import jaxqtt as jq
from jaxqtt.compression.ridges import structured_points
from jaxqtt.files import dense
from jaxqtt.kernels.broadening import retarded_kernel

FORMALISM = jq.Keldysh(CASE["bits"], CASE["omega_max"])
FOUR = ("F1", "F1dag", "F3", "F3dag")


@pytest.mark.parametrize("source", ["solver", "folder"])
@pytest.mark.slow
def test_three_site_vertex(request, source):
    if source == "solver":
        psfs = request.getfixturevalue("three_site")
    else:
        psfs = jq.load_psfs(request.getfixturevalue("shared_data") / "three-site")
        psfs = psfs.replace(spectra=dict(psfs.spectra))
    for options, values in expected_entries("keldysh"):
        found = jq.vertex(psfs, FORMALISM, **options).evaluate(EXPECTED["indices"])
        assert np.abs(found - values).max() <= 1e-8 * np.abs(values).max() + 1e-16, options


def test_defining_sums_and_arbitrary_frequencies(three_site):
    gamma = jq.vertex(three_site, FORMALISM, part="full", spin="updown")
    assert relative_error(gamma.reference(EXPECTED["indices"]), EXPECTED["keldysh/p/updown/full"]) < 1e-8
    other_grid = jq.vertex(three_site, jq.Keldysh(2, 0.1), part="full", spin="updown")
    assert (
        relative_error(other_grid(*gamma.frequencies(EXPECTED["indices"]).T), EXPECTED["keldysh/p/updown/full"]) < 1e-8
    )


def amputation_errors(psfs, gamma, spin):
    formalism = jq.Keldysh(3, 1.0, gamma=gamma, sigma=0, line_shape="lorentzian", k1_widths=(2, 2))
    variables = np.random.default_rng(0).uniform(-1, 1, (3, 4))
    w1, w2, w3, w4 = leg_frequencies("t", *variables)
    left, right = (jq.correlator(psfs, formalism, widths=widths) for widths in ((1, 3), (3, 1)))
    inverses = map(np.linalg.inv, (left(w1), right(-w2), left(w3), right(-w4)))
    connected = jq.correlator(psfs, formalism, FOUR, channel="t", spin=spin)(*variables)
    amputated = np.einsum("pae,pfb,pcg,phd,pefgh->pabcd", *inverses, connected)
    full = jq.vertex(psfs, formalism, part="full", channel="t", spin=spin)(*variables)
    return np.abs(full - amputated).max(axis=0) / np.abs(amputated).max()


@pytest.mark.parametrize("spin", ["upup", "updown"])
def test_fully_retarded_components_are_the_amputated_correlator(one_level, spin):
    errors = amputation_errors(one_level, 0.07, spin)
    assert max(errors[0, 1, 1, 1], errors[1, 0, 1, 1], errors[1, 1, 0, 1], errors[1, 1, 1, 0]) < 1e-9


def test_other_components_agree_linearly_in_the_width(atom):
    coarse, fine = (amputation_errors(atom, gamma, "updown").max() for gamma in (1e-5, 1e-6))
    assert fine < 1e-3 and coarse / fine == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("estimator", ["left", "right"])
def test_retarded_self_energy_of_the_atom(atom, estimator):
    sigma = jq.self_energy(atom, jq.Keldysh(3, 1.0, gamma=0.01, sigma=0, line_shape="lorentzian"), estimator=estimator)
    nu, width = np.array([-0.7, 0.02, 0.3]), 0.03 if estimator == "left" else 0.01
    assert relative_error(sigma(nu)[:, 0, 1], 0.5 + 0.25 / (nu + 1j * width)) < 1e-12


@pytest.mark.parametrize(
    ("formalism", "options"),
    [
        (jq.Keldysh(10, 0.8), dict(part="full", spin="updown", component="1222", accuracy=1e-7)),
        (jq.Keldysh(15, 3.0, gamma=0.01, line_shape="gaussian"), dict(channel="t", component="1111", accuracy=1e-3)),
        (
            jq.Keldysh(6, 0.3, gamma=0.1, sigma=0, line_shape="lorentzian"),
            dict(channel="a", component="2121", accuracy=1e-5),
        ),
    ],
)
@pytest.mark.slow
def test_the_table_honours_its_accuracy_on_and_off_the_grid(three_site, formalism, options):
    gamma = jq.vertex(three_site, formalism, **options)
    rng, fast = np.random.default_rng(0), gamma.tabulated()
    points = structured_points(gamma, rng, 1000)
    assert (
        fast.table is not None and relative_error(fast.evaluate(points), gamma.reference(points)) <= options["accuracy"]
    )
    anywhere = rng.uniform(-1, 1, (3, 300)) * formalism.omega_max
    exact = jq.vertex(three_site, formalism, **options)(*anywhere)
    assert np.abs(fast(*anywhere) - exact).max() <= options["accuracy"] * fast.table.peak
    assert fast(5.0, 0.1, -7.0) == pytest.approx(complex(jq.vertex(three_site, formalism, **options)(5.0, 0.1, -7.0)))


@pytest.fixture(scope="module")
def small(three_site):
    """A vertex with all components on a 4³ grid, and its values."""
    gamma = jq.vertex(three_site, jq.Keldysh(2, 0.3), part="full", spin="updown")
    return gamma, np.asarray(gamma.reference(whole_grid(gamma.shape)))


def component_of(values, name):
    return values[(..., *(int(index) - 1 for index in name))]


@pytest.mark.parametrize(
    ("channel", "spin", "layout"), [("p", "updown", None), ("t", "upup", "interleaved"), ("a", "updown", None)]
)
@pytest.mark.slow
@pytest.mark.long_after(1)
def test_all_components_as_separate_trains(three_site, tmp_path, channel, spin, layout):
    gamma = jq.vertex(three_site, jq.Keldysh(2, 0.3), part="full", channel=channel, spin=spin)
    trains, reports = jq.compress_components(gamma, tol=1e-3, layout=layout)
    jq.save(tmp_path / "all.h5", trains)
    values, loaded = gamma.reference(whole_grid(gamma.shape)), jq.load(tmp_path / "all.h5")
    for name in gamma.components:
        assert relative_error(loaded[name].dense(), component_of(values, name)) <= 1e-3, name
        assert reports[name].converged and loaded[name].parameters["component"] == name
    assert sum("derived" in report.reason for report in reports.values()) >= 6
    assert trains["2222"].rank == 1 and trains["2222"].norm() == 0


@pytest.mark.slow
def test_spectra_that_break_the_symmetry_are_not_derived(three_site):
    key = ("Q1", "Q1dag", "Q3", "Q3dag"), "upup"
    broken = three_site.replace(
        spectra={**three_site.spectra, key: three_site.spectra[key].with_weights(2 * three_site.spectra[key].weights)}
    )
    gamma = jq.vertex(broken, jq.Keldysh(2, 0.3), spin="updown")
    trains, _ = jq.compress_components(gamma, tol=1e-3)
    values = gamma.reference(whole_grid(gamma.shape))
    assert all(relative_error(train.dense(), component_of(values, name)) <= 1e-3 for name, train in trains.items())


def test_five_components_in_one_train(small, tmp_path):
    gamma, values = small
    combined, report = jq.compress_combined(gamma, tol=1e-3)
    jq.save(tmp_path / "five.h5", combined)
    loaded = jq.load(tmp_path / "five.h5")
    assert report.converged and loaded.train.dims == (5, 8, 8)
    for name, scale in zip(loaded.components, loaded.scales):
        assert scale == pytest.approx(np.abs(component_of(values, name)).max(), rel=1e-4)
        assert relative_error(loaded[name].dense(), component_of(values, name)) <= 1e-3


@pytest.mark.slow
def test_dense_files_in_pieces(small, tmp_path, monkeypatch):
    (gamma, values), own = small, np.array([-0.2, 0.013, 0.9])
    monkeypatch.setattr(dense, "_POINTS_AT_ONCE", 12)
    jq.save_dense(tmp_path / "one.h5", gamma.with_component("2111"))
    jq.save_dense(tmp_path / "slice.h5", gamma, [0.0, own, None])
    with h5py.File(tmp_path / "one.h5") as whole, h5py.File(tmp_path / "slice.h5") as part:
        assert relative_error(whole["values"], component_of(values, "2111")) < 1e-9
        exact = gamma.with_component("1121")(0.0, own[:, None], part["frequencies_3"][()])
        assert (
            part["values"].shape == (2, 2, 2, 2, 1, 3, 4)
            and relative_error(part["values"][0, 0, 1, 0, 0], exact) < 1e-9
        )


@pytest.mark.slow
def test_real_three_point_spectrum(shared_data):
    spectrum, gamma = jq.load_spectrum(shared_data / "siam_3p_psf.h5"), 5e-4
    function = jq.partial_correlator(spectrum, jq.Keldysh(12, 0.65, gamma=gamma, sigma=0.4), "bff", component="211")
    qtt, report = jq.compress(function, tol=1e-4)
    step, energies = 1.3 / 4096, spectrum.energies[0]

    def kernel(frequencies, width):
        return np.concatenate(
            [retarded_kernel(w, energies, width, 0.4, "fermi") for w in np.array_split(frequencies, 200)]
        )

    first = kernel((np.arange(4096) - 2048) * step, 2 * gamma) @ spectrum.weights
    by_sum = first @ kernel((np.arange(8191) - 4095.5) * step, gamma).T / np.sqrt(2)
    direct = np.take_along_axis(by_sum, np.add.outer(np.arange(4096), np.arange(4096)), axis=1)
    assert report.converged and relative_error(qtt.dense(), direct) <= 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda psfs, _: jq.vertex(psfs, FORMALISM, component="2131"), "component"),
        (lambda psfs, _: jq.vertex(psfs, FORMALISM, component="212"), "component"),
        (lambda psfs, _: jq.vertex(psfs.replace(sigma=None), FORMALISM), "sigma"),
        (lambda psfs, _: jq.compress(jq.vertex(psfs, FORMALISM)), "compress_components"),
        (lambda psfs, _: jq.Keldysh(4, 0.0), "omega_max"),
        (lambda psfs, _: jq.Keldysh(4, 1.0, gamma=0), "gamma"),
        (lambda psfs, _: jq.Keldysh(4, 1.0, sigma=-1), "sigma"),
        (lambda psfs, _: jq.compress(jq.vertex(psfs, jq.Keldysh(20, 1.0), component="2121"), max_rank=10**6), "GB"),
        (lambda psfs, path: jq.save_dense(path, jq.vertex(psfs, jq.Keldysh(20, 1.0))), "GB of disk"),
    ],
)
def test_bad_requests_are_refused(three_site, tmp_path, call, message):
    with pytest.raises(jq.InputError, match=message):
        call(three_site, tmp_path / "out.h5")
