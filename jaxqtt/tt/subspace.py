"""Dominant subspaces, with derivatives of any order that stay finite at equal and at zero singular values.

They follow only the motion of the kept subspace. Rotations inside it are gauge, and are the terms that diverge in the
usual rule for an SVD. Slots of a bond that the tensor does not need are filled with the directions that could gain
weight, which keeps derivatives right at a zero operand. The cross fit has no such slots.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import SvdAlgorithm
from jaxtyping import Bool, Float, Inexact

from jaxqtt.arrays import Array, TracedMatrix, adjoint, unbatched_on_cpu
from jaxqtt.devices import full_precision


def _factorise(
    matrix: Inexact[Array, "rows columns"], algorithm: SvdAlgorithm | None = None
) -> tuple[Inexact[Array, "rows rank"], Float[Array, " rank"]]:
    xp = np if isinstance(matrix, np.ndarray) else jnp
    if matrix.shape[1] > 2 * matrix.shape[0]:
        matrix = xp.linalg.qr(matrix.T, mode="r").T
    svd = np.linalg.svd if xp is np else functools.partial(jax.lax.linalg.svd, algorithm=algorithm)
    u, singular, _ = svd(matrix, full_matrices=False)
    return u, singular


@jax.jit
def _traced_factorise(
    matrix: Inexact[Array, "rows columns"],
) -> tuple[Inexact[Array, "rows rank"], Float[Array, " rank"]]:
    """A GPU's default, Jacobi's method, gives NaN where it does not converge. QR iteration has LAPACK's noise floor."""
    by_qr = functools.partial(_factorise, algorithm=SvdAlgorithm.QR)
    return unbatched_on_cpu(_factorise, matrix, on_gpu=by_qr)


def left_singular(
    matrix: Inexact[Array, "rows columns"],
) -> tuple[Inexact[jax.Array, "rows rank"], Float[jax.Array, " rank"]]:
    """Traced singular vectors and values, as constants."""
    return _traced_factorise(jax.lax.stop_gradient(matrix))


def noise_of(values: Inexact[Array, "..."]) -> float:
    """Singular values below this share of the largest count as zero."""
    return 100 * float(np.finfo(values.dtype).eps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def moving_basis(
    rank: int, matrix: TracedMatrix, u: TracedMatrix, singular: Float[jax.Array, " values"], scale: Float[jax.Array, ""]
) -> TracedMatrix:
    """The first `rank` of the singular vectors `u` of `matrix`, with its derivatives. Those that are noise relative to
    `scale` are arbitrary, and become zero columns.
    """
    return u[:, :rank] * (singular[:rank] > noise_of(singular) * scale)


@moving_basis.defjvp
@full_precision
def _motion(
    rank: int, primals: tuple[Inexact[jax.Array, "..."], ...], tangents: tuple[Inexact[jax.Array, "..."], ...]
) -> tuple[TracedMatrix, TracedMatrix]:
    """Only the motion of the subspace counts. Rotations within it are gauge, and are what diverges in an SVD's rule.

    For the basis K of X and the projector P on what lies outside it, the motion Y solves
    `Y K†XX†K - P XX† P Y = P d(XX†) K`. The SVD solves that at once, and the equation gives the higher derivatives.
    """
    kept, (matrix, u, singular, scale) = moving_basis(rank, *primals), primals
    u, singular, unit = jax.lax.stop_gradient((u, singular, jnp.where(scale > 0, scale, 1)))
    matrix, change, singular = matrix / unit, tangents[0] / unit, singular / unit
    inside = (np.arange(len(singular)) < rank) & (singular > noise_of(singular))
    high, low = singular[None, :rank], singular[:, None]

    def inverse(value: TracedMatrix, usable: Bool[jax.Array, "_rows _columns"]) -> TracedMatrix:
        return jnp.where(usable & inside[:rank], 1 / jnp.where(usable & inside[:rank], value, 1), 0)

    def outside(vectors: TracedMatrix) -> TracedMatrix:
        return vectors - kept @ (adjoint(kept) @ vectors)

    weights, rest = adjoint(matrix) @ kept, outside(matrix)
    # Within the subspace the equation is the identity, which keeps the motion out of it.
    factors = jnp.where(inside[:, None], inside[:rank], inverse(high**2 - low**2, high - low > noise_of(singular)))

    def equation(motion: TracedMatrix) -> TracedMatrix:
        away = outside(motion)
        return away @ (adjoint(weights) @ weights) - rest @ (adjoint(rest) @ away) + motion - away

    def solve(_: object, force: TracedMatrix) -> TracedMatrix:
        within = adjoint(u) @ force
        if u.shape[0] == u.shape[1]:
            return u @ (factors * within)
        beyond = force - u @ within
        return u @ (factors * within) + (beyond - u @ (adjoint(u) @ beyond)) * inverse(high**2, high > 0)

    force = outside(change @ weights) + rest @ (adjoint(change) @ kept)
    return kept, jax.lax.custom_linear_solve(equation, force, solve, lambda _, b: solve(_, b.conj()).conj())


def dominant_basis(
    matrix: Inexact[Array, "rows columns"], rank: int, drop_null: bool = False
) -> Inexact[Array, "rows rank"]:
    """Orthonormal columns that span the `rank` leading left singular vectors.

    With `drop_null`, and always under tracing, directions of no weight become zero columns. Derivatives are right for
    anything that depends on the span alone, such as `basis @ basis^H @ matrix`, as long as the rank does not grow.
    """
    rank, on_host = min(rank, *matrix.shape), isinstance(matrix, np.ndarray)
    if rank == len(matrix):
        return (np if on_host else jnp).eye(rank, dtype=matrix.dtype)
    if not on_host:
        vectors, values = left_singular(matrix)
        return moving_basis(rank, matrix, vectors, values, values[0])
    if rank == matrix.shape[1] and not drop_null:
        return np.linalg.qr(matrix)[0]
    u, singular = _factorise(matrix)
    return u[:, :rank] * (singular[:rank] > noise_of(singular) * singular[0]) if drop_null else u[:, :rank]
