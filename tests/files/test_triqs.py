"""TRIQS archives, in and out."""

import json
import shutil

import h5py
import numpy as np
import pytest
import triqs_definition
from dense import relative_error
from models import whole_grid

import jaxqtt as jq

BETA, BLOCKS = 6.0, ("up_up", "up_dn", "dn_up", "dn_dn")
OMEGA, NU = np.pi / BETA * np.arange(-4, 5, 2), np.pi / BETA * np.arange(-11, 12, 2)


def values_of(data):
    return data[()] @ [1, 1j]


@pytest.fixture(scope="module")
def written(one_level, tmp_path_factory):
    path = tmp_path_factory.mktemp("triqs") / "g2.h5"
    jq.save_triqs(path, one_level, bosonic=5, fermionic=12)
    return path


@pytest.fixture
def archive(written, tmp_path):
    """A copy to change."""
    return shutil.copy(written, tmp_path / "archive.h5")


@pytest.fixture(scope="module")
def pomerol_model():
    return jq.anderson_psfs(U=0.5, level=-0.25, beta=0.5, energies=[0.2], couplings=[1.0])


def full_vertex(psfs, spin, channel="t"):
    return jq.vertex(psfs, jq.Matsubara(4), part="full", channel=channel, spin=spin)


def test_what_is_written_equals_the_definition(written):
    model = {"U": 0.9, "level": -0.3, "energy": 0.2, "coupling": 0.35}
    with h5py.File(written) as file:
        for block, spins in zip(BLOCKS, ((0, 0), (0, 1), (1, 0), (1, 1))):
            g2 = values_of(file[f"G2_iw_ph/{block}/data"])[..., 0, 0, 0, 0]
            for w, v, u in ((3, 4, 7), (0, 6, 6), (4, 5, 1), (2, 3, 8)):
                assert abs(g2[w, v, u] - triqs_definition.g2(model, BETA, spins, OMEGA[w], NU[v], NU[u])) < 1e-9


@pytest.mark.parametrize("spin", ["upup", "updown"])
def test_pomerol_in_and_out(shared_data, pomerol_model, tmp_path, spin):
    measured, nu = jq.load_triqs(shared_data / "triqs/pomerol.h5"), 2 * np.pi * np.arange(-29, 30, 2)
    exact = full_vertex(pomerol_model, spin)(0.0, nu[:, None], nu)
    assert measured.shape == (1, 30, 30) and measured.bits == (0, 5)
    assert np.abs(measured.vertex(spin)(0.0, nu[:, None], nu) - exact).max() < 1e-8
    assert relative_error(jq.compress(measured.vertex(spin), tol=1e-6)[0](0.0, nu[:, None], nu), exact) < 1.1e-6
    jq.save_triqs(tmp_path / "ours.h5", pomerol_model, bosonic=1, fermionic=30)
    with h5py.File(shared_data / "triqs/pomerol.h5") as theirs, h5py.File(tmp_path / "ours.h5") as ours:
        other, block = (0, "up_up") if spin == "upup" else (1, "up_dn")
        g2 = values_of(theirs["p/G2_iw_ph/data"])[..., 0, 0, other, other]
        assert relative_error(values_of(ours[f"G2_iw_ph/{block}/data"])[..., 0, 0, 0, 0], g2) < 1e-10
        green = values_of(ours["G_iw/up/data"])[965:1085, 0, 0]
        assert relative_error(green, values_of(theirs["p/G_iw/data"])[:, 0, 0]) < 1e-10


def layout_of(group):
    found = {}

    def visit(name, item):
        attributes = {
            key: (item.attrs[key], h5py.check_string_dtype(item.attrs.get_id(key).dtype)) for key in item.attrs
        }
        is_data = isinstance(item, h5py.Dataset)
        found[name] = attributes, is_data and (item.dtype, item.dtype.metadata, item.shape[3:], item.compression)

    visit("", group)
    group.visititems(visit)
    return found


