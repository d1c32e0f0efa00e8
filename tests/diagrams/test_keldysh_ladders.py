"""The Bethe-Salpeter equation and the susceptibility in Keldysh, against dense solutions and closed forms."""

import jax
import numpy as np
import pytest
from dense import random_qtt, relative_error

import jaxqtt as jq

NAMES = ["".join(str(index + 1) for index in indices) for indices in np.ndindex(2, 2, 2, 2)]
# For each channel the indices of a loop, and its factor.
CHANNELS = {
    "t": ("ABZW,WXYZ,XYCD", 1),
    "a": ("AWZD,WXYZ,XBCY", -1),
    "p": ("AYCW,WXYZ,XBZD", 0.5),
}


def whole(components):
    values = [components[name].dense() if name in components else 0 * components["2222"].dense() for name in NAMES]
    return np.reshape(values, (2,) * 4 + values[0].shape)


def problem(psfs, channel, layout="fused"):
    green = jq.correlator(psfs, jq.Keldysh((1, 2), 1.0, gamma=0.3, sigma=0.3))
    bubble = jq.bubble(green, channel, tol=1e-12, layout=layout)
    grid = bubble["2222"].grid.with_axes([bubble["2222"].grid.axes[variable] for variable in (0, 1, 1)])
    irreducible = {name: 0.1 * random_qtt(int(name), grid, 1, complex) for name in NAMES}
    return {name: own.with_parameters(channel=channel, component=name) for name, own in irreducible.items()}, bubble


def dense_solution(irreducible, bubble, channel):
    wiring, factor = CHANNELS[channel]
    bare, pair = whole(irreducible), whole(bubble) * factor * 0.5 / (2j * np.pi)
    every = np.eye(bare.size).reshape(-1, *bare.shape)
    loop = np.einsum("{}wax,{}wx,n{}wxb->ABCDwabn".format(*wiring.split(",")), bare, pair, every, optimize=True)
    return np.linalg.solve(np.eye(bare.size) - loop.reshape(bare.size, -1), bare.ravel()).reshape(bare.shape)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channel", "layout"), [("t", "fused"), pytest.param("a", "interleaved", marks=pytest.mark.long), ("p", "fused")]
)
def test_the_solution_is_the_dense_one(atom, channel, layout):
    irreducible, bubble = problem(atom, channel, layout)
    exact, (full, report) = dense_solution(irreducible, bubble, channel), jq.solve_bse(irreducible, bubble, tol=1e-4)
    assert report.converged and relative_error(whole(full), exact) < 2e-4 < 0.005 < relative_error(
        whole(irreducible), exact
    )
    assert full["2112"].parameters["component"] == "2112" and full["2112"].grid == irreducible["1111"].grid
    assert jq.solve_bse(irreducible, bubble, tol=1e-2, start=full)[1].iterations <= 2


@pytest.mark.slow
@pytest.mark.long
def test_a_fixed_rank_is_traceable(atom):
    irreducible, bubble = problem(atom, "t")
    full, report = jax.jit(lambda own: jq.solve_bse(own, bubble, rank=48, iterations=8, residual=1e-4))(irreducible)
    assert report.converged and relative_error(whole(full), dense_solution(irreducible, bubble, "t")) < 1e-4


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("rank", [{"max_rank": 24}, {"rank": 8}], ids=str)
def test_too_small_a_rank_is_no_convergence(atom, rank):
    """Each component has rank 1. Rank 8 does not hold all of them together, and rank 24 not times the bubble."""
    irreducible, bubble = problem(atom, "t")
    with pytest.warns(jq.ConvergenceWarning, match="raise iterations or the rank"):
        full, report = jq.solve_bse(irreducible, bubble, iterations=8, residual=1e-4, **rank)
    error = relative_error(whole(full), dense_solution(irreducible, bubble, "t"))
    assert not report.converged and error / 3 < report.residual < 3 * error


@pytest.mark.parametrize("channel", ["t", *(pytest.param(name, marks=pytest.mark.slow) for name in "ap")])
def test_the_susceptibility_is_the_dense_one(atom, channel):
    vertex, bubble = problem(atom, channel)
    (wiring, factor), pair = CHANNELS[channel], whole(bubble) * 0.5 / (2j * np.pi)
    even, odd = np.eye(2) / np.sqrt(2), np.eye(2)[::-1] / np.sqrt(2)
    left, _, right = wiring.split(",")
    observed, driven = ("".join(own for own in side if own in "WXYZ") for side in (left, right))
    first, last, sign = (odd, even, 1) if channel == "p" else (even, odd, -1)
    indices = "".join(a.lower() if a in "WXYZ" else b for a, b in zip(right, left))
    plain = np.einsum(f"{observed},WXYZon,{driven}->o", first, pair, last)
    loops = np.einsum(
        f"{observed.lower()},wxyzon,{indices}onm,WXYZom,{driven}->o",
        first,
        pair,
        whole(vertex),
        pair,
        last,
        optimize=True,
    )
    exact = sign * (plain + (-factor if channel == "p" else factor) * loops)
    assert relative_error(jq.susceptibility(vertex, bubble, tol=1e-8, tails=False).dense(), exact) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("channel", "spin"), [("t", "magnetic"), ("a", "updown"), ("p", "singlet")])
def test_without_a_vertex_it_continues_the_matsubara_susceptibility(channel, spin):
    psfs = jq.anderson_psfs(U=0.0, level=0.3, beta=3.0, energies=[-0.2], couplings=[0.5])
    formalism = jq.Keldysh((5, 11), 102.4, gamma=0.2, sigma=0, line_shape="lorentzian")
    bubble = jq.bubble(jq.correlator(psfs, formalism), channel, tol=1e-8)
    grid = bubble["2222"].grid.with_axes([bubble["2222"].grid.axes[variable] for variable in (0, 1, 1)])
    nothing = 0 * random_qtt(0, grid, 1, complex)
    vertex = {name: nothing.with_parameters(channel=channel, spin=spin, component=name) for name in NAMES}
    energies, vectors = np.linalg.eigh([[0.3, 0.5], [0.5, -0.2]])
    fermi, z = 1 / (np.exp(3 * energies) + 1), np.linspace(-1.5, 1.5, 7)[:, None, None] + 0.4j
    if channel == "p":
        terms = (1 - fermi[:, None] - fermi) / (energies[:, None] + energies + z)
    else:
        terms = (fermi[:, None] - fermi) / (energies - energies[:, None] - z)
    chi = jq.susceptibility(vertex, bubble, tol=1e-4)
    assert relative_error(chi(z.real.ravel()), vectors[0] ** 2 @ terms @ vectors[0] ** 2) < 5e-3
