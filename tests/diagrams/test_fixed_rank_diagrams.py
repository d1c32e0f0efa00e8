"""Diagrams with `rank`, against the defining sums."""

import itertools

import jax
import numpy as np
import pytest
from dense import random_qtt, random_train, relative_error
from derivatives import assert_derivatives

import jaxqtt as jq
from jaxqtt.diagrams import loop_check
from jaxqtt.diagrams.loops import Loop, compared_with_exact

pytestmark = pytest.mark.filterwarnings("error::jaxqtt.DerivativeWarning")
COMPONENTS = list(map("".join, itertools.product("12", repeat=4)))


def vertex_like(bubble, seed=0, rank=2, dtype=complex):
    grid = bubble.grid.with_axes([bubble.grid.axes[variable] for variable in (0, 1, 1)])
    return jq.QuanticsTrain(random_train(seed, grid.dims, rank, dtype), grid)


def bubble_of(psfs, bits, layout="fused"):
    return jq.bubble(jq.correlator(psfs, jq.Matsubara(bits)), "t", layout=layout, tol=1e-12)


def dense_loop(left, bubble, right):
    return np.einsum("wax,wx,wxb->wab", left.dense(), bubble.dense(), right.dense())


@pytest.mark.parametrize("dense_bits", [18, 0])
@pytest.mark.parametrize("bits", [1, 4, (2, 5), (5, 3)])
def test_the_check_sums_loops_exactly(one_level, monkeypatch, bits, dense_bits):
    monkeypatch.setattr(loop_check, "_DENSE_BITS", dense_bits)
    bubble = bubble_of(one_level, bits, "interleaved")
    left, right = vertex_like(bubble, 0), vertex_like(bubble, 1, 3)
    exact = dense_loop(left, bubble, right)
    found = compared_with_exact(jq.QuanticsTrain.from_dense(exact, left.grid), Loop(left, bubble, right))
    at_points = exact[tuple(np.moveaxis(loop_check.Sample.on(left.grid.axes).points, -1, 0))]
    assert max(relative_error(own, at_points) for own in found) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["fused", "interleaved"])
@pytest.mark.long_after(1)
def test_the_product_of_a_full_vertex_and_its_error(one_level, layout):
    gamma = jq.vertex(one_level, jq.Matsubara(5), part="full", channel="t", spin="updown")
    vertex, bubble = jq.compress(gamma, tol=1e-4, layout=layout)[0], bubble_of(one_level, 5, layout)
    product, estimate = jax.jit(lambda own: jq.bse_product(own, bubble, own, rank=40, return_error=True))(vertex)
    error = relative_error(product.dense(), dense_loop(vertex, bubble, vertex) / 6)
    assert product.rank == 40 and product.parameters["channel"] == "t"
    assert error < 5e-3 and error / 2 < estimate < 4 * error


@pytest.mark.slow
def test_the_keldysh_product_and_change_of_channel():
    """Each component is a sum of nine terms of rank 1, whose cores have a higher rank than is asked for."""
    plane = jq.QuanticsGrid(4, (-2.0, -1.875), (2.0, 2.125), "fused")
    lines = [name for name in COMPONENTS if "11" not in (name[:2], name[2:])]
    bubble = {name: random_qtt(int(name), plane, 1, complex).with_parameters(channel="t") for name in lines}
    halves = {name: vertex_like(bubble["2222"], int(name), 1) for name in COMPONENTS[:-1]}
    side = {name: own + own for name, own in halves.items()}

    @jax.jit
    def diagrams(side):
        product = jq.bse_product(side, bubble, side, rank=10, return_error=True)
        return product, jq.change_channel(side, "t", "p", rank=4, outside="zero")

    (product, estimates), changed = diagrams(side)
    zero = np.zeros((16, 16, 16))
    vertices = np.reshape([side[name].dense() if name in side else zero for name in COMPONENTS], (2,) * 4 + zero.shape)
    pair = np.reshape([bubble[name].dense() if name in bubble else zero[0] for name in COMPONENTS], (2,) * 4 + (16, 16))
    exact = np.einsum("ABZWwax,WXYZwx,XYCDwxb->ABCDwab", vertices, pair, vertices, optimize=True) / (8j * np.pi)
    for name, own in zip(COMPONENTS, exact.reshape(16, *zero.shape)):
        assert relative_error(product[name].dense(), own) < 1e-10 and estimates[name] < 1e-10
    for name, own in jq.change_channel(side, "t", "p", tol=1e-12, outside="zero").items():
        assert changed[name].rank <= 4 and relative_error(changed[name].dense(), own.dense()) < 1e-10


