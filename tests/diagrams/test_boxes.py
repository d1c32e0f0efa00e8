"""A box of frequencies has a tail and an outside."""

import jax
import numpy as np
import pytest
from dense import relative_error
from models import whole_grid

import jaxqtt as jq


def compressed(psfs, bits, channel, part="full", tol=1e-7):
    gamma = jq.vertex(psfs, jq.Matsubara(bits), part=part, channel=channel, spin="updown")
    return jq.compress(gamma, tol=tol, layout="fused")[0]


def bubble_of(psfs, bits, channel, **options):
    return jq.bubble(jq.correlator(psfs, jq.Matsubara(bits)), channel, layout="fused", **options)


@pytest.mark.parametrize(("bits", "allowed"), [(3, 1e-3), pytest.param(5, 2e-5, marks=pytest.mark.slow)])
def test_the_susceptibility_of_the_atom_is_its_curie_law(atom, bits, allowed):
    operands, curie = (compressed(atom, bits, "a"), bubble_of(atom, bits, "a")), 4 / 2 / (1 + np.exp(-2))
    chi, error = jq.susceptibility(*operands, tol=1e-6, return_error=True)
    assert abs(chi(0.0) / curie - 1) < min(allowed, error) and error < 5 * allowed
    assert abs(chi(np.pi / 2)) < allowed * curie and np.isnan(chi(-(2**bits) * np.pi / 4))
    with pytest.warns(jq.ConvergenceWarning, match="the box of frequencies leaves the susceptibility an error"):
        jq.susceptibility(*operands, tol=1e-6)
    assert np.isfinite(jq.susceptibility(*operands, tol=0.2).dense()).all()


@pytest.mark.slow
def test_tails_are_added_under_jit(atom):
    vertex, in_a, bubble = compressed(atom, 4, "t"), compressed(atom, 4, "a"), bubble_of(atom, 4, "a")
    chi = jax.jit(lambda *operands: jq.susceptibility(*operands, rank=64))(in_a, bubble)
    assert chi(0.0) == pytest.approx(2 / (1 + np.exp(-2)), rel=2e-4)
    sigma = jax.jit(lambda own: jq.schwinger_dyson(own, atom, rank=64))(vertex)
    assert sigma(np.pi / 4) == pytest.approx(0.5 - 1j / np.pi, rel=1e-3)


def test_the_self_energy_gets_its_tail(one_level):
    sigma, error = jq.schwinger_dyson(compressed(one_level, 4, "t"), one_level, tol=1e-5, return_error=True)
    nu = np.pi / 6 * np.array([-3, -1, 1, 3])
    assert relative_error(sigma(nu), jq.self_energy(one_level, jq.Matsubara(4))(nu)) < error < 0.012
    with pytest.raises(jq.InputError, match="G comes from spectra"):
        jq.schwinger_dyson(compressed(one_level, 3, "t", "bare"), sigma, tol=1e-3)


@pytest.mark.slow
def test_a_core_that_has_died_out_is_zero_outside_and_counts_its_edge(one_level):
    core, exact = compressed(one_level, 5, "p", "core"), compressed(one_level, 5, "t", "core").dense()
    changed, error = jq.change_channel(core, "p", "t", tol=0.2, return_error=True)
    assert relative_error(changed.dense(), exact) < error < 0.2
    assert np.isnan(jq.change_channel(core, "p", "t", tol=1e-5).dense()).any()
    changed, error = jax.jit(lambda own: jq.change_channel(own, "p", "t", rank=200, return_error=True))(core)
    assert 1e-4 < relative_error(changed.dense(), exact) < 1.2 * error


def test_a_channel_is_changed_there_and_back(one_level):
    vertex = compressed(one_level, 4, "t")
    back = jq.change_channel(jq.change_channel(vertex, "t", "p", tol=1e-9), "p", "t", tol=1e-9).dense()
    is_known = np.isfinite(back)
    assert is_known.any() and relative_error(back[is_known], vertex.dense()[is_known]) < 1e-8


def test_real_functions_get_real_trains(atom, one_level):
    assert compressed(atom, 3, "t").dtype == bubble_of(atom, 3, "t").dtype == np.float64
    assert compressed(one_level, 3, "t").dtype == bubble_of(one_level, 3, "t").dtype == np.complex128


@pytest.mark.slow
def test_the_tolerance_of_a_bubble_is_that_of_its_sums(atom):
    """The sum of the atom's static bubble is known in closed form, and the box leaves out 2e-6 of it."""
    total = jq.partial_sum(bubble_of(atom, 20, "t", tol=1e-4), 1)(0.0) / 4
    assert total == pytest.approx(-np.tanh(1) / 2 - 0.5 / np.cosh(1) ** 2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqtt.DerivativeWarning")
def test_a_ladder_has_its_derivative_at_zero_coupling(atom):
    """The rank cuts the vertex a little, so its pivots cannot come from the values, which are all zero."""
    vertex, bubble = compressed(atom, 3, "a"), bubble_of(atom, 3, "a")
    slope = jax.grad(lambda s: jq.solve_bse(s * vertex, bubble, rank=6, iterations=3)[0].sum().real)(0.0)
    exact = jq.vertex(atom, jq.Matsubara(3), part="full", channel="a", spin="updown").evaluate(whole_grid((8, 8, 8)))
    assert float(slope) == pytest.approx(float(exact.sum().real), rel=1e-2)
