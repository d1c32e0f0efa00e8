"""One code path for NumPy and JAX arrays.

Ranks and bin counts change from call to call, and eager JAX compiles every operation anew for every shape. So
concrete arrays go through NumPy, on whatever device they are, and traced ones through `jax.numpy`. By convention, `xp`
is whichever of the two modules applies. An array is *traced* while `jit`, `vmap` or `grad` follows it, and on the
*host* if it is a NumPy array.

Annotations name the axes, as in `Float[Array, "rows columns"]`. Axes of one name have one size within a call, unless
the name starts with an underscore. A NumPy scalar counts as an array without axes.
"""

from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Integer, Num, PyTree, Real, Shaped
from numpy.typing import ArrayLike

Array: TypeAlias = np.ndarray | jax.Array
# Single numbers, which may be traced.
RealScalar: TypeAlias = float | Float[Array, ""]
Scalar: TypeAlias = complex | Num[Array, ""]
Matrix: TypeAlias = Inexact[Array, "_rows _columns"]
HostMatrix: TypeAlias = Inexact[np.ndarray, "_rows _columns"]
TracedMatrix: TypeAlias = Inexact[jax.Array, "_rows _columns"]
# Any number of points with one entry per variable, and what a user may give for them.
Indices: TypeAlias = Integer[Array, "*_points _variables"]
IndicesLike: TypeAlias = Indices | Sequence[int] | Sequence[Sequence[int]]
RealsLike: TypeAlias = Real[Array, "*_points"] | float | Sequence[float] | Sequence[Sequence[float]]
# Stands for NumPy or JAX arrays, the same throughout a call.
SameArray = TypeVar("SameArray", bound=Array)
Result = TypeVar("Result")

_LEAST_COLUMNS, _CACHED_ENTRIES = 2**11, 2**16


class Module(eqx.Module):
    """An immutable pytree whose bound methods are plain ones. Equinox's are pytrees, and cost 100 µs a call."""

    __getattribute__ = object.__getattribute__


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any leaf is traced, else `numpy`."""
    return jnp if is_traced(trees) else np


def on_host(arrays: Iterable[Shaped[Array, "..."]]) -> list[Shaped[np.ndarray, "..."]]:
    """NumPy views or copies of concrete arrays."""
    return [np.asarray(array) for array in arrays]


def adjoint(matrix: Inexact[SameArray, "rows columns"]) -> Inexact[SameArray, "columns rows"]:
    """The conjugate transpose."""
    return cast(SameArray, matrix.conj().T)


def unbatched_on_cpu(
    factorise: Callable[..., Result], *matrices: Inexact[Array, "..."], on_gpu: Callable[..., Result] | None = None
) -> Result:
    """A traced LAPACK call that `vmap` turns into a loop on the CPU. It is not differentiable in reverse mode.

    jaxlib's batched calls wait for the thread pool that they run in, and hang if as many run at once as it has threads.
    """
    gpus = {} if on_gpu is None else {"cuda": on_gpu, "rocm": on_gpu}
    in_turn = jax.custom_batching.sequential_vmap(factorise)
    return jax.lax.platform_dependent(*matrices, cpu=in_turn, default=factorise, **gpus)


@jax.custom_batching.custom_vmap
def largest_of_batch(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The value itself, or under `vmap` the largest of all members, as one value for all.

    A loop that ends on it is the same loop for all members. Otherwise `vmap` copies the loop's state at every step.
    """
    return value


@largest_of_batch.def_vmap
def _largest_member(
    size: int, is_mapped: Sequence[bool], values: Shaped[Array, "..."]
) -> tuple[Shaped[Array, ""], bool]:
    return largest_of_batch(values.max()), False


def times_real(
    values: Inexact[Array, "*batch inner"], matrix: Float[Array, "inner columns"]
) -> Inexact[Array, "*batch columns"]:
    """`values @ matrix` for complex values and a real matrix, in real arithmetic."""
    xp = namespace(values, matrix)
    if not xp.iscomplexobj(values):
        return values @ matrix
    rows = values.reshape(-1, values.shape[-1])
    parts, shape = xp.concatenate([rows.real, rows.imag]), (*values.shape[:-1], matrix.shape[1])
    if xp is not np:
        return jax.lax.complex(*jnp.split(parts @ matrix, 2)).reshape(shape)
    product = np.empty((len(rows), matrix.shape[1]), np.result_type(parts, matrix, np.complex64))
    # A few columns at a time, so that the real products of a wide matrix stay in the processor's cache.
    width = max(_LEAST_COLUMNS, _CACHED_ENTRIES // max(1, len(parts)))
    for start in range(0, matrix.shape[1], width):
        own, found = product[:, start : start + width], parts @ matrix[:, start : start + width]
        own.real, own.imag = found[: len(rows)], found[len(rows) :]
    return product.reshape(shape)


def complex_product(
    first: Inexact[Array, "*batch rows inner"], second: Inexact[Array, "*batch inner columns"]
) -> Inexact[Array, "*batch rows columns"]:
    """`first @ second`. Compiled code takes three real products, which on a CPU is twice as fast as a complex one."""
    if namespace(first, second) is np:
        return first @ second
    reals, imaginaries = first.real @ second.real, first.imag @ second.imag
    mixed = (first.real + first.imag) @ (second.real + second.imag)
    return jax.lax.complex(reals - imaginaries, mixed - reals - imaginaries)


class Frozen:
    """A NumPy array that compares by value, for the static part of a pytree."""

    def __init__(self, array: ArrayLike) -> None:
        self.array = np.array(array)
        self.array.flags.writeable = False
        self._hash = hash((self.array.shape, self.array.tobytes()))

    def __len__(self) -> int:
        return len(self.array)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and hash(self) == hash(other) and np.array_equal(self.array, other.array)

    def __repr__(self) -> str:
        return f"Frozen(shape={self.array.shape})"
