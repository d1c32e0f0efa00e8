"""The susceptibility at real frequencies, against Lindhard, the RPA, a dense solution and Matsubara."""

import dataclasses
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.special
from dense import relative_error
from dense_lattice import momenta, ring_of_two_energies
from hypothesis import given
from hypothesis import strategies as st
from models import DATA

import jaxqtt as jq
from benchmarks.dense_retarded import dense_retarded, lindhard, unchecked
from jaxqtt.cli.main import run
from jaxqtt.lattice.retarded.band_pairs import Hats
from jaxqtt.lattice.retarded.continuation import CheckedAxis
from jaxqtt.lattice.retarded.keldysh_vertex import KeldyshVertex
from jaxqtt.lattice.retarded.ladder import ladder_legs
from jaxqtt.lattice.retarded.panels import RealPanels, RidgeIntegrals
from jaxqtt.lattice.retarded.settings import RealSettings
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.solving.nrg.propagators import solve_propagators

SQUARE, BETA, MU = jq.Lattice.square(), 4.0, -1.0
Q, OMEGA = np.pi * np.array([(1, 0), (1, 1), (0.5, 0.25)]), np.array([0.0, 0.6, 1.8, 3.0])


@pytest.fixture(scope="module")
def free_values():
    return np.array([[lindhard(q, omega, MU, BETA) for omega in OMEGA] for q in Q])


def weak_impurity(U):
    """The Hartree solution. Only a band gives lines without a width."""
    omega, filling = (
        np.linspace(-4.2, 4.2, 85) - MU,
        scipy.special.expit(-BETA * (SQUARE.dispersion(momenta((64, 64))) - MU)),
    )
    bath = jq.Bath.tabulated(omega, (1 / SQUARE.local_propagator(omega + MU)).imag.clip(0))
    settings = {"keep": 60, "ratio": 8, "shifts": 1, "per_decade": 2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jq.ConvergenceWarning)
        return jq.nrg_psfs(U=U, level=-MU - U * filling.mean(), beta=BETA, bath=bath, **settings)


@pytest.fixture(scope="module")
def free():
    return jq.retarded_susceptibility(weak_impurity(0.0), SQUARE, mesh=512)


@pytest.mark.slow
def test_without_interaction_it_is_the_lindhard_function(free, free_values):
    assert np.abs(free(Q[:, None], OMEGA) / free_values - 1).max() < 0.01 and free.report.error < 0.03
    assert free.bubble(Q[0], -0.6) == free(Q[0], 0.6).conjugate()
    emission, static, absorption = free.structure_factor(Q[1], [-0.6, 0.0, 0.6])
    assert emission == pytest.approx(absorption * np.exp(-BETA * 0.6)) and emission < static < absorption
    assert absorption == pytest.approx(free_values[1, 1].imag / np.pi / (1 - np.exp(-BETA * 0.6)), rel=0.03)


@pytest.mark.slow
def test_a_path_is_stored_and_drawn(free, tmp_path):
    along = free.along([0.0, 1.3], path={"Γ": (0, 0), "X": (np.pi, 0), "M": (np.pi, np.pi)}, momenta=5)
    jq.save(tmp_path / "chi.h5", along)
    stored = jq.load(tmp_path / "chi.h5")
    assert stored.report == free.report and stored.settings == free.settings and stored.q[2].tolist() == [np.pi, 0]
    assert stored((0, -np.pi), -1.3) == pytest.approx(free((np.pi, 0), -1.3)) and stored.structure_factor(Q[1], 0.0) > 0
    assert len(jq.plot_structure_factor(stored).axes) == 3
    with pytest.raises(jq.InputError, match="holds only the momenta and frequencies of its path"):
        stored(Q[0], 0.7)
    with pytest.raises(jq.InputError, match="beyond the box"):
        free(Q[0], 100.0)


@pytest.mark.slow
def test_at_small_u_it_is_the_rpa_also_where_the_broadening_is_wide(free_values):
    U = 0.2
    found = unchecked(weak_impurity(U), SQUARE, "magnetic", 512, Q, OMEGA, sigma=1.0, accuracy=1e-2, order=4)
    distances = np.abs(found * (1 / free_values - U) - 1)
    assert distances.max() < 0.01 < 0.04 < np.abs(found / free_values - 1).max()


