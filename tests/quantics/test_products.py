import jax
import numpy as np
import pytest
from dense import contracted, random_qtt, random_train, relative_error
from hypothesis import given
from hypothesis import strategies as st

import jaxqtt as jq

seeds, bits = st.integers(0, 1000), st.integers(1, 4)
dtypes = st.sampled_from([float, complex])
layouts = st.sampled_from(["interleaved", "fused"])
truncations = st.sampled_from([{"tol": 1e-11}, {"max_rank": 4096}])


def box(bits, ndim, layout):
    return jq.QuanticsGrid(bits, (0.0,) * ndim, 3.0, layout)


@given(seeds, st.lists(st.integers(1, 4), min_size=1, max_size=7), dtypes, truncations)
def test_elementwise_product(seed, dims, dtype, truncation):
    a, b = random_train(seed, dims, 3, dtype), random_train(seed + 1, dims, 4)
    assert relative_error(jq.multiply(a, b, **truncation).dense(), contracted(a) * contracted(b)) < 1e-10


@given(
    seeds,
    bits,
    layouts,
    dtypes,
    truncations,
    st.sampled_from(["wab,wbc->wac", "ab,b->a", "wx,wxb->bwx", "a,b->ba", "abc,cb->a"]),
)
def test_contraction_is_einsum(seed, bits, layout, dtype, truncation, subscripts):
    names = subscripts.partition("->")[0].split(",")
    a, b = (random_qtt(seed + n, box(bits, len(name), layout), 3, (dtype, float)[n]) for n, name in enumerate(names))
    assert (
        relative_error(jq.contract(subscripts, a, b, **truncation).dense(), np.einsum(subscripts, a.dense(), b.dense()))
        < 1e-10
    )


@pytest.fixture(scope="module")
def smooth():
    """Two functions whose product can really be truncated."""
    grid = jq.QuanticsGrid(5, (-1.0,) * 3, 1.0, "fused")
    w, a, b = np.moveaxis(grid.index_to_coordinate(np.stack(np.indices(grid.shape), axis=-1)), -1, 0)
    arrays = 1 / (0.3j + w + a - b), np.cos(4 * w * a) / (0.1 + (a + b) ** 2)
    return [jq.QuanticsTrain.from_dense(array, grid, tol=1e-9) for array in arrays], np.einsum("wab,wbc->wac", *arrays)


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_truncated_products_meet_their_tolerance(smooth, tol):
    product = jq.contract("wab,wbc->wac", *smooth[0], tol=tol)
    assert 1e-3 * tol < relative_error(product.dense(), smooth[1]) <= tol


@pytest.mark.slow
def test_a_fixed_rank_product_is_near_the_best_of_that_rank(smooth):
    def multiply(a, b):
        return jq.contract("wab,wbc->wac", a, b, max_rank=12)

    best = jq.QuanticsTrain.from_dense(smooth[1], smooth[0][0].grid, max_rank=12)
    for product in (multiply(*smooth[0]), jax.jit(multiply)(*smooth[0])):
        assert np.linalg.norm(product.dense() - smooth[1]) < 1.05 * np.linalg.norm(best.dense() - smooth[1])


def test_a_product_keeps_a_needle_on_a_noisy_background():
    needle = jq.TensorTrain([np.array([0.0, 1.0]).reshape(1, 2, 1)] * 60)
    ripple = jq.TensorTrain(
        [
            np.linalg.qr(np.asarray(c).reshape(-1, c.shape[2]))[0].reshape(len(c), 2, -1)
            for c in random_train(0, [2] * 60, 2).cores
        ]
    )
    a = needle + ripple * (1e-5 / ripple.max_abs())
    assert jq.multiply(a, a, tol=1e-3).evaluate([1] * 60) == pytest.approx(1, abs=1e-3)


@given(seeds, bits, layouts, dtypes, st.integers(0, 2))
def test_removing_adding_and_reordering(seed, bits, layout, dtype, variable):
    qtt = random_qtt(seed, box(bits, 3, layout), 3, dtype)
    array, step, other = np.asarray(qtt.dense()), qtt.grid.steps[0], (variable + 1) % 3
    assert relative_error(jq.partial_sum(qtt, variable).dense(), array.sum(axis=variable)) < 1e-11
    assert (
        relative_error(
            jq.partial_integral(qtt, [variable, other], tol=1e-12).dense(), array.sum(axis=(variable, other)) * step**2
        )
        < 1e-11
    )
    assert (
        relative_error(
            jq.fix_variable(qtt, variable, seed % 2**bits * step).dense(), array.take(seed % 2**bits, variable)
        )
        < 1e-11
    )
    wider = jq.add_variable(qtt, seed % 4, 0.0, 1.0)
    assert relative_error(wider.dense(), np.stack([array] * 2**bits, axis=seed % 4)) < 1e-12
    for target in ("fused", "interleaved"):
        converted = jq.to_layout(qtt, target)
        assert converted.grid.layout == target and relative_error(converted.dense(), array) < 1e-12
    assert qtt.inner(qtt.conj()) == pytest.approx((array * array).sum().conj())


