"""Dominant subspaces, with derivatives that stay finite at equal and at zero singular values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxqtt.arrays import Array, adjoint, unbatched_on_cpu


def _factorise(matrix: Array) -> tuple[Array, Array]:
    xp = np if isinstance(matrix, np.ndarray) else jnp
    if matrix.shape[1] > 2 * matrix.shape[0]:
        matrix = xp.linalg.qr(matrix.T, mode="r").T
    u, singular, _ = xp.linalg.svd(matrix, full_matrices=False)
    return u, singular


_traced_factorise = jax.jit(functools.partial(unbatched_on_cpu, _factorise))


def _left_singular(matrix: Array) -> tuple[Array, Array]:
    return (_factorise if isinstance(matrix, np.ndarray) else _traced_factorise)(matrix)


def _noise(singular: Array) -> float:
    return 100 * float(np.finfo(singular.dtype).eps)


def _leading(matrix: Array, rank: int, drop_null: bool) -> Array:
    u, singular = _left_singular(matrix)
    return u[:, :rank] * (singular[:rank] > _noise(singular) * singular[0]) if drop_null else u[:, :rank]


_traced_leading = jax.custom_jvp(_leading, nondiff_argnums=(1, 2))


@_traced_leading.defjvp
def _leading_jvp(rank: int, drop_null: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Only the motion of the subspace counts. Rotations within it are gauge, and are what diverges in an SVD's rule.
    (matrix,), (change,) = primals, tangents
    u, singular = _left_singular(matrix)
    inside = (np.arange(len(singular)) < rank) & ((singular > _noise(singular) * singular[0]) | (not drop_null))
    scale = jnp.where(singular[0] > 0, singular[0], 1)
    matrix, change, singular = matrix / scale, change / scale, singular / scale
    kept, high, low = u[:, :rank] * inside[:rank], singular[None, :rank], singular[:, None]

    def inverse(value: Array, usable: Array) -> Array:
        return jnp.where(usable, 1 / jnp.where(usable, value, 1), 0)

    pull = change @ (adjoint(matrix) @ kept)
    within = adjoint(u) @ pull
    mixing = within + (adjoint(u) @ matrix) @ (adjoint(change) @ kept)
    motion = u @ (mixing * inverse(high**2 - low**2, ~inside[:, None] & (high - low > _noise(singular))))
    if u.shape[0] > u.shape[1]:
        motion += (pull - u @ within) * inverse(high**2, high > _noise(singular))
    return kept, motion


def dominant_basis(matrix: Array, rank: int, drop_null: bool = False) -> Array:
    """Orthonormal columns that span the `rank` leading left singular vectors.

    With `drop_null`, directions of no weight, which are arbitrary, become zero columns. Derivatives are right for
    anything that depends on the span alone, such as `basis @ basis^H @ matrix`.
    """
    rank, on_host = min(rank, *matrix.shape), isinstance(matrix, np.ndarray)
    if rank == len(matrix):
        return (np if on_host else jnp).eye(rank, dtype=matrix.dtype)
    if on_host and rank == matrix.shape[1] and not drop_null:
        return np.linalg.qr(matrix)[0]
    return (_leading if on_host else _traced_leading)(matrix, rank, drop_null)
