"""Dominant subspaces, with derivatives that stay finite at equal and at zero singular values."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxqtt.arrays import Array, adjoint


def _left_singular(matrix: Array) -> tuple[Array, Array]:
    xp = np if isinstance(matrix, np.ndarray) else jnp
    if matrix.shape[1] > 2 * matrix.shape[0]:
        matrix = xp.linalg.qr(matrix.T, mode="r").T
    u, singular, _ = xp.linalg.svd(matrix, full_matrices=False)
    return u, singular


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _traced_basis(matrix: Array, rank: int) -> Array:
    return _left_singular(matrix)[0][:, :rank]


@_traced_basis.defjvp
def _traced_basis_jvp(rank: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Only the motion of the subspace counts. Rotations within it are gauge, and are what diverges in an SVD's rule.
    (matrix,), (change,) = primals, tangents
    u, singular = _left_singular(matrix)
    scale = jnp.where(singular[0] > 0, singular[0], 1)
    matrix, change, singular = matrix / scale, change / scale, singular / scale
    kept, dropped = u[:, :rank], u[:, rank:]
    floor = 100 * jnp.finfo(singular.dtype).eps
    pull = change @ (adjoint(matrix) @ kept)

    def inverse(value: Array, usable: Array) -> Array:
        return jnp.where(usable, 1 / jnp.where(usable, value, 1), 0)

    high, low = singular[None, :rank], singular[rank:, None]
    mixing = adjoint(dropped) @ pull + (adjoint(dropped) @ matrix) @ (adjoint(change) @ kept)
    motion = dropped @ (mixing * inverse(high**2 - low**2, high - low > floor))
    if u.shape[0] > u.shape[1]:
        motion += (pull - u @ (adjoint(u) @ pull)) * inverse(high**2, high > floor)
    return kept, motion


def singular_basis(matrix: Array, rank: int) -> Array:
    """The `rank` leading left singular vectors.

    Derivatives are right for anything that depends on their span alone, such as `basis @ basis^H @ matrix`.
    """
    rank = min(rank, *matrix.shape)
    return _left_singular(matrix)[0][:, :rank] if isinstance(matrix, np.ndarray) else _traced_basis(matrix, rank)


def dominant_basis(matrix: Array, rank: int) -> Array:
    """Any orthonormal basis of that span, which is cheaper where nothing is cut."""
    rank, on_host = min(rank, *matrix.shape), isinstance(matrix, np.ndarray)
    if rank == len(matrix):
        return (np if on_host else jnp).eye(rank, dtype=matrix.dtype)
    return np.linalg.qr(matrix)[0] if on_host and rank == matrix.shape[1] else singular_basis(matrix, rank)
