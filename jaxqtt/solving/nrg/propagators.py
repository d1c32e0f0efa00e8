"""The NRG for G and Σ alone, as a DMFT loop needs it. Without the spectra of a vertex, a chain takes under a second."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxqtt.solving.chain import Chain
from jaxqtt.solving.nrg.assembly import Halves
from jaxqtt.solving.nrg.density import density_matrices
from jaxqtt.solving.nrg.few_points import two_point_half, two_point_peaks
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.solving.nrg.resolution import stages_of
from jaxqtt.solving.nrg.shells import diagonalise
from jaxqtt.solving.nrg.site import FERMIONS
from jaxqtt.solving.nrg.solver import checked_bath_error
from jaxqtt.solving.nrg.tensors import Sector
from jaxqtt.solving.operators import operators_of
from jaxqtt.spectra.binning import BinnedWeights
from jaxqtt.spectra.operators import LEGS, MEAN, Key
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.spectra.spectrum import Spectrum
from jaxqtt.threads import in_threads

# Its multiplet is (n↑ + n↓) / √2, up to the sign.
_DENSITY = Sector(0, 0)
_KEYS: list[Key] = [(pair[::step], "upup") for pair in itertools.product(*LEGS[:2]) for step in (1, -1)]


class Propagators(NamedTuple):
    """The `spectra` of two fermions, <n↑ + n↓>, <n↑ n↓>, and the `compressibility` -∂<n↑ + n↓>/∂level.

    They are the means over the `chains`.
    """

    spectra: PSFs
    filling: float
    double_occupancy: float
    compressibility: float
    chains: list[Chain]


def _of_chain(problem: Problem, chain: Chain) -> tuple[dict[Key, BinnedWeights], tuple[float, float, float]]:
    shells, bins, beta = diagonalise(problem.U, problem.level, chain, problem.kept), problem.finest_bins(), problem.beta
    densities, occupations = density_matrices(shells, beta)
    stages = list(stages_of(shells, densities, bins, beta, only=(*FERMIONS, _DENSITY)))
    halves = Halves({own: two_point_half(*two_point_peaks(stages, own), bins) for own in FERMIONS}, {}, {}, {})
    weights = {key: halves.spectrum(operators_of(key), problem.U, len(bins.energies)) for key in _KEYS}
    energies, fluctuations = two_point_peaks(stages, _DENSITY)
    half_ratios, filling = np.maximum(beta * np.abs(energies) / 2, 1e-9), 2 * occupations.per_spin
    compressibility = beta * (2 * fluctuations.ravel() @ (np.tanh(half_ratios) / half_ratios) - filling**2)
    return weights, (filling, occupations.double, compressibility)


def solve_propagators(problem: Problem) -> Propagators:
    """The mean over all shifts."""
    chains = problem.chains(for_vertex=False)
    bath_error = checked_bath_error(problem, chains)
    weights, observables = zip(*in_threads(lambda chain: _of_chain(problem, chain), chains))
    filling, double_occupancy, compressibility = np.mean(observables, axis=0).tolist()
    energies = [problem.finest_bins().energies]
    spectra = {key: Spectrum(energies, np.mean([own[key] for own in weights], axis=0)) for key in _KEYS}
    spectra[MEAN, "upup"] = Spectrum([], problem.U * filling / 2)
    psfs = problem.without_spectra().replace(spectra=spectra, bath_error=bath_error, settings=None)
    return Propagators(psfs, filling, double_occupancy, compressibility, chains)
