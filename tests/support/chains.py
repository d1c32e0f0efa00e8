"""The two-point functions of the NRG, unbinned and without its multipoint sums, and baths to try it on."""

import numpy as np

import jaxqtt as jq
from jaxqtt.solving.nrg.density import density_matrices
from jaxqtt.solving.nrg.few_points import two_point_peaks
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.solving.nrg.resolution import stages_of
from jaxqtt.solving.nrg.shells import diagonalise
from jaxqtt.solving.nrg.site import ANNIHILATOR, CREATOR

OMEGA = np.linspace(-10, 10, 1001)


def arc(centre, half_width=1.0):
    return np.sqrt(np.maximum(0, 1 - ((OMEGA - centre) / half_width) ** 2))


LIGAND = jq.Bath.tabulated(OMEGA, 2 * arc(-3) + 0.05 * arc(0))


def random_bands(seed):
    """One to three bands anywhere, some with Lorentzian tails, and mostly one at the Fermi level. Also a β."""
    rng, delta = np.random.default_rng(seed), 0
    for _ in range(rng.integers(1, 4)):
        centre, width, height = rng.uniform(-7, 7), 10 ** rng.uniform(-1, 0.4), 10 ** rng.uniform(-1.5, 0.5)
        delta = delta + height * (
            arc(centre, width) if rng.random() < 0.6 else 1 / (1 + ((OMEGA - centre) / width) ** 2)
        )
    if rng.random() < 0.8:
        delta = delta + 10 ** rng.uniform(-1.5, 0) * arc(rng.uniform(-0.5, 0.5), rng.uniform(0.6, 2))
    return jq.Bath.tabulated(OMEGA, delta), 10 ** rng.uniform(0.5, 2.5)


def sigma_and_occupation(U, level, beta, bath, keep=400):
    """The symmetric estimator at the three lowest frequencies, and n of one spin."""
    problem, nu, green, occupation = Problem(U, level, beta, bath, keep), np.pi / beta * np.array([1, 3, 5]), 0, 0
    chains = problem.chains()
    for chain in chains:
        shells = diagonalise(U, level, chain, keep)
        densities, own = density_matrices(shells, beta)
        stages, occupation = (
            list(stages_of(shells, densities, problem.grids().vertex, beta)),
            occupation + own.per_spin / len(chains),
        )
        for symmetry, sign in ((CREATOR, 1), (ANNIHILATOR, -1)):
            energies, weights = two_point_peaks(stages, symmetry)
            green = green + np.tensordot(1 / (1j * nu[:, None] - sign * energies), weights, 1) / len(chains)
    return U * occupation + U**2 * (green[:, 1, 1] - green[:, 0, 1] ** 2 / green[:, 0, 0]), occupation
