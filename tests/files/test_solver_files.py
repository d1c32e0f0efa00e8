"""What cthyb, solid_dmft and w2dynamics write. The files in data/solvers are by TRIQS 3.3.2 and cthyb 3.3.0, but for
one that imitates w2dynamics. All but the DMFT bath are of one model.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from dense import relative_error

import jaxqtt as jq

FOLDER = Path(__file__).parents[1] / "data" / "solvers"
SOLVER, BATH, Z = FOLDER / "solver.h5", jq.Bath.levels([-0.5, 0.8], [0.6, 0.5]), 1j * np.pi / 5 * np.arange(1, 40, 2)
VERTEX = 5.113 + 1.277j


def assert_is_the_model(found, level=-0.7, U=2.0):
    assert relative_error(found.bath(Z), BATH(Z)) < 1e-6 and found.beta == 5
    assert (found.level, found.U) == (level and pytest.approx(level), U)


def lowest_vertex(measured):
    return complex(measured.vertex("updown")(0.0, np.pi / 5, np.pi / 5))


@pytest.fixture
def rearranged(tmp_path):
    """A new archive of parts of the solver's."""

    def make(source=SOLVER, **places):
        with h5py.File(source) as old, h5py.File(tmp_path / "new.h5", "w") as new:
            for name, value in places.items():
                old.copy(value, new, name) if isinstance(value, str) else new.update({name: value})
        return tmp_path / "new.h5"

    return make


def test_whole_solvers():
    for path in (SOLVER, FOLDER / "w2dynamics_mock.hdf5"):
        assert_is_the_model(jq.load_impurity(path))
    measured = jq.load_triqs(SOLVER)
    assert abs(lowest_vertex(measured) - VERTEX) < 0.15 and measured.U == 2
    assert measured.occupation == pytest.approx(0.8864, abs=0.01)


def test_G0_is_taken_neither_for_the_hybridisation_nor_for_G(rearranged):
    assert_is_the_model(jq.load_impurity(SOLVER, group="S/G0_iw"))
    with pytest.warns(UserWarning, match="constant -0.7"):
        assert relative_error(jq.load_bath(rearranged(G0_iw="S/G0_iw"))(Z), BATH(Z)) < 1e-6
    with pytest.warns(UserWarning, match="weight 1 of a propagator"):
        jq.load_bath(rearranged(field="S/G0_iw"), group="field")
    with pytest.raises(jq.InputError, match="is G0.*cannot be G"):
        jq.load_triqs(SOLVER, green="S/G0_iw")
    with pytest.raises(jq.InputError, match="other than G0: none"):
        jq.load_triqs(rearranged(G0_iw="S/G0_iw", G2_iw_ph="S/container_set/G2_iw_ph"))


def test_solid_dmft_lists_and_the_tags_of_triqs_1(rearranged):
    places = {"DMFT_input/general_params/U/0": 2.0}
    for name in ("it_1", "last_iter"):
        places |= {f"DMFT_results/{name}/Delta_time_0": "S/Delta_tau", f"DMFT_results/{name}/G0_freq_0": "S/G0_iw"}
    assert_is_the_model(jq.load_impurity(rearranged(**places)))
    assert_is_the_model(jq.load_impurity(rearranged(**{"Delta_tau/0": "S/Delta_tau"})), None, None)
    with h5py.File(path := rearranged(G0="S/G0_iw/up"), "a") as file:
        file["G0"].attrs["TRIQS_HDF5_data_scheme"] = "GfImFreq"
        del file["G0"].attrs["Format"]
    assert_is_the_model(jq.load_impurity(path), U=None)


@pytest.mark.parametrize("mesh", ["MeshDLRImFreq", "MeshDLR", "MeshDLRImTime"])
def test_the_discrete_lehmann_representation(tmp_path, mesh):
    """The matrices that convert between its forms are TRIQS's own."""
    with h5py.File(shutil.copy(FOLDER / "Delta_dlr_iw.h5", tmp_path / "dlr.h5"), "a") as file:
        for block in (file["Delta_iw/up"], file["Delta_iw/down"]):
            values = block["data"][:, 0, 0] @ [1, 1j]
            weights = np.linalg.solve(5 * block["mesh/dlr_if/cf2if"][()] @ [1, 1j], values)
            values = {"MeshDLR": weights, "MeshDLRImTime": block["mesh/dlr_it/cf2it"][()] @ weights}.get(mesh, values)
            block["data"][:, 0, 0], block["mesh"].attrs["Format"] = np.c_[values.real, values.imag], mesh
    assert_is_the_model(jq.load_impurity(tmp_path / "dlr.h5"), None, None)


