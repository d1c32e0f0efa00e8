import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import contracted, random_train, relative_error
from derivatives import count_compilations
from models import whole_grid

import jaxqtt as jq

GRID = jq.QuanticsGrid(16)
X = np.arange(2**16) / 2**16


def lorentzian(x, width):
    return 1 / (1 + ((x - 0.4) / width) ** 2)


@pytest.mark.parametrize("dims", [[5], [3, 4], [2, 5, 1, 3, 4, 2, 5, 3, 4]])
@pytest.mark.parametrize("dtype", [float, complex, np.float32])
@pytest.mark.slow
def test_a_lower_true_rank_is_recovered(dims, dtype):
    exact = jnp.asarray(contracted(random_train(0, dims, 2, dtype)))
    train, error = jq.cross_fixed(lambda i: exact[tuple(i)], dims, rank=5, return_error=True)
    limit = 1000 * np.finfo(dtype).eps
    assert train.dtype == dtype and error < limit and relative_error(train.dense(), exact) < limit


@pytest.mark.parametrize("scale", [0.0, 1e150, 1e-150])
def test_extreme_scales(scale):
    qtt = jq.interpolate_fixed(lambda x, s: s * jnp.sin(10 * x), GRID, rank=6, args=(scale,))
    assert relative_error(qtt.dense(), scale * np.sin(10 * X)) < 1e-12


@pytest.mark.slow
def test_the_error_estimate_tracks_the_true_error():
    for rank in (3, 6):
        qtt, error = jq.interpolate_fixed(lorentzian, GRID, rank=rank, args=(0.01,), return_error=True)
        # The search finds the largest error, and adds its margin.
        assert 1.2 < error / relative_error(qtt.dense(), lorentzian(X, 0.01)) < 1.3


def test_nan_from_the_function_poisons_the_train():
    qtt, error = jq.interpolate_fixed(lambda x: jnp.sqrt(x - 0.2), GRID, rank=4, return_error=True)
    assert np.isnan(qtt(0.9)) and np.isnan(error)


@pytest.mark.slow
def test_a_stack_evaluates_rounds_saves_and_loads(tmp_path):
    widths = np.geomspace(0.01, 1, 7)
    stack = jax.vmap(lambda w: jq.interpolate_fixed(lorentzian, GRID, rank=14, args=(w,)))(widths)
    exact = lorentzian(X, widths[:, None])
    assert relative_error(stack.dense(), exact) < 1e-8 and relative_error(stack(X[::999]), exact[:, ::999]) < 1e-8
    assert relative_error(stack.integral(), exact.mean(axis=1)) < 1e-8
    assert relative_error(stack.norm(), np.linalg.norm(exact, axis=1)) < 1e-8
    assert relative_error(jax.jit(lambda s: s.round(max_rank=10))(stack).dense(), exact) < 1e-6
    jq.save(tmp_path / "stack.h5", stack.round(tol=1e-4))
    loaded = jq.load(tmp_path / "stack.h5")
    assert loaded.rank < 10 and relative_error(loaded.dense(), exact) < 1e-4
    assert relative_error(jq.stack([loaded.member(2), 2 * stack.member(2)]).dense(), [exact[2], 2 * exact[2]]) < 1e-4


@pytest.mark.slow
def test_batches_keep_to_a_memory_budget_and_start_warm():
    widths = np.linspace(0.010, 0.012, 11)
    pivots = jq.interpolate(lorentzian, GRID, args=(0.011,), tol=1e-9)[1].pivots

    def one(width):
        return jq.interpolate_fixed(
            lorentzian, GRID, rank=14, sweeps=1, pivots=pivots, args=(width,), return_error=True
        )

    for memory in (1e9, 3e6):
        stack, errors = jq.map_batch(one, widths, memory=memory)
        assert errors.max() < 1e-8 and relative_error(stack.dense(), lorentzian(X, widths[:, None])) < 1e-8
    with pytest.raises(jq.InputError, match="one member"):
        jq.map_batch(one, widths[:1], memory=100)


