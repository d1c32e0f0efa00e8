"""Single iterations of the parquet equations, and the pieces of the periodic box, against dense NumPy."""

import jax
import numpy as np
import pytest
from dense import relative_error
from dense_parquet import DenseParquet
from hypothesis import given
from hypothesis import strategies as st

import jaxqtt as jq
from jaxqtt.parquet.arithmetic import Arithmetic, gathered
from jaxqtt.parquet.box import Box, resized
from jaxqtt.parquet.channels import SPINS, Combination, terms_of
from jaxqtt.parquet.check import along
from jaxqtt.parquet.propagator import bubble_sum, excess_occupation, hybridisation_on
from jaxqtt.parquet.restart import _widened
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.real import real_part, real_within

BAND = jq.Bath.flat(0.6, 3.0)
LEVELS = jq.Bath.levels([0.3, -1.0], [0.5, 0.8])


def values_of(train):
    return np.asarray(Box(len(train.cores), 1.0).on_grid(train, "fused", {}).dense())


def random_vertex(rng, bits, rank=3):
    bonds = [1, *[rank] * (bits - 1), 1]
    return jq.TensorTrain([rng.normal(size=(a, 8, b)) / np.sqrt(a) for a, b in zip(bonds, bonds[1:])])


def distance(state, dense, sigma, phi):
    expected = {"density": phi["d"], "magnetic": phi["m"], "pairing": (phi["s"] - phi["t"]) / 2}
    errors = [
        relative_error(values_of(state.reducible[name]), dense.in_project_convention(expected[name]))
        for name in expected
    ]
    return max(relative_error(state.self_energy, sigma), *errors)


@pytest.mark.parametrize(
    ("bits", "level", "bath", "steps"),
    [
        (2, -0.5, BAND, 5),
        (2, -0.2, LEVELS, 5),
        (3, 0.1, None, 3),
        pytest.param(4, -0.5, BAND, 4, marks=pytest.mark.slow),
    ],
)
def test_every_iterate_equals_the_dense_one(bits, level, bath, steps):
    model = {"U": 1.0, "level": level, "beta": 3.0, "bath": bath, "bits": bits}
    equations, dense = jq.ParquetEquations(**model), DenseParquet(**model)
    state = equations.start()
    sigma, phi = dense.start(state.self_energy[0])
    assert sigma[0] == pytest.approx(dense.occupation(sigma), abs=1e-5)
    for _ in range(steps):
        state, (sigma, phi) = equations.step(state, tol=1e-10), dense.step(sigma, phi)
        assert distance(state, dense, sigma, phi) < 1e-8
    assert state.is_real == (level == -0.5)


@pytest.mark.slow
def test_a_step_at_fixed_rank_is_pure_under_jit_and_scan():
    model = {"level": -0.2, "beta": 3.0, "bath": LEVELS, "bits": 2}

    @jax.jit
    def three_steps(U):
        equations = jq.ParquetEquations(U=U, **model)
        start = equations.start(max_rank=8)
        return start, jax.lax.scan(lambda state, _: (equations.step(state, max_rank=8), None), start, length=3)[0]

    for U in (1.0, 0.6):
        (start, state), dense = three_steps(U), DenseParquet(U=U, **model)
        sigma, phi = dense.start(complex(start.self_energy[0]))
        for _ in range(3):
            sigma, phi = dense.step(sigma, phi)
        assert distance(state, dense, sigma, phi) < 1e-9


