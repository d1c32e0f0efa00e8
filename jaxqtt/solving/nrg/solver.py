"""From a model to its spectra: one chain per shift of the discretisation, and their mean."""

import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxqtt.defaults import NRG_RATIO, NRG_SHIFTS
from jaxqtt.errors import ConvergenceWarning, require_real
from jaxqtt.kernels.line_shape import with_thermal_kernel
from jaxqtt.processes import in_processes, process_count
from jaxqtt.progress import activity
from jaxqtt.solving.chain import BathOnMatsubara, Chain
from jaxqtt.solving.disconnected import subtract_disconnected
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.solving.nrg.shells import Shell, diagonalise
from jaxqtt.solving.nrg.sweep import chain_spectra
from jaxqtt.solving.nrg.truncation import with_truncation
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.binning import BinnedWeights
from jaxqtt.spectra.operators import Key, conjugate_tuple, has_spin_entries
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.spectra.spectrum import Spectrum, in_single_precision
from jaxqtt.threads import blas

_FLOW_LEVELS = 40
_WORRYING_BATH_ERROR = 0.01
# The threads of one chain keep about so many cores busy. A chain of fewer bytes is done before a process has started.
_CORES_PER_CHAIN, _LEAST_BYTES_FOR_A_PROCESS = 4, 5e8


@dataclass(frozen=True)
class ShiftSum:
    """The connected spectra of the first `shifts` chains, added up. `bath_error` is None for unknown chains."""

    shifts: int = 0
    weights: dict[Key, BinnedWeights] = field(default_factory=dict)
    bath_error: float | None = None


def checked_bath_error(problem: Problem, chains: Sequence[Chain]) -> float:
    target = BathOnMatsubara.of(problem.bath, problem.beta)
    error = max(target.error_of(chain.hybridisation(1j * target.nu)) for chain in chains)
    if not error <= _WORRYING_BATH_ERROR:
        message = f"the chains miss the bath at Matsubara frequencies, which can change G by {error:.2g}"
        warnings.warn(f"{message}; lower ratio", ConvergenceWarning, stacklevel=4)
    return error


def _usable(done: ShiftSum, problem: Problem) -> ShiftSum:
    """Shifts of unknown chains are kept only for discrete levels, whose chain is exact."""
    if done.shifts and done.bath_error is None and not problem.bath.is_discrete:
        warnings.warn("the finished shifts are from chains that were not checked, and are done again", stacklevel=4)
        return ShiftSum()
    return done


def _flow(chain: Chain, shells: Sequence[Shell]) -> Float[np.ndarray, "shells levels"]:
    """The lowest multiplets of each shell in units of its last hopping; NaN where a shell has fewer."""
    flow = np.full((len(shells), _FLOW_LEVELS), np.nan)
    for row, shell, hopping in zip(flow, shells, chain.hoppings):
        levels = np.sort(np.concatenate(list(shell.energies.values())))[:_FLOW_LEVELS]
        row[: len(levels)] = levels / hopping
    return flow


def _connected_spectra(
    problem: Problem, chain: Chain, advance: Callable[[float], None] = lambda _: None
) -> dict[Key, BinnedWeights]:
    """Of one chain. With one BLAS thread throughout, they are the same on any number of cores."""
    with blas().limit(limits=1):
        shells, grids = diagonalise(problem.U, problem.level, chain, problem.kept), problem.grids()
        weights, disconnected = chain_spectra(shells, problem.U, problem.beta, grids, advance)
        subtract_disconnected(weights, [disconnected], grids)
    return weights


def _spectra_of_each(
    problem: Problem, chains: Sequence[Chain], advance: Callable[[float], None]
) -> Generator[dict[Key, BinnedWeights], None, None]:
    """Side by side on a large machine. Otherwise in turn, and `advance` hears the share of a chain that is done."""
    size = problem.bytes_needed(max(map(len, chains), default=0))
    count = process_count(len(chains), _CORES_PER_CHAIN, size) if size >= _LEAST_BYTES_FOR_A_PROCESS else 1
    if count > 1:
        yield from in_processes(partial(_connected_spectra, problem), chains, count)
    else:
        yield from (_connected_spectra(problem, chain, advance) for chain in chains)


