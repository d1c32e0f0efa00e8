"""The error that truncation leaves in Σ, and the choice of `keep` and of the chain that holds it down.

The error builds up over shells whose hoppings do not fall, so no single shell shows it. Nor does a change of `keep`
alone, since far from convergence Σ can stand still by chance. The estimate therefore has two parts: the change of Σ
when twice as many states are kept, and what that finer run still misses of Dyson's equation, which holds for any chain.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.defaults import NRG_KEEP, NRG_RATIO
from jaxqtt.errors import ConvergenceWarning, InputError
from jaxqtt.progress import activity
from jaxqtt.solving.chain import BathOnMatsubara, Chain
from jaxqtt.solving.nrg.density import density_matrices
from jaxqtt.solving.nrg.few_points import two_point_peaks
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.solving.nrg.resolution import stages_of
from jaxqtt.solving.nrg.shells import diagonalise
from jaxqtt.solving.nrg.site import ANNIHILATOR, CREATOR, FERMIONS
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.bath_fitting import fit_levels
from jaxqtt.threads import blas, in_threads

# The relative error of Σ that a chosen `keep` has to meet. A given one warns only above the second number.
ALLOWED_ERROR, _WORRYING_ERROR = 0.01, 0.05
# In trials on chains that do not converge, Σ was off by 2 to 3 times the relative misfit of G in Dyson's equation.
_SIGMA_PER_DYSON_MISFIT = 2.5
# In a level that is all but empty or full, Σ / U² falls below this share of G, and its relative error means nothing.
_NEGLIGIBLE_SIGMA = 1e-6
# Fewer levels may stand for a fitted bath if they change no G by more than this share. They are fitted to these shares.
_ALLOWED_BATH_ERROR, _LOOSER_FITS = 5e-3, (1e-3, 3e-3, 1e-2)


class _Solved(NamedTuple):
    """G, and the correlators <q d†> and <q q†> in units of U, at Matsubara frequencies."""

    green: Complex[np.ndarray, " nu"]
    mixed: Complex[np.ndarray, " nu"]
    composite: Complex[np.ndarray, " nu"]

    @property
    def dynamic(self) -> Complex[np.ndarray, " nu"]:
        """Σ less its Hartree term, over U², by the symmetric estimator."""
        return self.composite - self.mixed**2 / self.green


def _solved(problem: Problem, chain: Chain, keep: int, nu: Float[np.ndarray, " nu"]) -> _Solved:
    """From the peaks themselves, so that binning adds no error."""
    shells = diagonalise(problem.U, problem.level, chain, keep)
    densities, _ = density_matrices(shells, problem.beta)
    stages = list(stages_of(shells, densities, problem.finest_bins(), problem.beta, only=FERMIONS))
    correlators = np.zeros((len(nu), 4), complex)
    for symmetry, sign in ((CREATOR, 1), (ANNIHILATOR, -1)):
        energies, weights = two_point_peaks(stages, symmetry)
        correlators += [(1 / (1j * frequency - sign * energies)) @ weights.reshape(-1, 4) for frequency in nu]
    return _Solved(correlators[:, 0], correlators[:, 1], correlators[:, 3])


class Truncation:
    """The errors of one problem's chains, at any `keep`. Two opposite shifts stand for all."""

    def __init__(self, problem: Problem) -> None:
        chains = problem.chains(for_vertex=False)
        self.problem, self._chains = problem, chains[:: math.ceil(len(chains) / 2)]
        # One frequency to an octave, from πT to beyond the band.
        self._nu = BathOnMatsubara.of(problem.bath, problem.beta).nu[::2]
        self._runs = cache(self._run)

    def _run(self, keep: int) -> Sequence[_Solved]:
        with blas().limit(limits=1):
            return list(in_threads(lambda chain: _solved(self.problem, chain, keep, self._nu), self._chains))

    def _dyson_misfit(self, runs: Sequence[_Solved]) -> float:
        """Of `(iν - level - Δ) G - U <q d†> = 1`, in the mean over the shifts."""
        z, U, level = 1j * self._nu, self.problem.U, self.problem.level
        sides = [
            (z - level - chain.hybridisation(z)) * run.green - U * run.mixed for chain, run in zip(self._chains, runs)
        ]
        return float(np.abs(np.mean(sides, axis=0) - 1).max())

    def error(self, keep: int) -> float:
        """The largest relative error of Im Σ at any Matsubara frequency, or of Σ over its largest dynamic part."""
        if all(4 ** len(chain) <= keep for chain in self._chains):
            return 0.0
        coarse, fine = self._runs(keep), self._runs(2 * keep)
        sigma, reference = (np.mean([run.dynamic for run in runs], axis=0) for runs in (coarse, fine))
        floor = _NEGLIGIBLE_SIGMA * np.abs(fine[0].green.imag)
        of_imaginary = np.abs(sigma.imag - reference.imag) / np.maximum(np.abs(reference.imag), floor)
        of_whole = np.abs(sigma - reference).max() / max(np.abs(reference).max(), floor.max())
        change = max(of_imaginary.max(), of_whole) if self.problem.U else 0.0
        return float(change + _SIGMA_PER_DYSON_MISFIT * self._dyson_misfit(fine))


