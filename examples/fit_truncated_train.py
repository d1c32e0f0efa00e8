"""Refine a train of too low a rank with `fit`, and test it on points that the fit did not see."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqtt as jq


def green(x: jax.Array, y: jax.Array) -> jax.Array:
    return 1 / (0.5j + jnp.cos(x) + jnp.cos(y))


grid = jq.QuanticsGrid(bits=8, lower=(0.0, 0.0), upper=(np.pi, np.pi), layout="fused")
truncated = jq.interpolate_fixed(green, grid, rank=5)

indices = np.random.default_rng(0).permutation(np.argwhere(np.ones(grid.shape)))[:8000]
values = green(*grid.index_to_coordinate(indices).T)
fitted, _ = jq.fit(truncated, indices[:4000], values[:4000], steps=200)

before, after = (float(jnp.std(qtt.evaluate(indices[4000:]) - values[4000:])) for qtt in (truncated, fitted))
print(f"root-mean-square error on unseen points: {before:.2e} before, {after:.2e} after")
