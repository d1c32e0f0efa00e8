"""Seeded families of functions on about 2¹⁸ points, which a low rank truncates. Each takes six random numbers."""

import jax.numpy as jnp
import numpy as np

import jaxqtt as jq


def green(x, y, p):
    return 1 / (2 * p[0] - 1 + (0.05 + 0.3 * p[1]) * 1j + jnp.cos(6.28 * x) + (0.5 + p[2]) * jnp.cos(6.28 * y + p[3]))


def ridges(x, y, z, p):
    narrow = 0.02 + 0.1 * p[0]
    first = 1 / (1 + ((x - y + p[1] - 0.5) / narrow) ** 2) / (1 + ((z - p[2]) / 0.3) ** 2)
    return first + p[3] / (1 + ((x + y + z - 1 - p[4]) / narrow) ** 2 + ((x - p[5]) / 0.2) ** 2)


def peaks(x, p):
    return sum(1 / (1 + ((x - p[k]) * 10 ** (1 + 3 * p[k + 3])) ** 2) for k in range(3)) + jnp.sin(40 * x * x) / 5


def cusp(x, y, p):
    return jnp.exp(-(3 + 20 * p[0]) * jnp.hypot(x - p[1], (0.5 + p[2]) * (y - p[3])))


# The function, its grid, and a rank.
FAMILIES = {
    "green": (green, jq.QuanticsGrid(9, (0, 0)), 24),
    "green, fused": (green, jq.QuanticsGrid(9, (0, 0), layout="fused"), 40),
    "ridges": (ridges, jq.QuanticsGrid(6, (0, 0, 0)), 20),
    "peaks": (peaks, jq.QuanticsGrid(20), 6),
    "cusp": (cusp, jq.QuanticsGrid(9, (0, 0)), 12),
}


def parameters(count):
    return np.random.default_rng(0).random((count, 6))


def on_grid(f, grid, p):
    return np.asarray(f(*np.meshgrid(*(np.arange(n) / n for n in grid.shape), indexing="ij", sparse=True), p))
