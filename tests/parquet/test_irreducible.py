"""Irreducible vertices from spectra, and the way back through the parquet equations."""

import numpy as np
import pytest
from dense import relative_error

import jaxqtt as jq


def solved_with(psfs, found, bits, tol):
    model = {"U": psfs.U, "level": psfs.level, "beta": psfs.beta, "bath": psfs.bath}
    return jq.solve_parquet(**model, bits=bits, tol=tol, irreducible=found.fully_irreducible)


def errors_at_low_frequencies(result, psfs):
    nu, formalism = np.pi / psfs.beta * np.arange(-3, 4, 2), jq.Matsubara(2)
    points = np.ix_(nu - np.pi / psfs.beta, nu, nu)
    exact = jq.vertex(psfs, formalism, part="full", channel="t", spin="updown")(*points)
    sigma = np.asarray(jq.self_energy(psfs, formalism)(nu))
    return np.abs(result.self_energy(nu) - sigma).max() / np.abs(sigma.imag).max(), relative_error(
        result.vertex()(*points), exact
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [{"level": -0.5, "beta": 1.0}, {"level": -0.2, "beta": 1.0, "energies": [0.3], "couplings": [0.4]}],
    ids=["atom", "one level"],
)
@pytest.mark.long_after(1)
def test_the_exact_irreducible_vertex_gives_the_exact_solution(model):
    psfs = jq.anderson_psfs(U=1.0, **model)
    found = jq.irreducible_vertices(psfs, bits=5, tol=3e-4)
    result = solved_with(psfs, found, 5, 3e-4)
    assert found.converged and result.report.converged and not found.near_divergence
    assert max(errors_at_low_frequencies(result, psfs)) < 1e-3
    for spin, irreducible in found.channels.items():
        assert np.abs((result.irreducible(spin) - irreducible).dense()[12:20, 12:20, 12:20]).max() < 3e-3


@pytest.mark.parametrize(
    "beta", [2.0, pytest.param(4.4, marks=pytest.mark.slow), pytest.param(8.0, marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:.*times as large as F")
@pytest.mark.long_after(1)
def test_the_inversion_equals_a_dense_one_also_beyond_a_divergence(beta):
    psfs, size = jq.anderson_psfs(U=1.0, level=-0.5, beta=beta), 16
    found = jq.irreducible_vertices(psfs, bits=3, tol=1e-6)
    half_steps = 2 * np.arange(size) - size + 1
    nu = np.pi / beta * half_steps
    line = (1 + (np.sqrt(12) - 3) * (half_steps / size) ** 2) / (1j * nu - 0.25 / (1j * nu))
    for spin, channel, weights, sign in (
        ("density", "t", (1, 1), 1),
        ("magnetic", "t", (1, -1), 1),
        ("singlet", "p", (-1, 2), -0.5),
        ("triplet", "p", (1, 0), 0.5),
    ):
        parts = (jq.vertex(psfs, jq.Matsubara(4), part="full", channel=channel, spin=own) for own in ("upup", "updown"))
        full = sum(weight * np.asarray(part(0.0, nu[:, None], nu)) for weight, part in zip(weights, parts))
        bubble = line[::-1] * (line[::-1] if channel == "t" else line) / beta
        exact = full @ np.linalg.inv(np.eye(size) + sign * bubble[:, None] * full)
        assert np.abs(found.channels[spin].dense()[4] - exact[4:12, 4:12]).max() < 1e-4 * np.abs(full).max()
    assert found.converged and found.eigenvalues["density"].negative == {2.0: 0, 4.4: 1, 8.0: 2}[beta]


@pytest.mark.slow
def test_the_first_divergence_of_the_atom_is_announced():
    """It lies at βU = 2π/√3 (Schäfer et al., Phys. Rev. Lett. 110, 246405)."""
    psfs = jq.anderson_psfs(U=1.0, level=-0.5, beta=1.01 * 2 * np.pi / np.sqrt(3))
    with pytest.warns(jq.ConvergenceWarning, match="density channel is near a vertex divergence"):
        found = jq.irreducible_vertices(psfs, bits=3, tol=1e-2)
    assert found.near_divergence == ("density",) and found.eigenvalues["density"].smallest < 0.03


def test_a_vertex_of_another_model_is_refused(atom):
    grid = jq.compress(jq.vertex(atom, jq.Matsubara(2), part="bare"))[0].grid
    bare = jq.constant(1.0, grid).with_parameters(U=1.0)
    for change, message in (({"beta": 2.0}, "beta = 4"), ({"U": 2.0}, "U = 1")):
        with pytest.raises(jq.InputError, match=message):
            jq.ParquetEquations(**{"U": 1.0, "beta": 4.0} | change, bath=None, bits=2, irreducible=bare)
    with pytest.warns(UserWarning, match="must include the bare vertex"):
        jq.ParquetEquations(U=1.0, beta=4.0, bath=None, bits=2, irreducible=0 * bare)