@pytest.mark.slow
def test_a_family_of_temperatures_and_spectra():
    family = [jq.anderson_psfs(U=U, level=-U / 2, beta=beta) for U, beta in ((1.0, 4.0), (2.0, 9.0))]
    stack = jq.map_batch(
        lambda psfs: jq.compress_fixed(jq.self_energy(psfs, jq.Matsubara(6)), rank=8), jq.stack(family)
    )
    nu = np.pi * np.arange(-63, 64, 2)
    assert stack.parameters["frequency_unit"] == "T"
    assert relative_error(stack(nu), [0.5 + 0.25 * 4 / (1j * nu), 1 + 9 / (1j * nu)]) < 1e-9


@pytest.mark.slow
@pytest.mark.long
def test_a_family_of_keldysh_components_and_broadenings(three_site):
    def vertex(component, gamma):
        return jq.vertex(three_site, jq.Keldysh(2, 0.3, gamma=gamma), component=component)

    family = np.array([[2, 1, 2, 1], [1, 2, 2, 2]]), np.array([0.03, 0.05])
    stack = jq.map_batch(lambda member: jq.compress_fixed(vertex(*member), rank=8), family)
    assert (
        relative_error(stack.dense(), [vertex(*member).reference(whole_grid((4, 4, 4))) for member in zip(*family)])
        < 1e-8
    )


@pytest.mark.slow
def test_a_tabulated_vertex_under_jit(three_site):
    gamma = jq.vertex(three_site, jq.Matsubara(5), accuracy=1e-5).tabulated()
    qtt, error = jax.jit(lambda g: jq.compress_fixed(g, rank=80, return_error=True))(gamma)
    assert error < 2e-2 and relative_error(qtt.dense(), gamma.evaluate(whole_grid(gamma.shape))) < 2e-2
    assert qtt.grid.steps[0] == pytest.approx(2 * np.pi / 40) and qtt.parameters["beta"] == 40


@pytest.mark.parametrize(
    "call",
    [
        lambda w: jq.interpolate(lorentzian, GRID, args=(w,), tol=1e-6)[0].integral(),
        lambda w: jq.interpolate_fixed(lorentzian, GRID, rank=5, args=(w,)).integral(),
        jax.jit(jax.grad(lambda w: jq.interpolate_fixed(lambda x: lorentzian(x, w), GRID, rank=5).integral())),
        lambda w: jq.map_batch(
            lambda v: jq.interpolate_fixed(lorentzian, GRID, rank=3, args=(v,)), np.array([w, 1.0])
        ).sum()[0],
    ],
)
@pytest.mark.slow
def test_new_parameters_compile_nothing(call):
    jax.clear_caches()
    with count_compilations() as count:
        first = call(0.20)
        assert count() > 0
    with count_compilations() as count:
        second = call(0.21)
        assert count() == 0
    assert first != second


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda a: jax.vmap(f)(jnp.array([a]))])
def test_the_adaptive_driver_points_to_cross_fixed(transform, atom):
    for body in (
        lambda a: jq.cross(lambda i: a * i.sum(), [2, 2])[0].sum(),
        lambda a: jq.compress(jq.correlator(atom, jq.Matsubara(3, beta=a)))[0].sum().real,
    ):
        with pytest.raises(jq.InputError, match="cross_fixed"):
            transform(body)(1.0)


def test_no_tracer_outlives_a_compiled_interpolation():
    def total(a):
        return jq.cross_fixed(lambda i: 1 / (a + i.sum()), [5] * 3, rank=5).sum()

    with jax.checking_leaks():
        assert jax.jit(total)(1.0) == pytest.approx((1 / (1.0 + np.indices([5] * 3).sum(axis=0))).sum())


@pytest.mark.slow
def test_a_derivative_is_right_where_the_rank_reaches_down_to_rounding_errors():
    """On the finest bonds the singular values fall to 1e-16 within the rank, and the derivative leaves their span."""
    zone, k = jq.QuanticsGrid(10, (0, 0), (np.pi, np.pi), layout="fused"), np.arange(1024) * np.pi / 1024

    def fermi(kx, ky, mu):
        return jax.nn.sigmoid(2 * mu + 4 * jnp.cos(kx) + 4 * jnp.cos(ky))

    slope = jax.jit(jax.grad(lambda mu: jq.interpolate_fixed(fermi, zone, rank=40, args=(mu,)).sum()))
    for mu in (-1.25, 0.75, 1.75, 2.25):
        occupation = np.asarray(fermi(k[:, None], k, mu))
        assert np.isclose(slope(mu), (2 * occupation * (1 - occupation)).sum(), rtol=1e-6, atol=0)
