"""Choosing the pivot rows of a matrix of entries, and fitting its other rows to them. Traceable and differentiable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Integer

from jaxqtt.arrays import Array, RealScalar, TracedMatrix, adjoint, unbatched_on_cpu
from jaxqtt.devices import full_precision
from jaxqtt.tt.products.stacked import entry_of
from jaxqtt.tt.subspace import noise_of


def spanning_rows(matrix: TracedMatrix) -> Integer[jax.Array, " rows"]:
    """One row for each column, by an LU decomposition with partial pivoting. It does not tell which are needed."""
    if matrix.shape[1] == 1:
        return jnp.abs(matrix).argmax(axis=0).astype(jnp.int32)
    swaps = unbatched_on_cpu(lambda own: jax.lax.linalg.lu(own)[1], jax.lax.stop_gradient(matrix))

    def undo(origins: Integer[jax.Array, " rows"], swap: Integer[jax.Array, "2"]) -> tuple[jax.Array, None]:
        return jnp.where(origins == swap[0], swap[1], jnp.where(origins == swap[1], swap[0], origins)), None

    # Following the pivots back through the swaps compiles more quickly than the whole permutation.
    places = np.arange(len(swaps), dtype=np.int32)
    return jax.lax.scan(undo, jnp.asarray(places), jnp.stack([places, swaps], axis=1), reverse=True)[0]


class Selection(NamedTuple):
    """`matrix = coefficients @ matrix[rows] + residual`, in the sense of least squares.

    `sizes` are what each pivot row adds to those before it, and 0 for a slot that is not needed. `basis` has
    orthonormal rows, and is `to_basis @ matrix[rows]`.
    """

    rows: Integer[jax.Array, " slots"]
    sizes: Float[jax.Array, " slots"]
    coefficients: Inexact[jax.Array, "rows slots"]
    residual: Inexact[jax.Array, "rows columns"]
    basis: Inexact[jax.Array, "slots columns"]
    to_basis: Inexact[jax.Array, "slots slots"]


class _Progress(NamedTuple):
    """Each row of `shares` says how much of one direction of the `basis` the rows of the matrix hold."""

    residual: TracedMatrix
    basis: TracedMatrix
    shares: TracedMatrix
    rows: Integer[jax.Array, " slots"]


def _inverse_of_unit_lower(matrix: TracedMatrix) -> TracedMatrix:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.linalg.triangular_solve(matrix, identity, left_side=True, lower=True, unit_diagonal=True)


def select(matrix: TracedMatrix, slots: int, threshold: RealScalar = 0.0) -> Selection:
    """Each pivot is the row that those before it explain worst. The largest entry must be about 1.

    Rows whose mean error is below `threshold` or mere rounding get none: pivots on noise amplify errors.
    """
    matrix = jax.lax.stop_gradient(matrix)
    least = jnp.maximum(threshold * np.sqrt(matrix.shape[1]), noise_of(matrix))

    def add_pivot(slot: Integer[jax.Array, ""], found: _Progress) -> _Progress:
        row = (found.residual * found.residual.conj()).real.sum(axis=1).argmax().astype(jnp.int32)
        # Rounding errors leave traces of the earlier directions, which matter in a small row.
        direction = entry_of(found.residual, row)
        direction = direction - (found.basis.conj() @ direction) @ found.basis
        size = jnp.linalg.norm(direction)
        direction = jnp.where(size > least, direction / size, 0).astype(matrix.dtype)
        shares = found.residual @ direction.conj()
        recorded = (
            jax.lax.dynamic_update_index_in_dim(earlier, new, slot, 0, allow_negative_indices=False)
            for earlier, new in zip(found[1:], (direction, shares, row))
        )
        return _Progress(found.residual - shares[:, None] * direction, *recorded)

    basis, shares = (jnp.zeros((slots, size), matrix.dtype) for size in matrix.shape[::-1])
    start = _Progress(matrix, basis, shares, jnp.zeros(slots, jnp.int32))
    found = jax.lax.fori_loop(np.int32(0), np.int32(slots), add_pivot, start)
    sizes = found.shares[np.arange(slots), found.rows].real
    reciprocals = jnp.where(sizes > 0, 1 / sizes, 0)
    lower = found.shares.T * reciprocals
    inverse = unbatched_on_cpu(_inverse_of_unit_lower, lower[found.rows]) * (sizes > 0)[:, None]
    return Selection(found.rows, sizes, lower @ inverse, found.residual, found.basis, reciprocals[:, None] * inverse)


@jax.custom_jvp
def coefficients_of(matrix: TracedMatrix, selection: Selection) -> TracedMatrix:
    """Those of the selection, with the derivatives that they have while its rows stay the pivots."""
    return selection.coefficients


@full_precision
def _refitted(matrix: TracedMatrix, selection: Selection) -> TracedMatrix:
    """The least-squares coefficients of a matrix near the selection's, written so that no large terms cancel."""
    change = matrix - jax.lax.stop_gradient(matrix)
    basis = selection.basis + selection.to_basis @ change[selection.rows]
    misfit = selection.residual + change - selection.coefficients @ change[selection.rows]
    is_spare: Bool[Array, " slots"] = selection.sizes == 0
    overlaps = basis @ adjoint(basis) + jnp.diag(is_spare.astype(basis.dtype))
    # At the selection's own matrix the overlaps are the identity, so there is nothing to solve.
    shares = jax.lax.custom_linear_solve(
        lambda own: own @ overlaps, misfit @ adjoint(basis), lambda _, own: own, lambda _, own: own
    )
    return selection.coefficients + shares @ selection.to_basis


@coefficients_of.defjvp
def _coefficients_jvp(
    primals: tuple[TracedMatrix, Selection], tangents: tuple[TracedMatrix, Selection]
) -> tuple[TracedMatrix, TracedMatrix]:
    matrix, selection = primals
    return coefficients_of(*primals), jax.jvp(lambda own: _refitted(own, selection), (matrix,), tangents[:1])[1]
