from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import contracted, random_qtt, random_train, relative_error
from hypothesis import given
from hypothesis import strategies as st

import jaxqtt as jq

seeds = st.integers(0, 1000)
shapes = st.lists(st.integers(1, 4), min_size=1, max_size=6)
dtypes = st.sampled_from([float, complex])
layouts = st.sampled_from(["interleaved", "fused"])


@given(seeds, shapes, st.integers(1, 5), dtypes)
def test_algebra_matches_numpy(seed, dims, rank, dtype):
    a, b = random_train(seed, dims, rank, dtype), random_train(seed + 1, dims, 2)
    x, y = contracted(a), contracted(b)
    assert relative_error(a.dense(), x) < 1e-12
    assert relative_error(a.evaluate(np.stack(np.indices(dims), axis=-1)), x) < 1e-12
    assert relative_error((np.float64(2) * a - b / 3 + 1j * a.conj()).dense(), 2 * x - y / 3 + 1j * x.conj()) < 1e-12
    assert np.allclose([a.sum(), a.norm(), a.inner(b)], [x.sum(), np.linalg.norm(x), np.vdot(x, y)])
    assert relative_error(jq.TensorTrain.from_dense(x).dense(), x) < 1e-12


@pytest.mark.parametrize(("dims", "rank", "count"), [([2] * 40, 3, 5000), ([2] * 30, 20, 40_000), ([8] * 9, 12, 50)])
def test_scattered_evaluation_on_the_host_and_under_jit(dims, rank, count):
    train = random_train(0, dims, rank, complex)
    points = np.random.default_rng(0).integers(0, dims[0], (count, len(dims)))
    some = np.arange(0, count, count // 25)
    exact = [reduce(np.matmul, [np.asarray(c)[:, i] for c, i in zip(train.cores, p)])[0, 0] for p in points[some]]
    assert relative_error(train.evaluate(points)[some], exact) < 1e-12
    assert relative_error(jax.jit(jq.TensorTrain.evaluate)(train, points)[some], exact) < 1e-12


@given(seeds, st.integers(2, 18), st.sampled_from([1e-2, 1e-5, 1e-10]), dtypes)
def test_rounding_bounds_the_largest_error(seed, sites, tol, dtype):
    terms = [10.0 ** (-2 * k) * random_train(seed + k, [2] * sites, 2, dtype) for k in range(7)]
    train = reduce(lambda a, b: a + b, terms)
    assert relative_error(contracted(train.round(tol=tol)), contracted(train)) <= tol
    assert (terms[0] + terms[0]).round(tol=tol).rank <= 2


@pytest.mark.parametrize("scale", [1, 1e150, 1e-150])
def test_rounding_keeps_a_needle_that_the_frobenius_norm_cannot_see(scale):
    ones = jq.TensorTrain([np.ones((1, 2, 1))] * 120)
    needle = jq.TensorTrain([np.array([0.0, 1.0]).reshape(1, 2, 1)] * 120)
    rounded = (scale * (ones + needle + ones)).round(tol=1e-10)
    assert rounded.rank == 2 and rounded.evaluate([1] * 120) / scale == pytest.approx(3)
    assert rounded.norm() / scale == pytest.approx(2 * 2.0**60) and rounded.max_abs() / scale == pytest.approx(3)


def test_rounding_a_matrix_to_a_rank_is_its_svd():
    matrix = np.random.default_rng(0).normal(size=(9, 7))
    u, s, vh = np.linalg.svd(matrix)
    rounded = jq.TensorTrain.from_dense(matrix).round(max_rank=3)
    assert relative_error(rounded.dense(), u[:, :3] * s[:3] @ vh[:3]) < 1e-12


@given(seeds, st.integers(1, 50), st.integers(1, 4), layouts, st.floats(-3, 0), st.floats(0.01, 3))
def test_grid_round_trips_are_exact(seed, bits, ndim, layout, lower, upper):
    grid = jq.QuanticsGrid(bits, (lower,) * ndim, (upper,) * ndim, layout)
    indices = np.random.default_rng(seed).integers(0, 2**bits, (500, ndim))
    indices[:2] = [[0], [2**bits - 1]]
    assert np.array_equal(grid.digits_to_index(grid.index_to_digits(indices)), indices)
    assert np.array_equal(grid.coordinate_to_index(grid.index_to_coordinate(indices)), indices)


def test_digit_conventions():
    assert jq.QuanticsGrid(2, (0, 0, 0), 1).index_to_digits([2, 1, 3]).tolist() == [1, 0, 1, 0, 1, 1]
    assert jq.QuanticsGrid(2, (0, 0, 0), 1, "fused").index_to_digits([2, 1, 3]).tolist() == [5, 6]


@given(seeds, st.integers(1, 3), st.integers(1, 3), layouts)
def test_quantics_trains_have_one_axis_per_variable(seed, bits, ndim, layout):
    grid = jq.QuanticsGrid(bits, (0.0,) * ndim, 2.0, layout)
    array = np.random.default_rng(seed).normal(size=grid.shape)
    qtt, indices = jq.QuanticsTrain.from_dense(array, grid), np.indices(grid.shape)
    for found in (qtt.dense(), qtt.evaluate(np.stack(indices, axis=-1)), qtt(*(indices * grid.steps[0]))):
        assert relative_error(found, array) < 1e-12
    assert qtt.integral() == pytest.approx(array.mean() * 2**ndim)


def test_multilinear_interpolation_is_exact_for_multilinear_functions():
    def f(x, y, z):
        return (1 + x) * (2 - y) * (1j + z)

    qtt, _ = jq.interpolate(f, jq.QuanticsGrid(3, (-1, 0, 0), (1, 1, 2), "fused"), tol=1e-13)
    points = np.random.default_rng(0).random((3, 50))
    assert relative_error(qtt.interpolate(*points), f(*points)) < 1e-12
    assert relative_error(jax.jit(qtt.interpolate)(*points), f(*points)) < 1e-12


def test_outside_the_box_is_an_error_or_under_jit_nan():
    qtt = random_qtt(0, jq.QuanticsGrid(4))
    with pytest.raises(jq.InputError, match="outside the grid"):
        qtt(1.0)
    assert jnp.isnan(jax.jit(qtt)(1.5)) and jnp.isnan(jax.jit(qtt.evaluate)(jnp.array([16])))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.TensorTrain([np.ones((1, 2, 3)), np.ones((2, 2, 1))]), "ranks"),
        (lambda: random_train(0, [2, 3], 2).evaluate([0, 3]), "out of range"),
        (lambda: random_train(0, [2, 3], 2).evaluate([0.0, 1.0]), "integers"),
        (lambda: random_train(0, [2] * 60, 2).dense(), "GB"),
        (lambda: random_train(0, [2], 2) + random_train(0, [3], 2), "do not match"),
        (lambda: random_train(0, [2], 2).round(), "tol"),
        (lambda: jq.QuanticsGrid(51), "bits"),
        (lambda: jq.QuanticsGrid(4, 1.0, 0.0), "upper"),
        (lambda: jq.QuanticsGrid(50, 1000.0, 1001.0), "double precision"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(jq.InputError, match=message):
        call()
