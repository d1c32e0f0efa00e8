import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from dense import contracted, random_train, relative_error
from derivatives import assert_derivatives

import jaxqtt as jq

EXAMPLES = Path(__file__).parents[2] / "examples"
DIMS = [2, 3, 3, 2, 3]
GRID = jq.QuanticsGrid(24)


def probe(train):
    weights = np.random.default_rng(7).normal(size=train.dims)
    return jnp.abs((train.dense() * weights).sum() + 0.3) ** 2


OPERATIONS = {
    "evaluation": lambda a, b: jnp.abs(a.evaluate([[0, 2, 1, 1, 0], [1, 1, 1, 0, 2]])).sum(),
    "algebra": lambda a, b: jnp.abs((2.0 * a - b.conj()).sum() + a.inner(b)) + (a + b).norm(),
    "rounding": lambda a, b: probe((a + b).round(max_rank=3)),
    "zero singular values": lambda a, b: probe((a + a + a).round(max_rank=5)),
}


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.slow
def test_train_operations(name, dtype):
    assert_derivatives(
        lambda pair: OPERATIONS[name](*pair), (random_train(0, DIMS, 2, dtype), random_train(1, DIMS, 3, dtype))
    )


@pytest.mark.parametrize("unit", [1.0, 1j])
@pytest.mark.slow
def test_degenerate_singular_values(unit):
    left, right = (np.linalg.qr(np.random.default_rng(seed).normal(size=(5, 5)))[0] for seed in (0, 1))
    matrix = unit * left * [2, 2, 2, 0.5, 0.5] @ right
    assert_derivatives(lambda m: probe(jq.TensorTrain.from_dense(m).round(max_rank=3)), matrix)
    for hard in (matrix, 0 * matrix, unit * np.eye(5)):
        assert np.isfinite(
            jax.grad(lambda m: probe(t := jq.TensorTrain.from_dense(m).round(max_rank=2)) + t.norm())(hard)
        ).all()


def peak(x, width, phase):
    return jnp.exp(1j * phase * x) / (width + (x - 0.3) ** 2)


@pytest.mark.slow
def test_through_a_fixed_rank_compression():
    def total(p):
        return jnp.abs(jq.interpolate_fixed(peak, GRID, rank=16, args=(p[0], p[1])).integral())

    assert_derivatives(total, np.array([0.05, 2.0]))


@pytest.mark.parametrize("backward", [True, False])
@pytest.mark.slow
@pytest.mark.long_after(1)
def test_through_the_pivots_of_an_adaptive_run(backward):
    like, _ = jq.interpolate(peak, GRID, args=(0.05, 2.0), tol=1e-10)
    if like.report.pivots.backward != backward:
        once_more = {"pivots": like.report.pivots, "strategy": jq.Strategy(max_sweeps=1)}
        like, _ = jq.interpolate(peak, GRID, args=(0.05, 2.0), tol=1e-10, **once_more)
    assert like.report.pivots.backward == backward
    x = GRID.index_to_coordinate(np.random.default_rng(0).integers(0, 2**24, (50, 1)))[:, 0]
    assert relative_error(jq.rebuild(peak, like, args=(0.051, 2.1))(x), peak(x, 0.051, 2.1)) < 1e-8
    assert_derivatives(
        lambda p: jnp.abs(jq.rebuild(peak, like, args=(p[0], p[1]))(x).sum()),
        np.array([0.05, 2.0]),
        plain=lambda p: jnp.abs(peak(x, *p).sum()),
    )


@pytest.mark.slow
@pytest.mark.long
def test_jit_vmap_grad_of_an_integral_matches_its_closed_form():
    grid, rates = jq.QuanticsGrid(40), np.linspace(0.5, 4, 6)
    slopes = jax.jit(
        jax.vmap(jax.grad(lambda a: jq.interpolate_fixed(lambda x: jnp.sin(a * x), grid, rank=6).integral()))
    )(rates)
    assert relative_error(slopes, np.sin(rates) / rates + (np.cos(rates) - 1) / rates**2) < 1e-8


POINTS = np.array([[4, 4, 3], [2, 5, 5], [4, 1, 6]])


@pytest.mark.slow
def test_through_the_vertex_to_the_spectra(three_site):
    def value(psfs):
        return jnp.abs(jq.vertex(psfs, jq.Matsubara(3), part="core", spin="updown").evaluate(POINTS).sum())

    assert_derivatives(value, three_site, 1e-6, plain=value, forward=False)


@pytest.mark.slow
def test_through_the_vertex_to_the_widths(three_site):
    def value(widths):
        formalism = jq.Keldysh(3, 0.5, gamma=widths[0], sigma=widths[1])
        return jnp.abs(jq.vertex(three_site, formalism, part="k2t", component="2121").evaluate(POINTS).sum())

    assert_derivatives(value, np.array([0.03, 0.5]), plain=value)


@pytest.mark.slow
@pytest.mark.long
def test_through_a_compressed_frequency_function(three_site):
    def function(gamma):
        return jq.self_energy(three_site, jq.Keldysh(8, 0.5, gamma=gamma), component="12")

    like, _ = jq.compress(function(0.03), tol=1e-10)
    for route in (lambda f: jq.rebuild(f, like), lambda f: jq.compress_fixed(f, rank=16)):
        assert_derivatives(
            lambda gamma, route=route: route(function(gamma)).sum().imag,
            np.array(0.03),
            plain=lambda gamma: function(gamma).evaluate(np.arange(256)[:, None]).sum().imag,
            forward=False,
        )


@pytest.mark.slow
@pytest.mark.long
def test_example_recovers_the_broadening():
    results = runpy.run_path(str(EXAMPLES / "recover_broadening.py"))
    assert results["recovered"] == pytest.approx(results["truth"], rel=5e-3)


@pytest.mark.slow
@pytest.mark.long
def test_example_fit_lowers_the_error_on_unseen_points():
    results = runpy.run_path(str(EXAMPLES / "fit_truncated_train.py"))
    assert results["after"] < 0.6 * results["before"]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.slow
def test_fit_with_any_loss_and_optimiser(dtype):
    target = random_train(0, DIMS, 2, dtype)
    start = jax.tree.map(lambda a, b: a + 0.1 * b, target, random_train(1, DIMS, 2, dtype))
    fitted, losses = jq.fit(
        start, loss=lambda t: (t - target).inner(t - target).real, optimizer=optax.adam(0.01), steps=600
    )
    assert losses.shape == (601,) and relative_error(contracted(fitted), contracted(target)) < 1e-3
