"""Lists of frequency functions, and stacks that know their members."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from dense import random_train, relative_error
from models import DATA, whole_grid

import jaxqtt as jq
from jaxqtt.files.checkpoints import Checkpoint
from jaxqtt.jobs import batches

ATOMS = [(1.0, 4.0), (2.0, 9.0), (0.5, 9.0)]


@pytest.fixture(scope="module")
def atoms():
    found = [jq.anderson_psfs(U=U, level=-U / 2, beta=beta) for U, beta in ATOMS]
    return [psfs.replace(spectra=dict(psfs.spectra)) for psfs in found]


@pytest.fixture(scope="module")
def vertices(atoms):
    functions = [jq.vertex(psfs, jq.Matsubara(2), part="full", channel="t", spin="updown") for psfs in atoms]
    return jq.compress(functions, tol=1e-9)[0]


@pytest.fixture(scope="module")
def bubbles(atoms):
    return jq.bubble([jq.correlator(psfs, jq.Matsubara(2)) for psfs in atoms], "t", tol=1e-12)


def assert_same(member, single, limit=1e-12):
    assert member.grid == single.grid and member.parameters == single.parameters
    assert relative_error(np.nan_to_num(member.dense()), np.nan_to_num(single.dense())) <= limit


def test_each_member_is_what_a_single_call_gives_also_from_a_file(atoms, tmp_path):
    choices = [("upup", "core"), ("updown", "full"), ("updown", "k1t")]
    functions = [jq.vertex(own, jq.Matsubara(3), spin=s, part=p) for own, (s, p) in zip(atoms, choices)]
    batch, reports = jq.compress(functions, tol=1e-5)
    jq.save(tmp_path / "batch.h5", batch)
    for stack in (batch, jq.load(tmp_path / "batch.h5")):
        for member, function, report in zip(stack.members(), functions, reports, strict=True):
            single = jq.compress(function, tol=1e-5)[0]
            assert_same(member, single)
            assert member.ranks == single.ranks and member.report == report and report.converged
            assert relative_error(member.dense(), function.reference(whole_grid(function.shape))) <= 1e-5
    # The labels are leaves, so they stay with their members.
    assert_same(jax.tree.map(lambda leaf: leaf[::-1], batch).member(0), batch.member(2))


def test_a_stored_batch_of_version_3_opens():
    batch = jq.load(DATA / "train-v3.h5")
    assert [member.parameters["beta"] for member in batch.members()] == [4, 9]
    assert batch.member(1)(np.pi / 9) == pytest.approx(1 + 9 / (1j * np.pi), rel=1e-8)
    assert batch.member(1).parameters["estimator"] == "right" and batch.member(0).report.converged


def test_a_member_that_fails_spoils_no_other(atoms, tmp_path):
    functions = [jq.self_energy(psfs, jq.Matsubara(4)) for psfs in atoms]
    functions[1] = dataclasses.replace(functions[1], rule=lambda formalism, selectors, legs: np.nan * legs[0])
    with pytest.warns(jq.ConvergenceWarning, match="member 1 .* returned nan"):
        batch, reports = jq.compress(functions, tol=1e-8)
    jq.save(tmp_path / "batch.h5", batch)
    for stack in (batch, jq.load(tmp_path / "batch.h5")):
        assert np.isnan(stack.dense()).all(axis=1).tolist() == [False, True, False]
        assert stack.member(2)(np.pi / 9) == pytest.approx(0.25 + 9 / (16j * np.pi), rel=1e-7)
        with pytest.raises(jq.InputError, match="member 1 has no train"):
            stack.member(1)
    assert [report.converged for report in reports] == [True, False, True]


@pytest.mark.parametrize(
    ("others", "message"),
    [([jq.Matsubara(4)], "differ in grid"), ([jq.Keldysh(3, 1.0, gamma=0.1, sigma=0.3)], "component")],
)
def test_functions_that_make_no_batch(atom, others, message):
    with pytest.raises(jq.InputError, match=message):
        jq.compress([jq.self_energy(atom, formalism) for formalism in (jq.Matsubara(3), *others)])
    with pytest.raises(jq.InputError, match="empty"):
        jq.compress([])


@pytest.mark.slow
def test_a_mapped_member_has_its_own_temperature_and_interaction():
    family = jq.stack([jq.anderson_psfs(U=U, level=-U / 2, beta=4.0) for U in (1.0, 2.0)])
    sigmas = jq.map_batch(lambda psfs: jq.compress_fixed(jq.self_energy(psfs, jq.Matsubara(5)), rank=4), family)
    for member, U in zip(sigmas.members(), (1, 2)):
        assert (member.parameters["beta"], member.parameters["U"]) == (4, U)
        assert member(5 * np.pi / 4).imag == pytest.approx(-(U**2) / (5 * np.pi), rel=1e-6)


DIAGRAMS = {
    "product": lambda vertex, bubble, psfs: jq.bse_product(vertex, bubble, vertex, tol=1e-8),
    "channel": lambda vertex, bubble, psfs: jq.change_channel(vertex, "t", "a", tol=1e-8),
    "susceptibility": lambda vertex, bubble, psfs: jq.susceptibility(vertex, bubble, tol=1e-8, tails=False),
    "self-energy": lambda vertex, bubble, psfs: jq.schwinger_dyson(vertex, psfs, tol=1e-8, tails=False),
    "ladder": lambda vertex, bubble, psfs: jq.solve_bse(0.01 * vertex.with_parameters(spin=None), bubble, tol=1e-8)[0],
}


@pytest.mark.parametrize("name", DIAGRAMS)
def test_a_diagram_takes_a_batch_as_it_takes_each_member(name, vertices, bubbles, atoms):
    found = DIAGRAMS[name](vertices, bubbles, atoms)
    for position, psfs in enumerate(atoms):
        assert_same(found.member(position), DIAGRAMS[name](vertices.member(position), bubbles.member(position), psfs))


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_traced_batch_keeps_each_temperature_in_its_loop(transform, vertices, bubbles):
    found = transform(lambda vertex, bubble: jq.bse_product(vertex, bubble, vertex, rank=64))(vertices, bubbles)
    for member, vertex, bubble, (_, beta) in zip(found.members(), vertices.dense(), bubbles.dense(), ATOMS):
        assert relative_error(member.dense(), (vertex * bubble[:, None]) @ vertex / beta) < 1e-10
        assert member.grid.steps[0] == pytest.approx(2 * np.pi / beta)


def test_batches_that_do_not_belong_together(vertices, bubbles):
    with pytest.raises(jq.InputError, match="differ in"):
        jq.bse_product(vertices, jq.stack(bubbles.members()[::-1]), vertices, tol=1e-3)
    with pytest.raises(jq.InputError, match="differ in beta"):
        vertices + jq.stack(vertices.members()[::-1])
    with pytest.raises(jq.InputError, match="numbers of members"):
        jq.bse_product(vertices, jq.stack(bubbles.members()[:2]), vertices, tol=1e-3)
    spins = jq.stack([vertices.member(0).with_parameters(spin=spin) for spin in ("upup", "updown")])
    with pytest.raises(jq.InputError, match="which of upup, updown"):
        jax.vmap(lambda vertex: jq.susceptibility(vertex, bubbles.member(0), rank=4, tails=False))(spins)


def test_a_rounded_sum_has_the_shapes_of_a_padded_train():
    train = random_train(0, [4] * 5, 16).padded(32)
    total = (train + train).round(rank=32)
    assert total.ranks == train.ranks and relative_error(total.dense(), 2 * train.dense()) < 1e-12


@pytest.mark.slow
def test_the_carry_of_a_scan_keeps_its_type(vertices, bubbles):
    first, bubble = vertices.member(0), bubbles.member(0)

    def step(vertex, _):
        return (vertex + 0.1 * jq.bse_product(vertex, bubble, vertex, rank=8)).round(rank=8), None

    found, exact = jax.lax.scan(step, first.padded(8), length=3)[0], np.asarray(first.dense())
    for _ in range(3):
        exact = exact + 0.1 * (exact * np.asarray(bubble.dense())[:, None]) @ exact / 4
    assert relative_error(found.dense(), exact) < 1e-9


def test_the_ranks_of_a_family_are_drawn_with_what_tells_its_members_apart(vertices):
    for family in (vertices, vertices.members()):
        figure = jq.plot_ranks(family)
        labels = [text.get_text() for text in figure.legends[0].get_texts()]
        assert labels[1:3] == ["U 1, beta 4, level -0.5", "U 2, beta 9, level -1"]
        assert figure.axes[0].lines[3].get_ydata().tolist() == list(vertices.member(2).ranks[1:-1])


@pytest.fixture
def files(atoms, jaxqtt):
    for name, psfs in zip("abc", atoms):
        jq.save_psfs(f"{name}.h5", psfs)


def test_the_command_takes_several_files_and_resumes(files, jaxqtt, monkeypatch):
    line, keep, compressed = "compress a.h5 b.h5 c.h5 --bits 2 --tol 1e-6 -o family.h5", batches._Family._keep, []

    def stopping(family, trains, position):
        keep(family, trains, position)
        compressed.append(position)
        if len(compressed) == 1:
            raise OSError("stopped")

    assert "gone.h5" in jaxqtt(line.replace("c.h5", "gone.h5"))[2] and not list(Path().glob("family*"))
    monkeypatch.setattr(batches._Family, "_keep", stopping)
    assert jaxqtt(line)[0] == 1 and list(Checkpoint.load(Path("family.h5.checkpoint")).finished) == ["0"]
    assert "other data" in jaxqtt(f"{line.replace('b.h5 c.h5', 'c.h5 b.h5')} --resume")[2]
    assert jaxqtt(f"{line} --resume")[0] == jaxqtt(f"{line} --resume")[0] == 0 and compressed == [0, 1, 2]
    assert jaxqtt("compress b.h5 --bits 2 --tol 1e-6 -o single.h5")[0] == 0
    member = jq.load("family.h5").member(1)
    assert member.parameters["file"] == "b.h5" and np.array_equal(member.dense(), jq.load("single.h5").dense())
    facts = json.loads(jaxqtt("info family.h5 --json")[1])
    assert facts["converged"] and [own["beta"] for own in facts["members"].values()] == [4, 9, 9]
    assert jaxqtt("plot family.h5")[1] == "family-ranks.png\n" and jaxqtt("plot family.h5 --member 2")[0] == 0
    assert "--member" in jaxqtt("plot family.h5 --kind slice")[2]


@pytest.mark.slow
def test_the_command_makes_a_stack_of_each_keldysh_component(files, jaxqtt):
    options = "--formalism keldysh --part k1t --native --bits 3 --omega-max 1 --gamma 0.2 --sigma 0.3"
    assert (
        jaxqtt(f"compress a.h5 b.h5 {options} -o family.h5")[0] == jaxqtt(f"compress b.h5 {options} -o b1.h5")[0] == 0
    )
    family, single = jq.load("family.h5"), jq.load("b1.h5")
    assert all(np.array_equal(family[name].member(1).dense(), single[name].dense()) for name in single)


@pytest.mark.parametrize("is_batched", [False, True])
def test_a_sweep_counts_its_jobs_names_its_files_and_is_drawn(files, jaxqtt, is_batched, monkeypatch):
    if is_batched:
        monkeypatch.setattr(batches, "accelerator", lambda: "any")
    Path("s.toml").write_text('data = ["a.h5", "b.h5", "gone.h5"]\nbits = 2')
    code, output, _ = jaxqtt("sweep s.toml")
    assert code == 1 and [line.split()[1] for line in output.splitlines()[:3]] == ["1/3", "2/3", "3/3"]
    first, second = sorted(Path("s-results").glob("*.h5"))
    assert first.name.startswith("matsubara_core_p_upup_R2_tol0.001_a_") and jq.load(second).parameters["U"] == 2
    # A result is found under a name without the model, too.
    first.rename(first.with_name(first.name.replace("_tol0.001_a", "")))
    assert jaxqtt("sweep s.toml")[1].count("skipped") == 2
    assert jaxqtt("plot s-results")[:2] == (0, "s-results-ranks.png\n")
