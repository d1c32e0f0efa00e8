"""The derivative of a converged self-energy, attached to a traced U or level."""

import functools
import warnings

import jax
import numpy as np

from jaxqtt.arrays import RealScalar, is_traced
from jaxqtt.devices import led_by_host
from jaxqtt.errors import DerivativeWarning, InputError
from jaxqtt.fixed_point.iteration import CONVERGED, Settings, fixed_point
from jaxqtt.parquet.channels import LADDERS
from jaxqtt.parquet.equations import ParquetEquations
from jaxqtt.parquet.linearised import Linearised
from jaxqtt.parquet.problem import ParquetProblem, final_arithmetic
from jaxqtt.parquet.propagator import OnBox
from jaxqtt.parquet.state import ParquetState


def plain_value(name: str, value: RealScalar) -> RealScalar:
    """The number behind a value that `grad` or `jvp` follows."""
    if isinstance(value, jax.core.Tracer) and (value := value.to_concrete_value()) is None:
        raise InputError(
            f"solve_parquet chooses ranks from values, so {name} can be differentiated but not traced by jit or vmap; "
            "use ParquetEquations.step with rank there"
        )
    return value


@jax.custom_jvp
def _without_derivative(value: RealScalar) -> RealScalar:
    return 0.0 * value


@_without_derivative.defjvp
def _refuse(*_: object) -> tuple[RealScalar, RealScalar]:
    raise InputError("solve_parquet has first derivatives only; take finite differences of those")


@jax.custom_jvp
def _displacement(value: RealScalar) -> RealScalar:
    """Zero, with the first derivative of `value`. A second derivative is an error instead of a silent zero."""
    return 0.0 * value


_displacement.defjvp(lambda values, tangents: (_without_derivative(*values), tangents[0]))


@led_by_host
def _response(
    linearised: Linearised, floors: tuple[float, float], settings: Settings, d_U: float, d_level: float
) -> OnBox:
    box = linearised.box
    # The change, relative to the energy on which the solution varies.
    relative = (
        abs(d_U) / max(abs(float(linearised.U)), 1e-300) + abs(d_level + d_U / 2) * np.abs(linearised.green).max()
    )
    step = functools.partial(linearised.iterated, d_U, d_level)
    start = ParquetState(np.full(box.size, d_U / 2, complex), dict.fromkeys(LADDERS, box.constant(0.0)))
    problem = ParquetProblem(box, step, start, settings, (max(abs(d_U), relative * floors[0]), relative * floors[1]))
    change, residual, reason, _ = fixed_point("derivative of the parquet equations", problem, settings, start)
    if reason != CONVERGED:
        warnings.warn(f"the derivative has the residual {residual:.2g}; {reason}", DerivativeWarning, stacklevel=5)
    return change.self_energy


def with_derivative(
    equations: ParquetEquations,
    state: ParquetState,
    floors: tuple[float, float],
    settings: Settings,
    U: RealScalar,
    level: RealScalar | None,
) -> ParquetState:
    """The solution `state`, with a Σ that follows `U` and `level` to first order. Without a level it is -U/2."""
    linearised = led_by_host(Linearised)(equations, state, final_arithmetic(equations.box, settings, 0.0))
    respond, self_energy = functools.partial(_response, linearised, floors, settings), state.self_energy
    if is_traced(U):
        # Moving the level along keeps half filling, and the vertices real.
        d_level = -0.5 if level is None or is_traced(level) else 0.0
        self_energy = self_energy + _displacement(U) * respond(1.0, d_level)
    if level is not None and is_traced(level):
        self_energy = self_energy + _displacement(level + U / 2) * respond(0.0, 1.0)
    return ParquetState(self_energy, state.reducible)