@pytest.mark.slow
@pytest.mark.long
def test_the_atom_on_a_ring_equals_a_dense_solution():
    ring, k = ring_of_two_energies(-0.5, 0.8)[0], momenta((7,))
    psfs = jq.anderson_psfs(U=1.0, level=-0.3, beta=2.0)
    options = {"gamma": 0.5, "sigma": 0, "line_shape": "lorentzian", "omega_max": 9.0, "resolution": 0.05}
    expected = dense_retarded(psfs, ring, k, k[2], 0.5, gamma=0.5, box=9.0, step=0.25)["density"]
    with pytest.warns(UserWarning, match="no table"):
        found = unchecked(psfs, ring, "density", 7, k[2:3], [0.5], conserving=False, **options)
    assert found.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("default::jaxqtt.ConvergenceWarning")
def test_the_command_resumes_conserves_and_warns_of_crude_settings(jaxqtt, monkeypatch):
    nrg = "--keep 60 --ratio 8 --shifts 1 --per-decade 2 --sigma 1.2 --accuracy 3e-2 --order 4 --omega-max 5"
    line = f"response {DATA / 'dmft-v1.h5'} --real {nrg} --mesh 64 --momenta 7 --frequencies 3 -o r.h5 --json"
    monkeypatch.setattr("jaxqtt.jobs.lattice.response.CHECKPOINT_SECONDS", 0.0)
    with monkeypatch.context() as patch:
        patch.setattr("jaxqtt.files.lattice.retarded.new_result", lambda *_: open("no/folder"))  # noqa: SIM115
        assert jaxqtt(line)[0] == 1 and Path("r.h5.checkpoint").exists()
    monkeypatch.setattr("jaxqtt.lattice.retarded.equation.RealEquation.solved", None)
    _, printed, warned = jaxqtt(f"{line} --resume")
    facts, chi = json.loads(printed), jq.load("r.h5")
    assert f"off by {chi.report.error:.0%}" in warned and facts["static_error"] == chi.report.static_error
    assert chi.omega[-1] == 1
    assert chi(np.pi).real > 1.1 * chi.bubble(np.pi).real
    assert jaxqtt("plot r.h5")[0] == 0 and jaxqtt("info r.h5")[0] == 0


@pytest.mark.slow
def test_local_moments_near_an_instability_keep_their_static_susceptibility():
    """The paper's broadening loses half of it at M."""
    psfs = jq.solve_dmft(SQUARE, U=4, beta=1 / 0.3, keep=200).psfs(keep=200, per_decade=5)
    chi = jq.retarded_susceptibility(psfs, SQUARE)
    assert chi(Q, 0.0).real == pytest.approx(np.asarray(jq.lattice_susceptibility(psfs, SQUARE)(Q)), rel=0.05)
    assert chi.report.enhancement > 7 and chi.report.error < 0.05 and chi.report.most_negative > -0.01
    # The peak at M is as narrow as the lines, which the continuation cannot see.
    assert chi.report.error < chi.report.line_shape_error < 0.2
    omega = np.linspace(0.05, 2, 14)
    assert omega[chi(Q[1], omega).imag.argmax()] < chi.report.resolved_above < 1


@pytest.mark.slow
def test_a_mott_insulator_keeps_its_moments():
    """The paper's broadening loses all of their χ. The ladder enhances it fivefold at M."""
    psfs = jq.solve_dmft(SQUARE, U=12, beta=2.5).psfs()
    chi = jq.retarded_susceptibility(psfs, SQUARE, mesh=32, order=8)
    assert chi(Q, 0.0).real == pytest.approx(np.asarray(jq.lattice_susceptibility(psfs, SQUARE)(Q)), rel=0.1)
    losses = chi(Q[1], [0.1, 1.0, 3.0, 10.0]).imag
    assert chi.report.error < 0.1 and losses.min() > -0.01 * losses[0] and losses.argmax() == 0


def test_the_line_shape_is_thermal_but_for_a_given_width_and_narrow_in_a_gap():
    def chosen(delta, **given):
        psfs = solve_propagators(Problem(4.0, -2.0, 4.0, jq.Bath.semicircle(delta), keep=100)).spectra
        settings = RealSettings(**given).completed(psfs, "magnetic", 4.0, 0.0)
        return settings.line_shape, settings.gamma

    assert chosen(1.0) == ("thermal", 0.375) and chosen(0.003) == ("thermal", 0.05)
    assert chosen(1.0, gamma=0.1) == ("fermi", 0.1)


