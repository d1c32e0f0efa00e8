"""Tables under jit, vmap and grad, against the defining sums and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import relative_error
from models import whole_grid

import jaxqtt as jq
from jaxqtt.compression.ridges import structured_points

pytestmark = pytest.mark.slow


def model(U, beta):
    return jq.anderson_psfs(U=U, level=-0.3 * U, beta=beta, energies=[0.1], couplings=[0.1], bins=(-4, 0, 2), sigma=0.7)


@pytest.fixture(scope="module")
def psfs():
    return model(0.4, 40.0)


def keldysh(psfs, gamma, sigma=0.7, **options):
    return jq.vertex(psfs, jq.Keldysh(5, 0.8, gamma=gamma, sigma=sigma), component="2121", **options)


def points_of(function, count=300):
    return structured_points(function, np.random.default_rng(0), count)


@pytest.mark.long
def test_the_gradient_of_a_compressed_vertex_in_its_weights_and_temperature(psfs):
    grid = whole_grid((64, 64, 64))[::7, ::5, ::5].reshape(-1, 3)
    weights = np.asarray(jq.vertex(psfs, jq.Matsubara(6)).reference(grid).real)

    @jax.jit
    @jax.value_and_grad
    def loss(psfs):
        return jq.compress_fixed(jq.vertex(psfs, jq.Matsubara(6)), rank=100).evaluate(grid).real @ weights

    def exact(psfs):
        return float(jq.vertex(psfs, jq.Matsubara(6)).reference(grid).real @ weights)

    def moved(step):
        """A change that keeps the symmetries, and so the rank."""
        scaled = {key: own.with_weights(own.weights * (1 + len(key[0]) * step)) for key, own in psfs.spectra.items()}
        return psfs.replace(spectra=scaled, beta=psfs.beta * (1 + step))

    value, gradient = loss(psfs)
    direction = jax.tree.map(np.subtract, *(jax.tree.leaves(moved(step)) for step in (1.0, 0.0)))
    slope = sum(np.vdot(*pair) for pair in zip(jax.tree.leaves(gradient), direction))
    assert float(value) == pytest.approx(exact(psfs), rel=5e-3)
    assert slope == pytest.approx(float(loss(moved(1e-8))[0] - loss(moved(-1e-8))[0]) / 2e-8, rel=1e-4)
    assert slope == pytest.approx((exact(moved(1e-5)) - exact(moved(-1e-5))) / 2e-5, rel=2e-2)


def test_eight_models_in_one_program():
    family = [model(U, beta) for U in (0.1, 0.2, 0.4, 0.8) for beta in (10.0, 100.0)]

    def compressed(psfs):
        gamma = jq.vertex(psfs, jq.Matsubara(6), part="k2t", spin="updown", channel="t").tabulated(1e-5)
        return jq.compress_fixed(gamma, rank=40, return_error=True), gamma.table_error

    (stack, errors), table_errors = jq.map_batch(compressed, jq.stack(family))
    assert errors.max() < 1e-4 and 0 < table_errors.min() <= table_errors.max() < 1e-5
    for position, psfs in enumerate(family):
        gamma = jq.vertex(psfs, jq.Matsubara(6), part="k2t", spin="updown", channel="t")
        assert (
            relative_error(stack.member(position).evaluate(points_of(gamma)), gamma.reference(points_of(gamma))) < 1e-4
        )


@pytest.mark.long
def test_eight_widths_in_one_program(psfs):
    widths, points = np.geomspace(0.02, 0.2, 8), points_of(keldysh(psfs, 0.1))

    def values(gamma):
        fast = keldysh(psfs, gamma, accuracy=1e-3).tabulated()
        return fast.evaluate(points), fast.table_error, fast.table.peak

    for gamma, found, error, peak in zip(widths, *jq.map_batch(values, widths)):
        assert np.abs(found - keldysh(psfs, gamma).reference(points)).max() / peak <= 2 * error <= 2e-3


def test_a_neighbours_nodes_give_the_slope_in_both_widths_or_a_warning(psfs):
    like, start = keldysh(psfs, 0.03, accuracy=1e-3, part="k2t"), np.array([0.033, 0.65])
    points = points_of(like, 40)

    @jax.jit
    def misfit(widths):
        def total(widths):
            fast = keldysh(psfs, *widths, part="k2t").tabulated(like=like)
            return jnp.sum(jnp.abs(fast.evaluate(points)) ** 2), fast.table_error

        return jax.grad(total, has_aux=True)(widths)

    def exact(widths):
        return np.sum(np.abs(keldysh(psfs, *widths, part="k2t").reference(points)) ** 2)

    slopes, error = misfit(start)
    expected = [(exact(start + step) - exact(start - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert error < 1e-3 and np.asarray(slopes) == pytest.approx(np.array(expected), rel=2e-3)
    with pytest.warns(jq.ConvergenceWarning, match="misses its accuracy"):
        assert misfit(np.array([0.002, 0.05]))[1] > 1e-3
        jax.effects_barrier()


def test_a_table_fills_on_a_gpu_without_the_host(psfs):
    def slope(gamma):
        return jax.grad(lambda own: keldysh(psfs, own).tabulated(1e-3).evaluate([[14, 15, 17]]).real.sum())(gamma)

    module = jax.export.export(jax.jit(slope), platforms=["cuda"])(0.02).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module.replace("debug_callback", "")
    assert "lapack" not in module
