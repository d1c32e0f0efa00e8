"""Compress over all devices and on one, and save both. Arguments: output, and for a cluster its port and my number."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxqtt as jq

if len(sys.argv) > 2:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[3]), coordinator_bind_address=address, initialization_timeout=60
    )

grid, widths, x = jq.QuanticsGrid(20), np.linspace(0.1, 0.5, 31), np.arange(64) / 64


def f(x, width):
    return jnp.exp(3j * x) / (width + x)


def run(mesh):
    adaptive, _ = jq.interpolate(f, grid, args=(0.1,), tol=1e-11, strategy=jq.Strategy(mesh=mesh))
    fixed = jq.interpolate_fixed(f, grid, rank=12, args=(0.1,), mesh=mesh)
    rebuilt = jq.rebuild(f, adaptive, args=(0.1,), mesh=mesh)
    # Large enough that batched LAPACK calls on all devices at once would hang.
    batch = jq.map_batch(lambda width: jq.interpolate_fixed(f, grid, rank=24, args=(width,)), widths, mesh=mesh)
    spread = len(batch.train.cores[0].sharding.device_set)
    return np.vstack([adaptive(x), fixed(x), rebuilt(x), batch(x)]), spread


(shared, spread), (single, _) = run(jax.make_mesh((jax.device_count(),), ("devices",))), run(None)
exact = f(x, np.array([0.1, 0.1, 0.1, *widths])[:, None])
np.savez(sys.argv[1], shared=shared, single=single, exact=exact, devices=spread)
