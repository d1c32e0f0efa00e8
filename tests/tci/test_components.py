"""Functions with array values, and functions of trains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import contracted, random_qtt, random_train, relative_error
from hypothesis import given
from hypothesis import strategies as st
from models import whole_grid

import jaxqtt as jq

GRID = jq.QuanticsGrid((10, 8), 0.0, 1.0)
X, Y = np.ix_(np.arange(1024) / 1024, np.arange(256) / 256)


def matrix(x, y, xp=jnp):
    """Entries of very different sizes, one of them a narrow peak and one zero."""
    entries = [1e6 * xp.cos(5 * x * y), 1e-9 / (1 + 1e4 * ((x - 0.3) ** 2 + (y - 0.7) ** 2)), 0 * x * y, x + 1j * y]
    stacked = xp.stack(entries, axis=-1)
    return stacked.reshape(*stacked.shape[:-1], 2, 2)


@pytest.mark.parametrize("batched", [False, True])
def test_each_entry_meets_the_tolerance_of_its_own_largest_value(batched, tmp_path):
    seen = []

    def on_host(x, y):
        seen.append(x + 1j * y)
        return matrix(x, y, np)

    combined, report = jq.interpolate(on_host if batched else matrix, GRID, tol=1e-5, batched=batched)
    exact, found = matrix(X, Y, np), combined.dense()
    assert report.converged and combined.shape == (2, 2) and combined.train.dims == (4, *GRID.dims)
    for entry in np.ndindex(2, 2):
        assert relative_error(found[(..., *entry)], exact[(..., *entry)]) <= 1e-5
    assert np.allclose(combined[0, -1](0.25, 0.5), combined(0.25, 0.5)[0, 1], atol=0)
    assert np.allclose(jax.jit(lambda own: own.evaluate(np.array([3, 4])))(combined), found[3, 4])
    if batched:
        # The first batch only shows the shape.
        assert len(np.unique(np.concatenate(seen[1:]))) == sum(map(len, seen[1:])) == report.evaluations
    jq.save(tmp_path / "matrix.h5", combined)
    assert np.array_equal(jq.load(tmp_path / "matrix.h5").dense(), found)


@given(st.integers(0, 99), st.integers(1, 4), st.sampled_from([np.float32, np.float64, np.complex128]))
def test_cross_gives_one_train_with_a_leading_site(seed, count, dtype):
    dims, tol = (3, 4, 2, 5), 1e-4 if dtype is np.float32 else 1e-9
    tensors = [(contracted(random_train(seed + k, dims, 2, dtype)) * 100.0**-k).astype(dtype) for k in range(count)]
    values = np.stack(tensors, axis=-1)
    train, report = jq.cross(lambda points: values[tuple(points.T)], dims, tol=tol, batched=True)
    assert report.converged and train.dims == (count, *dims) and train.dtype == dtype
    assert max(map(relative_error, train.dense(), tensors)) <= tol


def test_a_peak_found_late_does_not_loosen_the_other_components():
    """The first component's peak lies where only the second one leads the sweeps."""

    def pair(x):
        return jnp.array([1 + 1e5 * jnp.exp(-(((x - 0.3) / 1e-7) ** 2)), jnp.log(jnp.abs(x - 0.3) + 1e-7)])

    combined, report = jq.interpolate(pair, jq.QuanticsGrid(30), tol=1e-6)
    x = np.round((0.3 + np.geomspace(1e-9, 0.5, 400) * [[-0.5], [1]]).ravel() * 2**30) / 2**30
    exact = np.asarray(jax.vmap(pair)(x))
    assert report.converged and (np.abs(combined(x) - exact).max(axis=0) <= 1e-6 * np.abs(exact).max(axis=0)).all()
    again, _ = jq.interpolate(pair, jq.QuanticsGrid(30), tol=1e-6, pivots=report.pivots)
    assert np.allclose(again(0.9), pair(0.9), atol=0.1)


@given(st.integers(0, 99), st.sampled_from(["fused", "interleaved"]), st.sampled_from([np.float32, np.complex128]))
@pytest.mark.slow
def test_elementwise_equals_the_dense_function(seed, layout, dtype):
    grid, tol = jq.QuanticsGrid((3, 5), layout=layout), 1e-4 if dtype is np.float32 else 1e-9
    a, b = (own / (1.5 * own.train.max_abs()) for own in (random_qtt(seed + k, grid, 3, dtype) for k in (0, 1)))
    result, report = jq.elementwise(lambda a, b: 1 / (1 - a * b), a.with_parameters(beta=2.0), b, tol=tol)
    assert report.converged and result.parameters == {"beta": 2.0} and result.train.dtype == dtype
    assert relative_error(result.dense(), 1 / (1 - np.asarray(a.dense()) * np.asarray(b.dense()))) <= tol
    assert relative_error(jq.elementwise(np.exp, a.train, tol=tol)[0].dense(), np.exp(a.train.dense())) <= tol


def test_elementwise_finds_a_needle_that_only_its_operand_knows():
    def dip(x):
        return 2 + jnp.sin(7 * x) - jnp.exp(-(((x - 0.3) / 1e-9) ** 2))

    qtt, _ = jq.interpolate(dip, jq.QuanticsGrid(40), tol=1e-10, pivots=[0.3, 0.3 - 2e-9, 0.3 + 2e-9])
    result, report = jq.elementwise(jnp.log, qtt.with_train(qtt.train), tol=1e-7)
    x = 0.3 + np.linspace(-5e-9, 5e-9, 101)
    assert report.converged and np.abs(result(x) - np.log(qtt(x))).max() < 1e-7 * report.max_abs


def test_elementwise_leaves_unknown_points_alone():
    values = np.array([0.0, 1.0, 2.0, 4.0])
    qtt = jq.QuanticsTrain.from_dense(values, jq.QuanticsGrid(2, margins=[(1, 0)]))
    np.testing.assert_allclose(jq.elementwise(np.reciprocal, qtt)[0].evaluate(whole_grid([4])), [np.nan, 1, 0.5, 0.25])


LINE = jq.constant(1.0, jq.QuanticsGrid(4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.elementwise(lambda a: 1 / (a - 1), LINE), r"returned inf at \(0"),
        (lambda: jq.elementwise(np.sum, LINE), "each element"),
        (lambda: jq.elementwise(np.add, LINE, LINE.train), "of one kind"),
        (lambda: jq.elementwise(np.add, LINE, jq.constant(1.0, jq.QuanticsGrid(5))), "differ in grid"),
        (lambda: jq.elementwise(LINE, LINE), "must be a function"),
        (lambda: jq.cross(lambda i: (i[0], i[1]), [2, 2]), "or one array"),
        (lambda: jq.cross(lambda i: i.T, [2, 2, 2], batched=True), "the points first"),
        (lambda: jq.cross(lambda i: jnp.ones(5000), [2]), "4096 components"),
        (lambda: jq.cross(lambda i: jnp.array([1, 1 / i[0]]), [2]), "returned inf"),
        (lambda: jq.cross_fixed(lambda i: i, [2, 2], rank=2), "one number per point"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jq.InputError, match=message):
        call()
