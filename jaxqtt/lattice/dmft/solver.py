"""Iterating DMFT from a first guess to a solution."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from jaxqtt.defaults import DMFT_DAMPING, DMFT_ITERATIONS, DMFT_KEEP, DMFT_MEMORY, DMFT_RATIO, DMFT_SHIFTS, DMFT_TOL
from jaxqtt.devices import on_the_host
from jaxqtt.errors import InputError, require_choice
from jaxqtt.fixed_point.iteration import CONVERGED, Iteration, Monitor, Settings, fixed_point
from jaxqtt.lattice.dmft.model import HubbardModel
from jaxqtt.lattice.dmft.self_consistency import MeanField, SelfConsistency, bath_of, regridded
from jaxqtt.lattice.dmft.solution import DMFTReport, DMFTSolution
from jaxqtt.lattice.hoppings import Lattice
from jaxqtt.solving.nrg.truncation import report_poor_truncation, rising_keeps, settled

GUESSES = ("metal", "insulator")


def loop_settings(tol: float, iterations: int, memory: int, damping: float) -> Settings:
    return Settings(tol, max_rank=1, iterations=iterations, memory=memory, damping=damping)


def first_mean_field(model: HubbardModel, start: DMFTSolution | str) -> MeanField:
    """From an earlier solution, or from the Σ of the Hartree approximation or of the atom."""
    level, filling = model.first_level, model.filling or 1.0
    if isinstance(start, DMFTSolution):
        if model.filling is not None and not model.is_symmetric:
            # What the Hartree approximation missed there is the best guess of what it misses here.
            earlier = HubbardModel(
                start.lattice, start.U, start.beta, filling=float(np.clip(start.filling, 0.01, 1.99))
            )
            level += start.level - earlier.first_level
        return regridded(model, MeanField(start.bath, level))
    if not isinstance(start, str):
        raise InputError(f"start must be a solution of solve_dmft, or one of {', '.join(GUESSES)}; got {start!r}")
    z = model.omega + 1j * np.gradient(model.omega)
    sigma = np.full(len(z), model.U * filling / 2, complex)
    if require_choice("start", start, GUESSES) == "insulator":
        sigma += model.U**2 * filling * (2 - filling) / 4 / (z - level - model.U * (1 - filling / 2))
    return MeanField(bath_of(model, -model.hybridisation(z, level, sigma).imag), level)


@on_the_host
def solve(
    model: HubbardModel,
    settings: Settings,
    start: MeanField,
    earlier: Sequence[Iteration] = (),
    monitor: Monitor[MeanField] | None = None,
) -> DMFTSolution:
    """Converged or not. `earlier` are the iterations that led to `start`.

    The truncation error depends on the bath. So an open `keep` is judged in the solution, and raised until that holds.
    """
    keeps = rising_keeps(DMFT_KEEP) if model.keep is None else [model.keep]
    keep_was_given, state, history = model.keep is not None, start, earlier
    while True:
        model = dataclasses.replace(model, keep=keeps[0])
        loop = SelfConsistency(model)
        state, residual, reason, history = fixed_point("DMFT", loop, settings, state, history, monitor)
        if state not in loop.turns:
            raise InputError(reason)
        chosen = settled(model.impurity(state.bath, state.level), keeps if reason == CONVERGED else keeps[:1])
        if chosen.kept == model.keep:
            break
        keeps = keeps[keeps.index(chosen.kept) :]
    report_poor_truncation(chosen, keep_was_given or reason != CONVERGED)
    impurity, self_consistency, broadening_error, cautions = loop.turns[state]
    # The shifts warn of the same things, with other figures.
    for caution in {(own.filename, str(own.message)[:20]): own for own in cautions}.values():
        warnings.warn(caution.message, stacklevel=3)
    report = DMFTReport(
        converged=reason == CONVERGED,
        reason=reason,
        residual=residual,
        tol=settings.tol,
        self_consistency=self_consistency,
        broadening_error=broadening_error,
        history=history,
        truncation_error=chosen.truncation_error,
    )
    return DMFTSolution(
        model=model,
        spectra=impurity.spectra,
        filling=impurity.filling,
        double_occupancy=impurity.double_occupancy,
        report=report,
    )


def solve_dmft(
    lattice: Lattice,
    *,
    U: float,
    beta: float,
    mu: float | None = None,
    filling: float | None = None,
    start: DMFTSolution | str = "metal",
    tol: float = DMFT_TOL,
    iterations: int = DMFT_ITERATIONS,
    memory: int = DMFT_MEMORY,
    damping: float = DMFT_DAMPING,
    keep: int | None = None,
    ratio: float = DMFT_RATIO,
    shifts: int = DMFT_SHIFTS,
) -> DMFTSolution:
    """The paramagnetic DMFT solution of the Hubbard model, at `mu` or at a `filling` of both spins; by default at 1.

    `start` is an earlier solution, "metal" or "insulator"; where both phases exist, it chooses between them. The loop
    ends when the bath and the filling stand still to `tol`, and warns if they do not within `iterations`. Anderson
    mixing combines the last `memory` turns, and keeps the share `damping` of the old bath. `keep`, `ratio` and
    `shifts` are those of `nrg_psfs`; `keep` starts from 600.

        solution = solve_dmft(Lattice.square(), U=4.0, beta=5.0, filling=0.9)
    """
    settings = loop_settings(tol, iterations, memory, damping)
    model = HubbardModel(lattice, U, beta, mu, filling, keep, ratio, shifts)
    solution = solve(model, settings, first_mean_field(model, start))
    solution.warn()
    return solution
