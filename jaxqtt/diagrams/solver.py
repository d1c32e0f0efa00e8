"""Solving the Bethe-Salpeter equation, by Anderson mixing, which also converges where the ladder series does not."""

import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer

from jaxqtt.arrays import Array, RealScalar, is_traced, namespace
from jaxqtt.diagrams.bethe_salpeter import matsubara_product
from jaxqtt.diagrams.loop_factor import loop_factor
from jaxqtt.errors import ConvergenceWarning, InputError, require_integer, require_tolerance
from jaxqtt.progress import activity
from jaxqtt.quantics.axis import Axis
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.train import TensorTrain, check_truncation

_MEMORY = 6
# The share of the tolerance for one product or mixture. The equation amplifies their errors near an instability.
_STEP_SHARE, _FINEST_STEP = 1 / 30, 1e-14
# A remembered image gets this share of that, since several are added up with weights above 1.
_IMAGE_SHARE = 0.25
# A remembered residual only sets those weights, and needs few digits.
_RESIDUAL_TOL = 1e-3
# Keeps the weights finite where two residuals are equal.
_REGULARISATION = 1e-11
# The spins for which the equation closes without a sum over spins.
_CLOSED = {"t": ("density", "magnetic"), "a": ("updown",), "p": ("singlet", "triplet", "upup")}


class SolveReport(NamedTuple):
    """`residual` is that of the returned vertex, `|I + IΠΓ - Γ| / |Γ|`, and `history` has it for each iteration.

    With `tol` the norm is the largest magnitude. With `max_rank` alone it is the Frobenius norm, and all are arrays.
    """

    converged: bool | Bool[jax.Array, ""]
    residual: RealScalar
    iterations: int
    history: Float[Array, " iterations"]


class _History(NamedTuple):
    """For the last iterates Γ: the *image* `I + IΠΓ`, and the residual, which is the image less Γ."""

    images: tuple[TensorTrain, ...]
    residuals: tuple[TensorTrain, ...]

    def mixed(self, tol: float | None, max_rank: int | None) -> TensorTrain:
        """The combination of the images whose residual would be least."""
        xp = namespace(self)
        gram = xp.array([[xp.asarray(a.inner(b)) for b in self.residuals] for a in self.residuals])
        sizes = xp.sqrt(xp.maximum(xp.diag(gram).real, 1e-300))
        # The residuals differ in size by many decades, so the system is solved for normalised ones.
        normalised = gram / xp.outer(sizes, sizes) + _REGULARISATION * np.eye(len(sizes))
        weights = xp.linalg.solve(normalised, sizes.min() / sizes) / sizes
        weights = weights / weights.sum() if xp is np else jax.lax.stop_gradient(weights / weights.sum())
        terms = [weight * image for weight, image in zip(weights, self.images)]
        return sum(terms[1:], terms[0]).measured_round(tol, max_rank).result


def _shifted_in(
    trains: tuple[TensorTrain, ...], new: TensorTrain, is_first: Bool[jax.Array, ""]
) -> tuple[TensorTrain, ...]:
    """Without the oldest, and with the new one. The first fills the whole memory; repeats do not change the mixture."""
    return (*(jax.tree.map(partial(jnp.where, is_first), new, old) for old in trains[1:]), new)


def _fixed_rank(
    irreducible: QuanticsTrain, bubble: QuanticsTrain, rank: int, iterations: int
) -> tuple[TensorTrain, Float[jax.Array, " iterations"]]:
    """The last vertex whose residual was measured, and all residuals. The state of the `scan` is that vertex, the
    next one, and the history.
    """

    def settled(train: TensorTrain) -> TensorTrain:
        return train.round(max_rank=rank).padded(rank)

    def iterate(
        state: tuple[TensorTrain, TensorTrain, _History], number: Integer[jax.Array, ""]
    ) -> tuple[tuple[TensorTrain, TensorTrain, _History], Float[jax.Array, ""]]:
        _, vertex, history = state
        ladder = matsubara_product(irreducible, bubble, irreducible.with_train(vertex), None, rank).result
        image = irreducible.train + ladder.train
        residual = jax.lax.stop_gradient(image - vertex)
        newest = settled(image), settled(residual)
        history = _History(*(_shifted_in(old, new, number == 0) for old, new in zip(history, newest)))
        relative_residual = residual.norm() / jax.lax.stop_gradient(vertex).norm()
        return (vertex, settled(history.mixed(None, rank)), history), relative_residual

    start = settled(irreducible.train)
    (vertex, _, _), residuals = jax.lax.scan(
        iterate, (start, start, _History((start,) * _MEMORY, (start,) * _MEMORY)), jnp.arange(iterations)
    )
    return vertex, residuals


