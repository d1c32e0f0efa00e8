"""Spreading work over a mesh of devices, in one process or several."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxqtt.arrays import is_traced
from jaxqtt.errors import InputError


def automatic(mesh: Mesh | None) -> Mesh | None:
    """The same devices with compiler-chosen layouts, so that user code needs no sharding annotations."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}")
    return None if mesh is None else Mesh(mesh.devices.ravel(), ("jaxqtt",))


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def replicate(tree: Any, mesh: Mesh | None) -> Any:
    """Put arrays that every process holds on all devices of the mesh, or without one on the default device."""

    def place(leaf: Any) -> Any:
        if mesh is None or is_traced(leaf):
            return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)
        host = np.asarray(leaf)
        return jax.make_array_from_callback(host.shape, NamedSharding(mesh, PartitionSpec()), lambda index: host[index])

    return jax.tree.map(place, tree)


def mapped(function: Any, items: Any, mesh: Mesh | None, chunk: int) -> Any:
    """`vmap`, with each device taking its share of the items and at most `chunk` of them at a time. Under `jit`."""
    count, devices = len(jax.tree.leaves(items)[0]), device_count(mesh)
    steps = -(-count // (chunk * devices))
    width = -(-count // (steps * devices)) * devices

    def laid_out(tree: Any, *axes: str) -> Any:
        return (
            tree if mesh is None else jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(*axes)))
        )

    def step(part: Any) -> Any:
        return laid_out(laid_out(jax.vmap(function)(laid_out(part, "jaxqtt")), "jaxqtt"))

    if steps * width > count:
        items = jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(steps * width), count - 1)], items)
    if steps == 1:
        return jax.tree.map(lambda leaf: leaf[:count], step(items))
    # Recomputing in the backward pass keeps the memory of a gradient bounded too.
    results = jax.lax.map(
        jax.checkpoint(step), jax.tree.map(lambda leaf: leaf.reshape(steps, width, *leaf.shape[1:]), items)
    )
    return laid_out(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results))
