"""Lattices, their local Green's functions, meshes of momenta, and graded frequencies."""

import jax
import numpy as np
import pytest
from dense_lattice import momenta
from hypothesis import given
from hypothesis import strategies as st

import jaxqtt as jq
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.response.panels import Panels

CHAIN = jq.Lattice.from_hoppings({1: -1.0, -1: -1.0})


def random_lattice(seed, dimension):
    rng, hoppings = np.random.default_rng(seed), {(0,) * dimension: 0.7}
    for vector in (*np.eye(dimension, dtype=int), *rng.integers(-2, 3, (3, dimension))):
        if vector.any():
            hoppings[tuple(vector)] = complex(*rng.normal(size=2)) / np.abs(vector).sum()
            hoppings[tuple(-vector)] = hoppings[tuple(vector)].conjugate()
    return jq.Lattice.from_hoppings(hoppings), hoppings


def square_propagator(z):
    """2 K(16 / z²) / πz, by the arithmetic-geometric mean."""
    a, b = np.ones_like(z), np.sqrt(1 - 16 / z**2)
    for _ in range(30):
        a, b = (a + b) / 2, np.sqrt(a * b)
        b = np.where(np.abs(a - b) > np.abs(a + b), -b, b)
    return 1 / (z * a)


def test_dispersions_are_the_documented_ones():
    x, y, z = (k := np.random.default_rng(0).uniform(-7, 7, (20, 3))).T
    square = -2 * (np.cos(x) + np.cos(y)) + 1.2 * np.cos(x) * np.cos(y) - 0.2 * (np.cos(2 * x) + np.cos(2 * y))
    assert jq.Lattice.square(1, -0.3, 0.1).dispersion(k[:, :2]) == pytest.approx(square)
    assert jq.Lattice.cubic(0.5).dispersion(k) == pytest.approx(-np.cos(k).sum(axis=1))
    assert jq.Lattice.triangular().dispersion([(0, 0), (np.pi, 0), (2 * np.pi / 3,) * 2]) == pytest.approx([-6, 2, 3])
    assert CHAIN.dispersion(z) == pytest.approx(-2 * np.cos(z))
    lattice, hoppings = random_lattice(1, 3)
    assert lattice.dispersion(k) == pytest.approx(sum(own * np.exp(1j * k @ R) for R, own in hoppings.items()))
    assert jax.grad(lambda t: jq.Lattice.square(1, t).dispersion((0.3, 0.0)))(0.0) == pytest.approx(-4 * np.cos(0.3))


@pytest.mark.parametrize(
    ("lattice", "exact"),
    [
        (jq.Lattice.square(), square_propagator),
        (CHAIN, lambda z: 1 / np.sqrt(z - 2) / np.sqrt(z + 2)),
        (jq.Lattice.bethe(4.0), lambda z: (z - np.sqrt(z - 4) * np.sqrt(z + 4)) / 8),
    ],
)
def test_local_propagators_are_right_at_the_real_axis(lattice, exact):
    omega = np.append(np.linspace(-6.05, 6.05, 22), [0.01, 1.99, 3.99])
    for z in (omega + 1e-12j, np.append(omega, [0, 2, 4]) + 1e-3j):
        assert np.abs(lattice.local_propagator(z) / exact(z) - 1).max() < 1e-3


@pytest.mark.slow
def test_the_cubic_lattice_is_right_at_the_real_axis():
    z, k = np.linspace(-6.5, 6.5, 14) + 1e-3j, (np.arange(8000) + 0.5) * np.pi / 8000
    exact = square_propagator(z[:, None] + 2 * np.cos(k)).mean(axis=1)
    assert np.abs(jq.Lattice.cubic().local_propagator(z) / exact - 1).max() < 1e-3


@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_any_band_has_the_local_propagator_of_its_momenta(dimension):
    lattice, z = random_lattice(dimension, dimension)[0], np.array([1j, -2 + 1.5j, 300j])
    energies = lattice.dispersion(momenta((round(2e5 ** (1 / dimension)),) * dimension))
    assert lattice.local_propagator(z) == pytest.approx((1 / (z[:, None] - energies)).mean(axis=1), rel=3e-5)


