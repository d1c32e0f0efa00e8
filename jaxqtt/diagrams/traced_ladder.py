"""The Bethe-Salpeter equation at a fixed rank: a given number of iterations as one `scan`, and its derivative."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float, Inexact, Integer, PyTree

from jaxqtt.diagrams.adaptive_ladder import mixing_points
from jaxqtt.diagrams.bethe_salpeter import matsubara_product
from jaxqtt.diagrams.loop_check import OnSample, Sample, relative_distance, values_on
from jaxqtt.diagrams.loop_factor import loop_factor
from jaxqtt.diagrams.loops import Loop, compared_with_exact, in_real_arithmetic
from jaxqtt.fixed_point.mixing import mixing_weights
from jaxqtt.quantics.layout import scale_cores
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.doubts import collected_doubts, with_doubts, with_tested_doubts, with_warning
from jaxqtt.tt.factors import Factors
from jaxqtt.tt.products.truncation import CrossFit, Projection, Truncation, sum_of
from jaxqtt.tt.train import TensorTrain

MEMORY = 6
# Mixing trusts a residual to this share of its size. Larger weights would let derivatives lag behind the values.
_RESOLUTION = 4e-5
_UNCONVERGED = (
    "this derivative is that of the exact solution of the Bethe-Salpeter equation, and the iteration has not come "
    "within residual of it; raise iterations, rank or residual"
)

Residuals = Float[jax.Array, " iterations"]


class Equation(NamedTuple):
    """`start` is the first iterate."""

    irreducible: QuanticsTrain
    bubble: QuanticsTrain
    start: TensorTrain

    def ladder(self, vertex: TensorTrain, truncation: Truncation, left: TensorTrain | None = None) -> TensorTrain:
        """`I Π vertex`, or with another vertex on the left."""
        on_left, on_right = map(self.irreducible.with_train, (left or self.irreducible.train, vertex))
        return matsubara_product(Loop(on_left, self.bubble, on_right), truncation).result.train

    def both_sides(self, vertex: TensorTrain) -> tuple[OnSample, OnSample]:
        """`I + I Π Γ` without any truncation, and Γ, at sample points."""
        full = self.irreducible.with_train(vertex)
        loop, found = compared_with_exact(full, Loop(self.irreducible, self.bubble, full))
        bare = values_on([scale_cores(self.irreducible)], Sample.on(full.grid.axes))[0]
        return bare + loop_factor([full], self.bubble) * loop, found

    def sampled_residual(self, vertex: TensorTrain, truncation: Projection | CrossFit) -> Float[jax.Array, ""]:
        """An iteration can settle on the solution of a badly truncated equation. Exact sums reveal that."""
        equation, vertex = jax.lax.stop_gradient((self, vertex))
        exact, found = equation.both_sides(vertex)
        if isinstance(truncation, CrossFit):
            return relative_distance(exact, found)
        axes = self.irreducible.grid.axes
        distance, size = ((Sample.on(axes).volumes(axes) * jnp.abs(own) ** 2).sum() for own in (found - exact, exact))
        return jnp.sqrt(jnp.where(distance == 0, 0, distance / size))


class _State(NamedTuple):
    """The last vertex whose residual was `measured`, and the `next` one. For the iterates that mixing remembers: a
    stack of their `ladders` IΠΓ, and their `residuals` at sample points.
    """

    measured: TensorTrain
    next: TensorTrain
    ladders: TensorTrain
    residuals: Inexact[jax.Array, "memory points"]


def _total(trains: list[TensorTrain], truncation: Projection | CrossFit) -> TensorTrain:
    cores = sum_of([Factors.of_one(train.working_cores()) for train in trains], truncation).result
    return TensorTrain(cores).padded(truncation.max_rank)


def _iterated(
    equation: Equation, truncation: Projection | CrossFit, iterations: int, dtype: np.dtype
) -> tuple[TensorTrain, Residuals]:
    """The residuals are in the norm that the truncation keeps small."""
    bare, points = equation.irreducible.train, mixing_points(equation.irreducible.grid)
    on_points = jax.lax.stop_gradient(bare.evaluate(points))

    def iterate(state: _State, number: Integer[jax.Array, ""]) -> tuple[_State, PyTree]:
        def shifted_in(old: jax.Array, new: jax.Array) -> jax.Array:
            """The first fills the whole memory; repeats do not change the mixture."""
            return jnp.where(number == 0, new, jnp.concatenate([old[1:], new[None]]))

        with collected_doubts() as doubts:
            ladder = equation.ladder(state.next, truncation).astype(dtype).padded(truncation.max_rank)
            vertex, step = jax.lax.stop_gradient((state.next, ladder))
            values = vertex.evaluate(points)
            change = on_points + step.evaluate(points) - values
            ladders, residuals = jax.tree.map(shifted_in, state[2:], (ladder, change))
            weights = mixing_weights(residuals, _RESOLUTION * jnp.sqrt(jnp.mean(jnp.abs(residuals) ** 2, axis=1)))
            mixed = _total([bare, *(ladders * weights).members()], truncation)
        if isinstance(truncation, CrossFit):
            residual, size = jnp.abs(change).max(), jnp.abs(values).max()
        else:
            residual, size = (jax.lax.stop_gradient(bare) + step - vertex).norm(), vertex.norm()
        relative = jnp.where(residual == 0, 0, residual / size)
        any_doubts = jnp.array(doubts, bool).reshape(-1, 2).any(axis=0)
        return _State(state.next, mixed, ladders, residuals), (relative, any_doubts)

    start = _total([equation.start], truncation).astype(dtype)
    first = _State(start, start, TensorTrain.stack([start] * MEMORY), jnp.zeros((MEMORY, len(points)), dtype))
    last, (residuals, doubts) = jax.lax.scan(iterate, first, jnp.arange(iterations))
    residuals = residuals.at[-1].max(equation.sampled_residual(last.measured, truncation).astype(residuals.dtype))
    return with_doubts(last.measured, [doubts.any(axis=0)]), residuals


def projected_solution(equation: Equation, truncation: Projection, iterations: int) -> tuple[TensorTrain, Residuals]:
    """Its derivative goes through all iterations."""
    run = functools.partial(_iterated, truncation=truncation, iterations=iterations, dtype=jnp.result_type(complex))
    return with_tested_doubts(run, lambda own, solution: own.both_sides(solution[0]), equation)


def _with_newton_step(equation: Equation, truncation: CrossFit) -> TensorTrain:
    """The solution `start` again, with the first derivative `dΓ = (1 + Γ Π) d(I + I Π Γ)` at fixed Γ."""
    solution, bare = equation.start, equation.irreducible.train
    ladder = equation.ladder(solution, truncation)
    fixed = equation._replace(bubble=jax.lax.stop_gradient(equation.bubble))
    screening = fixed.ladder(bare + ladder, truncation, left=solution)
    total = _total([bare, ladder, screening, -jax.lax.stop_gradient(screening)], truncation)
    # A vertex that is zero has no pivots to follow its change, which is that of I.
    is_zero = jax.lax.stop_gradient(jnp.array([~jnp.any(core) for core in bare.cores])).any()
    within_rank = bare if bare.rank <= truncation.max_rank else bare.round(max_rank=truncation.max_rank)
    cores = zip(within_rank.padded(truncation.max_rank).cores, total.cores)
    total = TensorTrain([jnp.where(is_zero, *pair) for pair in cores])
    return with_doubts(total, [jnp.array([False, True])])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution_of(truncation: CrossFit, equation: Equation) -> TensorTrain:
    return equation.start


def _implicit_derivative(
    truncation: CrossFit, primals: tuple[Equation], tangents: tuple[Equation]
) -> tuple[TensorTrain, TensorTrain]:
    leaves, structure = jax.tree.flatten(primals[0])
    changes = {
        place: own for place, own in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(own, SymbolicZero)
    }

    def solution(moved: dict[int, jax.Array]) -> TensorTrain:
        equation = jax.tree.unflatten(structure, [moved.get(place, leaf) for place, leaf in enumerate(leaves)])
        return with_tested_doubts(
            functools.partial(_with_newton_step, truncation=truncation), Equation.both_sides, equation
        )

    return jax.jvp(solution, ({place: leaves[place] for place in changes},), (changes,))


_solution_of.defjvp(_implicit_derivative, symbolic_zeros=True)


def fitted_solution(
    equation: Equation, truncation: CrossFit, iterations: int, residual: float
) -> tuple[TensorTrain, Residuals]:
    """Its derivative comes from the equation at the solution, so it costs two products and stores no iteration."""
    given = jnp.result_type(*jax.tree.leaves(equation))
    start = in_real_arithmetic(equation.irreducible.with_train(equation.start)).train
    equation = Equation(in_real_arithmetic(equation.irreducible), in_real_arithmetic(equation.bubble), start)
    with collected_doubts():
        dtype = jnp.result_type(*jax.tree.leaves(equation))
        vertex, residuals = _iterated(jax.lax.stop_gradient(equation), truncation, iterations, dtype)
    is_far: Bool[jax.Array, ""] = ~(residuals[-1] <= residual)
    vertex = _solution_of(truncation, equation._replace(start=vertex))
    return with_warning(vertex, is_far, _UNCONVERGED).astype(given), residuals
