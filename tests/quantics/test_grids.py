"""Grids with different bits per variable, an included upper end or unknown margins, against dense NumPy."""

import dataclasses

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import random_qtt, relative_error
from hypothesis import given
from hypothesis import strategies as st
from models import DATA, whole_grid

import jaxqtt as jq

LAYOUTS = st.sampled_from(["interleaved", "fused"])
SEEDS = st.integers(0, 1000)


@st.composite
def grids(draw, ndim=None, with_margins=False):
    ndim = ndim or draw(st.integers(1, 3))
    bits = draw(st.lists(st.integers(0, 4), min_size=ndim, max_size=ndim).filter(any))
    closed = [own > 0 and draw(st.booleans()) for own in bits]
    margins = [tuple(draw(st.integers(0, (2**own - 1) // 2)) for _ in "ab") for own in bits] if with_margins else ()
    return jq.QuanticsGrid(bits, -1.0, np.arange(1.0, ndim + 1), draw(LAYOUTS), include_upper=closed, margins=margins)


def points_of(grid):
    return [
        np.linspace(low, high, size, endpoint=axis.include_upper)
        for low, high, size, axis in zip(grid.lower, grid.upper, grid.shape, grid.axes)
    ]


def dense_and_train(seed, grid, dtype=float):
    """NaN stands where the grid has no values."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=grid.shape) + (1j * rng.normal(size=grid.shape) if dtype is complex else 0)
    known = np.full(grid.shape, np.nan, dtype)
    known[np.ix_(*grid.known)] = values[np.ix_(*grid.known)]
    return known, jq.QuanticsTrain.from_dense(values, grid)


def assert_equal(found, exact):
    assert np.shape(found) == np.shape(exact)
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-9 * max(1, np.nanmax(np.abs(exact))))


def test_the_digits_of_a_shorter_variable_are_the_last():
    assert jq.QuanticsGrid((1, 3)).index_to_digits([1, 6]).tolist() == [1, 1, 1, 0]
    assert jq.QuanticsGrid((1, 3), layout="fused").index_to_digits([1, 5]).tolist() == [1, 0, 3]
    assert jq.QuanticsGrid((4, 4)) == jq.QuanticsGrid(4, (0, 0), 1) and jq.QuanticsGrid((4, 4)).bits == 4
    assert dataclasses.replace(jq.QuanticsGrid((1, 3), include_upper=True), bits=2).steps == (1 / 3, 1 / 3)


@given(grids(with_margins=True), SEEDS)
def test_evaluation_and_sums(grid, seed):
    values, qtt = dense_and_train(seed, grid)
    indices = whole_grid(grid.shape)
    assert (grid.digits_to_index(grid.index_to_digits(indices)) == indices).all()
    for found in (qtt.dense(), qtt.evaluate(indices), qtt(*np.ix_(*points_of(grid)))):
        assert_equal(found, values)
    assert_equal(qtt.interpolate(*np.ix_(*points_of(grid))), values)
    assert_equal(jq.to_layout(qtt, "fused" if grid.layout == "interleaved" else "interleaved").dense(), values)
    assert_equal(qtt.sum(), np.nansum(values))
    assert_equal(qtt.integral(), np.nansum(values) * np.prod(grid.steps))


@given(grids(3, with_margins=True), SEEDS, st.integers(0, 2))
def test_removing_and_adding_a_variable(grid, seed, variable):
    values, qtt = dense_and_train(seed, grid)
    wider = jq.add_variable(qtt, variable, 0.0, 1.0, bits=seed % 5 + 1, include_upper=True)
    assert_equal(wider.dense(), np.repeat(np.expand_dims(values, variable), 2 ** (seed % 5 + 1), variable))
    if sum(grid.variable_bits) == grid.variable_bits[variable]:
        with pytest.raises(jq.InputError, match="only one point"):
            jq.partial_sum(qtt, variable)
        return
    summed, last = values.take(grid.known[variable], variable).sum(variable), grid.known[variable][-1]
    assert_equal(jq.partial_sum(qtt, variable).dense(), summed)
    assert_equal(jq.partial_integral(qtt, variable).dense(), summed * grid.steps[variable])
    assert_equal(jq.fix_variable(qtt, variable, points_of(grid)[variable][last]).dense(), values.take(last, variable))


@given(grids(3, with_margins=True).filter(lambda grid: grid.variable_bits[1]), SEEDS, st.booleans())
def test_products(grid, seed, is_fixed):
    how, (w, a, x) = {"max_rank": 300} if is_fixed else {"tol": 1e-11}, grid.axes
    other_grid = grid.with_axes([w, x, a._replace(margins=(0, 0))])
    (first, left), (second, right) = dense_and_train(seed, grid), dense_and_train(seed + 1, other_grid, complex)
    assert_equal(jq.multiply(left, left, **how).dense(), first**2)
    product = jq.contract("wax,wxb->wab", left, right, **how)
    assert_equal(product.dense(), first[:, :, x.known] @ second[:, x.known])


@given(grids(2), SEEDS, st.booleans(), st.lists(st.integers(-2, 2), min_size=6, max_size=6))
def test_affine_maps(grid, seed, periodic, entries):
    (values, qtt), matrix, offset = dense_and_train(seed, grid), np.reshape(entries[:4], (2, 2)), entries[4:]
    old = whole_grid(grid.shape) @ matrix.T + offset
    exact = values[tuple(np.moveaxis(old % grid.shape, -1, 0))] * (periodic | (old == old % grid.shape).all(axis=-1))
    assert_equal(jq.affine_map(qtt, matrix, offset, periodic=periodic, max_rank=300).dense(), exact)
    assert_equal(jq.affine_operator(grid, matrix, offset, periodic=periodic).apply(qtt, max_rank=300).dense(), exact)


@given(grids(), SEEDS, st.booleans(), st.booleans(), st.data())
def test_fourier_over_some_variables(grid, seed, inverse, is_fixed, data):
    variables = data.draw(st.lists(st.integers(0, grid.ndim - 1), min_size=1, unique=True))
    values, qtt = dense_and_train(seed, grid, complex)
    found = jq.fourier(qtt, variables=variables, inverse=inverse, **{"max_rank": 300} if is_fixed else {"tol": 1e-11})
    assert_equal(found.dense(), (np.fft.ifftn if inverse else np.fft.fftn)(values, axes=variables))
    for variable, (old, new) in enumerate(zip(grid.axes, found.grid.axes)):
        assert new == old if variable not in variables else np.isclose(new.upper * old.step, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tol"), [(np.complex128, 1e-8), (np.complex64, 1e-4)])
def test_fourier_of_one_variable_on_a_large_grid(dtype, tol):
    grid, rate = jq.QuanticsGrid((24, 12), 0.0, 1.0, include_upper=(False, True)), 3.0 + 40j
    qtt, _ = jq.interpolate(lambda x, y: jnp.exp(-rate * x * (1 + y / 20)), grid, tol=1e-11)
    found = jq.fourier(
        qtt.with_train(jq.TensorTrain([core.astype(dtype) for core in qtt.train.cores])), variables=0, tol=tol
    )
    k, y = np.array([0, 1, 17, 2**23, 2**24 - 7, 2**24 - 1])[:, None], np.array([0, 1234, 4095])
    exponent = -rate * (1 + y / 4095 / 20)
    exact = np.expm1(exponent) / np.expm1((exponent - 2j * np.pi * np.where(k > 2**23, k - 2**24, k)) / 2**24)
    values = found.evaluate(np.stack(np.broadcast_arrays(k, y), axis=-1))
    assert found.train.dtype == dtype and relative_error(values, exact) < 2 * tol


def test_an_uneven_grid_under_jit_and_grad():
    qtt = random_qtt(0, jq.QuanticsGrid((2, 3), include_upper=True))

    def power(scale):
        return jnp.abs(jq.fourier(scale * qtt, variables=[1], max_rank=8)(1.0, 0.0)) ** 2

    assert np.isclose(jax.jit(jax.grad(power))(1.5), 3 * qtt.dense()[-1].sum() ** 2)
    assert np.isnan(jax.jit(qtt.__call__)(1.0 + 1e-6, 0.0))


def test_interpolation_reaches_the_upper_end_and_no_further():
    grid = jq.QuanticsGrid((30, 7), (0.1, 0.0), (0.7, 1.0), include_upper=True)
    qtt, report = jq.interpolate(lambda x, y: jnp.sqrt(0.7 - x) + y, grid, tol=1e-7)
    assert report.converged and abs(qtt(0.7, 1.0) - 1) < 2e-7
    assert jq.plot_slice(qtt, pixels=16).axes[0].collections[0].get_array().shape == (16, 16)


@given(grids(with_margins=True))
def test_files_take_the_oldest_version_that_knows_the_grid(tmp_path_factory, grid):
    path, (values, qtt) = tmp_path_factory.mktemp("grids") / "train.h5", dense_and_train(0, grid)
    jq.save(path, {"a": qtt})
    assert jq.load(path)["a"].grid == grid
    assert_equal(jq.load(path)["a"].dense(), values)
    is_plain = len(set(grid.shape)) == 1 and not grid.include_upper and not grid.margins
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == (1 if is_plain else 2)
        assert not is_plain or set(file["components/a/grid"].attrs) == {"bits", "layout", "lower", "upper"}


def test_files_of_version_2_open():
    from jaxqtt.files.checkpoints import Checkpoint

    for qtt in (jq.load(DATA / "train-v2.h5"), Checkpoint.load(DATA / "checkpoint-v2.h5").finished["1111"]):
        assert_equal(qtt.dense(), [[0, 1, 2, np.nan], [4, 5, 6, np.nan]])
        assert qtt(1.0, 0.5) == pytest.approx(6)


PARTLY_KNOWN = random_qtt(0, jq.QuanticsGrid((2, 3), margins=[(0, 0), (1, 1)]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.QuanticsGrid((2, 3), (0, 0, 0), 1), "one entry per variable"),
        (lambda: jq.QuanticsGrid((0, 0)), "bits"),
        (lambda: jq.QuanticsGrid((0, 2), include_upper=True), "one point"),
        (lambda: jq.QuanticsGrid(2, include_upper="yes"), "include_upper"),
        (lambda: random_qtt(0, jq.QuanticsGrid(2)) + random_qtt(0, jq.QuanticsGrid(2, include_upper=True)), "grid"),
        (lambda: jq.fourier(PARTLY_KNOWN, variables=[0, 0], tol=1e-3), "none twice"),
        (lambda: jq.fourier(PARTLY_KNOWN, variables=[2], tol=1e-3), "position"),
        (lambda: jq.fourier(PARTLY_KNOWN, tol=1e-3), "unknown outside"),
        (lambda: jq.affine_map(PARTLY_KNOWN, np.eye(2, dtype=int), tol=1e-3), "unknown outside"),
        (lambda: jq.fix_variable(PARTLY_KNOWN, 1, 0.0), "unknown at"),
        (lambda: PARTLY_KNOWN.norm(), "unknown outside"),
        (lambda: jq.Matsubara((1, 2, 3)), "bosonic, fermionic"),
    ],
)
def test_what_a_grid_cannot_do_is_refused(call, message):
    with pytest.raises(jq.InputError, match=message):
        call()


@pytest.mark.parametrize("bits", [(0, 3), (2, 4), (3, 2)])
@pytest.mark.slow
def test_a_vertex_with_another_bosonic_box(one_level, bits):
    gamma = jq.vertex(one_level, jq.Matsubara(bits), part="full", channel="t", spin="updown")
    qtt, _ = jq.compress(gamma, tol=1e-6)
    omega, nu = (2 * np.pi / 6 * (np.arange(2**own) - 2**own // 2 + half) for own, half in zip(bits, (0, 0.5)))
    exact = jq.vertex(one_level, jq.Matsubara(4), part="full", channel="t", spin="updown")(*np.ix_(omega, nu, nu))
    assert relative_error(qtt(*np.ix_(omega, nu, nu)), exact) < 1e-6

    green = jq.correlator(one_level, jq.Matsubara(bits))
    bubble, pairs = jq.bubble(green, "t", tol=1e-11), green(-nu) * green(-nu - omega[:, None])
    assert relative_error(jq.bse_product(qtt, bubble, qtt, tol=1e-6).dense(), exact * pairs[:, None] @ exact / 6) < 2e-5
    in_a, (w, v, u) = jq.change_channel(qtt, "t", "a", tol=1e-6, outside="zero").dense(), np.ix_(omega, nu, nu)
    is_inside = (np.abs(u - v - omega.mean()) < np.ptp(omega) / 2 + 0.1) & (np.abs(w + v) < nu[-1] + 0.1)
    assert relative_error(in_a, gamma(u - v, v, w + v) * is_inside) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("formalism", [jq.Matsubara((3, 9)), jq.Keldysh((2, 6), 0.65)], ids=["matsubara", "keldysh"])
def test_a_table_serves_a_smaller_bosonic_box(three_site, formalism):
    component = "2121" if formalism.name == "keldysh" else None
    gamma = jq.vertex(three_site, formalism, spin="updown", component=component)
    qtt, report = jq.compress(gamma, tol=1e-2)
    points = np.array(gamma.shape) // 2 + np.random.default_rng(0).integers(-2, 2, (12, 3)) * [1, 3, 2]
    assert qtt.grid.shape == gamma.shape and gamma.shape[0] < gamma.shape[1]
    assert np.abs(qtt.evaluate(points) - gamma.reference(points)).max() < 1e-2 * report.max_abs


def test_no_component_is_derived_across_boxes_of_different_sizes(three_site):
    gamma = jq.vertex(three_site, jq.Keldysh((1, 2), 0.65), channel="t")
    trains, reports = jq.compress_components(gamma, tol=1e-4)
    name = next(name for name, report in reports.items() if "derived" in report.reason)
    assert relative_error(trains[name].dense(), gamma.with_component(name).evaluate(whole_grid((2, 4, 4)))) < 1e-4