def test_the_layout_is_that_of_real_files(shared_data, written):
    folder = shared_data / "triqs"
    with h5py.File(written) as ours, h5py.File(folder / "cthyb_u0.h5") as cthyb:
        assert all(layout_of(ours[f"G2_iw_ph/{block}"]) == layout_of(cthyb["G2_iw_ph"]) for block in BLOCKS)
        assert layout_of(ours["G_iw/up/mesh"]) == layout_of(cthyb["G2_iw_ph/mesh/MeshComponent1"])
        with h5py.File(folder / "two_orbitals.h5") as blocks, h5py.File(folder / "ljubljana.h5") as single:
            theirs, own = layout_of(blocks["G2_iw_ph"]), layout_of(ours["G2_iw_ph"])
            assert all(theirs[name] == own[name] for name in own if not name.startswith(BLOCKS))
            assert ours["G_iw/block_names"].dtype == single["G_w/block_names"].dtype
        assert set(ours) == {"G_iw", "G2_iw_ph"} and not ours.attrs


def test_a_vertex_is_unknown_outside_its_box(written, one_level):
    measured = jq.load_triqs(written, U=0.9)
    gamma, exact = measured.vertex("updown"), full_vertex(one_level, "updown")(*np.ix_(OMEGA, NU, NU))
    qtt, report = jq.compress(gamma, tol=1e-7)
    assert report.converged and qtt.grid.shape == (8, 16, 16) and max(measured.noise.values()) < 1e-10
    for values in (gamma.evaluate(whole_grid(gamma.shape)), qtt.dense(), jq.compress_fixed(gamma, rank=64).dense()):
        assert relative_error(values[2:7, 2:14, 2:14], exact) < 1e-7 and np.isfinite(values).sum() == exact.size
    assert np.isnan(gamma(0.0, 101 * np.pi / BETA, np.pi / BETA))
    assert np.isfinite(jq.compress(measured.vertex("upup", (1, 2)), tol=1e-3)[0].dense()).all()
    in_p = jq.compress(measured.vertex("updown", 1, channel="p"), tol=1e-9)[0].dense()
    assert relative_error(in_p, full_vertex(one_level, "updown", "p").evaluate(whole_grid((2, 2, 2)) + 7)) < 1e-8
    with pytest.raises(jq.InputError, match="form no box"):
        jq.compress(measured.vertex("updown", channel="p"))
    changed = jq.change_channel(qtt, "t", "p", tol=1e-8)
    is_known = np.isfinite(values := changed.dense())
    exact = full_vertex(one_level, qtt.parameters["spin"], "p").evaluate(whole_grid(values.shape) + [4, 0, 0])
    assert is_known.any() and relative_error(values[is_known], exact[is_known]) < 1e-7


@pytest.mark.slow
def test_the_diagrammatics_sum_over_the_measured_box(written, one_level):
    measured, green = jq.load_triqs(written, U=0.9), jq.correlator(one_level, jq.Matsubara(1))
    upup, updown = (jq.compress(measured.vertex(spin), tol=1e-9)[0] for spin in ("upup", "updown"))
    magnetic, points = jq.spin_combination(upup, updown, "magnetic", tol=1e-9), np.ix_(OMEGA, NU, NU)
    bubble, pairs = jq.bubble(measured.propagator(), "t", tol=1e-11), green(-NU) * green(-NU - OMEGA[:, None]) / BETA
    full = np.asarray(magnetic(*points))
    product = jq.bse_product(magnetic, bubble, magnetic, tol=1e-7)
    assert relative_error(product(*points), full * pairs[:, None] @ full) < 1e-7
    assert np.isfinite(product.dense()).sum() == full.size
    irreducible, report = jq.solve_bse(magnetic, -bubble, tol=1e-5)
    assert relative_error(irreducible(*points), np.linalg.solve(np.eye(12) + full * pairs[:, None], full)) < 1e-3
    closed = np.einsum("wa,wab,wb->wa", pairs, updown(*points), pairs)
    assert relative_error(jq.susceptibility(updown, bubble, tol=1e-6, tails=False)(OMEGA), -closed.sum(axis=1)) < 1e-6
    mean = one_level.spectrum(("Q12",)).weights
    sigma = mean - 0.9 * (closed / green(-NU)).sum(axis=0)[::-1]
    assert relative_error(jq.schwinger_dyson(updown, measured, tol=1e-6, tails=False)(NU), sigma) < 2e-6


