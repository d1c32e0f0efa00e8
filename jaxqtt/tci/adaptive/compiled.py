"""A function of one point, compiled for the adaptive driver's batches of packed points."""

from collections.abc import Callable
from functools import lru_cache

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef
from jaxtyping import Integer, PyTree, Shaped
from numpy.typing import ArrayLike

from jaxqtt.arrays import Array, is_traced
from jaxqtt.devices import accelerator
from jaxqtt.errors import InputError
from jaxqtt.tci.devices import automatic, device_count, mapped, replicate
from jaxqtt.tci.keys import Packing
from jaxqtt.tci.target import TRACED_MESSAGE
from jaxqtt.tci.tracing import TracedFunction

# The compiler spreads a chunk over several cores only from about the larger size on.
_CHUNKS = (256, 4096)
# A function whose printed trace is longer than this is compiled for one chunk size only.
_LONG_PROGRAM = 20_000


def require_untraced(*values: PyTree) -> None:
    # Under jit, even a constant becomes a tracer when it is put on a device.
    if is_traced(jax.device_put(0), values):
        raise InputError(TRACED_MESSAGE)


def sample(
    function: TracedFunction, keys: Integer[Array, "count words"], packing: Packing, mesh: Mesh | None
) -> Shaped[jax.Array, "count *shape"]:
    return mapped(function, packing.unpack(keys), mesh, len(keys))


@lru_cache(maxsize=64)
def _compiled(
    structure: PyTreeDef, packing: Packing, mesh: Mesh | None
) -> Callable[[list[Shaped[Array, "..."]], Integer[Array, "count words"]], Shaped[jax.Array, "count *shape"]]:
    """`sample` on flat leaves, which halves the cost of a call."""
    return jax.jit(lambda leaves, keys: sample(jax.tree.unflatten(structure, leaves), keys, packing, mesh))


class CompiledFunction:
    """Maps host keys of shape (count, words) to host values, in chunks of two fixed sizes, optionally over a mesh."""

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        args: tuple[object, ...],
        packing: Packing,
        mesh: Mesh | None,
        shape: tuple[int, ...] = (),
    ) -> None:
        traced = TracedFunction(function, jax.ShapeDtypeStruct((len(packing.dims),), packing.dtype), args)
        require_untraced(traced.require_shape(shape))
        self.mesh = automatic(mesh)
        # On an accelerator the time goes into each call and its transfer, so a small chunk saves nothing.
        self.chunks = _CHUNKS if traced.length < _LONG_PROGRAM and accelerator() is None else _CHUNKS[1:] * 2
        self.leaves, structure = jax.tree.flatten(replicate(traced, self.mesh))
        self.program = _compiled(structure, packing, self.mesh)

    def __call__(self, keys: Integer[np.ndarray, "count words"]) -> Shaped[np.ndarray, "count *shape"]:
        small, large = (size * device_count(self.mesh) for size in self.chunks)
        results, start = [], 0
        while start < len(keys):
            size = large if len(keys) - start > large // 3 else small
            chunk = keys[start : start + size]
            if len(chunk) < size:
                chunk = np.concatenate([chunk, chunk[:1].repeat(size - len(chunk), axis=0)])
            results.append(self.program(self.leaves, replicate(chunk, self.mesh) if self.mesh else chunk))
            start += size
        return np.concatenate([np.asarray(result) for result in results])[: len(keys)]
