"""The bond update of a padded sweep: the pivots of a two-site block of samples, in compiled code."""

from functools import partial

import jax
import jax.numpy as jnp

from jaxqtt.arrays import TracedMatrix
from jaxqtt.tci.padded.lu import Index, PaddedElimination, Threshold, eliminate

# In rounding errors of the largest entry.
_NOISE = 8


@partial(jax.jit, static_argnames="slots")
def update_bond(block: TracedMatrix, threshold: Threshold, max_rank: Index, slots: int) -> PaddedElimination:
    """Pivots that interpolate `block` to the absolute `threshold`, or to rounding noise. Zero padding is ignored."""
    scale = jnp.maximum(jnp.abs(block.real), jnp.abs(block.imag)).max()
    scale = jnp.where(scale > 0, scale, 1)
    noise = _NOISE * jnp.finfo(block.dtype).eps
    return eliminate(block * (1 / scale), jnp.maximum(threshold / scale, noise), max_rank, slots)
