"""One code path for NumPy and JAX arrays.

Ranks and bin counts change from call to call, and eager JAX compiles every operation anew for every shape. So
concrete arrays on the CPU go through NumPy, and traced or accelerator arrays through `jax.numpy`.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

Array: TypeAlias = Any
AnyArray: TypeAlias = np.ndarray | jax.Array


class Module(eqx.Module):
    """An immutable pytree whose bound methods are plain ones. Equinox's are pytrees, and cost 100 µs a call."""

    __getattribute__ = object.__getattribute__


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_on_accelerator(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and any(device.platform != "cpu" for device in leaf.devices())


def namespace(*trees: Any) -> Any:
    """`numpy` if every leaf is concrete and on the CPU, else `jax.numpy`."""
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.core.Tracer) or is_on_accelerator(leaf):
            return jnp
    return np


def default_device() -> jax.Device:
    with jax.ensure_compile_time_eval():
        return next(iter(jax.device_put(0).devices()))


def on_host(arrays: Any) -> list[np.ndarray]:
    """NumPy views or copies of a sequence of concrete arrays."""
    return [np.asarray(array) for array in arrays]


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose."""
    return matrix.conj().T


def unbatched_on_cpu(factorise: Callable[..., Any], *matrices: Array) -> Any:
    """A traced LAPACK call that `vmap` turns into a loop on the CPU. It is not differentiable in reverse mode.

    jaxlib's batched calls wait for the thread pool that they run in, and hang if as many run at once as it has threads.
    """
    return jax.lax.platform_dependent(*matrices, cpu=jax.custom_batching.sequential_vmap(factorise), default=factorise)


def times_real(values: Array, matrix: Array) -> Array:
    """`values @ matrix` for complex values and a real matrix, in real arithmetic."""
    xp = namespace(values, matrix)
    if not xp.iscomplexobj(values):
        return values @ matrix
    rows = values.reshape(-1, values.shape[-1])
    parts = xp.concatenate([rows.real, rows.imag]) @ matrix
    if xp is np:
        product: Array = np.empty((len(rows), matrix.shape[1]), np.result_type(parts, np.complex64))
        product.real, product.imag = parts[: len(rows)], parts[len(rows) :]
    else:
        product = jax.lax.complex(parts[: len(rows)], parts[len(rows) :])
    return product.reshape(*values.shape[:-1], matrix.shape[1])


def complex_product(
    first: Complex[AnyArray, "*batch rows inner"], second: Complex[AnyArray, "*batch inner columns"]
) -> Complex[AnyArray, "*batch rows columns"]:
    """`first @ second`. Compiled code takes three real products, which on a CPU is twice as fast as a complex one."""
    if namespace(first, second) is np:
        return first @ second
    reals, imaginaries = first.real @ second.real, first.imag @ second.imag
    mixed = (first.real + first.imag) @ (second.real + second.imag)
    return jax.lax.complex(reals - imaginaries, mixed - reals - imaginaries)


class Frozen:
    """A NumPy array that compares by value, for the static part of a pytree."""

    def __init__(self, array: Any) -> None:
        self.array = np.array(array)
        self.array.flags.writeable = False
        self._hash = hash((self.array.shape, self.array.tobytes()))

    def __len__(self) -> int:
        return len(self.array)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._hash == other._hash and np.array_equal(self.array, other.array)

    def __repr__(self) -> str:
        return f"Frozen(shape={self.array.shape})"
