import jax
import numpy as np
import pytest
from dense import relative_error
from scipy.integrate import quad
from scipy.special import expit

from jaxqtt.kernels.broadening import LINE_SHAPES, host_kernel, retarded_kernel

DENSITIES = {
    "fermi": lambda x: expit(x) * expit(-x),
    "lorentzian": lambda x: 1 / (np.pi * (1 + x * x)),
    "gaussian": lambda x: np.exp(-x * x) / np.sqrt(np.pi),
}


@pytest.mark.parametrize("shape", LINE_SHAPES)
def test_line_shapes_are_the_hilbert_transforms_of_their_densities(shape):
    density = DENSITIES[shape]
    for x in (-25.0, -3.0, 0.0, 0.4, 9.0):
        cuts = [0, abs(x) + 1e-3, abs(x) + 60, np.inf]
        real = sum(
            quad(lambda s, x=x: (density(x - s) - density(x + s)) / s, a, b, epsabs=1e-14)[0]
            for a, b in zip(cuts, cuts[1:])
        )
        assert LINE_SHAPES[shape](np.array(x + 0j)) == pytest.approx(real - 1j * np.pi * density(x), abs=1e-11)


def adaptive_kernel(omega, energy, sigma, shape):
    """Along the real axis, with break points that close in on the resonance."""

    def integrand(t):
        line = LINE_SHAPES[shape](np.array(omega - energy * np.exp(t) + 0j))
        return np.exp(-(((t - sigma**2 / 4) / sigma) ** 2)) / (np.sqrt(np.pi) * sigma) * line

    cuts = np.array([-8 * sigma, 0, 8 * sigma])
    if omega * energy > 0:
        around = np.geomspace(1 / abs(omega), 20, 14)
        cuts = np.unique(np.clip([*cuts, *(np.log(omega / energy) + np.append(around, -around))], cuts[0], cuts[-1]))
    scale = 1e-12 / max(1, abs(energy))
    return sum(quad(integrand, a, b, complex_func=True, epsabs=scale, epsrel=1e-11)[0] for a, b in zip(cuts, cuts[1:]))


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize(
    ("shape", "sigma"), [("fermi", 0.4), ("fermi", 0.693), ("fermi", 0.05), ("lorentzian", 1.5), ("gaussian", 0.4)]
)
def test_kernel_agrees_with_adaptive_quadrature(shape, sigma):
    for energy in (0.0, 0.3, -4.0, 70.0, -2e3, 1e5):
        omega = np.array([0.0, 1.7, -0.6 * energy, 0.7 * energy, 1.02 * energy, 3 * energy])
        exact = np.array([adaptive_kernel(w, energy, sigma, shape) for w in omega])
        traced = jax.jit(retarded_kernel, static_argnums=4)
        for method in (retarded_kernel, host_kernel, traced):
            assert np.abs(method(omega, np.array([energy]), 1.0, sigma, shape)[:, 0] / exact - 1).max() < 1e-8


def piecewise_linear_kernel(omega, energy, gamma, sigma, estep):
    """The paper's recipe: trapezoids on logarithmic grids, then the exact transform of the linear interpolant."""
    positive = np.logspace(-4, 2, 6 * estep + 1)
    nodes = np.concatenate([-positive[::-1], [0], positive])
    peak = np.exp(-((np.log(energy / positive) / sigma - sigma / 4) ** 2)) / (np.sqrt(np.pi) * sigma * energy)
    density = np.trapezoid(DENSITIES["fermi"]((nodes[:, None] - positive) / gamma) / gamma * peak, positive)
    slope, distance = np.diff(density) / np.diff(nodes), omega[:, None] - nodes
    logarithm = np.log(np.abs(distance[:, 1:] / distance[:, :-1]))
    real = (-slope * np.diff(nodes) - (slope * distance[:, :-1] + density[:-1]) * logarithm).sum(axis=1)
    return real - 1j * np.pi * np.interp(omega, nodes, density)


def test_the_papers_recipe_approaches_the_kernel():
    omega = np.linspace(-0.3, 0.4, 57) + 1e-3 / np.pi
    exact = retarded_kernel(omega, np.array([0.1]), 0.01, 0.4, "fermi")[:, 0]
    errors = [
        relative_error(piecewise_linear_kernel(omega, 0.1, 0.01, 0.4, estep), exact) for estep in (25, 50, 100, 200)
    ]
    assert errors[-1] < 3e-4 and all(coarse > 2.5 * fine for coarse, fine in zip(errors, errors[1:]))
