"""Derivatives where an operand is zero or of low rank, and second derivatives: right, or announced as doubtful."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import contracted, random_qtt, random_train, relative_error

import jaxqtt as jq

pytestmark = pytest.mark.filterwarnings("error::jaxqtt.DerivativeWarning")
GRID = jq.QuanticsGrid(8)
WEIGHTS = np.random.default_rng(0).normal(size=GRID.shape)


def slopes(function, at=0.0):
    """In reverse and in forward mode."""
    return np.array(jax.jit(lambda s: (jax.grad(function)(s), jax.jvp(function, (s,), (1.0,))[1]))(at))


@pytest.mark.slow
def test_gradients_at_a_zero_operand():
    a = jq.QuanticsTrain.from_dense(np.arange(1.0, 17.0), jq.QuanticsGrid(4))
    assert jax.grad(lambda s: jq.multiply(s * a, a, max_rank=8).sum())(0.0) == pytest.approx(1496)
    assert jax.grad(lambda s: (s * (a + a)).round(max_rank=4).sum())(0.0) == pytest.approx(272)


# In each case the cores have a higher rank than max_rank, and the result at s ≠ 0 has not.
OPERATIONS = {
    "zero sum": (lambda s, a, b: (s * (a + a + a)).round(max_rank=2), lambda a, b: 3 * a),
    "hidden term": (lambda s, a, b: (a + 2 * a + s * b).round(max_rank=4), lambda a, b: b),
    "zero factor": (lambda s, a, b: jq.multiply(s * (a + a), b + b, max_rank=4), lambda a, b: 4 * a * b),
    "hidden factor": (lambda s, a, b: jq.multiply(a + a + s * b, b + b, max_rank=8), lambda a, b: 2 * b * b),
    "shift": (
        lambda s, a, b: jq.affine_map(s * (a + a + a + a), [[1]], 5, periodic=True, max_rank=4),
        lambda a, b: 4 * np.roll(a, -5),
    ),
    "Fourier": (lambda s, a, b: jq.fourier(s * a, max_rank=16), lambda a, b: np.fft.fft(a)),
    "dense": (lambda s, a, b: jq.QuanticsTrain.from_dense(s * a.dense(), GRID), lambda a, b: a),
}


@pytest.mark.parametrize(("name", "dtype"), [*((name, float) for name in OPERATIONS), ("hidden term", complex)])
@pytest.mark.slow
def test_directions_without_weight_are_kept_where_there_is_room(name, dtype):
    (operation, derivative), a, b = OPERATIONS[name], random_qtt(0, GRID, 2, dtype), random_qtt(1, GRID, 2, dtype)
    exact = (derivative(np.asarray(a.dense()), np.asarray(b.dense())) @ WEIGHTS).real
    assert slopes(lambda s: (operation(s, a, b).dense() @ WEIGHTS).real) == pytest.approx(exact, rel=1e-9)


@pytest.mark.slow
def test_redundant_operands_may_move_apart():
    a, b = random_train(0, GRID.dims, 2), random_train(1, GRID.dims, 2)

    def moved(s):
        return a + 3 * jax.tree.map(lambda x, y: x + s * y, a, b)

    exact = float(jax.jit(jax.grad(lambda s: moved(s).flat() @ WEIGHTS))(0.0))
    assert slopes(lambda s: moved(s).round(max_rank=3).flat() @ WEIGHTS) == pytest.approx(exact, rel=1e-9)


def zero_at_the_far_end(s, train):
    return jq.TensorTrain([*train.cores[:-1], s * train.cores[-1]])


@pytest.mark.filterwarnings("default::jaxqtt.DerivativeWarning")
@pytest.mark.parametrize(
    "operation",
    [
        lambda s, a: (s * a).round(max_rank=2),
        lambda s, a: zero_at_the_far_end(s, a + a).round(max_rank=4),
        lambda s, a: jq.multiply(zero_at_the_far_end(s, a + a), a, max_rank=1),
        lambda s, a: jq.TensorTrain.from_dense(s * a.dense(), max_rank=4),
        lambda s, a: jq.TensorTrain.from_dense(np.eye(4) + s * np.ones((4, 4)), max_rank=2),
        lambda s, a: jq.interpolate_fixed(lambda x: 1 + s * jnp.sin(9 * x), GRID, rank=4).train,
    ],
    ids=["no room", "far end", "far end of a product", "dense", "equal singular values", "interpolation"],
)
@pytest.mark.slow
def test_a_derivative_that_is_lost_is_announced(operation):
    a = random_train(0, GRID.dims, 3)
    for mode in (jax.grad, jax.jacfwd):
        with pytest.warns(jq.DerivativeWarning):
            jax.jit(mode(lambda s: operation(s, a).sum()))(0.0).block_until_ready()
            jax.effects_barrier()


@pytest.mark.slow
def test_second_derivative_of_a_truncated_matrix():
    def total(s):
        return jq.TensorTrain.from_dense(np.diag([4.0, 3, 2, 1]) + s * np.ones((4, 4)), max_rank=2).sum()

    for outer in (jax.jacfwd, jax.jacrev):
        for inner in (jax.jacfwd, jax.jacrev):
            assert jax.jit(outer(inner(total)))(0.0) == pytest.approx(26)


@pytest.mark.parametrize(("name", "dtype"), [("round", float), ("round", complex), ("multiply", float)])
@pytest.mark.slow
@pytest.mark.long_after(1)
def test_second_derivatives_against_finite_differences(name, dtype):
    dims = [4, 3, 4] if name == "round" else [9, 9]
    a, b, c = (random_train(seed, dims, 3, dtype) for seed in range(3))

    def loss(s):
        moved = jax.tree.map(lambda x, y: x + s * y, a, b)
        result = (moved + c).round(max_rank=2) if name == "round" else jq.multiply(moved, c, max_rank=2)
        return result.inner(b).real + result.norm()

    step = 1e-4
    exact = (loss(step) - 2 * loss(0.0) + loss(-step)) / step**2
    found = jax.jit(lambda s: (jax.hessian(loss)(s), jax.grad(jax.grad(loss))(s)))(0.0)
    assert np.array(found) == pytest.approx(float(exact), rel=1e-4)


def test_second_derivative_of_the_norm_with_a_hidden_term():
    a, b = random_train(0, [3] * 4, 2), random_train(1, [3] * 4, 2)
    exact = jax.hessian(lambda s: jnp.linalg.norm((contracted(a) + s * contracted(b)).ravel()))(0.0)
    assert relative_error(jax.jit(jax.hessian(lambda s: (a + s * b).norm()))(0.0), exact) < 1e-10


@pytest.mark.filterwarnings("default::jaxqtt.DerivativeWarning")
@pytest.mark.slow
def test_a_second_derivative_that_raises_the_rank_is_announced():
    def growing(s):
        return jq.TensorTrain([jnp.exp(s * np.arange(3.0)).reshape(1, 3, 1)] * 4)

    with pytest.warns(jq.DerivativeWarning, match="higher derivative"):
        jax.jit(jax.hessian(lambda s: (growing(s) + growing(-s) + growing(s)).round(max_rank=2).sum()))(0.0)
        jax.effects_barrier()