def add_noise(path, size):
    rng = np.random.default_rng(0)
    with h5py.File(path, "a") as file:
        for name in [f"G2_iw_ph/{block}/data" for block in BLOCKS] + ["G_iw/up/data", "G_iw/dn/data"]:
            file[name][...] += size * (0.01 if "G_iw" in name else 1) * rng.normal(size=file[name].shape)


def test_noise_is_named_and_not_chased(archive, one_level, jaxqtt):
    add_noise(archive, 1e-6)
    measured, exact = jq.load_triqs(archive), full_vertex(one_level, "updown")(*np.ix_(OMEGA, NU, NU))
    gamma, noise = measured.vertex("updown"), measured.noise["updown"]
    assert 0.5 < noise / relative_error(gamma(*np.ix_(OMEGA, NU, NU)), exact) < 2
    with pytest.warns(jq.ConvergenceWarning, match=f"below the noise of the data, {noise:.2g}") as caught:
        qtt, report = jq.compress(gamma, tol=1e-9)
    assert len(caught) == 1 and not report.converged and qtt.rank == jq.compress(gamma, tol=noise)[0].rank
    code, _, errors = jaxqtt(f"compress {archive} --spin updown --tol 1e-9 -o noisy.h5")
    assert code == 3 and "below the noise" in errors
    assert jq.load_triqs(archive, noise=0.1).noise["upup"] == 0.1


def test_monte_carlo_data_without_its_propagator(shared_data):
    path, bath = shared_data / "triqs/cthyb_u0.h5", jq.Bath.levels([0, 4], [2, 5])
    with pytest.raises(jq.InputError, match="G_iw is missing"):
        jq.load_triqs(path)
    measured = jq.load_triqs(path, green=lambda nu: 1 / (1j * nu + 2 - bath(1j * nu)))
    # Without interaction the vertex is noise alone.
    assert measured.spins == ("updown",) and measured.noise["updown"] > 0.3
    with pytest.warns(jq.ConvergenceWarning, match="noise"):
        jq.compress(measured.vertex("updown"))
    with pytest.raises(jq.InputError, match="only for spin updown"):
        measured.vertex("upup")


@pytest.mark.parametrize(("block", "spin"), [("up_up", "upup"), ("dn_up", "updown")])
def test_a_lone_block_shows_its_spin(archive, written, block, spin):
    with h5py.File(archive, "a") as file:
        file.move(f"G2_iw_ph/{block}", "chi")
        del file["G2_iw_ph"]
    found, both = (jq.load_triqs(path).vertex(spin)(*np.ix_(OMEGA, NU, NU)) for path in (archive, written))
    assert relative_error(found, both) < 1e-12


def replace(file, name, value):
    attributes = dict(file[name].attrs)
    del file[name]
    file[name] = value
    file[name].attrs.update(attributes)


@pytest.mark.parametrize("is_half", [False, True])
def test_a_short_propagator_shrinks_the_box(archive, written, is_half):
    with h5py.File(archive, "a") as file:
        for block in (file["G_iw/up"], file["G_iw/dn"]):
            replace(block, "data", block["data"][1025 if is_half else 1019 : 1031])
            block["mesh/size"][()], block["mesh/positive_freq_only"][()] = len(block["data"]), is_half
    with pytest.warns(UserWarning, match="G has only 12 frequencies"):
        measured = jq.load_triqs(archive)
    points = np.ix_(OMEGA, NU[2:-2], NU[2:-2])
    assert measured.shape == (5, 8, 8)
    assert relative_error(measured.vertex("upup")(*points), jq.load_triqs(written).vertex("upup")(*points)) < 1e-12


