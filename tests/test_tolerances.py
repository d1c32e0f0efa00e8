"""Every operation meets its tolerance or warns, on large grids and in single precision too."""

import functools
import re

import jax.numpy as jnp
import numpy as np
import pytest
from dense import contracted, random_qtt, random_train, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from models import whole_grid

import jaxqtt as jq
from jaxqtt.compression.targets import grid_of
from jaxqtt.tt.products import checked
from jaxqtt.tt.tolerance import Measured

seeds, large = st.integers(0, 1000), st.integers(20, 45)
layouts = st.sampled_from(["fused", "interleaved"])
precisions = st.sampled_from([(np.complex128, 1e-10), (np.complex64, 1e-4)])
COMPONENTS = ["".join(map(str, index + 1)) for index in whole_grid((2,) * 4).reshape(-1, 4)]
few = settings(max_examples=8)


def stored_as(qtt, dtype):
    return qtt.with_train(jq.TensorTrain([np.asarray(core).astype(dtype) for core in qtt.train.cores]))


def exponential(grid, rates, dtype=complex):
    """exp(rates · index), exactly."""
    places = np.repeat(2.0 ** np.arange(grid.bits)[::-1], grid.ndim) * np.tile(rates, grid.bits)
    cores = [np.exp(np.array([0, place], complex)).reshape(1, 2, 1) for place in places]
    qtt = jq.QuanticsTrain(jq.TensorTrain(cores), grid.with_layout("interleaved"))
    return stored_as(jq.to_layout(qtt, grid.layout), dtype)


class Waves:
    """A random sum of damped plane waves, as a train and in closed form."""

    def __init__(self, seed, grid, dtype=complex, count=3):
        rng = np.random.default_rng(seed)
        self.rates = (-rng.uniform(0, 4, (count, grid.ndim)) + 5j * rng.normal(size=(count, grid.ndim))) / 2**grid.bits
        self.train = functools.reduce(lambda a, b: a + b, [exponential(grid, rates, dtype) for rates in self.rates])

    def __call__(self, indices):
        return np.exp(indices @ self.rates.T).sum(axis=-1)


def points_on(grid, centre=0):
    """Grid indices at all distances from the centre."""
    rng = np.random.default_rng(0)
    offsets = rng.uniform(-1, 1, (600, grid.ndim)) * 2 ** rng.uniform(0, grid.bits, (600, 1))
    return (centre + offsets.astype(int)) % 2**grid.bits


def geometric_sum(rate, bits):
    return np.expm1(rate * 2**bits) / np.expm1(rate)


def reported_error(caught):
    return float(re.search(r"has the error (\S+),", str(caught[-1].message))[1])


@pytest.mark.parametrize(("bits", "dtype", "tol"), [(30, np.float64, 1e-8), (10, np.float32, 1e-4)])
def test_the_identity_map(bits, dtype, tol):
    grid = jq.QuanticsGrid(bits, (0,) * 3, (1,) * 3, "fused")
    qtt = stored_as(jq.interpolate(lambda *x: 1 / (1 + sum(x)), grid, tol=tol)[0], dtype)
    same, points = jq.affine_map(qtt, np.eye(3, dtype=int), tol=tol), points_on(grid)
    assert same.train.dtype == dtype and relative_error(same.evaluate(points), qtt.evaluate(points)) <= tol