def rising_keeps(first: int) -> list[int]:
    """Every second one is twice the one before, and so serves as its reference too."""
    return [first, 7 * first // 5, 2 * first, 2 * (7 * first // 5), 4 * first]


def _stand_ins(problem: Problem) -> Iterator[Bath]:
    """The levels of a fit mean nothing by themselves. Fewer may take their place, whose hoppings fall faster."""
    target, count = BathOnMatsubara.of(problem.bath, problem.beta), len(problem.bath.energies)
    for tol in _LOOSER_FITS:
        energies, weights, _ = fit_levels(target.nu, target.values, tol)
        levels = Bath.levels(energies, np.sqrt(weights))
        if len(energies) < count and target.error_of(levels(1j * target.nu)) <= _ALLOWED_BATH_ERROR:
            count = len(energies)
            yield levels


@activity("choosing the truncation")
def settled(problem: Problem, keeps: Sequence[int]) -> Problem:
    """With the first of these `keeps`, and of its possible chains, that meets the allowed error. Or with the best."""
    stand_ins = [None, *(() if problem.bath.fit_error is None else _stand_ins(problem))]
    truncations = [Truncation(dataclasses.replace(problem, stand_in=levels)) for levels in stand_ins]
    tried = []
    for keep, truncation in itertools.product(keeps, truncations):
        error = truncation.error(keep)
        tried.append(dataclasses.replace(truncation.problem, keep=keep, truncation_error=error))
        if error <= ALLOWED_ERROR:
            break
    return min(tried, key=lambda own: own.truncation_error or 0.0)


def report_poor_truncation(problem: Problem, keep_was_given: bool) -> None:
    """Refuse what the defaults cannot make right. Settings that a user gave are kept, and warn if they are far off."""
    error = problem.truncation_error or 0.0
    remedy = "raise keep, or describe the bath by Bath.fit" if problem.bath.is_discrete else "raise keep or ratio"
    message = f"with keep = {problem.kept}, truncation leaves an error of about {error:.1%} in Σ; {remedy}"
    if error <= (_WORRYING_ERROR if keep_was_given else ALLOWED_ERROR):
        return
    if not keep_was_given and (problem.bath.is_discrete or problem.ratio == NRG_RATIO):
        raise InputError(f"the hoppings of this bath's chain fall too slowly for the NRG: {message}")
    warnings.warn(message, ConvergenceWarning, stacklevel=4)


def with_truncation(problem: Problem) -> Problem:
    """With its `keep` chosen if that is open, and with the error measured."""
    if problem.truncation_error is not None:
        return problem
    # What cannot be solved is refused before it is measured.
    problem.chains()
    chosen = settled(problem, rising_keeps(NRG_KEEP) if problem.keep is None else [problem.keep])
    report_poor_truncation(chosen, keep_was_given=problem.keep is not None)
    return chosen