@pytest.mark.parametrize(
    "transform", [lambda step: step, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["plain", "jit"]
)
def test_a_step_at_a_low_fixed_rank_is_near_the_exact_one(transform):
    model = {"U": 1.0, "level": -0.5, "beta": 3.0, "bath": BAND, "bits": 3}
    equations, dense = jq.ParquetEquations(**model), DenseParquet(**model)
    state, (sigma, phi) = equations.start(max_rank=30), dense.start(0.5)
    step = transform(lambda own, state: own.step(state, max_rank=30))
    for _ in range(2):
        state, (sigma, phi) = step(equations, state), dense.step(sigma, phi)
    assert state.rank == 30 and 1e-9 < distance(state, dense, sigma, phi) < 1e-2


def test_a_step_warns_of_its_rank_and_refuses_another_state():
    equations = jq.ParquetEquations(U=1.0, beta=3.0, bath=BAND, bits=3)
    with pytest.warns(jq.ConvergenceWarning, match="max_rank"):
        equations.step(equations.step(equations.start(), tol=1e-6), tol=1e-6, max_rank=6)
    with pytest.raises(jq.InputError, match="same bits"):
        equations.step(jq.ParquetEquations(U=1.0, beta=3.0, bath=BAND, bits=2).start(), tol=1e-3)


@given(
    st.integers(0, 2**32), st.sampled_from(list(SPINS)), st.sampled_from(["t", "p", "a", "pNRG"]), st.integers(3, 14)
)
@pytest.mark.slow
def test_sums_over_channels_at_any_size(seed, spin, channel, bits):
    rng, box, terms = np.random.default_rng(seed), Box(bits, 1.0), terms_of(Combination(*SPINS[spin], channel))
    sources = {name: random_vertex(rng, bits, 2) for name in ("density", "magnetic", "pairing")}
    point, variable = rng.integers(0, box.size, 3), int(rng.integers(3))
    points = np.where(np.arange(3) == variable, np.arange(box.size)[:, None], point)
    half_steps = 2 * points - box.size + np.array([0, 1, 1])
    exact = sum(
        weight
        * Lookup(sources[name].operands()[1], box.size)(
            box.digits((half_steps @ np.array(matrix).T + box.size) // 2 % box.size)
        )
        for weight, name, matrix in terms
        if name in sources
    )
    assert relative_error(along(box, terms, sources, 0.0, variable, point), exact) < 1e-12
    total = Arithmetic.aiming_at(box, 1e-8, None).sum_of(gathered(box, terms, sources))
    assert np.abs(total.evaluate(box.digits(points)) - exact).max() < 3e-8 * total.max_abs()


def test_boxes_are_cropped_padded_and_widened():
    train = random_vertex(np.random.default_rng(0), 3)
    values = values_of(train)
    assert np.allclose(values_of(resized(train, 2)), values[2:6, 2:6, 2:6])
    assert np.allclose(values_of(resized(train, 5)), np.pad(values, 12))
    inside = np.pad(np.arange(8), 4)
    assert np.allclose(
        values_of(_widened(train, Arithmetic.aiming_at(Box(4, 1.0), 1e-12, None))), values[np.ix_(*[inside] * 3)]
    )


def test_sums_over_the_box_converge_as_its_square():
    level, beta = 0.7, 5.0
    filling = 1 / (np.exp(beta * level) + 1)
    errors = []
    for box in (Box(6, beta), Box(8, beta)):
        green, middle = 1 / (1j * box.nu - level), box.size // 2
        pair = (1 - 2 * filling) / (2 * level + 1j * box.omega[middle + 1])
        found = (
            excess_occupation(box, green),
            bubble_sum(box, green, "t")[middle],
            bubble_sum(box, green, "p")[middle + 1],
        )
        errors.append(np.abs(np.subtract(found, [filling - 0.5, -beta * filling * (1 - filling), pair])))
    assert errors[0].max() < 1e-3 and (errors[1] < errors[0] / 14).all()


@pytest.mark.parametrize("bath", [BAND, LEVELS, jq.Bath.semicircle(0.3, 200.0)], ids=str)
def test_the_hybridisation_on_a_large_box(bath):
    box = Box(15, 100.0)
    assert np.abs(hybridisation_on(box, bath) / bath(1j * box.nu) - 1).max() < 1e-8


def test_real_parts_of_trains():
    rng = np.random.default_rng(0)
    real, other = (random_vertex(rng, 6) for _ in range(2))
    mixed = (real + 1e-6j * other).operands()[1]
    turned = [core * np.exp(1j * angle) for core, angle in zip(mixed, [1.0, -2.0, 0.5, 0.5, 3.0, -3.0])]
    assert relative_error(jq.TensorTrain(real_part(turned)).flat(), real.flat()) < 1e-12
    cores, error, _ = real_within(turned, 1e-4)
    assert (
        cores[0].dtype == float and np.abs(jq.TensorTrain(cores).flat() - jq.TensorTrain(turned).flat()).max() <= error
    )
    assert real_within(turned, 1e-8).result[0].dtype == complex


@pytest.mark.slow
@pytest.mark.long
def test_steps_with_rank_are_real_at_half_filling_and_map_over_U():
    model, values = {"beta": 3.0, "bath": BAND, "bits": 3}, np.array([0.0, 0.6, 1.0])

    def two_steps(U):
        equations = jq.ParquetEquations(U=U, **model)

        def step(state, _):
            return equations.step(state, rank=56, return_error=True)

        return jax.lax.scan(step, equations.start(rank=56), length=2)

    states, estimates = jax.jit(jax.vmap(two_steps))(values)
    assert states.is_real and states.rank == 56 and not states.self_energy[0].any() and not estimates[0].any()
    for number in (1, 2):
        dense = DenseParquet(U=values[number], level=-values[number] / 2, **model)
        sigma, phi = dense.step(*dense.step(*dense.start(values[number] / 2)))
        error = distance(jax.tree.map(lambda leaf, number=number: leaf[number], states), dense, sigma, phi)
        assert error < 5e-3 and error / 10 < estimates[number, -1] < 10 * error


def test_a_step_with_rank_goes_on_from_an_earlier_state():
    model = {"U": 1.0, "level": -0.2, "beta": 3.0, "bath": LEVELS, "bits": 2}
    equations, dense = jq.ParquetEquations(**model), DenseParquet(**model)
    first = equations.start()
    state = equations.step(equations.start(rank=8, state=equations.step(first, tol=1e-11)), rank=8)
    assert distance(state, dense, *dense.step(*dense.step(*dense.start(first.self_energy[0])))) < 1e-9
    with pytest.raises(jq.InputError, match="measures no error"):
        equations.step(state, tol=1e-3, return_error=True)