def scaled(name, factor):
    return lambda file: replace(file, name, factor * file[name][()])


def huge(file):
    for block in BLOCKS:
        group = file[f"G2_iw_ph/{block}"]
        del group["data"]
        group.create_dataset("data", (5, 10**6, 10**6, 1, 1, 1, 1, 2), float, chunks=(1,) * 8).attrs["__complex__"] = (
            "1"
        )
        group["mesh/MeshComponent1/size"][()] = group["mesh/MeshComponent2/size"][()] = 10**6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (scaled("G_iw/dn/data", 1.001), "magnetic field"),
        (scaled("G2_iw_ph/dn_dn/data", 1.001), "magnetic field"),
        (lambda file: file.move("G2_iw_ph", "G2_iw_pp"), "another channel"),
        (lambda file: file.pop("G2_iw_ph"), "G2_iw_ph is missing"),
        (lambda file: file.move("G_iw", "Sigma_iw"), "G_iw is missing.*Sigma_iw"),
        (lambda file: file["G2_iw_ph"].pop("up_dn"), "up_dn is missing"),
        (lambda file: file.copy("G2_iw_ph", "it2/G2_iw_ph"), "several candidates for G2: G2_iw_ph, it2/G2_iw_ph"),
        (scaled("G_iw/up/mesh/beta", 2), "beta = 12"),
        (scaled("G2_iw_ph/up_up/mesh/MeshComponent1/size", 10**9), "declare the sizes"),
        (scaled("G2_iw_ph/up_dn/data", np.nan), "NaN"),
        (lambda file: [scaled(f"G_iw/{block}/data", -1)(file) for block in ("up", "dn")], "no propagator"),
        (lambda file: [scaled(f"G2_iw_ph/{block}/data", 1 / BETA)(file) for block in BLOCKS], "not the G2 of this G"),
        (huge, "absurd shape"),
    ],
)
def test_a_faulty_archive_gets_one_message(archive, change, message):
    with h5py.File(archive, "a") as file:
        change(file)
    with pytest.raises(jq.InputError, match=message):
        jq.load_triqs(archive)


def test_real_files_that_do_not_fit(shared_data, tmp_path):
    folder, bath = shared_data / "triqs", jq.Bath.levels([0, 4], [2, 5])
    with h5py.File(shutil.copy(folder / "cthyb_u0.h5", tmp_path / "renamed.h5"), "a") as file:
        file.move("G2_iw_pp", "chi")
    for call, message in (
        (lambda: jq.load_triqs(folder / "two_orbitals.h5"), "several orbitals"),
        (lambda: jq.load_triqs(folder / "cthyb_u0.h5", group="G2_iw"), "not the particle-hole channel"),
        (lambda: jq.load_triqs(folder / "cthyb_u0.h5", group="G3"), "'G3' is missing.*G2_iw_ph"),
        (
            lambda: jq.load_triqs(
                tmp_path / "renamed.h5", group="chi", green=lambda nu: 1 / (1j * nu + 2 - bath(1j * nu))
            ),
            "another channel",
        ),
        (lambda: jq.load_bath(folder / "ljubljana.h5"), "no function is called Delta.*G_w"),
    ):
        with pytest.raises(jq.InputError, match=message):
            call()


def test_a_real_axis_function_of_a_real_file(shared_data):
    with pytest.warns(UserWarning, match="G_w is called like G"):
        bath = jq.load_bath(shared_data / "triqs/ljubljana.h5", group="G_w")
    assert np.trapezoid(bath.strengths, bath.energies) == pytest.approx(np.pi, rel=0.02)


def write_hybridisation(path, name, mesh, blocks):
    with h5py.File(path, "a") as file:
        group = file.create_group(name)
        group.attrs["Format"], group["block_names"] = "BlockGf", np.array(list(blocks), "S")
        for block, values in blocks.items():
            group[f"{block}/data"] = np.stack([values.real, values.imag], axis=-1)[:, None, None]
            group[block].attrs["Format"], group[f"{block}/data"].attrs["__complex__"] = "Gf", "1"
            group[block].create_group("mesh").update(mesh[1] | {"size": len(values)})
            group[f"{block}/mesh"].attrs["Format"] = mesh[0]


