"""The real-frequency susceptibility, and references that share none of its code. The tests use them too."""

import numpy as np
import scipy.special

import jaxqtt as jq
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.retarded.equation import RealEquation
from jaxqtt.lattice.retarded.settings import RealSettings

# Of the impurities that are compared.
_ENERGY = 4.0


def unchecked(
    psfs: jq.PSFs, lattice: jq.Lattice, channel: str, mesh: int, q: np.ndarray, omega: list[float], **options: object
) -> np.ndarray:
    """Our χ without its report, which costs more than a few frequencies do."""
    momenta, settings = Mesh.of(lattice, mesh), RealSettings(**options).completed(psfs, channel, _ENERGY, 0.0)
    equation = RealEquation(psfs, channel, momenta, settings, _ENERGY, is_free=False)
    weights = equation.joint_weights(momenta.points_at(q))
    return np.array([equation.solved(own, weights).susceptibility for own in omega]).T


def lindhard(q: np.ndarray, omega: float, mu: float, beta: float) -> complex:
    """Of the square lattice on the real axis, by extrapolation from a little above it."""
    k = 2 * np.pi * np.arange(1536) / 1536
    first, second = (-2 * np.add.outer(np.cos(k + x), np.cos(k + y)) - mu for x, y in ((0, 0), q))
    occupied, gap = scipy.special.expit(-beta * first), second - first
    change = occupied - scipy.special.expit(-beta * second)
    if not omega:
        return np.divide(change, gap, out=beta * occupied * (1 - occupied), where=np.abs(gap) > 1e-9).mean()
    return np.array([3, -3, 1]) @ [(change / (gap - omega - 1j * width)).mean() for width in (0.025, 0.05, 0.075)]


def dense_retarded(
    psfs: jq.PSFs,
    lattice: jq.Lattice,
    k: np.ndarray,
    q: np.ndarray,
    omega: float,
    gamma: float,
    box: float,
    step: float,
) -> dict[str, complex]:
    """χ by channel at real ω, with all four pairs of Keldysh indices, both spins, and evenly spaced frequencies."""
    formalism = jq.Keldysh(1, 2 * box, gamma=gamma, sigma=0, line_shape="lorentzian", k1_widths=(2, 2))
    nu = np.arange(-box - omega + step / 2, box, step)

    def part(name: str, *frequencies: np.ndarray) -> np.ndarray:
        options = {"part": name} | ({"channel": "t"} if name in ("full", "bare") else {})
        make = jq.vertex if "channel" in options else jq.asymptotic
        values = (
            np.asarray(make(psfs, formalism, spin=spin, **options)(omega, *frequencies)) for spin in ("upup", "updown")
        )
        return np.array([own.reshape(*own.shape[:-4], 4, 4) for own in values])

    def lines(x: np.ndarray, energy: np.ndarray | None) -> np.ndarray:
        """Lorentzian lines are those at x + iγ. Shape (..., x, index, index)."""
        z, green = x + 1j * gamma, {}
        for first, second in np.ndindex(2, 2):
            pair = ("F1", "Q1")[first], ("F1dag", "Q1dag")[second]
            green[first, second] = np.asarray(jq.correlator(psfs, formalism, pair, component="21")(x))
        sigma = psfs.spectrum(("Q12",)).weights + green[1, 1] - green[1, 0] * green[0, 1] / green[0, 0]
        R = 1 / (z - psfs.level - sigma - (psfs.bath(z) if energy is None else energy[:, None] - lattice.mean_energy))
        return np.stack([0 * R, R.conj(), R, 2j * np.tanh(psfs.beta * x / 2) * R.imag], axis=-1).reshape(*R.shape, 2, 2)

    local = np.einsum("nwx,nyz->nzwxy", lines(-nu, None), lines(-nu - omega, None))
    pairs = np.einsum(
        "knwx,knyz->nzwxy", lines(-nu, lattice.dispersion(k)), lines(-nu - omega, lattice.dispersion(k + q))
    )
    bubble = (pairs / len(k) - local).reshape(-1, 4, 4) * step / (2j * np.pi)
    even, odd, size = np.array([1, 0, 0, 1]) / np.sqrt(2), np.array([0, 1, 1, 0]) / np.sqrt(2), 4 * len(nu)
    parts, found = (
        [
            part("full", nu[:, None], nu),
            part("bare", nu[0], nu[0]),
            part("k1t"),
            part("k2t", nu),
            part("k2t_prime", nu),
        ],
        {},
    )
    for channel, sign in (("density", 1), ("magnetic", -1)):
        F, bare, k1, k2, k2_prime = (upup + sign * updown for upup, updown in parts)
        loop = np.einsum("mnab,nbc->manc", F, bubble).reshape(size, size)
        legs = np.linalg.solve(np.eye(size) - loop, ((bare + k1 + k2) @ even).ravel()).reshape(-1, 4)
        found[channel] = (
            -(odd @ k1 @ even + np.einsum("na,nab,nb", odd @ (bare + k1 + k2_prime), bubble, legs)) / psfs.U**2
        )
    return found
