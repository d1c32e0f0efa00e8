"""A family of compressions at once, within a memory budget."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import TypeVar

import jax
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxqtt.errors import InputError, require_positive
from jaxqtt.progress import activity
from jaxqtt.tci.devices import automatic, device_count, mapped, replicate
from jaxqtt.tci.family import as_family
from jaxqtt.tci.tracing import TracedFunction

DEFAULT_MEMORY = 2e9
Result = TypeVar("Result")


@partial(jax.jit, static_argnames=("mesh", "chunk"))
def _run(function: TracedFunction, parameters: PyTree, mesh: Mesh | None, chunk: int) -> PyTree:
    return mapped(function, parameters, mesh, chunk)


@lru_cache(maxsize=64)
def _chunk_size(structure: PyTreeDef, leaves: tuple[jax.ShapeDtypeStruct, ...], share: int, memory: float) -> int:
    """The most members per device whose working memory, as the compiler plans it, is within the budget."""
    function, member = jax.tree.unflatten(structure, leaves)
    chunk = share
    while True:
        members = jax.tree.map(lambda leaf, chunk=chunk: leaf.update(shape=(chunk, *leaf.shape)), member)
        analysis = _run.lower(function, members, None, chunk).compile().memory_analysis()
        assert analysis is not None
        needed = analysis.temp_size_in_bytes
        if needed <= memory:
            return chunk
        if chunk == 1:
            raise InputError(
                f"one member of the batch needs {needed / 1e9:.3g} GB, and memory is {memory / 1e9:.3g} GB"
            )
        chunk = max(1, int(chunk * memory / needed))


@activity("compiling the batch")
def map_batch(
    function: Callable[[PyTree], Result],
    parameters: PyTree,
    *,
    memory: float = DEFAULT_MEMORY,
    mesh: Mesh | None = None,
) -> Result:
    """`jit(vmap(function))(parameters)`, in chunks that work in `memory` bytes per device, spread over `mesh`.

    `parameters` is an array or a pytree of arrays with the family along the first axis, such as `stack` makes of
    spectra. Trains that `function` returns come back as stacks.

        stack = map_batch(lambda a: interpolate_fixed(lambda x: jnp.exp(-a * x), grid, rank=4), jnp.arange(100.0))
    """
    parameters, count = as_family(parameters, "parameters")

    def abstract(leaf: ArrayLike, axes: int = 0) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape[axes:], kind.dtype, weak_type=kind.weak_type)

    member, mesh = jax.tree.map(partial(abstract, axes=1), parameters), automatic(mesh)
    traced = TracedFunction(function, member)
    leaves, structure = jax.tree.flatten((jax.tree.map(abstract, traced), member))
    chunk = _chunk_size(structure, tuple(leaves), -(-count // device_count(mesh)), require_positive("memory", memory))
    traced, parameters = replicate((traced, parameters), mesh)
    return _run(traced, parameters, mesh, chunk)
