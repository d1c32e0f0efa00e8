"""Recover γ and σ from a Keldysh vertex on 256³ points, by Gauss-Newton steps through its table."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqtt as jq

psfs = jq.anderson_psfs(U=0.4, level=-0.12, beta=40.0, energies=[0.1], couplings=[0.1], bins=(-4, 0, 2))
points = np.random.default_rng(0).integers(0, 256, (4096, 3))


def vertex(gamma: float | jax.Array, sigma: float | jax.Array) -> jq.FrequencyFunction:
    formalism = jq.Keldysh(bits=8, omega_max=0.8, gamma=gamma, sigma=sigma)
    return jq.vertex(psfs, formalism, part="core", spin="updown", component="2121", accuracy=3e-3)


truth = (0.05, 0.7)
target = vertex(*truth).evaluate(points)
# The sharpest vertex that the fit may meet lends its nodes to all others.
sharpest = vertex(0.04, 0.6)


def misfit(logarithms: jax.Array) -> tuple[jax.Array, jax.Array]:
    difference = vertex(*jnp.exp(logarithms)).tabulated(like=sharpest).evaluate(points) - target
    return (jnp.concatenate([difference.real, difference.imag]),) * 2


slopes_and_misfit = jax.jit(jax.jacfwd(misfit, has_aux=True))
logarithms = np.log([0.07, 0.85])
for _ in range(4):
    logarithms -= np.linalg.lstsq(*slopes_and_misfit(logarithms))[0]

recovered = np.exp(logarithms)
print(f"gamma {recovered[0]:.5f} (true {truth[0]}), sigma {recovered[1]:.4f} (true {truth[1]})")
