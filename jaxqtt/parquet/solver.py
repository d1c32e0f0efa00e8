"""Solving the parquet equations of an impurity model."""

import dataclasses
import time
import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from jaxqtt.arrays import RealScalar, is_traced
from jaxqtt.defaults import PARQUET_DAMPING, PARQUET_ITERATIONS, PARQUET_MAX_RANK, PARQUET_MEMORY, PARQUET_TOL
from jaxqtt.devices import led_by_host
from jaxqtt.errors import ConvergenceWarning, InputError
from jaxqtt.fixed_point.iteration import CONVERGED, Iteration, Monitor, Settings, fixed_point
from jaxqtt.parquet.box_error import box_errors
from jaxqtt.parquet.channels import LADDERS, bare_weight, irreducible_terms, terms_of
from jaxqtt.parquet.check import along, ladder_residual
from jaxqtt.parquet.derivative import plain_value, with_derivative
from jaxqtt.parquet.equations import ParquetEquations
from jaxqtt.parquet.problem import ParquetProblem, final_arithmetic, require_residual
from jaxqtt.parquet.propagator import OnBox
from jaxqtt.parquet.restart import moved_state
from jaxqtt.parquet.result import ParquetReport, ParquetResult
from jaxqtt.parquet.state import ParquetState
from jaxqtt.parquet.susceptibilities import susceptibilities_of
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.spectra.bath import Bath

# Σ is a sum of terms of the size U² T Σ |G|² that cancel. It is not resolved below this share of them.
_SELF_ENERGY_FLOOR = 0.02
# A box whose estimated error at the lowest frequencies is above this, and above the tolerance, gets a warning.
_WORRYING_BOX_ERROR = 0.02
# A value of the wrong sign is no mere error from this share of the largest on.
_WRONG_SIGN = 0.1


def _exact_residual(equations: ParquetEquations, state: ParquetState) -> float:
    box, green, sources, residuals = equations.box, equations.green(state), equations.sources(state), []
    for name, (combination, _, _) in LADDERS.items():
        irreducible, full = (
            partial(along, box, terms(combination), sources, bare_weight(combination) * float(equations.U))
            for terms in (irreducible_terms, terms_of)
        )
        residuals.append(ladder_residual(box, name, green, state.reducible[name], irreducible, full))
    return max(residuals)


def _floors(equations: ParquetEquations) -> tuple[float, float]:
    """The least sizes against which errors of the vertices and of Σ are measured."""
    U, box = float(equations.U), equations.box
    terms = U**2 * float((np.abs(equations.green(equations.start())) ** 2).sum()) / box.beta
    return abs(U), _SELF_ENERGY_FLOOR * terms