def _mean_spectra(problem: Problem, done: ShiftSum) -> dict[Key, Spectrum]:
    grids, spectra = problem.grids(), {}
    for (operators, spin), total in sorted(done.weights.items()):
        weights, energies = total / done.shifts, [grids.of((operators, spin)).energies] * total.ndim
        if problem.is_sharpened and has_spin_entries(operators):
            weights = grids.vertex.sharpened(weights)
        if len(operators) == 4:
            # Seven digits are far more than binning leaves, and halve the file.
            mantissas, scale = in_single_precision(weights)
            weights = scale * mantissas.astype(float)
            spectra[conjugate_tuple(operators), spin] = Spectrum(energies, weights.T)
        spectra[operators, spin] = Spectrum(energies, weights)
    return spectra


def solve(
    problem: Problem,
    done: ShiftSum | None = None,
    after_shift: Callable[[ShiftSum], None] = lambda _: None,
    monitor: Callable[[float], None] = lambda _: None,
) -> PSFs:
    """Go on from the shifts that are `done`."""
    problem = with_truncation(problem)
    chains = problem.chains()
    summed = replace(_usable(done or ShiftSum(), problem), bath_error=checked_bath_error(problem, chains))
    with activity("NRG") as shown:

        def advance(share_of_a_chain: float) -> None:
            fraction = (summed.shifts + share_of_a_chain) / problem.shifts
            shown.advance(fraction)
            monitor(fraction)

        with closing(_spectra_of_each(problem, chains[summed.shifts :], advance)) as each_shift:
            for weights in each_shift:
                for key, earlier in summed.weights.items():
                    weights[key] += earlier
                summed = replace(summed, shifts=summed.shifts + 1, weights=weights)
                after_shift(summed)
                advance(0.0)
    flow = _flow(chains[-1], diagonalise(problem.U, problem.level, chains[-1], problem.kept))
    monitor(1.0)
    psfs = problem.without_spectra().replace(
        spectra=_mean_spectra(problem, summed), flow=flow, bath_error=summed.bath_error
    )
    # Between a few levels Σ has poles, which only the paper's line shapes widen.
    return with_thermal_kernel(psfs) if problem.gamma is None and not problem.bath.is_discrete else psfs


def nrg_psfs(
    *,
    U: float,
    beta: float,
    bath: Bath,
    level: float | None = None,
    keep: int | None = None,
    ratio: float = NRG_RATIO,
    shifts: int = NRG_SHIFTS,
    per_decade: int | None = None,
    sharpen: bool | None = None,
    bins: Sequence[int] | None = None,
    gamma: float | None = None,
    sigma: float | None = None,
    monitor: Callable[[float], None] | None = None,
) -> PSFs:
    """All spectra of an Anderson impurity that its vertex needs, by the multipoint numerical renormalisation group.

    The impurity has `level (n↑ + n↓) + U n↑ n↓`, by default with `level = -U/2`. A band is cut at powers of `ratio`
    (Λ), in `shifts` ways that are averaged; discrete levels need neither. Each shell keeps `keep` states, or up to a
    fifth more; by default 400, or as many more as hold the error of Σ to 1 %. `per_decade` sets the density of the
    energy bins, at most 8 by default. `sharpen` removes the bias of binning. It is on unless `bins` are given, as in
    `anderson_psfs`, which put all spectra on that grid. `gamma` and `sigma` are stored as the default Keldysh
    broadening; without `gamma`, that is a thermal kernel which suits the spectra. `monitor` is called with the share of
    the work that is done.

    The result's `truncation_error` is that of Σ, and its `bath_error` says how well the chains meet the bath.
    `check_identities` measures its other errors.

        psfs = nrg_psfs(U=0.05, level=-0.025, beta=2000, bath=Bath.flat(0.0318, 1.0))
    """
    level = -require_real("U", U) / 2 if level is None else level
    problem = Problem(U, level, beta, bath, keep, ratio, shifts, per_decade, sharpen, bins, gamma, sigma)
    return solve(problem, monitor=monitor or (lambda _: None))