@activity("Bethe-Salpeter equation")
def _adaptive(
    irreducible: QuanticsTrain, bubble: QuanticsTrain, tol: float, max_rank: int | None, iterations: int
) -> tuple[TensorTrain, float, list[float]]:
    vertex, history, residuals = irreducible.train, _History((), ()), []
    best, fine = (np.inf, vertex), max(_STEP_SHARE * tol, _FINEST_STEP)
    for _ in range(iterations):
        ladder = matsubara_product(irreducible, bubble, irreducible.with_train(vertex), fine, max_rank)
        image = irreducible.train + ladder.result.train
        residuals.append(((image - vertex).max_abs() + ladder.error) / (vertex.max_abs() or 1.0))
        best = min(best, (residuals[-1], vertex), key=lambda pair: pair[0])
        if residuals[-1] <= tol:
            break
        # The ladder can be far larger than the vertex, to which the tolerance refers.
        if ladder.peak > vertex.max_abs() > 0:
            fine = min(fine, max(_STEP_SHARE * tol * vertex.max_abs() / ladder.peak, _FINEST_STEP))
        newest = (
            image.measured_round(_IMAGE_SHARE * fine, max_rank).result,
            (image - vertex).measured_round(_RESIDUAL_TOL, None).result,
        )
        history = _History(*((*old, new)[-_MEMORY:] for old, new in zip(history, newest)))
        vertex = history.mixed(fine, max_rank)
    return best[1], best[0], residuals


def solve_bse(
    irreducible: QuanticsTrain,
    bubble: QuanticsTrain,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    iterations: int = 40,
    residual: float = 1e-6,
) -> tuple[QuanticsTrain, SolveReport]:
    """The Matsubara vertex that solves `Γ = I + bse_product(I, Π, Γ)` on the box.

    With `tol`, iterate until the residual is within it, or warn and return the best. With `max_rank` alone, run
    exactly `iterations`, traceably, and call it converged if the last residual is within `residual`.
    """
    check_truncation(tol, max_rank, irreducible, bubble)
    # This refuses a vertex and a bubble that make no loop.
    loop_factor([irreducible], bubble)
    if bubble.grid.margins:
        # The solution is known only where the bubble is.
        limits = [bubble.grid.axes[variable] for variable in (0, 1, 1)]
        grid = irreducible.grid.with_axes(map(Axis.known_to_both, irreducible.grid.axes, limits))
        irreducible = QuanticsTrain(irreducible.train, grid, irreducible.parameters)
    channel, spin = str(bubble.description.channel), irreducible.description.spin
    iterations = require_integer("iterations", iterations, 1)
    if spin not in (None, *_CLOSED[channel]):
        raise InputError(
            f"in the channel {channel} the equation closes for spin {' or '.join(_CLOSED[channel])}, "
            f"and the vertex has spin {spin}; see spin_combination"
        )
    if tol is None:
        assert max_rank is not None
        train, history = _fixed_rank(irreducible, bubble, max_rank, iterations)
        report = SolveReport(history[-1] <= require_tolerance("residual", residual), history[-1], iterations, history)
    else:
        train, reached, residuals = _adaptive(irreducible, bubble, tol, max_rank, iterations)
        report = SolveReport(reached <= tol, reached, len(residuals), np.array(residuals))
    if not is_traced(report) and not report.converged:
        message = f"the Bethe-Salpeter residual is {float(report.residual):.2g} after {report.iterations} iterations"
        warnings.warn(
            f"{message}; raise iterations or max_rank, or look for an instability", ConvergenceWarning, stacklevel=2
        )
    return irreducible.with_train(train).with_parameters(part="full"), report
