"""A user's function of one point, compiled for batches of packed points.

The function is traced anew for every compression, so a changed global or closure is never missed. The compiled
code is reused whenever the trace is the same, and captured arrays are passed as arguments, not baked in.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxqtt.arrays import Array, is_traced
from jaxqtt.errors import InputError
from jaxqtt.tci.keys import Packing

_CHUNKS = (256, 4096)
_KEPT_PROGRAMS = 64
_programs: OrderedDict[Hashable, tuple[Callable[..., Array], Any]] = OrderedDict()

TRACED_MESSAGE = (
    "the adaptive driver chooses ranks from values, so it cannot run under jit, vmap or grad; "
    "use cross_fixed, interpolate_fixed or compress_fixed, or rebuild from the pivots of an adaptive run"
)
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def _hidden_values(jaxpr: Any) -> Iterator[Hashable]:
    """What the printed form of a trace leaves out or abbreviates: literals, inner constants and callbacks."""
    for variable in [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]:
        if hasattr(variable, "val"):
            yield np.asarray(variable.val).tobytes()
    for equation in jaxpr.eqns:
        if "callback" in equation.params:
            yield id(equation.params["callback"])
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                yield from map(id, getattr(inner, "consts", ()))
                if hasattr(inner, "eqns"):
                    yield from _hidden_values(getattr(inner, "jaxpr", inner))


def place(array: Array, mesh: Mesh, split: bool) -> Array:
    """A host array that every process holds, split over the mesh along its first axis or replicated."""
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if split else PartitionSpec())
    host = np.asarray(array)
    return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])


def automatic(mesh: Mesh) -> Mesh:
    """The same devices with compiler-chosen layouts, so that user code needs no sharding annotations."""
    return Mesh(mesh.devices, mesh.axis_names)


class CompiledFunction:
    """Maps host keys of shape (count, words) to host values, in chunks of fixed size, optionally over a mesh."""

    def __init__(
        self, function: Callable[..., Array], args: tuple[Any, ...], packing: Packing, mesh: Mesh | None
    ) -> None:
        key = jax.ShapeDtypeStruct(packing.strides.shape[1:], packing.dtype)
        # Floats and arrays become inputs of the program, so that new values need no new compilation.
        inputs, static = eqx.partition(args, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float | complex))

        def at_key(inputs: Any, words: Array) -> Array:
            return function(packing.unpack(words), *eqx.combine(inputs, static))

        try:
            trace = jax.make_jaxpr(at_key)(inputs, key)
        except _UNTRACEABLE as error:
            raise InputError(
                f"JAX cannot trace the function ({type(error).__name__}); write it with jax.numpy, "
                "or pass batched=True and let it take a whole array of points"
            ) from error
        if is_traced(trace.consts):
            raise InputError(TRACED_MESSAGE)
        shapes = [value.shape for value in trace.out_avals]
        if shapes != [()]:
            raise InputError(f"the function must return one number per point; got shapes {shapes}")
        self.mesh = None if mesh is None else automatic(mesh)
        self.constants = jax.tree.map(
            lambda value: jax.device_put(value) if self.mesh is None else place(value, self.mesh, split=False),
            (list(trace.consts), jax.tree.leaves(inputs)),
        )
        self.program = self._program(trace.jaxpr)

    def _program(self, jaxpr: Any) -> Callable[..., Array]:
        identity = (str(jaxpr), tuple(_hidden_values(jaxpr)), self.mesh)
        if identity not in _programs:
            batched = jax.vmap(lambda fixed, key: jax.core.eval_jaxpr(jaxpr, fixed[0], *fixed[1], key)[0], (None, 0))
            layout: Any = {} if self.mesh is None else {"out_shardings": NamedSharding(self.mesh, PartitionSpec())}
            # The trace is kept too: the identity holds addresses of objects that it owns.
            _programs[identity] = jax.jit(batched, **layout), jaxpr
            if len(_programs) > _KEPT_PROGRAMS:
                _programs.popitem(last=False)
        return _programs[identity][0]

    def __call__(self, keys: np.ndarray) -> np.ndarray:
        small, large = (size * (1 if self.mesh is None else self.mesh.size) for size in _CHUNKS)
        results, start = [], 0
        while start < len(keys):
            size = large if len(keys) - start > large // 3 else small
            chunk = keys[start : start + size]
            if len(chunk) < size:
                chunk = np.concatenate([chunk, chunk[:1].repeat(size - len(chunk), axis=0)])
            results.append(self.program(self.constants, chunk if self.mesh is None else place(chunk, self.mesh, True)))
            start += size
        return np.concatenate([np.asarray(result) for result in results])[: len(keys)]
