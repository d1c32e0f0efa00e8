"""The ladder `ℓ_q = ℓ + F Π_q ℓ_q` at one real ω, for many momenta together.

The dual bubble lacks its local part, so F Π_q is small but for a few eigenvalues, and GMRES takes about ten steps. Each
is one product of F with the legs of all momenta, which costs far less than to factorise a matrix for each.
"""

import math

import numpy as np
from jaxtyping import Complex
from scipy.sparse.linalg import LinearOperator, gmres

from jaxqtt.errors import InputError

Legs = Complex[np.ndarray, "*points 3 nodes"]
Blocks = Complex[np.ndarray, "*points 3 3 nodes"]
_RESIDUAL, _RESTART, _MOST_RESTARTS = 1e-7, 60, 20


def through(bubble: Blocks, legs: Legs) -> Legs:
    """The change of G from that of Σ."""
    return sum(
        (bubble[..., pair, :] * legs[..., None, pair, :] for pair in range(1, 3)), bubble[..., 0, :] * legs[..., :1, :]
    )


def ladder_legs(
    vertex: Complex[np.ndarray, "3*nodes 3*nodes"], bubbles: Blocks, sources: Complex[np.ndarray, "sources 3 nodes"]
) -> Complex[np.ndarray, "sources points 3 nodes"]:
    """ℓ_q for each of the `sources` in the place of ℓ, and each of the dual `bubbles`."""
    shape = (len(sources), len(bubbles), *sources.shape[1:])

    def left_side(flat: Complex[np.ndarray, " unknowns"]) -> Complex[np.ndarray, " unknowns"]:
        changes = through(bubbles, flat.reshape(shape)).reshape(-1, len(vertex))
        return flat - (changes @ vertex.T).ravel()

    # All share one residual, so they must be of one size.
    sizes = np.linalg.norm(sources, axis=(1, 2))[:, None, None, None] + np.finfo(float).tiny
    right_side = np.broadcast_to(sources[:, None] / sizes, shape).ravel()
    operator = LinearOperator((math.prod(shape),) * 2, left_side, dtype=complex)
    legs, steps_if_failed = gmres(operator, right_side, rtol=_RESIDUAL, restart=_RESTART, maxiter=_MOST_RESTARTS)
    if steps_if_failed:
        raise InputError("the ladder has no solution at this frequency; the paramagnet is at or beyond an instability")
    return legs.reshape(shape) * sizes