@pytest.mark.slow
@few
@given(seeds, large, layouts, precisions)
def test_products_sums_and_maps_against_closed_forms(seed, bits, layout, precision):
    (dtype, tol), grid = precision, jq.QuanticsGrid(bits, (0.0, 0.0), 1.0, layout)
    a, b, points = Waves(seed, grid, dtype), Waves(seed + 1, grid, dtype), points_on(grid)
    left, right = np.exp(points[:, :1] * a.rates[:, 0]), np.exp(points[:, 1:] * b.rates[:, 1])
    middle = geometric_sum(a.rates[:, 1, None] + b.rates[:, 0], bits)
    matrix, offset = np.array([[1, 1], [0, -1]]), np.array([seed, 2**bits // 3])
    moved = a((points @ matrix.T + offset) % 2**bits)
    for found, exact in [
        ((a.train + b.train + a.train).round(tol=tol), 2 * a(points) + b(points)),
        (jq.multiply(a.train, b.train, tol=tol), a(points) * b(points)),
        (jq.contract("xy,yz->xz", a.train, b.train, tol=tol), ((left @ middle) * right).sum(axis=1)),
        (jq.affine_map(a.train, matrix, offset, periodic=True, tol=tol), moved),
        (jq.affine_operator(grid, matrix, offset, periodic=True).apply(a.train, tol=tol), moved),
        (jq.partial_sum(a.train, 1, tol=tol), left @ geometric_sum(a.rates[:, 1], bits)),
    ]:
        assert relative_error(found.evaluate(points[:, : found.grid.ndim]), exact) <= tol


@few
@given(seeds, large, st.integers(1, 2), precisions)
@pytest.mark.slow
def test_fourier_transforms_against_closed_forms_and_their_inverses(seed, bits, ndim, precision):
    (dtype, tol), grid = precision, jq.QuanticsGrid(bits if ndim == 1 else 20, (0.0,) * ndim, 1.0, "fused")
    tol, waves, points = max(tol, 1e-8 * (ndim - 1)), Waves(seed, grid, dtype, 3 - ndim), points_on(grid)
    signed = (points + 2 ** (grid.bits - 1)) % 2**grid.bits - 2 ** (grid.bits - 1)
    factors = np.expm1(waves.rates * 2**grid.bits) / np.expm1(waves.rates - 2j * np.pi * signed[:, None] / 2**grid.bits)
    transformed = jq.fourier(waves.train, tol=tol)
    assert transformed.train.dtype == dtype
    assert relative_error(transformed.evaluate(points), factors.prod(axis=2).sum(axis=1)) <= tol
    if ndim == 1:
        narrow = exponential(grid, [-0.3 / (1 + seed)])
        back = jq.fourier(jq.fourier(narrow, tol=1e-10), inverse=True, tol=1e-10)
        assert relative_error(back.evaluate(points), narrow.evaluate(points)) <= 1e-10 * (2 + 4 * (1 + seed))


def test_a_map_whose_last_sites_need_few_directions(atom):
    gamma = jq.vertex(atom, jq.Matsubara(3), part="full", channel="t", spin="updown")
    qtt = jq.compress(gamma, tol=1e-6, layout="fused")[0]
    found, exact = (
        jq.change_channel(qtt, "t", "p", outside="zero", **options) for options in ({"tol": 1e-6}, {"max_rank": 64})
    )
    assert relative_error(found.dense(), exact.dense()) <= 1e-6


def test_fourier_transform_of_a_narrow_decay_at_forty_bits():
    grid = jq.QuanticsGrid(40)
    points = points_on(grid)
    signed = (points[:, 0] + 2**39) % 2**40 - 2**39
    for rate in (1e-1, 1e-4, 1e-8):
        found = jq.fourier(exponential(grid, [-rate]), tol=1e-10).evaluate(points)
        assert relative_error(found, -1 / np.expm1(-rate - 2j * np.pi * signed / 2**40)) <= 1e-10


def test_single_precision_does_not_chase_noise(monkeypatch):
    grid = jq.QuanticsGrid(10, (0.0, 0.0), 1.0, "fused")
    qtt, _ = jq.interpolate(lambda x, y: 1 / (0.05 + x + y**2), grid, tol=1e-5)
    sweep, ranks, widest = checked.sweep, [], {}
    monkeypatch.setattr(checked, "sweep", lambda f, own, *rest: ranks.extend(own) or sweep(f, own, *rest))
    for dtype in (np.float64, np.float32):
        assert relative_error(jq.fourier(stored_as(qtt, dtype), tol=1e-4).dense(), np.fft.fftn(qtt.dense())) <= 1e-4
        widest[dtype] = max(ranks)
    assert widest[np.float32] <= 1.5 * widest[np.float64]


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-8), (np.float64, 1e-17)])
def test_a_tolerance_below_the_precision_warns_and_keeps_the_rank(dtype, tol):
    values = np.cos(np.arange(4096) * 5 / 4096).astype(dtype)
    qtt = jq.QuanticsTrain.from_dense(values, jq.QuanticsGrid(12), max_rank=2)
    with pytest.warns(jq.ConvergenceWarning, match="precision") as caught:
        assert [(qtt := ((qtt + qtt) / 2).round(tol=tol)).rank for _ in range(7)] == [2] * 7
    assert tol < reported_error(caught) < 30 * np.finfo(dtype).eps and qtt.train.dtype == dtype


@pytest.mark.filterwarnings("ignore::jaxqtt.ConvergenceWarning")
def test_sums_keep_their_rank_at_the_edge_of_single_precision():
    values = np.cos(np.arange(4096) * 5 / 4096).astype("float32")
    qtt = jq.QuanticsTrain.from_dense(values, jq.QuanticsGrid(12), max_rank=2)
    assert [(qtt := ((qtt + qtt) / 2).round(tol=1e-7)).rank for _ in range(7)] == [2] * 7


