"""Products and changes of variables with `rank`, against dense NumPy and closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import contracted, random_qtt, random_train, relative_error
from derivatives import assert_derivatives, count_compilations

import jaxqtt as jq
from jaxqtt.tt.products.selection import coefficients_of, select

pytestmark = pytest.mark.filterwarnings("error::jaxqtt.DerivativeWarning")
PLANE = jq.QuanticsGrid(6, (0.0, 0.0), 1.0, "fused")
LINE = jq.QuanticsGrid(10)


def smooth(function, grid):
    coordinates = np.moveaxis(grid.index_to_coordinate(np.moveaxis(np.indices(grid.shape), 0, -1)), -1, 0)
    return jq.QuanticsTrain.from_dense(function(*coordinates), grid, tol=1e-13)


@pytest.fixture(scope="module")
def pair():
    return smooth(lambda x, y: 1 / (0.05 + x + y**2), PLANE), smooth(lambda x, y: 1 / (0.2 + (x - y) ** 2), PLANE)


def test_the_selection_is_a_least_squares_fit_with_its_derivatives():
    rng = np.random.default_rng(0)
    matrix, change = rng.normal(size=(2, 30, 9)) + 1j * rng.normal(size=(2, 30, 9))
    found = jax.jit(select, static_argnums=1)(matrix / 4, 5)

    def fitted(s, refit):
        return refit(matrix / 4 + s * change).real

    def dense(own):
        return own @ jnp.linalg.pinv(own[found.rows])

    for order in (lambda f: f, jax.jacfwd, lambda f: jax.jacfwd(jax.jacrev(f))):
        ours, exact = (
            jax.jit(order(lambda s, refit=refit: fitted(s, refit)))(0.0)
            for refit in (lambda own: coefficients_of(own, found), dense)
        )
        assert relative_error(ours, exact) < 1e-10


def test_a_matrix_product_with_its_error(pair):
    (a, b), exact = pair, np.asarray(pair[0].dense()) @ np.asarray(pair[1].dense())
    product, estimate = jq.contract("xy,yz->xz", a, b, rank=8, return_error=True)
    error = relative_error(product.dense(), exact)
    assert product.rank == 8 and product.dtype == float
    assert 1e-9 < error < 5 * relative_error(jq.QuanticsTrain.from_dense(exact, PLANE, max_rank=8).dense(), exact)
    assert error / 3 < estimate < 1.5 * error
    with count_compilations() as count:
        assert relative_error(jq.contract("xy,yz->xz", 2 * a, b, rank=8).dense(), 2 * exact) < 1.01 * error
    assert count() == 0


def test_a_rank_that_cuts_nothing_is_exact_also_at_a_zero_operand():
    a, b = random_train(0, [3] * 6, 2), random_train(1, [3] * 6, 3, complex)
    product, error = jq.multiply(a, b, rank=50, return_error=True)
    assert relative_error(contracted(product), contracted(a) * contracted(b)) < 1e-13
    assert product.rank == 6 and error == 0
    slope = jax.grad(lambda s: jq.multiply(s * a, b, rank=50).sum().real)(0.0)
    assert slope == pytest.approx((contracted(a) * contracted(b)).sum().real)


def test_the_error_of_a_tolerance_is_returned_too(pair):
    product, estimate = jq.multiply(*pair, tol=1e-4, return_error=True)
    assert relative_error(product.dense(), pair[0].dense() * pair[1].dense()) <= estimate <= 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 4, "tol": 0.1}, "neither tol nor max_rank"),
        ({"rank": 4, "max_rank": 4}, "neither tol nor max_rank"),
        ({"rank": 0}, "rank must be an integer"),
        ({"max_rank": 4, "return_error": True}, "measures no error"),
        ({"tol": 0.1, "start": random_qtt(0, PLANE)}, "give rank"),
        ({"rank": 4, "start": random_qtt(0, LINE)}, "differ in"),
        ({"rank": 4, "start": 1.0}, "expected a QuanticsTrain"),
    ],
)
def test_options_that_do_not_go_together(pair, options, message):
    for operation in (jq.multiply, lambda *own, **kept: jq.contract("xy,yz->xz", *own, **kept)):
        with pytest.raises(jq.InputError, match=message):
            operation(*pair, **options)


def test_real_cores_and_padding():
    train = random_train(0, [4] * 5, 3)
    turned = jq.TensorTrain([core * phase for core, phase in zip(train.cores, [1j, -1j, 1, 1j, -1j])])
    assert turned.as_real().dtype == float and relative_error(contracted(turned.as_real()), contracted(train)) < 1e-12
    with pytest.raises(jq.InputError, match="imaginary part"):
        (train * (1 + 1e-6j)).as_real()
    assert train.padded(20).ranks == (1, 4, 16, 16, 4, 1)
    assert relative_error(contracted(train.padded(20)), contracted(train)) < 1e-14
    assert relative_error(contracted((train + train + train).padded(20)), 3 * contracted(train)) < 1e-13
    with pytest.raises(jq.InputError, match="round the train first"):
        train.padded(2)


def redundant(seed, grid, dtype, rank=2):
    """Its cores have twice its rank, so that a fit has something to cut."""
    half = random_qtt(seed, grid, rank, dtype)
    return half + half


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "dtype", "bits"), [("fused", np.float32, (7, 5)), ("interleaved", np.complex128, (5, 7))]
)
@pytest.mark.long_after(1)
def test_every_operation_finds_a_result_that_fits_its_rank(layout, dtype, bits):
    grid = jq.QuanticsGrid(bits, (0.0, 0.0), 1.0, layout)
    a, b = redundant(0, grid, dtype, 1), redundant(1, grid, dtype, 2)
    x, y, shifted = np.asarray(a.dense()), np.asarray(b.dense()), {"offset": [3, 5], "periodic": True}
    shift = jq.affine_operator(grid, np.eye(2, dtype=int), **shifted)

    @jax.jit
    def results(a, b):
        return (
            jq.multiply(a, b, rank=4),
            jq.contract("xy,zy->zx", a, b, rank=6),
            jq.affine_map(b + b, np.eye(2, dtype=int), **shifted, rank=9),
            (a + b + b).round(rank=3),
        )

    found = [*results(a, b), shift.apply(b + b, rank=9)]
    moved = np.roll(2 * y, (-3, -5), (0, 1))
    for own, exact, rank in zip(found, [x * y, y @ x.T, moved, x + 2 * y, moved], [4, 6, 9, 3, 9], strict=True):
        assert own.rank <= rank and relative_error(own.dense(), exact) < 3e3 * np.finfo(dtype).eps
    assert {own.dtype for own in found[:4]} == {np.dtype(dtype)}


@pytest.mark.slow
def test_sites_of_different_sizes():
    dims = [2, 7, 1, 3, 5, 2, 6, 3]
    a, b = random_train(0, dims, 2, complex), random_train(1, dims, 2)
    product, error = jq.multiply(a + a, b + b, rank=5, return_error=True)
    assert relative_error(contracted(product), 4 * contracted(a) * contracted(b)) < 1e-12 and error < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rank", "limit"), [(np.float64, 40, 1e-8), (np.float32, 24, 1e-4)])
def test_narrow_peaks_on_forty_bits(dtype, rank, limit):
    """They weigh nothing in the Frobenius norm. The rank has room for far more than the noise leaves to find."""
    grid, centres, width = jq.QuanticsGrid(40), np.array([0.3125001, 0.71]), 2.0**-20
    functions = [lambda x, c=c: jnp.cos(40 * x) + 3 * jnp.exp(-(((x - c) / width) ** 2)) for c in centres]
    trains = [jq.interpolate(f, grid, tol=1e-11, pivots=[[c]])[0] for f, c in zip(functions, centres)]
    a, b = (own.with_train(own.train.astype(dtype)) for own in trains)
    rng = np.random.default_rng(0)
    x = np.concatenate([(centres[:, None] + 2 * width * rng.normal(size=300)).ravel(), rng.random(300)])
    product, estimate = jq.multiply(a + a, b + b, rank=rank, return_error=True)
    assert relative_error(product(x), 4 * np.asarray(trains[0](x)) * np.asarray(trains[1](x))) < limit
    assert estimate < limit


@pytest.mark.slow
def test_a_start_guides_the_fit_and_a_poor_one_does_no_harm(pair):
    exact = pair[0].dense() * pair[1].dense()
    cold = jq.multiply(*pair, rank=10)
    errors = [
        relative_error(jq.multiply(*pair, rank=10, start=start).dense(), exact)
        for start in (cold, random_qtt(0, PLANE, 1).padded(10))
    ]
    assert 0 < errors[0] < 1.2 * relative_error(cold.dense(), exact) and errors[1] < 3 * errors[0]


@pytest.mark.slow
def test_batches_and_scans(pair):
    (a, b), factors = pair, np.array([0.0, 0.3, 2.0])

    def cubed(s):
        first = (s * a + b).round(rank=16).padded(16)
        return jax.lax.scan(lambda own, _: (jq.multiply(own, b, rank=16), None), first, length=2)[0]

    for s, found in zip(factors, jax.jit(jax.vmap(cubed))(factors).dense()):
        assert relative_error(found, (s * a.dense() + b.dense()) * b.dense() ** 2) < 1e-4


@pytest.mark.slow
def test_many_products_in_a_row_stay_within_single_precision():
    """x (2 - x f) converges to 1 / f. Scales that drift between the cores would square with each step."""
    grid = jq.QuanticsGrid(10)
    f = smooth(lambda x: 1 + 0.5 * np.sin(7 * x), grid)
    f, two = (own.with_train(own.train.astype(np.float32)) for own in (f, jq.constant(2.0, grid)))

    def step(x, _):
        return jq.multiply(x, two - jq.multiply(x, f, rank=8), rank=8), None

    inverse = jax.lax.scan(step, (two / 4).padded(8), length=60)[0]
    assert inverse.dtype == np.float32 and relative_error(inverse.dense(), 1 / f.dense()) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
def test_derivatives_of_a_truncated_product_equal_finite_differences(dtype):
    grid = jq.QuanticsGrid(5, (0.0, 0.0), 1.0, "fused")
    weights = np.random.default_rng(0).normal(size=grid.shape)

    def loss(operands):
        return (jq.contract("xy,yz->xz", *operands, rank=5).dense() * weights).sum().real

    assert_derivatives(loss, (random_qtt(0, grid, 3, dtype), random_qtt(1, grid, 3)), 1e-7, forward=dtype is complex)


@pytest.mark.slow
def test_a_derivative_at_a_low_rank_is_right_or_announced():
    a, b = random_train(0, LINE.dims, 2), random_train(1, LINE.dims, 2)
    slope = jax.jit(jax.grad(lambda s: jq.multiply(s * a + a, b + b, rank=10).sum()))
    assert slope(1.0) == pytest.approx(2 * (contracted(a) * contracted(b)).sum(), rel=1e-9)
    jax.effects_barrier()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        slope(-1.0).block_until_ready()
        jax.effects_barrier()
    assert [own.category for own in caught] == [jq.DerivativeWarning]
