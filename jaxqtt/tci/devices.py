"""Spreading work over a mesh of devices, in one process or several."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxqtt.arrays import is_traced
from jaxqtt.errors import InputError


def automatic(mesh: Mesh | None) -> Mesh | None:
    """The same devices with compiler-chosen layouts, so that user code needs no sharding annotations."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}")
    return None if mesh is None else Mesh(mesh.devices.ravel(), ("jaxqtt",))


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def replicate(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Put arrays that every process holds on all devices of the mesh, or without one on the default device."""

    def place(leaf: PyTree) -> PyTree:
        if mesh is None or is_traced(leaf):
            return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)
        everywhere = NamedSharding(mesh, PartitionSpec())
        if isinstance(leaf, jax.Array) and leaf.sharding.is_equivalent_to(everywhere, leaf.ndim):
            return leaf
        host = np.asarray(leaf)
        return jax.make_array_from_callback(host.shape, everywhere, lambda index: host[index])

    return jax.tree.map(place, tree)


def _padded(items: PyTree, multiple: int) -> PyTree:
    """Repeat the last item until the count divides."""
    return jax.tree.map(
        lambda leaf: jnp.pad(leaf, [(0, -len(leaf) % multiple)] + [(0, 0)] * (leaf.ndim - 1), "edge"), items
    )


def mapped(function: Callable[[PyTree], PyTree], items: PyTree, mesh: Mesh | None, chunk: int) -> PyTree:
    """`vmap`, with each device taking its share of the items and at most `chunk` of them at a time.

    For use under `jit`. `function` is a pytree.
    """
    count = len(jax.tree.leaves(items)[0])
    if mesh is not None:
        # Devices work on their own, and exchange only the results.
        split = PartitionSpec(*mesh.axis_names)
        spread = jax.shard_map(
            partial(mapped, mesh=None, chunk=chunk),
            mesh=mesh,
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
        results = spread(function, _padded(items, mesh.size))
        results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
        return jax.tree.map(lambda leaf: leaf[:count], results)
    steps = -(-count // chunk)
    if steps == 1:
        return jax.vmap(function)(items)
    rows = jax.tree.map(lambda leaf: leaf.reshape(steps, -1, *leaf.shape[1:]), _padded(items, steps))
    # Recomputing in the backward pass keeps the memory of a gradient bounded too.
    results = jax.lax.map(jax.checkpoint(jax.vmap(function)), rows)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)