def test_cancellation_is_reported_with_its_error():
    a, b = random_train(0, [2] * 10, 3), random_train(1, [2] * 10, 2)
    with pytest.warns(jq.ConvergenceWarning) as caught:
        difference = (a + 1e-10 * b - a).round(tol=1e-10)
    assert 0.1 < reported_error(caught) / relative_error(contracted(difference), 1e-10 * contracted(b)) < 30


@pytest.mark.parametrize(
    "operation",
    [
        lambda a, **options: (a + a.conj()).round(**options),
        lambda a, **options: jq.QuanticsTrain.from_dense(a.dense(), a.grid, **options),
        lambda a, **options: jq.multiply(a, a, **options),
        lambda a, **options: jq.affine_map(a, [[1, 1], [0, 1]], **options),
        lambda a, **options: jq.fourier(a, **options),
    ],
    ids=["round", "from_dense", "multiply", "affine_map", "fourier"],
)
def test_a_rank_limit_that_spoils_the_tolerance_is_reported(operation):
    a = random_qtt(0, jq.QuanticsGrid(5, (0.0, 0.0), 1.0), 4, complex)
    with pytest.warns(jq.ConvergenceWarning, match="max_rank") as caught:
        limited = operation(a, tol=1e-6, max_rank=3)
    error = relative_error(limited.dense(), operation(a, tol=1e-12).dense())
    assert limited.rank <= 3 and error / 2 < reported_error(caught) < 10 * error


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_long_trains_do_not_overflow(dtype):
    train = jq.TensorTrain([np.eye(2, dtype=dtype).reshape(1, 4, 1)] * 2200)
    assert (train + train).round(max_rank=1).evaluate([0] * 2200) == pytest.approx(2, rel=1e-3)
    short = jq.TensorTrain(train.cores[: 1100 if dtype is np.float64 else 300])
    wide = short + short + short
    assert jq.multiply(wide, wide, max_rank=1).evaluate([0] * len(short.dims)) == pytest.approx(9, rel=1e-3)
    balanced = jq.TensorTrain([*train.cores[:1100]] * 2 + [core / 2 for core in train.cores])
    assert (balanced + balanced).norm() == pytest.approx(2, rel=1e-3)


@pytest.mark.slow
def test_only_zeros_are_not_convergence():
    x = np.linspace(-2, 2, 21)

    def peak(i):
        return np.exp(-300 * ((x[i] - 0.4) ** 2).sum(-1))

    with pytest.warns(jq.ConvergenceWarning, match="every sample was zero.*pivots"):
        assert not jq.cross(peak, [21] * 20, tol=1e-6, batched=True)[1].converged
    train, report = jq.cross(peak, [21] * 20, tol=1e-6, batched=True, pivots=[[12] * 20])
    assert report.converged and train.evaluate([12] * 20) == pytest.approx(1)
    assert jq.cross_fixed(lambda i: 1.0 * jnp.all(i == 12), [21] * 20, rank=2, return_error=True)[1] == np.inf


def test_what_is_known_to_vanish_stays_quiet(atom):
    for function in (
        jq.vertex(atom, jq.Keldysh(8, 1.0, sigma=0.5), component="2222"),
        jq.asymptotic(atom, jq.Matsubara(20), part="k2p", spin="upup"),
    ):
        qtt, report = jq.compress(function)
        assert report.converged and qtt.norm() == 0


def vertex_grid(atom, bits):
    return grid_of(jq.vertex(atom, jq.Matsubara(bits), part="bare"), "fused")


@settings(max_examples=3)
@given(seeds, large, precisions)
def test_a_change_of_channel_on_a_large_grid(atom, seed, bits, precision):
    (dtype, tol), grid, half = precision, vertex_grid(atom, bits), 2 ** (bits - 1)
    waves, points = Waves(seed, grid, dtype, count=2), points_on(grid, half)
    # The t variables (ω, ν, ν') are (ω + ν + ν', ν, ν') in p.
    source = points + np.outer(points[:, 1] + points[:, 2] + 1 - 2 * half, [1, 0, 0])
    inside = (source[:, 0] >= 0) & (source[:, 0] < 2 * half)
    found = jq.change_channel(waves.train, "p", "t", tol=tol, outside="zero").evaluate(points)
    assert np.abs(found - inside * waves(source)).max() <= tol * 2


