"""The ladder `ℓ_q = ℓ + F Π_q ℓ_q` at one real ω, for many momenta together.

The dual bubble lacks its local part, so F Π_q is small but for a few eigenvalues, and GMRES takes about ten steps. Each
is one product of F with the legs of all momenta, which costs far less than to factorise a matrix for each. That is left
for the frequencies at which GMRES stalls, as it does in the density channel near a Mott transition.
"""

import math

import numpy as np
from jaxtyping import Complex
from scipy.sparse.linalg import LinearOperator, gmres

from jaxqtt.lattice.response.equation import Rung

Legs = Complex[np.ndarray, "*points 3 nodes"]
Blocks = Complex[np.ndarray, "*points 3 3 nodes"]
_RESIDUAL, _MOST_STEPS = 1e-7, 40


def through(bubble: Blocks, legs: Legs) -> Legs:
    """The change of G from that of Σ."""
    return sum(
        (bubble[..., pair, :] * legs[..., None, pair, :] for pair in range(1, 3)), bubble[..., 0, :] * legs[..., :1, :]
    )


def closed(rung: Rung, bubble: Blocks, legs: Legs) -> Complex[np.ndarray, "*points"]:
    """χ_q: the impurity's own, and what the dual bubble adds."""
    return np.asarray(rung.local - through(bubble, legs).reshape(*legs.shape[:-2], -1) @ rung.left)


def _factorised(vertex: Complex[np.ndarray, "3*nodes 3*nodes"], bubble: Blocks, sources: Legs) -> Legs:
    """At one momentum."""
    loop = np.einsum("rgn,gsn->rsn", vertex.reshape(len(vertex), 3, -1), bubble).reshape(vertex.shape)
    legs = np.linalg.solve(np.eye(len(vertex)) - loop, sources.reshape(len(sources), -1).T)
    return legs.T.reshape(sources.shape)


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
    legs, steps_if_failed = gmres(operator, right_side, rtol=_RESIDUAL, restart=_MOST_STEPS, maxiter=1)
    if steps_if_failed:
        return np.stack([_factorised(vertex, own, sources) for own in bubbles], axis=1)
    return legs.reshape(shape) * sizes