@pytest.mark.parametrize(
    ("hoppings", "cause"),
    [
        ({(1, 0): -1.0}, r"not Hermitian.*H\(-1, 0\) is missing"),
        ({(1,): 1j, (-1,): 1j}, "not Hermitian"),
        ({(1,): 1.0, (-1,): 1.0, (0,): 0.1j}, "on-site energy"),
        ({(1,): np.eye(2), (-1,): np.eye(2)}, "several bands"),
        ({(0, 0): 1.0}, "flat"),
        ({(1,): 1.0, (-1, 0): 1.0}, "same number of components"),
        ({(0.5,): 1.0, (-0.5,): 1.0}, "integers"),
        ({(1,): np.nan, (-1,): 1.0}, "finite"),
        ([1.0], "dictionary"),
    ],
)
def test_bad_hoppings_are_named(hoppings, cause):
    with pytest.raises(jq.InputError, match=cause):
        jq.Lattice.from_hoppings(hoppings)


@pytest.mark.parametrize(
    ("lattice", "shape", "distinct"),
    [
        (jq.Lattice.square(1, -0.3), (8, 8), 15),
        (jq.Lattice.square(), (4, 6), 12),
        (jq.Lattice.cubic(), (6, 6, 6), 20),
        (jq.Lattice.triangular(), (5, 5), 9),
        (random_lattice(0, 2)[0], (6, 6), 36),
    ],
)
def test_a_mesh_finds_the_symmetries_that_there_are(lattice, shape, distinct):
    mesh, energies = Mesh.of(lattice, shape), lattice.dispersion(momenta(shape))
    assert len(mesh.distinct) == distinct and energies[mesh.distinct][mesh.class_of] == pytest.approx(energies)
    assert mesh.energies().ravel() + lattice.mean_energy == pytest.approx(energies)
    assert (mesh.points_at(momenta(shape) - 2 * np.pi) == np.arange(mesh.size)).all()


@given(st.permutations(range(3)), st.tuples(*[st.sampled_from((1, -1))] * 3))
def test_a_mesh_follows_any_one_symmetry_of_a_chiral_band(order, signs):
    hoppings = {}
    for vector, amplitude in random_lattice(3, 3)[1].items():
        for _ in range(12):
            vector = tuple(sign * vector[axis] for axis, sign in zip(order, signs))
            hoppings[vector] = hoppings.get(vector, 0) + amplitude
    mesh = Mesh.of(jq.Lattice.from_hoppings(hoppings), 5)
    energies, is_identity = mesh.energies().ravel(), (list(order), signs) == ([0, 1, 2], (1, 1, 1))
    assert (
        energies[mesh.distinct][mesh.class_of] == pytest.approx(energies) and (len(mesh.distinct) == 125) == is_identity
    )


@given(st.integers(0, 3000), st.integers(2, 10**5), st.floats(0.1, 300))
def test_panels_sum_and_interpolate_a_pair_of_propagators(boson, half_box, energy):
    def pair(m):
        return 1 / (1j * (m + 0.5) - energy) / (1j * (m + boson + 0.5) + energy / 3)

    panels, every = Panels.of_loop(boson, half_box, 6), np.arange(-boson - half_box, half_box)
    assert (panels.nodes == -boson - 1 - panels.nodes[::-1]).all() and len(panels.nodes) <= 220
    assert abs(panels.weights @ pair(panels.nodes) - pair(every).sum()) < 5e-5 * np.abs(pair(every)).sum()
    assert np.abs(panels.interpolation(every) @ pair(panels.nodes) / pair(every) - 1).max() < 0.02


def test_the_unknowns_grow_as_the_logarithm_of_the_box():
    counts = [len(Panels.of_loop(0, 6 * 27**power, 6).nodes) for power in range(1, 6)]
    assert np.diff(counts).tolist() == [36] * 4