@pytest.mark.parametrize("bits", [4, 20])
def test_an_assembly_whose_classes_cancel(atom, bits):
    grid, parts = vertex_grid(atom, bits), [f"k{n}{c}{p}" for c in "tpa" for n, p in ((1, ""), (2, ""), (2, "_prime"))]
    waves = [Waves(seed, grid, count=1) for seed in range(4)]
    large_term = 1e5 * waves[0].train + 0.02 * waves[1].train
    classes = dict.fromkeys(parts, 0 * waves[0].train) | {"k1t": large_term, "k2a_prime": -1e5 * waves[0].train}
    full = jq.assemble_vertex(waves[2].train.with_parameters(channel="t"), classes, bare=0.0, tol=1e-4)
    points = points_on(grid)
    assert relative_error(full.evaluate(points), waves[2](points) + 0.02 * waves[1](points)) <= 1e-4


@pytest.mark.slow
@settings(max_examples=3)
@given(seeds, st.integers(20, 30), precisions)
def test_loop_sums_on_a_large_grid(atom, seed, bits, precision):
    (dtype, tol), grid = precision, vertex_grid(atom, bits)
    left, right, points = Waves(seed, grid, dtype, 2), Waves(seed + 1, grid, dtype, 2), points_on(grid)
    pair = Waves(seed + 2, grid.with_axes(grid.axes[:2]), dtype, 1)
    bubble, (along, across), T = pair.train.with_parameters(channel="t"), pair.rates[0], 1 / 4
    middle = geometric_sum(left.rates[:, 2, None] + across + right.rates[:, 1], bits)
    outer = np.exp(points[:, :2] @ left.rates[:, :2].T), np.exp(points[:, ::2] @ right.rates[:, ::2].T)
    exact = T * np.exp(along * points[:, 0]) * ((outer[0] @ middle) * outer[1]).sum(axis=1)
    assert relative_error(jq.bse_product(left.train, bubble, right.train, tol=tol).evaluate(points), exact) <= tol
    omega, closed = points[:, :1], geometric_sum(left.rates[:, 1:] + across, bits).prod(axis=1)
    chi = T**2 * np.exp(omega * (left.rates[:, 0] + 2 * along)) @ closed
    chi += T * np.exp(along * omega[:, 0]) * geometric_sum(across, bits)
    assert relative_error(jq.susceptibility(left.train, bubble, tol=tol, tails=False).evaluate(omega), -chi) <= tol


@pytest.mark.slow
def test_the_bethe_salpeter_equation_on_a_large_grid(atom):
    grid = vertex_grid(atom, 22)
    pair = Waves(0, grid.with_axes(grid.axes[:2]), count=1)
    (along, across), points, strength = pair.rates[0], points_on(grid), 2.0**-22
    vertex, report = jq.solve_bse(jq.constant(strength, grid), pair.train.with_parameters(channel="t"), tol=1e-6)
    rpa = strength / (1 - strength / 4 * np.exp(along * points[:, 0]) * geometric_sum(across, 22))
    assert report.converged and relative_error(vertex.evaluate(points), rpa) <= 2e-6


def test_a_keldysh_product_whose_terms_cancel_on_a_large_grid():
    grid, plane = (jq.QuanticsGrid(24, (0.0,) * ndim, 2 * np.pi * 2**24, "fused") for ndim in (3, 2))
    large_term, small_term = (Waves(seed, grid, count=1) for seed in (0, 1))
    zeros = dict.fromkeys(COMPONENTS, jq.constant(0.0, grid))
    left = zeros | {"1122": 1e4 * large_term.train + 1e-2 * small_term.train, "1121": -1e4 * large_term.train}
    bubble = {name: jq.constant(1.0 * (name in ("2222", "1222")), plane).with_parameters(channel="t") for name in zeros}
    product = jq.bse_product(left, bubble, zeros | {"2211": jq.constant(1.0, grid)}, tol=1e-4)["1111"]
    points, rates = points_on(grid), small_term.rates[0]
    exact = -1e-2j * np.exp(points[:, :2] @ rates[:2]) * geometric_sum(rates[2], 24)
    assert relative_error(product.evaluate(points), exact) <= 1e-4


@pytest.mark.slow
def test_a_bubble_on_a_large_grid(atom):
    green = jq.correlator(atom, jq.Matsubara(40))
    bubble = jq.bubble(green, "t", tol=1e-9)
    points = points_on(bubble.grid, 2**39)
    omega, nu = (np.pi / 4 * (2 * points - 2**40 + [0, 1])).T
    exact = np.prod([1j * x / (-(x**2) - 0.25) for x in (-nu, -nu - omega)], axis=0)
    assert relative_error(bubble.evaluate(points), exact) <= 1e-9


