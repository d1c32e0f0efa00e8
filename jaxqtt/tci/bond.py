"""The bond update: the pivots of a two-site block of samples. Both drivers call `update_bond`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxqtt.arrays import Array
from jaxqtt.tci.lu import Elimination, eliminate

_BUCKETS = (16, 32, 64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)


@partial(jax.jit, static_argnames="slots")
def update_bond(block: Array, threshold: Array, max_rank: Array, slots: int) -> Elimination:
    """Pivots that interpolate `block` to the absolute `threshold`, or to rounding noise. Zero padding is ignored."""
    scale = jnp.maximum(jnp.abs(block.real), jnp.abs(block.imag)).max()
    scale = jnp.where(scale > 0, scale, 1)
    noise = 8 * jnp.finfo(block.dtype).eps
    return eliminate(block * (1 / scale), jnp.maximum(threshold / scale, noise), max_rank, slots)


def _bucket(size: int) -> int:
    return next((bucket for bucket in _BUCKETS if bucket >= size), -(-size // 1024) * 1024)


def update_host_bond(block: np.ndarray, threshold: float, max_rank: int) -> Elimination:
    """`update_bond` for a block of any shape, padded so that few kernels serve all bonds. The rank is at least 1."""
    height, width = block.shape
    longest = _bucket(max(height, width))
    shape = (longest, longest) if longest <= 512 else tuple(_bucket(max(size, 256)) for size in block.shape)
    padded = np.zeros(shape, block.dtype)
    padded[:height, :width] = block
    found = update_bond(padded, np.finfo(block.dtype).dtype.type(threshold), np.int32(max_rank), min(shape))
    rank = int(np.asarray(found.rank))
    if rank == 0:
        row, column = np.unravel_index(np.abs(block).argmax(), block.shape)
        usable = abs(block[row, column]) > np.finfo(block.dtype).tiny
        lower = block[:, column] / block[row, column] if usable else (np.arange(height) == row).astype(block.dtype)
        return Elimination(1, np.array([row]), np.array([column]), lower[None])
    rows, columns, lower = (np.asarray(array)[:rank] for array in found[1:])
    return Elimination(rank, rows, columns, lower[:, :height])