@given(st.integers(0, 100), st.sampled_from([0.02, 3.0]))
def test_the_ladder_equals_a_dense_solution_also_where_its_iteration_stalls(seed, strength):
    def random(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    rng = np.random.default_rng(seed)
    vertex, bubbles, sources = strength * random(60, 60), random(4, 3, 3, 20), random(2, 3, 20) * [[[1]], [[1e-8]]]
    for legs, bubble in zip(ladder_legs(vertex, bubbles, sources).swapaxes(0, 1), bubbles):
        loop = vertex @ np.block([[np.diag(entry) for entry in row] for row in bubble])
        exact = np.linalg.solve(np.eye(60) - loop, sources.reshape(2, -1).T).T
        assert max(map(relative_error, legs.reshape(2, -1), exact)) < 1e-5


@given(st.floats(0, 5))
def test_a_ridge_between_the_nodes_is_integrated(omega):
    panels = RealPanels.of_real_loop(omega, np.append(0, 0.03 * 2.0 ** np.arange(9)), 8)
    integrals = RidgeIntegrals(panels, panels.nodes[:, None])
    ridge = 0.02 / ((integrals.rows - integrals.columns) ** 2 + 0.02**2)
    found = integrals(ridge[:, None] + 0j)[..., 0] @ panels.nodes
    first, last = (edge - panels.nodes for edge in panels.edges[[0, -1]])
    weight = np.arctan(last / 0.02) - np.arctan(first / 0.02)
    exact = panels.nodes * weight + 0.01 * np.log((last**2 + 0.02**2) / (first**2 + 0.02**2))
    assert relative_error(found, exact) < 1e-4


@pytest.mark.slow
def test_a_run_is_resumed_with_the_line_shape_that_it_began_with(jaxqtt):
    jq.save_psfs("free.h5", weak_impurity(0.0))
    line = "response free.h5 --square 1 --real --mesh 192 --momenta 3 --frequencies 2 -o r.h5"
    assert jaxqtt(f"{line} --line-shape fermi --order 6")[0] == 0
    assert json.loads(jaxqtt(f"{line} --resume --json")[1])["line_shape"] == "fermi"
    assert "line_shape was fermi and is thermal" in jaxqtt(f"{line} --resume --line-shape thermal")[2]


@pytest.mark.slow
def test_the_command_takes_a_path(tmp_path):
    jq.save_psfs(tmp_path / "free.h5", weak_impurity(0.0))
    options = f"--square 1 --real --mesh 192 --momenta 3 --frequencies 2 --reach 1.8 -o {tmp_path / 'r.h5'}".split()
    assert run(["response", str(tmp_path / "free.h5"), "--path", "X=1,0 K = 2/3, 2/3", *options]) == 0
    chi = jq.load(tmp_path / "r.h5")
    assert chi.samples.path.names == ["X", "K"] and chi.q[-1] == pytest.approx([2 * np.pi / 3] * 2)
    assert chi(chi.q[-1], 1.8) == pytest.approx(lindhard(chi.q[-1], 1.8, MU, BETA), rel=0.03)


def test_a_file_of_the_first_version_opens(jaxqtt):
    stored = jq.load(DATA / "retarded-v1.h5")
    assert stored(np.pi, -1.0) == pytest.approx(0.3635135 - 0.2472406j) and stored.settings.gamma == 0.02
    assert stored.structure_factor(np.pi / 2, 0.0) == pytest.approx(0.03628868)
    assert json.loads(jaxqtt(f"info {DATA / 'retarded-v1.h5'} --json")[1])["kind"] == "retarded susceptibility"


def test_a_poor_result_warns_with_its_cause():
    stored, good = jq.load(DATA / "retarded-v1.h5"), {"static_error": 0.0, "continuation_error": 0.0}
    for changes, cause in (
        ({"static_error": 0.5, "enhancement": 8.0}, r"off by 50%.*instability at q = .* is near"),
        ({"static_error": 0.2}, "loses the weight below T"),
        ({"continuation_error": 0.2}, "lower sigma"),
        ({"mesh_error": 0.3}, "too coarse for the lines"),
        ({"most_negative": -0.3}, "Im χ falls to -30%"),
        ({"stable": False}, "unstable"),
    ):
        with pytest.warns(UserWarning, match=cause):
            dataclasses.replace(stored, report=dataclasses.replace(stored.report, **good | changes)).warn()


def test_the_continuation_gives_the_matsubara_values_of_a_damped_mode():
    def mode(z):
        return 1 / (0.3 - z**2 - 0.1j * z)

    def values_on(axis):
        return mode(np.array([[axis.frequency(place)] for place in axis.places]))

    exact = mode(0.2j * np.pi * np.arange(3)).real[:, None]
    axis = CheckedAxis.up_to(100.0, 10.0).resolving(values_on, exact[1:])
    found = axis.continued(values := values_on(axis))
    assert found == pytest.approx(exact, rel=5e-3) and len(values) < 50


@given(st.integers(0, 100), st.floats(0.1, 2.0))
def test_hats_give_the_sum_of_two_propagators(seed, width):
    rng, hats = np.random.default_rng(seed), Hats.covering(-4.0, 4.0, 1.0, 0.03, 0.5)
    (first, second), z = rng.uniform(-3.9, 3.9, (2, 5000)), np.array([*rng.uniform(-5, 5, 2), 1e4]) + 1j * width
    lines = hats.propagators(z)
    found = lines @ hats.joint_weights(hats.places(first), hats.places(second)) @ lines.conj().T
    terms = (1 / (z[:, None] - first))[:, None] * (1 / (z[:, None] - second)).conj()
    assert (np.abs(found - terms.mean(axis=-1)) < 3e-3 * np.abs(terms).mean(axis=-1)).all()


@given(st.floats(0, 30))
def test_real_panels_integrate_two_peaks(omega):
    panels = RealPanels.of_real_loop(omega, np.append(0, 0.01 * 3.0 ** np.arange(9)), 6)
    first, last = panels.edges[[0, -1]]
    for centre in (0, -omega):
        exact = np.arctan((last - centre) / 0.01) - np.arctan((first - centre) / 0.01)
        assert panels.weights @ (0.01 / ((panels.nodes - centre) ** 2 + 1e-4)) == pytest.approx(exact, rel=1e-4)


@given(st.integers(2, 12), st.integers(1, 12))
def test_a_box_that_is_a_multiple_of_the_lines_has_no_sliver_of_a_panel(tenths, count):
    settings = RealSettings(gamma=tenths / 10, sigma=0, line_shape="lorentzian", omega_max=count * tenths / 5)
    panels = RealPanels.of_real_loop(0.75, settings.distances(0.1, 100.0), 4)
    assert np.diff(panels.distances).min() > 0.09 * tenths
    assert panels.interpolation(panels.edges) @ panels.nodes == pytest.approx(panels.edges, abs=1e-9)


def test_bad_input_is_named(jaxqtt, atom):
    for options, cause in (
        ({"gamma": -1}, "gamma must be positive"),
        ({"gamma": 1e-3, "sigma": 0}, "raise sigma or gamma"),
        ({"order": 1}, "order"),
        ({"resolution": 0}, "resolution"),
    ):
        with pytest.raises(jq.InputError, match=cause):
            jq.retarded_susceptibility(atom, SQUARE, mesh=4, foreign_bath=True, **options)
    for options, cause in (("--gamma 0.1", "goes with --real"), ("--real --ladder", "takes none of")):
        assert cause in jaxqtt(f"response {DATA / 'dmft-v1.h5'} {options} -o r.h5")[2]


@pytest.mark.slow
def test_the_sums_that_stand_in_for_a_table_give_the_same_rung(monkeypatch):
    atom = jq.anderson_psfs(U=1.0, level=-0.3, beta=2.0)
    formalism = jq.Keldysh(1, 2.0, gamma=0.5, sigma=0.6, line_shape="lorentzian", k1_widths=(2, 2))
    panels = RealPanels.of_real_loop(0.5, np.array([0, 1.0, 2.0]), 3)
    tabulated = KeldyshVertex(atom, "density", formalism, 1e-3, is_amputated=True).rung(0.5, panels)
    monkeypatch.setattr("jaxqtt.lattice.retarded.keldysh_vertex.joint_tables", lambda *_: None)
    with pytest.warns(UserWarning, match="no table"):
        summed = KeldyshVertex(atom, "density", formalism, 1e-3, is_amputated=True).rung(0.5, panels)
    assert relative_error(tabulated.vertex, summed.vertex) < 2e-3