@pytest.mark.slow
def test_schwinger_dyson_with_the_bare_vertex_on_a_large_grid():
    """Second-order perturbation theory for the free half-filled level: Σ = U²/4iν. The box's error is 2**-bits."""
    free = jq.anderson_psfs(U=0.0, level=0.0, beta=4.0).replace(U=0.7)
    bare = jq.constant(0.7, vertex_grid(free, 20)).with_parameters(formalism="matsubara", channel="t")
    nu = np.pi / 4 * np.arange(-9, 10, 2)
    assert relative_error(jq.schwinger_dyson(bare, free, tol=1e-3)(nu), 0.49 / (4j * nu)) <= 1e-3


def test_a_keldysh_product_says_when_it_misses(atom):
    bubble = jq.bubble(jq.correlator(atom, jq.Keldysh(2, 1.0, gamma=0.1, sigma=0.3)), "t", tol=1e-10)
    grid = grid_of(jq.vertex(atom, jq.Keldysh(2, 1.0, sigma=0.3), part="bare"))
    side = dict.fromkeys(COMPONENTS, jq.constant(0.0, grid)) | {
        "1222": random_qtt(0, grid),
        "2212": random_qtt(1, grid),
    }
    with pytest.warns(jq.ConvergenceWarning, match="component .... of the Bethe-Salpeter product has the error"):
        jq.bse_product(side, bubble, side, tol=1e-6, max_rank=1)


@pytest.mark.slow
def test_a_product_whose_terms_cancel_beyond_single_precision(shared_data):
    """Pivots on the rounding errors of single precision would make each larger rank worse than the last."""
    left, right = (jq.load(shared_data / "product" / name) for name in ("left.h5", "right.h5"))
    product, error = jq.contract("wxy,wyz->wxz", left, right, tol=1e-4, return_error=True)
    values = product.evaluate([[2048, 2047, 2047], [100, 5, 4000]])
    assert np.abs(values - np.array([-58.5053, 0.46419])).max() <= error * 68.6 and product.rank < 200


def test_sweeps_leave_single_precision_before_they_fit_its_noise(monkeypatch):
    a, b, c = (random_train(seed, [4] * 7, rank) for seed, rank in enumerate((6, 3, 12)))
    sweep, guided = checked.sweep, []
    monkeypatch.setattr(
        checked, "sweep", lambda f, *rest: guided.append((rest[1] is not None, f.dtype)) or sweep(f, *rest)
    )
    weights = jq.TensorTrain([np.ones((1, 4, 1))] * 7)
    grid = jq.QuanticsGrid(7, (0.0, 0.0), 1.0, "fused")
    # Along x the large term alternates in sign, so that it cancels in the sum with a function of z alone.
    alternating = jq.TensorTrain([*weights.cores[:-1], np.array([1.0, 1, -1, -1]).reshape(1, 4, 1)])
    flat = [
        jq.TensorTrain([np.asarray(core)[:, order] for core in own.cores])
        for own, order in ((a, [0, 1, 0, 1]), (c, [0, 0, 2, 2]))
    ]
    left = jq.QuanticsTrain(3e3 * jq.multiply(flat[0], alternating, max_rank=6) + b + a, grid)
    right = jq.QuanticsTrain(flat[1], grid)
    product = jq.contract("wx,xz->wz", left, right, tol=2e-4)
    assert relative_error(product.dense(), left.dense() @ right.dense()) <= 2e-4
    assert guided[:3] == [(False, np.float32), (True, np.float64), (True, np.float64)]


def test_a_miss_returns_its_best_attempt_and_shows_that_it_is_not_gaining(monkeypatch):
    a, b = (random_train(seed, [4] * 8, 5) for seed in range(2))
    attempt, status, errors, shown = checked._Sum.attempt, checked._status, [1e-3, 1e-2, 0.1, 0.5], []

    def worse_each_time(total, plan):
        (cores, _, peak), plan, _ = attempt(total, plan._replace(rank=64))
        error = errors.pop(0)
        return checked._Attempt(
            Measured([cores[0] * (1 + error), *cores[1:]], error * peak, peak), plan._replace(rank=26)
        )

    monkeypatch.setattr(checked._Sum, "attempt", worse_each_time)
    monkeypatch.setattr(checked, "_STRICTEST", 0)
    monkeypatch.setattr(checked, "_status", lambda *arguments: shown.append(status(*arguments)) or shown[-1])
    with pytest.warns(jq.ConvergenceWarning) as caught:
        product = jq.multiply(a, b, tol=1e-6)
    assert errors == [0.5] and ["not gaining" in line for line in shown] == [False, True]
    assert relative_error(contracted(product), contracted(a) * contracted(b)) <= 1.01 * reported_error(caught) < 2e-3