@pytest.mark.parametrize("name", ["Delta_dlr", "Delta_in_list", "Delta_tau", "Delta_with_constant", "G0_iw"])
def test_other_forms_of_the_bath(shared_data, name):
    level = -0.7 if name in ("Delta_with_constant", "G0_iw") else None
    assert_is_the_model(jq.load_impurity(shared_data / "solvers" / f"{name}.h5"), level, None)


@pytest.mark.filterwarnings("error")
def test_a_converged_monte_carlo_bath():
    found = jq.load_impurity(FOLDER / "dmft_U10_Delta_iw.h5")
    assert (found.U, found.level, found.beta) == (10, -5, 1) and 3e-4 < found.bath.noise < 3e-3
    psfs = jq.nrg_psfs(U=found.U, level=found.level, beta=found.beta, bath=found.bath, per_decade=4)
    assert complex(jq.self_energy(psfs, jq.Matsubara(1))(np.pi)).imag == pytest.approx(-5.42, abs=0.04)


def test_blocks_that_were_not_measured_and_a_static_G2():
    with pytest.warns(UserWarning, match="zero in down_up, down_down, which was not measured"):
        assert abs(lowest_vertex(jq.load_triqs(FOLDER / "G2_two_blocks.h5")) - VERTEX) < 0.15
    assert abs(lowest_vertex(jq.load_triqs(FOLDER / "G2_static.h5")) - VERTEX) < 0.15


def test_what_no_bath_explains_is_refused(tmp_path):
    def field(file):
        file["S/h_loc"][0] = (1, -0.5, 0.0, [1, -1, 0, 0])

    def wiggle(file):
        for spin in ("up", "down"):
            file[f"S/Delta_tau/{spin}/data"][:, 0, 0, 0] *= 1 + 0.2 * np.sin(np.linspace(0, 20, 601))

    for change, message in ((field, "magnetic field"), (wiggle, "no causal function")):
        with h5py.File(shutil.copy(SOLVER, tmp_path / "changed.h5"), "a") as file:
            change(file)
        with pytest.raises(jq.InputError, match=message):
            jq.load_impurity(tmp_path / "changed.h5")


@pytest.mark.slow
def test_commands_take_the_model_from_the_file(jaxqtt):
    code, output, errors = jaxqtt(f"solve --bath {SOLVER} --per-decade 3 --json -o psfs.h5")
    facts = json.loads(output)
    assert code == 0 and "U = 2 from S/h_loc" in errors and facts["occupation"] == pytest.approx(0.886405, abs=1e-5)
    code, output, errors = jaxqtt(f"parquet --bath {SOLVER} -U 0 --bits 3 --json -o parquet.h5")
    assert "U = 0 is given, and replaces the file's" in errors and json.loads(output)["level"] == pytest.approx(-0.7)
    assert json.loads(jaxqtt(f"info {FOLDER / 'dmft_U10_Delta_iw.h5'} --json")[1])["U"] == 10
    assert "needs the interaction U" in jaxqtt(f"solve --bath {FOLDER / 'Delta_dlr_iw.h5'} -o other.h5")[2]


@pytest.mark.slow
def test_tprf_gets_the_inputs_of_its_dual_equation(jaxqtt):
    """The expected values are TPRF's, from G2 by its ordinary Bethe-Salpeter equation, at (π, π) on 8 × 8 momenta."""
    psfs = jq.anderson_psfs(U=2.0, level=-0.7, beta=4.0, energies=[0.3], couplings=[0.8])
    jq.save_psfs("psfs.h5", psfs)
    assert jaxqtt("tprf psfs.h5 --bosonic 3 --fermionic 30 -o tprf.h5")[0] == 0
    with h5py.File("tprf.h5") as file:
        stored = {name: (file[f"{name}/data"][()] @ [1, 1j]).squeeze() for name in ("Sigma_w", "G_w")}
        names, level = ("F_wnn", "L_wn", "chi_imp_w"), file["level"][()]
        channels = [
            [(file[f"{own}/{name}/data"][()] @ [1, 1j]).squeeze() for name in names] for own in ("magnetic", "density")
        ]
    x, y = np.cos(np.pi / 4 * np.indices((8, 8)))
    z = (1j * np.pi / 4 * np.arange(-2049, 2050, 2) - level - stored["Sigma_w"])[:, None, None]
    green, shifted = (1 / (z + sign * (x + y) - 0.4 * x * y) for sign in (1, -1))
    for (F, L, local), expected in zip(channels, ([2.235190, 0.216047], [0.190475, 0.106924])):
        for step in (0, 1):
            at, later = slice(1010, 1040), slice(1010 + step, 1040 + step)
            bubble = -4 * ((green[at] * shifted[later]).mean(axis=(1, 2)) - stored["G_w"][at] * stored["G_w"][later])
            ladder = np.linalg.inv(np.diag(1 / bubble) - F[1 + step])
            assert L[1 + step] @ ladder @ L[1 + step] + local[1 + step] == pytest.approx(expected[step], rel=2e-4)


