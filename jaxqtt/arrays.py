"""One code path for NumPy and JAX arrays.

Ranks and bin counts change from call to call, and eager JAX compiles every operation anew for every shape. So
concrete arrays on the CPU go through NumPy, and traced or accelerator arrays through `jax.numpy`.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`numpy` if every leaf is concrete and on the CPU, else `jax.numpy`."""
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.core.Tracer):
            return jnp
        if isinstance(leaf, jax.Array) and any(device.platform != "cpu" for device in leaf.devices()):
            return jnp
    return np


def on_host(arrays: Any) -> list[np.ndarray]:
    """NumPy views or copies of a sequence of concrete arrays."""
    return [np.asarray(array) for array in arrays]


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose."""
    return matrix.conj().T
