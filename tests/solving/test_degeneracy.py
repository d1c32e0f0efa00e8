"""Nearly degenerate levels, against a solver that uses matrix exponentials and no eigenvalues."""

import functools
import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from dense import relative_error
from models import leg_frequencies

import jaxqtt as jq

BETA = 10.0
# Where one, two or none of the bosonic frequencies vanish, as offsets from the middle of the grid.
OFFSETS = np.array([[0, 0, 0], [0, 0, -1], [0, 1, -2], [1, 0, 0], [1, -1, -1], [1, 1, -1]])


def exponential_vertex(U, level, energy, coupling, spin):
    """The full vertex in the channel t at OFFSETS. Time-ordered integrals are corners of block exponentials."""
    lower, sign = np.diag([1.0], 1), np.diag([1.0, -1.0])
    up, down, *bath = (functools.reduce(np.kron, [sign] * k + [lower] + [np.eye(2)] * (3 - k)) for k in range(4))
    H = U * up.T @ up @ down.T @ down
    for d, c in zip((up, down), bath):
        H = H + level * d.T @ d + energy * c.T @ c + coupling * (d.T @ c + c.T @ d)

    def correlator(operators, frequencies):
        total, count = 0, len(operators)
        for order in itertools.permutations(range(count)):
            sums = np.cumsum([0, *(frequencies[i] for i in order)])
            matrix = scipy.linalg.block_diag(*(1j * w * np.eye(16) - H for w in sums))
            for slot, i in enumerate(order):
                matrix[16 * slot : 16 * slot + 16, 16 * slot + 16 : 16 * slot + 32] = operators[i]
            total += np.linalg.det(np.eye(count)[list(order)]) * np.trace(scipy.linalg.expm(BETA * matrix)[:16, -16:])
        return -total / BETA / np.trace(scipy.linalg.expm(-BETA * H))

    other, values = up if spin == "upup" else down, []
    for offset in OFFSETS:
        w = leg_frequencies("t", *(np.pi / BETA * (2 * offset + [0, 1, 1])))
        g = [correlator([up, up.T], [nu, -nu]) for nu in (w[0], -w[1], w[2], -w[3])]
        pairings = (offset[0] == 0) - (spin == "upup") * 1.0 * (offset[1] == offset[2])
        values.append((correlator([up, up.T, other, other.T], w) + BETA * g[0] * g[2] * pairings) / np.prod(g))
    return np.array(values)


def full_vertex(psfs, bits, spin, **options):
    return jq.vertex(psfs, jq.Matsubara(bits), part="full", channel="t", spin=spin, **options)


@pytest.mark.slow
def test_a_vanishing_coupling_leaves_the_atom():
    for coupling in (0, 1e-5, 1e-6):
        psfs = jq.anderson_psfs(U=1.0, level=-0.5, beta=BETA, energies=[0.0], couplings=[coupling])
        assert complex(full_vertex(psfs, 2, "updown").evaluate([2, 2, 2])) == pytest.approx(69.467, abs=1e-3)


# The ground state is split by about 8 V² in the first model, and by the level in the second.
MODELS = {
    "exchange": lambda splitting: (1.0, -0.5, 0.0, (splitting / 8) ** 0.5),
    "valence": lambda splitting: (1.0, splitting, -splitting / 3, splitting),
}


@pytest.mark.parametrize("splitting", [1e-14, 1e-12, 1e-9, 1e-6, 1e-4, 2e-3, 3e-3, 4e-3, 1e-2])
@pytest.mark.parametrize(("name", "spin"), [("exchange", "updown"), ("valence", "upup")])
@pytest.mark.slow
@pytest.mark.long_after(9)
def test_any_splitting_gives_the_right_vertex(name, spin, splitting):
    U, level, energy, coupling = MODELS[name](splitting)
    exact = exponential_vertex(U, level, energy, coupling, spin)
    psfs = jq.anderson_psfs(U=U, level=level, beta=BETA, energies=[energy], couplings=[coupling])
    gamma = full_vertex(psfs, 6, spin, accuracy=3e-7)
    assert relative_error(gamma.reference(OFFSETS + 32), exact) < 1e-6
    assert relative_error(gamma.evaluate(OFFSETS + 32), exact) < 1e-6
    if splitting in (1e-12, 3e-3):
        fast = gamma.tabulated()
        assert fast.table is not None and relative_error(fast.evaluate(OFFSETS + 32), exact) < 1e-6


def test_the_kernel_is_the_same_under_a_traced_temperature():
    psfs = jq.anderson_psfs(U=1.0, level=-0.5, beta=BETA, energies=[0.0], couplings=[0.015])

    def k2(beta):
        return jq.asymptotic(psfs, jq.Matsubara(2, beta=beta), part="k2t", spin="updown").evaluate([[2, 2], [2, 0]])

    assert relative_error(jax.jit(k2)(BETA), k2(BETA)) < 1e-12


@pytest.mark.parametrize("coupling", [1e-5, 3e-3])
@pytest.mark.slow
def test_bins_far_below_the_temperature_do_no_harm(coupling):
    exact, errors = exponential_vertex(1.0, -0.4, 0.0, coupling, "updown"), []
    for lowest in (-9, -44):
        psfs = jq.anderson_psfs(U=1.0, level=-0.4, beta=BETA, energies=[0.0], couplings=[coupling], bins=(lowest, 2, 4))
        errors.append(relative_error(full_vertex(psfs, 3, "updown").evaluate(OFFSETS + 4), exact))
    assert errors[1] <= 1.01 * errors[0] < 0.2
