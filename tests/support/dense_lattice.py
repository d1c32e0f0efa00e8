"""The dual Bethe-Salpeter equation and ladder DΓA from their definitions: all frequencies of a box, and plain sums."""

import functools

import numpy as np
import scipy.optimize

import jaxqtt as jq

SIGNS = {"density": 1, "magnetic": -1}


def momenta(shape):
    return 2 * np.pi * np.stack(np.indices(shape), axis=-1).reshape(-1, len(shape)) / shape


def ring_of_two_energies(low, high):
    """Seven momenta without inversion symmetry, and the one bath level that gives their local G at U = 0."""
    energies = np.where(np.isin(np.arange(7), (0, 1, 3)), high, low)
    hoppings = np.fft.fft(energies) / 7
    lattice = jq.Lattice.from_hoppings({(R,): hoppings[R] for R in range(-3, 4)})
    return lattice, low + high - 2 * energies.mean(), energies.std()


class DenseLattice:
    def __init__(self, psfs, lattice, shape, half_box):
        self.psfs, self.lattice, self.k, self.T = psfs, lattice, momenta(shape), 1 / psfs.beta
        self.half_box, formalism = half_box, jq.Matsubara(int(half_box).bit_length() + 1)
        self.sigma = jq.self_energy(psfs, formalism, estimator="symmetric")
        spins = ("upup", "updown")
        self.parts = {
            part: [jq.asymptotic(psfs, formalism, part=part, spin=spin) for spin in spins]
            for part in ("k1t", "k2t", "k2t_prime")
        }
        options = {"part": "full", "channel": "t", "accuracy": 1e-5}
        self.parts["full"] = [jq.vertex(psfs, formalism, spin=spin, **options) for spin in spins]

    def green(self, k, nu):
        """Shape (momenta, frequencies)."""
        energies = self.lattice.dispersion(k)[:, None] - self.lattice.mean_energy
        return 1 / (1j * nu - self.psfs.level - np.asarray(self.sigma(nu)) - energies)

    def local(self, nu):
        return 1 / (1j * nu - self.psfs.level - self.psfs.bath(1j * nu) - np.asarray(self.sigma(nu)))

    @functools.cache  # noqa: B019
    def ladder(self, channel, boson):
        """ν, and for each q: χ, L_q, L and F Π; then the impurity's χ."""
        omega, U = 2 * np.pi * self.T * boson, SIGNS[channel] * self.psfs.U
        nu = np.pi * self.T * (2 * np.arange(-self.half_box - max(boson, 0), self.half_box - min(boson, 0)) + 1)

        def part(name, *frequencies):
            upup, updown = (np.asarray(own(omega, *frequencies)) for own in self.parts[name])
            return upup + SIGNS[channel] * updown

        F, k1 = part("full", nu[:, None], nu), part("k1t")
        right, left = U + k1 + part("k2t", nu), U + k1 + part("k2t_prime", nu)
        lattice = [(self.green(self.k, -nu) * self.green(self.k + q, -nu - omega)).mean(axis=0) for q in self.k]
        bubbles = self.T * (np.array(lattice) - self.local(-nu) * self.local(-nu - omega))
        legs = np.array([np.linalg.solve(np.eye(len(nu)) - F * bubble, right) for bubble in bubbles])
        return nu, -(k1 + (bubbles * legs) @ left) / U**2, legs, right, bubbles @ F.T, -k1 / U**2

    def dga(self, x, bosons):
        """Σ(k, x) and λ, with the bosons up to this index."""
        U, indices = self.psfs.U, range(-bosons, bosons + 1)
        magnetic, density = ([self.ladder(channel, boson) for boson in indices] for channel in ("magnetic", "density"))
        chi = np.array([own[1] for own in magnetic])
        # The outermost terms stand for the tail in 1/ω² too.
        weights = np.where(np.abs(indices) == bosons, 1 + bosons**2 / (bosons + 0.5), 1)
        rest = weights @ [m[5] + d[5] - d[1].mean() for m, d in zip(magnetic, density)]
        pole = -(1 / chi[bosons].real).min()
        shift = scipy.optimize.brentq(
            lambda own: (weights @ (chi / (1 + own * chi)).mean(axis=1) - rest).real, pole + 1e-9, pole + 20
        )
        total = np.full(len(self.k), complex(self.sigma(x)))
        for boson, (nu, own, legs, bare, loop, _), (_, _, legs_d, bare_d, _, _) in zip(indices, magnetic, density):
            at, factor = np.abs(nu + x).argmin(), (1 + U * own / (1 + shift * own)) / (1 + U * own)
            bracket = -1.5 * (factor * legs[:, at] - bare[at]) - 0.5 * (legs_d[:, at] - bare_d[at]) - U * loop[:, at]
            shifted = np.array([x - 2 * np.pi * self.T * boson])
            total += self.T * np.array([bracket @ self.green(self.k + k, shifted)[:, 0] for k in self.k]) / len(self.k)
        return total, shift
