import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import relative_error

import jaxqtt as jq
from jaxqtt.tci.adaptive import memory
from jaxqtt.tci.check.proposals import Proposals
from jaxqtt.tci.check.survey import first_points, survey
from jaxqtt.tt.elimination import update_host_bond
from jaxqtt.tt.skeleton import interpolation_matrix

LINE = jq.QuanticsGrid(bits=20)
X = np.arange(2**20) / 2**20


def gaussian(x, centre, width):
    return jnp.exp(-(((x - centre) / width) ** 2))


HARD = {
    "zero at the first pivot": lambda x: jnp.sin(10 * x),
    "underflowing": lambda x: gaussian(x, 0.37, 1e-4),
    "huge": lambda x: 1e150 * jnp.cos(7 * x) / (1 + x),
    "tiny": lambda x: 1e-150 * jnp.exp(7j * x) / (1 + x),
    "two distant peaks": lambda x: gaussian(x, 0.1, 1e-4) + 0.5 * gaussian(x, 0.83, 2e-5),
    "peak on a binary boundary": lambda x: gaussian(x, 0.5, 1e-4),
    "discontinuous": lambda x: jnp.where(x < 1 / 3, jnp.sin(5 * x), 2 + x**2),
    "several steps": lambda x: jnp.floor(7 * x),
    "kink": lambda x: jnp.abs(x - 0.3) ** 0.5,
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", HARD)
@pytest.mark.slow
def test_hard_functions_meet_the_tolerance_everywhere(name, seed):
    qtt, report = jq.interpolate(HARD[name], LINE, tol=1e-8, seed=seed)
    exact = np.asarray(HARD[name](X))
    assert report.converged
    assert np.abs(qtt.dense() - exact).max() <= 1e-8 * np.abs(exact).max()


def test_zero_function_gives_a_zero_train():
    qtt, report = jq.interpolate(lambda x: 0.0 * x, jq.QuanticsGrid(16))
    assert report.converged and report.error == 0 and qtt.rank == 1 and qtt.norm() == 0


@pytest.mark.parametrize("dims", [[7], [1], [1, 5, 1], [300, 400], [100_000]])
def test_odd_shapes(dims):
    tt, _ = jq.cross(lambda i: 1 / (1.0 + i.sum()), dims, tol=1e-9)
    assert np.abs(tt.dense() - 1 / (1 + np.indices(dims).sum(axis=0))).max() <= 1e-9


@pytest.mark.parametrize("search", ["full", "rook", "auto"])
@pytest.mark.parametrize("layout", ["interleaved", "fused"])
def test_searches_and_layouts(search, layout):
    def green(x, y):
        return 1 / (0.3j + jnp.cos(x) + jnp.cos(y))

    grid = jq.QuanticsGrid(9, (-np.pi, -np.pi), (np.pi, np.pi), layout)
    qtt, report = jq.interpolate(green, grid, tol=1e-5, strategy=jq.Strategy(search=search))
    k = np.linspace(-np.pi, np.pi, 512, endpoint=False)
    error = np.abs(qtt.dense() - green(k[:, None], k)).max() * 0.3
    assert error <= 1e-5 and report.error > 0.7 * error


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_value_names_its_point(bad):
    with pytest.raises(jq.InputError, match=rf"{bad} at \(0.25,\), grid index \[64\]"):
        jq.interpolate(lambda x: jnp.where(x == 0.25, bad, x), jq.QuanticsGrid(8))


def test_rank_cap_gives_the_best_train_a_warning_and_the_reason():
    with pytest.warns(jq.ConvergenceWarning, match="max_rank = 2"):
        qtt, report = jq.interpolate(lambda x: 1 / (0.01 + x), LINE, tol=1e-10, max_rank=2)
    error = np.abs(qtt.dense() - 1 / (0.01 + X)).max() / 100
    assert not report.converged and qtt.rank == 2 and 0.5 * error <= report.error <= 1.01 * error


def test_no_point_is_evaluated_twice_beyond_63_bits():
    seen = []

    def f(digits):
        seen.extend(map(bytes, digits.astype(np.uint8)))
        return np.cos(digits @ np.linspace(0.1, 1, 90))

    tt, report = jq.cross(f, [2] * 90, tol=1e-10, batched=True)
    assert len(seen) == len(set(seen)) == report.evaluations and tt.rank == 2


@pytest.mark.parametrize("kind", [memory.SampleMemory, memory.SampleCache])
def test_memory_stays_right_when_it_fills_up(kind, monkeypatch):
    monkeypatch.setattr(memory, "CAPACITY", 2**15 if kind is memory.SampleMemory else 2**17)
    remember = kind(lambda keys: keys @ np.array([1.0, 1e6]), 2, np.dtype(np.int64))
    for keys in np.random.default_rng(0).integers(0, 400, (30, 5000, 2)):
        assert np.array_equal(remember(keys), keys @ np.array([1.0, 1e6]))


@pytest.mark.parametrize("words", [1, 3])
@pytest.mark.parametrize(
    "key_type, value_type", [(np.int32, np.float32), (np.int32, np.complex64), (np.int64, np.complex128)]
)
def test_the_cache_keeps_each_value_with_its_key_as_it_grows(words, key_type, value_type):
    def f(keys):
        phase = keys @ np.arange(1.0, words + 1)
        return (np.exp(1j * phase) if np.dtype(value_type).kind == "c" else phase).astype(value_type)

    remember = memory.SampleCache(f, words, np.dtype(key_type))
    keys = np.random.default_rng(0).integers(0, 2**22, (memory._CACHE_BATCH + 1000, words), key_type)
    for count in (10, 0, 1000, len(keys), len(keys)):
        before, values = remember.evaluations, remember(keys[:count])
        assert values.dtype == value_type and np.array_equal(values, f(keys[:count]))
    assert remember.evaluations - before < len(keys) / 5


@pytest.mark.parametrize("stride", [1, 2**16, 2**17, 10**5, 2**48])
def test_the_cache_remembers_most_points_of_a_regular_grid(stride):
    remember = memory.SampleCache(lambda keys: keys[:, 0] / stride, 1, np.dtype(np.int64))
    keys = stride * np.arange(2**14)[:, None]
    assert all(np.array_equal(remember(keys), np.arange(2**14)) for _ in range(2))
    assert remember.evaluations < 1.2 * len(keys)


def test_a_given_pivot_reveals_a_needle():
    needle = np.random.default_rng(1).integers(0, 2, 40)
    tt, _ = jq.cross(lambda i: 1.0 + 5 * (i == needle).all(), [2] * 40, pivots=[needle])
    assert tt.evaluate(needle) == pytest.approx(6) and tt.evaluate(1 - needle) == pytest.approx(1)


def test_a_seed_fixes_the_result():
    first, second = (jq.interpolate(HARD["kink"], LINE, seed=5)[0] for _ in range(2))
    assert all(np.array_equal(a, b) for a, b in zip(first.train.cores, second.train.cores))


def test_changed_captured_values_are_never_stale():
    state = {}

    def f(i):
        return state["factor"] * state["table"][i[0]] * state["inner"](i[1])

    for factor, table, inner in [(1.0, 1.0, 1.0), (1 + 1e-9, 1.0, 1.0), (1.0, 3.0, 1.0), (1.0, 1.0, 5.0)]:
        values = jnp.full(4, inner)
        state.update(factor=factor, table=jnp.full(4, table), inner=jax.jit(lambda j, values=values: values[j]))
        assert jq.cross(f, [4, 4])[0].sum() == pytest.approx(16 * factor * table * inner, rel=1e-13)


def test_single_precision_follows_the_function():
    qtt, _ = jq.interpolate(lambda x: jnp.exp(-x).astype(jnp.float32), LINE, tol=1e-4)
    assert qtt.train.dtype == np.float32 and np.abs(qtt.dense() - np.exp(-X)).max() < 1e-4


@pytest.mark.parametrize(("shape", "rank"), [((20, 30), 7), ((200, 150), 40), ((600, 90), 70)])
@pytest.mark.parametrize("unit", [1, 1j])
def test_lu_reveals_the_rank(shape, rank, unit):
    rng = np.random.default_rng(rank)
    matrix = rng.normal(size=(shape[0], rank)) @ (
        rng.normal(size=(rank, shape[1])) + unit * rng.random((rank, shape[1]))
    )
    found = update_host_bond(matrix, 1e-9, 1000)
    assert found.rank == rank
    assert np.abs(interpolation_matrix(found.lower.T, found.rows) @ matrix[found.rows] - matrix).max() < 1e-9


@pytest.mark.parametrize("size", [1.0, 1e-150, 1e150j])
@pytest.mark.parametrize("tol", [1e-3, 2e-5])
def test_the_shortcuts_for_large_ranks_keep_the_tolerance(size, tol):
    grid, k = jq.QuanticsGrid(10, (-np.pi, -np.pi), np.pi), np.linspace(-np.pi, np.pi, 1024, endpoint=False)
    qtt, report = jq.interpolate(lambda x, y: size / (0.01 + (jnp.cos(x) + jnp.cos(y) - 0.3) ** 2), grid, tol=tol)
    error = relative_error(qtt.dense() / size, 1 / (0.01 + (np.cos(k)[:, None] + np.cos(k) - 0.3) ** 2))
    assert qtt.rank > 64 and qtt.train.dtype == type(size) and 0.8 * error < report.error and error <= tol


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.cross(lambda i: [i[0], i[1]], [2, 2]), "one number per point"),
        (lambda: jq.cross(lambda i: np.sin(i[0]), [2, 2]), "batched=True"),
        (lambda: jq.cross(lambda i: i[0], [2, 2], batched=True), "must return shape"),
        (lambda: jq.cross(lambda i: i[0], []), "dims"),
        (lambda: jq.cross(lambda i: i[0], [2, 0]), "dims"),
        (lambda: jq.cross(lambda i: i[0], [2], tol=0), "tol"),
        (lambda: jq.cross(lambda i: i[0], [2], pivots=[[2]]), "out of range"),
        (lambda: jq.interpolate(LINE, jnp.sin), "QuanticsGrid"),
        (lambda: jq.Strategy(search="fast"), "search"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(jq.InputError, match=message):
        call()


def test_spikes_of_error_that_a_first_sweep_leaves_do_not_pass():
    def chirp(xp, x):
        return xp.cos(2e4 * x) * xp.cos(300 * x * x) * xp.exp(-x * x) + 2 * xp.exp(-x)

    places, points = 3 * 0.5 ** np.arange(1, 41), np.random.default_rng(1).integers(0, 2, (100_000, 40))
    for seed in range(3):
        train, _ = jq.cross(lambda digits: chirp(jnp, digits @ places), [2] * 40, tol=1e-8, seed=seed)
        assert np.abs(train.evaluate(points) - chirp(np, points @ places)).max() <= 3e-8


@pytest.mark.parametrize("seed", range(5))
def test_the_survey_keeps_lower_peaks_beside_a_high_one(seed):
    dims, centres, heights = (2,) * 20, np.array([0.19, 0.32, 0.55, 0.93]), np.array([1, 0.05, 0.03, 0.02])

    def positions(points):
        return points @ 0.5 ** np.arange(1, 21)

    def values_at(points):
        return np.exp(-(((positions(points)[:, None] - centres) / 0.015) ** 2)) @ heights

    rng = np.random.default_rng(seed)
    first = first_points(rng, dims, 4096)
    anchors = survey(rng, values_at, Proposals(dims, None), first, first[:0]).anchors
    assert np.abs(positions(anchors)[:, None] - centres).min(axis=0).max() < 1e-3


FERMI_SEAS = {
    "one pocket": lambda x, y: -2 * (jnp.cos(x) + jnp.cos(y)) + 2.5,
    "many pockets": lambda x, y: jnp.cos(2 * x + 0.3) * jnp.cos(3 * y) + 0.1 * jnp.sin(x) + 0.8,
    "triangular": lambda x, y: -2 * (jnp.cos(x) + jnp.cos(y) + jnp.cos(x + y)) - 1.7,
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["fused", "interleaved"])
@pytest.mark.parametrize("name", FERMI_SEAS)
def test_no_point_of_a_fermi_surface_is_lost(name, layout):
    grid, k = jq.QuanticsGrid(11, (0.0, 0.0), (2 * np.pi, 2 * np.pi), layout), 2 * np.pi * np.arange(2048) / 2048
    qtt, report = jq.interpolate(lambda x, y: 1.0 * (FERMI_SEAS[name](x, y) < 0), grid)
    assert report.converged and np.abs(qtt.dense() - (FERMI_SEAS[name](k[:, None], k) < 0)).max() < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_a_tensor_that_was_sampled_in_large_part_is_checked_whole(seed):
    """No search would find the spike."""
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=(512, 24)) @ rng.normal(size=(24, 256))).reshape((2,) * 17)
    values[tuple(rng.integers(2, size=17))] += 0.01 * np.abs(values).max()
    train, report = jq.cross(lambda digits, stored: stored[*digits], values.shape, tol=1e-3, args=(values,), seed=seed)
    assert np.abs(train.dense() - values).max() <= (1.001 * report.error + 1e-12) * np.abs(values).max()
    assert report.converged
