"""Singular vectors from Hermitian eigenproblems, which a GPU solves for a whole batch at once. Its SVDs take turns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Integer

from jaxqtt.arrays import Array, RealScalar, TracedMatrix, adjoint, largest_of_batch, unbatched_on_cpu

# Each pass resolves a quarter of the digits.
_PASSES = 4


class Directions(NamedTuple):
    """A matrix as unitary `vectors` times orthogonal `rows`, which have the falling norms `singular`."""

    vectors: Inexact[jax.Array, "slots slots"]
    rows: Inexact[jax.Array, "slots columns"]
    singular: Float[jax.Array, " slots"]


def _eigenvectors(gram: TracedMatrix) -> TracedMatrix:
    return jax.lax.linalg.eigh(gram, symmetrize_input=False)[0][:, ::-1]


def _norms(rows: Inexact[jax.Array, "slots columns"]) -> Float[jax.Array, " slots"]:
    return jnp.sqrt((rows.real**2 + rows.imag**2).sum(axis=1))


def singular_directions(matrix: TracedMatrix, floor: RealScalar, count: int) -> Directions:
    """Of a matrix with entries up to about 1. They are right as far as the `count`-th, or down to `floor`.

    A Gram matrix squares the singular values, and so loses the small ones. Each pass therefore takes the rows that are
    still unresolved, on their own scale.
    """
    matrix = matrix.astype(jnp.result_type(matrix, jax.dtypes.canonicalize_dtype(float)))
    slot, eps = np.arange(len(matrix)), float(jnp.finfo(matrix.dtype).eps)

    def another_pass(state: tuple[Integer[Array, ""], Directions, Integer[Array, ""], Bool[Array, ""]]) -> tuple:
        number, old, resolved, is_wanted = state
        is_open = slot >= resolved
        size = jnp.maximum(jnp.where(is_open, old.singular, 0).max(), eps**2)
        rows = jnp.where(is_open[:, None], old.rows / size, 0)
        # Eigenvalues above all others keep the resolved rows as they are, and in their order.
        gram = rows @ adjoint(rows) + jnp.diag(jnp.where(is_open, 0, 2 * (_norms(rows) ** 2).sum() + len(slot) - slot))
        rotation = unbatched_on_cpu(_eigenvectors, gram)
        rows = adjoint(rotation) @ old.rows
        singular = _norms(rows)
        largest = jnp.where(is_open, singular, 0).max()
        is_new = is_open & (singular > eps**0.25 * largest)
        # The small rows still hold traces of the large ones. A rotation by a tiny angle removes them.
        weights = jnp.where(is_new, 1 / jnp.where(is_new, singular, 1), 0)
        angles = jnp.where((is_open & ~is_new)[:, None], rows @ adjoint(rows * weights[:, None]) * weights, 0)
        correction = jnp.eye(len(slot)) + adjoint(angles) - angles
        rows = correction @ rows
        new = Directions(old.vectors @ rotation @ adjoint(correction), rows, _norms(rows))
        new = jax.tree.map(lambda changed, kept: jnp.where(is_wanted, changed, kept), new, old)
        resolved = resolved + is_new.sum(dtype=jnp.int32)
        # Between the resolved values and the rounding errors of their squares lie some that are roughly right.
        return number + 1, new, resolved, is_wanted & (resolved < count) & (floor < eps**0.42 * largest)

    start = Directions(jnp.eye(len(slot), dtype=matrix.dtype), matrix, _norms(matrix))
    state = jnp.int32(0), start, jnp.int32(0), jnp.bool_(True)
    return jax.lax.while_loop(lambda own: (own[0] < _PASSES) & largest_of_batch(own[3]), another_pass, state)[1]