@pytest.mark.slow
def test_hybridisations_on_both_axes(tmp_path, jaxqtt):
    exact, nu, omega = jq.Bath.semicircle(0.3), np.pi / 10 * np.arange(-199, 200, 2), np.linspace(-1.5, 1.5, 3001)
    imaginary = "MeshImFreq", {"beta": 10.0, "statistic": "F"}
    write_hybridisation("a.h5", "it1/Delta_iw", imaginary, {"up": exact(1j * nu), "down": exact(1j * nu)})
    write_hybridisation("a.h5", "it1/Delta_w", ("MeshReFreq", {"min": -1.5, "max": 1.5}), {"imp": exact(omega)})
    write_hybridisation("a.h5", "it2/Delta_iw", imaginary, {"up": exact(1j * nu), "down": 1.1 * exact(1j * nu)})
    write_hybridisation("a.h5", "it3/Delta_iw", imaginary, {"up_0": exact(1j * nu), "up_1": exact(1j * nu)})
    write_hybridisation("a.h5", "it4/Delta_tau", ("MeshImTime", {"beta": 10.0}), {"up": exact(1j * nu)})
    for options in ({"group": "it1/Delta_iw"}, {"group": "it1", "axis": "matsubara"}, {"axis": "real"}):
        assert relative_error(jq.load_bath("a.h5", **options)(1j * nu), exact(1j * nu)) < 1e-3
    for group, message in (
        (None, "several candidates.*it1/Delta_iw, it1/Delta_w"),
        ("it2", "magnetic field"),
        ("it3", "several orbitals"),
        ("it4", "imaginary time must be negative"),
    ):
        with pytest.raises(jq.InputError, match=message):
            jq.load_bath("a.h5", group=group)
    assert jaxqtt("parquet -U 0.1 --beta 1 --bath a.h5 --bath-group it1/Delta_w --bits 2 -o out.h5")[0] == 0


@pytest.mark.slow
def test_the_command_line_both_ways(atom, jaxqtt):
    jq.save_psfs("atom.h5", atom)
    assert jaxqtt("triqs atom.h5 --bosonic 3 --fermionic 6 -o g2.h5")[0] == 0
    assert json.loads(jaxqtt("info g2.h5 --json")[1])["shape"] == [3, 6, 6]
    assert jaxqtt("compress g2.h5 --spin updown --tol 1e-8 -o full.h5")[0] == 0
    assert (
        jaxqtt("compress atom.h5 --part full --channel t --spin updown --bits 3 --bosonic-bits 2 -o exact.h5")[0] == 0
    )
    found, exact = np.asarray(jq.load("full.h5").dense()), np.asarray(jq.load("exact.h5").dense())
    assert np.isfinite(found).sum() == 108 and np.nanmax(np.abs(found - exact)) < 1e-3 * np.abs(exact).max()
    assert jaxqtt("dense g2.h5 --spin updown -o dense.h5")[0] == 0 and jaxqtt("plot full.h5 --data g2.h5")[0] == 0
    with h5py.File("dense.h5") as file:
        np.testing.assert_allclose(file["values"][()], found, atol=1e-7)
    for line, message in (
        ("compress g2.h5 --part core -o x.h5", "only the full Matsubara vertex"),
        ("compress atom.h5 --group G2 -o x.h5", "for TRIQS archives"),
        ("check g2.h5", "holds no spectra"),
        ("triqs atom.h5 --bosonic 4 -o x.h5", "2n - 1"),
        ("triqs atom.h5 --bosonic 99999 --fermionic 99998 -o x.h5", "GB of disk"),
        ("triqs atom.h5 -o atom.h5 --overwrite", "inside the data"),
    ):
        code, _, errors = jaxqtt(line)
        assert code == 1 and message in errors