@pytest.mark.slow
def test_a_folder_has_what_tci4keldysh_asks_for(tmp_path):
    psfs = jq.nrg_psfs(U=1.0, level=-0.3, beta=100.0, bath=BATH, per_decade=2)
    jq.save_psfs(tmp_path / "folder", psfs, format="munrg")
    stored = jq.load_psfs(tmp_path / "folder", channel="p")
    for operators in (("F1", "F1dag"), ("Q12", "Q34")):
        (own,), (mirrored,) = psfs.spectrum(operators).energies, stored.spectrum(operators).energies
        assert np.array_equal(mirrored, -mirrored[::-1]) and len(own) < len(mirrored)
        found, expected = (jq.correlator(source, jq.Matsubara(2), operators) for source in (stored, psfs))
        assert found.evaluate([[2], [3]]) == pytest.approx(np.asarray(expected.evaluate([[2], [3]])))
    for channel in ("pp", "ph", "pht"):
        variables = scipy.io.loadmat(tmp_path / "folder" / f"mpNRG_{channel}.mat")
        assert 0 < variables["emin"] < variables["T"] == variables["Lwidth"] and variables["emax"] > 10 * own.max()


def test_the_level_of_a_real_frequency_run_of_solid_dmft(shared_data):
    found = jq.load_impurity(shared_data / "solvers" / "solid_dmft_La2CuO4_ftps.h5")
    assert found.level == pytest.approx(-1.8566, abs=1e-4) and found.U == 3.6


def test_a_weiss_field_above_the_real_axis_gives_its_level_and_band(tmp_path):
    omega, band = np.linspace(-8, 8, 801), jq.Bath.semicircle(0.7, 1.5)
    weiss = 1 / (omega + 0.2j + 1.3 - band(omega + 0.2j))
    np.savetxt(tmp_path / "G0.dat", np.stack([omega, weiss.real, weiss.imag], axis=1))
    found = jq.load_impurity(tmp_path / "G0.dat")
    assert found.level == pytest.approx(-1.3, abs=2e-3) and found.bath(1j) == pytest.approx(band(1.2j), rel=0.03)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"atoms.1.hamiltonian": "Coulomb", "atoms.1.f0": 3.5, "atoms.1.udd": 0.0}, 3.5),
        ({"atoms.1.hamiltonian": "ReadUmatrix", "atoms.1.udd": 0.0}, None),
        ({"general.uw": 1}, "general.uw is set"),
        ({"atoms.1.phonon": 1}, "phonon is set"),
    ],
)
def test_w2dynamics_gives_the_interaction_that_it_used(tmp_path, settings, expected):
    with h5py.File(path := shutil.copy(FOLDER / "w2dynamics_mock.hdf5", tmp_path), "a") as file:
        file[".config"].attrs.update(settings)
    if isinstance(expected, str):
        with pytest.raises(jq.InputError, match=expected):
            jq.load_impurity(path)
    else:
        assert_is_the_model(jq.load_impurity(path), U=expected)


def test_a_function_of_zeros_is_no_rival(rearranged):
    path = rearranged(G0_freq_0="S/G0_iw", G0_Refreq_0="S/G0_iw")
    with h5py.File(path, "a") as file:
        for block in ("up", "down", "dn"):
            if block in file["G0_Refreq_0"]:
                file[f"G0_Refreq_0/{block}/data"][...] = 0
    assert_is_the_model(jq.load_impurity(path), U=None)
