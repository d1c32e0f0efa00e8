"""Solving the Bethe-Salpeter equation, by Anderson mixing, which also converges where the ladder series does not."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxqtt.arrays import Array, RealScalar, is_traced
from jaxqtt.devices import led_by_host
from jaxqtt.diagrams.adaptive_ladder import AdaptiveLadder
from jaxqtt.diagrams.channels import OneOrAll
from jaxqtt.diagrams.keldysh_ladder import joined_bubble, joined_vertex, lost_in_joining, parted
from jaxqtt.diagrams.keldysh_product import bubble_components, vertex_components
from jaxqtt.diagrams.loop_factor import loop_factor
from jaxqtt.diagrams.traced_ladder import MEMORY, Equation, fitted_solution, projected_solution
from jaxqtt.errors import ConvergenceWarning, InputError, require_integer, require_tolerance
from jaxqtt.fixed_point.iteration import CONVERGED, Settings, fixed_point
from jaxqtt.quantics.axis import Axis
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.stacks import for_each_member
from jaxqtt.quantics.train import QuanticsTrain, require_same_grid
from jaxqtt.tt.products.checked import MAX_RANK
from jaxqtt.tt.products.truncation import CrossFit, Projection, Tolerance, Truncation, truncation_of
from jaxqtt.tt.train import TensorTrain

# The spins for which the equation closes without a sum over spins.
_CLOSED = {"t": ("density", "magnetic"), "a": ("updown",), "p": ("singlet", "triplet", "upup")}
# Shares of the tolerance in Keldysh: for joining the components and again for parting them, and for the bubble.
_JOINING_SHARE, _BUBBLE_SHARE, _FINEST_BUBBLE = 0.05, 1e-5, 1e-13


class SolveReport(NamedTuple):
    """`residual` is that of the returned vertex, `|I + IΠΓ - Γ| / |Γ|`, and `history` has it for each iteration.

    With `tol` the norm is the largest magnitude. With `rank` it is the largest at 2048 points on all scales, and with
    `max_rank` alone the Frobenius norm. With these two all are arrays, and the last residual is also estimated from
    sums without any truncation.
    """

    converged: bool | Bool[jax.Array, ""]
    residual: RealScalar
    iterations: int
    history: Float[Array, " iterations"]


@led_by_host
def _to_tolerance(equation: Equation, truncation: Tolerance, iterations: int) -> tuple[TensorTrain, SolveReport]:
    problem = AdaptiveLadder(equation.irreducible, equation.bubble, truncation.max_rank)
    settings = Settings(truncation.tol, truncation.max_rank or MAX_RANK, iterations, MEMORY, damping=0.0)
    train, reached, reason, steps = fixed_point("Bethe-Salpeter equation", problem, settings, equation.start)
    return train, SolveReport(reason == CONVERGED, reached, len(steps), np.array([step.residual for step in steps]))


def _solved(
    equation: Equation, truncation: Truncation, iterations: int, residual: float
) -> tuple[TensorTrain, SolveReport]:
    if isinstance(truncation, Tolerance):
        return _to_tolerance(equation, truncation, iterations)
    if isinstance(truncation, CrossFit):
        train, history = fitted_solution(equation, truncation, iterations, residual)
    else:
        train, history = projected_solution(equation, cast(Projection, truncation), iterations)
    return train, SolveReport(history[-1] <= residual, history[-1], iterations, history)


def _single(
    irreducible: QuanticsTrain,
    bubble: QuanticsTrain,
    start: QuanticsTrain | None,
    truncation: Truncation,
    iterations: int,
    residual: float,
) -> tuple[QuanticsTrain, SolveReport]:
    # This refuses a vertex and a bubble that make no loop.
    loop_factor([irreducible], bubble)
    if bubble.grid.margins:
        # The solution is known only where the bubble is.
        limits = [bubble.grid.axes[variable] for variable in (0, 1, 1)]
        grid = irreducible.grid.with_axes(map(Axis.known_to_both, irreducible.grid.axes, limits))
        irreducible = QuanticsTrain(irreducible.train, grid, irreducible.parameters)
    channel, spin = str(bubble.description.channel), irreducible.description.spin
    if spin not in (None, *_CLOSED[channel]):
        raise InputError(
            f"in the channel {channel} the equation closes for spin {' or '.join(_CLOSED[channel])}, "
            f"and the vertex has spin {spin}; see spin_combination"
        )
    if start is not None:
        require_same_grid(start.grid, irreducible.grid)
    equation = Equation(irreducible, bubble, (start or irreducible).train)
    train, report = _solved(equation, truncation, iterations, residual)
    return irreducible.with_train(train).with_parameters(part="full"), report


def _rounded_alike(components: dict[str, QuanticsTrain], allowed: float) -> dict[str, QuanticsTrain]:
    """A small component may lose as much as the largest, up to half of itself."""
    return {
        name: own.round(tol=allowed / peak if 0 < 2 * allowed < (peak := own.train.max_abs()) else 0.5)
        for name, own in components.items()
    }


@led_by_host
def _keldysh(
    irreducible: OneOrAll,
    bubble: OneOrAll,
    start: OneOrAll | None,
    truncation: Truncation,
    iterations: int,
    residual: float,
) -> tuple[dict[str, QuanticsTrain], SolveReport]:
    irreducible, bubble = vertex_components("irreducible", irreducible), bubble_components(bubble)
    start = None if start is None else vertex_components("start", start)
    loop_factor([*irreducible.values(), *(start or {}).values()], bubble["2222"])
    channel, joining = str(bubble["2222"].description.channel), truncation.with_share(_JOINING_SHARE)
    joined, lines = joined_vertex(irreducible, channel, joining), joined_bubble(bubble, channel)
    first = None if start is None else joined_vertex(start, channel, joining)
    if truncation.tol is not None:
        lines = lines.measured_round(Tolerance(max(_BUBBLE_SHARE * truncation.tol, _FINEST_BUBBLE))).result
    full, report = _single(joined, lines, first, truncation.with_share(1 - 2 * _JOINING_SHARE), iterations, residual)
    components = parted(full, channel, irreducible)
    if truncation.tol is not None:
        return _rounded_alike(components, _JOINING_SHARE * truncation.tol * full.train.max_abs()), report
    # A rank that holds each component may be too small for all together, which the iteration cannot see.
    reached = lost_in_joining(joined, irreducible, channel) + report.residual
    return components, report._replace(converged=reached <= residual, residual=reached)


@for_each_member
def solve_bse(
    irreducible: OneOrAll,
    bubble: OneOrAll,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    iterations: int = 40,
    residual: float = 1e-6,
    rank: int | None = None,
    start: OneOrAll | None = None,
) -> tuple[OneOrAll, SolveReport]:
    """The vertex that solves `Γ = I + bse_product(I, Π, Γ)` on the box.

    In Keldysh all are dictionaries of components. They are solved as one train, so `tol` refers to the largest of them,
    and a rank has to hold all of them together, times the bubble.

    With `tol`, iterate until the residual is within it, or warn and return the best. With `rank`, or `max_rank`
    alone, run exactly `iterations`, traceably, and call it converged if the last residual is within `residual`.
    `start` is a first guess, such as the solution for a similar I.
    """
    truncation = truncation_of(tol, max_rank, rank, irreducible, bubble, start)
    settings = truncation, require_integer("iterations", iterations, 1), require_tolerance("residual", residual)
    full: OneOrAll
    if isinstance(bubble, Mapping):
        full, report = _keldysh(irreducible, bubble, start, *settings)
    else:
        first = None if start is None else require_single(start)
        full, report = _single(require_single(irreducible), bubble, first, *settings)
    if not is_traced(report) and not report.converged:
        message = f"the Bethe-Salpeter residual is {float(report.residual):.2g} after {report.iterations} iterations"
        warnings.warn(
            f"{message}; raise iterations or the rank, or look for an instability", ConvergenceWarning, stacklevel=2
        )
    return full, report