def pulled_back(array, matrix, offset, shape, periodic):
    index = np.stack(np.indices(shape), axis=-1) @ np.transpose(matrix) + offset
    return array[tuple(np.moveaxis(index % len(array), -1, 0))] * (
        periodic | ((index >= 0) & (index < len(array))).all(axis=-1)
    )


@given(seeds, st.integers(1, 5), st.integers(1, 2), layouts, dtypes, st.booleans(), truncations)
def test_affine_maps(seed, bits, ndim, layout, dtype, periodic, truncation):
    rng, qtt = np.random.default_rng(seed), random_qtt(seed, box(bits, ndim, layout), 3, dtype)
    array, matrix, offset = (
        np.asarray(qtt.dense()),
        rng.integers(-2, 3, (ndim, 3)),
        rng.integers(-(2**bits), 2**bits, ndim),
    )
    operator = jq.affine_operator(qtt.grid, matrix[:, :ndim], offset, periodic=periodic)
    once = pulled_back(array, matrix[:, :ndim], offset, array.shape, periodic)
    assert np.allclose(operator.apply(qtt, **truncation).dense(), once, atol=1e-9)
    twice = operator.compose(operator, **truncation).apply(qtt, **truncation)
    assert np.allclose(twice.dense(), pulled_back(once, matrix[:, :ndim], offset, array.shape, periodic), atol=1e-9)
    grid = box(max(1, bits - seed % 3), 3, layout)
    mapped = jq.affine_map(qtt, matrix, offset, periodic=periodic, grid=grid, **truncation)
    assert np.allclose(mapped.dense(), pulled_back(array, matrix, offset, grid.shape, periodic), atol=1e-9)


def test_a_shift_by_one_has_rank_two_at_any_size():
    assert jq.affine_operator(jq.QuanticsGrid(50, layout="fused"), [[1]], 1).kernel.rank == 2


@given(seeds, st.integers(1, 5), st.integers(1, 2), layouts, dtypes, truncations)
def test_fourier_transform(seed, bits, ndim, layout, dtype, truncation):
    qtt = random_qtt(seed, box(bits, ndim, layout), 2, dtype)
    assert relative_error(jq.fourier(qtt, **truncation).dense(), np.fft.fftn(qtt.dense())) < 1e-10
    assert relative_error(jq.fourier(qtt, inverse=True, **truncation).dense(), np.fft.ifftn(qtt.dense())) < 1e-10


def test_fourier_transform_of_an_exponential_at_thirty_bits():
    transformed = jq.fourier(
        jq.interpolate(lambda x: jax.numpy.exp(-3 * x), jq.QuanticsGrid(30), tol=1e-13)[0], tol=1e-9
    )
    k = np.array([0, 1, 7, 1000, 2**30 - 2])
    exact = np.expm1(-3) / np.expm1((-3 - 2j * np.pi * ((k + 5) % 2**30 - 5)) / 2**30)
    assert relative_error(transformed(k), exact) < 1e-9


A = random_qtt(0, box(3, 2, "fused"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.multiply(A, A), "give tol"),
        (lambda: jax.jit(lambda a: jq.multiply(a, a, tol=1e-3))(A), "max_rank"),
        (lambda: A * A, "multiply"),
        (lambda: jq.multiply(A, jq.to_layout(A, "interleaved"), tol=0.1), "fused and interleaved"),
        (lambda: jq.contract("ab,bc->ac", A, random_qtt(0, box(4, 2, "fused")), tol=0.1), "bits=3.*bits=4"),
        (lambda: jq.contract("ab,bc->a", A, A, tol=0.1), "every letter"),
        (lambda: jq.affine_map(A, [[0.5, 0], [0, 1]], tol=0.1), "integers"),
        (lambda: jq.partial_sum(A, [0, 1]), "no variable"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(jq.InputError, match=message):
        call()