def _unphysical(state: ParquetState, susceptibilities: Mapping[str, OnBox], tol: float, floor: float) -> str | None:
    """Anderson mixing finds unstable solutions as well as stable ones."""
    advice = "start from a solution at a smaller U or a higher T, or raise bits"
    largest = max(np.abs(chi).max() for chi in susceptibilities.values())
    for name, chi in susceptibilities.items():
        if chi[len(chi) // 2].real < -_WRONG_SIGN * largest:
            return f"the solution is unphysical: its {name} susceptibility is negative; {advice}"
    imaginary = state.self_energy.imag[len(state.self_energy) // 2 :]
    if imaginary.max() > max(10 * tol, _WRONG_SIGN) * max(floor, -imaginary.min()):
        return f"the solution is unphysical: Im Σ is positive at positive frequencies; {advice}"
    return None


@led_by_host
def solve(
    equations: ParquetEquations,
    bath: Bath | None,
    settings: Settings,
    start: ParquetState,
    earlier: Sequence[Iteration] = (),
    monitor: Monitor[ParquetState] | None = None,
) -> ParquetResult:
    """The driver behind `solve_parquet`. It leaves the warnings to its caller."""
    started, floors = time.perf_counter(), _floors(equations)
    problem = ParquetProblem(
        equations.box, equations.iterated, start, settings, floors, partial(_exact_residual, equations)
    )
    state, residual, reason, history = fixed_point("parquet equations", problem, settings, start, earlier, monitor)
    susceptibilities = susceptibilities_of(equations, state, final_arithmetic(equations.box, settings, 0.0))
    if reason == CONVERGED:
        reason = _unphysical(state, susceptibilities, settings.tol, floors[1]) or reason
    box_error, edge_error = box_errors(equations, state, bath)
    seconds = time.perf_counter() - started + sum(iteration.seconds for iteration in earlier)
    report = ParquetReport(
        reason == CONVERGED, reason, residual, settings.tol, box_error, edge_error, state.rank, seconds, history
    )
    return ParquetResult(equations, state, bath, susceptibilities, report)


@led_by_host
def first_state(equations: ParquetEquations, settings: Settings, start: ParquetResult | None) -> ParquetState:
    if start is None:
        return equations.start()
    if not isinstance(start, ParquetResult) or is_traced(start.state):
        raise InputError(f"start must be a result of solve_parquet from outside grad; got {type(start).__name__}")
    arithmetic = final_arithmetic(equations.box, settings, abs(float(equations.U)))
    return moved_state(start.state, start.equations, equations, arithmetic)


def warn_of_box(report: ParquetReport) -> None:
    if report.box_error > max(report.tol, _WORRYING_BOX_ERROR):
        message = f"the box is too small: it changes even the lowest frequencies by about {report.box_error:.2g}"
        warnings.warn(f"{message}; raise bits", ConvergenceWarning, stacklevel=3)


def solve_parquet(
    *,
    U: RealScalar,
    beta: float,
    bath: Bath | None,
    bits: int,
    level: RealScalar | None = None,
    tol: float = PARQUET_TOL,
    irreducible: QuanticsTrain | None = None,
    start: ParquetResult | None = None,
    max_rank: int = PARQUET_MAX_RANK,
    iterations: int = PARQUET_ITERATIONS,
    memory: int = PARQUET_MEMORY,
    damping: float = PARQUET_DAMPING,
) -> ParquetResult:
    """Σ, the vertices and the susceptibilities of an Anderson model, on `2**bits` Matsubara frequencies.

    `level` is -U/2 by default, and `bath=None` is an isolated atom. `irreducible` is the fully irreducible `updown`
    vertex in the channel t; without it that is U, which is the parquet approximation. `start` is an earlier result,
    at any U, temperature and bits. Anderson mixing combines the last `memory` iterations, and keeps the share
    `damping` of the old state. If `tol` is missed, the best state comes back with a `ConvergenceWarning`.

    `jax.grad` and `jax.jvp` give the derivative of `result.self_energy` with respect to `U` and `level`.

        result = solve_parquet(U=1.0, beta=10.0, bath=Bath.flat(0.63, 10.0), bits=8)
        result.self_energy(np.pi / 10), result.report.converged
    """
    settings, is_differentiated = (
        Settings(require_residual(tol), max_rank, iterations, memory, damping),
        is_traced(U, level),
    )
    if is_traced(irreducible) or (irreducible is not None and is_traced(U)):
        raise InputError("a given fully irreducible vertex cannot be traced, nor can the U to which it belongs")
    plain_U, plain_level = plain_value("U", U), None if level is None else plain_value("level", level)
    equations = ParquetEquations(U=plain_U, level=plain_level, beta=beta, bath=bath, bits=bits, irreducible=irreducible)
    result = solve(equations, bath, settings, first_state(equations, settings, start))
    if not (report := result.report).converged:
        message = f"not converged: the residual is {report.residual:.2g} and tol is {tol:.2g}; {report.reason}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    warn_of_box(report)
    if not is_differentiated:
        return result
    return dataclasses.replace(
        result, state=with_derivative(equations, result.state, _floors(equations), settings, U, level)
    )