@pytest.mark.slow
def test_the_derivative_of_a_product_equals_finite_differences(atom):
    bubble = bubble_of(atom, 4).as_real()
    weights = np.random.default_rng(0).normal(size=(16, 16, 16))

    def loss(vertex):
        return (jq.bse_product(vertex, bubble, vertex, rank=9).dense() * weights).sum()

    assert_derivatives(loss, vertex_like(bubble, 0, 4, float), 1e-8, forward=False)


@pytest.mark.slow
def test_the_ladder_beyond_its_series_with_its_derivative(one_level):
    """A constant I gives the RPA. Here the series diverges at ω = 0, and the derivative must not."""
    bubble = bubble_of(one_level, 4)
    one, loop = jq.constant(1.0, vertex_like(bubble)), np.asarray(bubble.dense()).sum(axis=1) / 6
    assert abs(3 * loop).max() > 1

    def total(U):
        vertex, report = jq.solve_bse(U * one, bubble, rank=14, iterations=30)
        return vertex.sum().real, (vertex, report)

    (_, (vertex, report)), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(3.0)
    assert report.converged and report.history.shape == (30,)
    assert relative_error(vertex.dense()[:, 3, 9], 3 / (1 - 3 * loop)) < 1e-5
    assert slope == pytest.approx((256 / (1 - 3 * loop) ** 2).sum().real, rel=1e-5)
    jax.effects_barrier()


@pytest.mark.slow
def test_the_ladder_matches_matrix_inversion_and_a_far_derivative_is_announced(one_level):
    bubble = bubble_of(one_level, 2)
    irreducible = 0.2 * vertex_like(bubble, 0, 3)
    dense = np.asarray(irreducible.dense())
    exact = np.linalg.solve(np.eye(4) - dense * np.asarray(bubble.dense())[:, None] / 6, dense)
    vertex, report = jq.solve_bse(irreducible, bubble, rank=8, iterations=25)
    assert report.converged and relative_error(vertex.dense(), exact) < 1e-6
    assert jq.solve_bse(irreducible, bubble, tol=1e-5, start=vertex)[1].iterations <= 2
    with pytest.warns(jq.DerivativeWarning, match="has not come within"):
        jax.jit(jax.grad(lambda s: jq.solve_bse(s * irreducible, bubble, rank=8, iterations=2)[0].sum().real))(1.0)
        jax.effects_barrier()


@pytest.mark.slow
def test_a_rank_that_holds_the_solution_but_not_its_product_with_the_bubble_is_no_convergence(one_level):
    bubble = bubble_of(one_level, 4)
    one, loop = jq.constant(1.0, vertex_like(bubble)), np.asarray(bubble.dense()).sum(axis=1) / 6
    with pytest.warns(jq.ConvergenceWarning, match="raise iterations or the rank"):
        vertex, report = jq.solve_bse(one, bubble, max_rank=4, iterations=12)
    error = np.linalg.norm(vertex.dense()[:, 3, 9] - 1 / (1 - loop)) / np.linalg.norm(1 / (1 - loop))
    assert report.history[-2] < 1e-6 and error / 10 < report.residual < 10 * error


@pytest.mark.slow
@pytest.mark.long
def test_a_right_gradient_of_the_ladder_comes_without_a_warning_on_any_device(atom, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, default, **_: default(*arguments))
    jax.clear_caches()
    bubble = bubble_of(atom, 3, "interleaved")
    one = jq.constant(1.0, vertex_like(bubble))
    slope = jax.jit(jax.grad(lambda U: jq.solve_bse(U * one, bubble, max_rank=4, iterations=8)[0].sum().real))(0.5)
    jax.effects_barrier()
    jax.clear_caches()
    # That of the exact RPA. After eight iterations the derivative still lags behind it by 3e-6.
    assert slope == pytest.approx(494.679, rel=1e-5)


@pytest.mark.slow
def test_observables_at_a_fixed_rank(one_level):
    gamma = jq.vertex(one_level, jq.Matsubara(4), part="full", channel="t", spin="updown")
    vertex, bubble = jq.compress(gamma, tol=1e-8, layout="fused")[0], bubble_of(one_level, 4)
    for observable in (
        lambda **options: jq.susceptibility(vertex, bubble, **options),
        lambda **options: jq.schwinger_dyson(vertex, one_level, **options),
    ):
        fixed, exact = observable(rank=14).dense(), observable(tol=1e-7, return_error=True)[0].dense()
        assert relative_error(fixed[is_known := np.isfinite(exact)], exact[is_known]) < 1e-3
