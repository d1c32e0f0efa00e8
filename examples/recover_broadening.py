"""Recover σ and γ_L from a Keldysh vertex by gradient descent."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxqtt as jq

psfs = jq.anderson_psfs(U=0.4, level=-0.12, beta=40.0, energies=[0.1], couplings=[0.1], bins=(-4, 0, 2))
points = np.random.default_rng(0).integers(8, 24, (8, 3))


def vertex(gamma: float, sigma: float) -> jax.Array:
    formalism = jq.Keldysh(bits=5, omega_max=0.8, gamma=gamma, sigma=sigma)
    return jq.vertex(psfs, formalism, part="core", spin="updown", component="2121").evaluate(points)


truth = (0.025, 0.6)
target = vertex(*truth)
optimizer = optax.adam(optax.cosine_decay_schedule(0.15, 80), b1=0.7)


@jax.jit
@jax.value_and_grad
def misfit(logarithms: jax.Array) -> jax.Array:
    return jnp.sum(jnp.abs(vertex(*jnp.exp(logarithms)) - target) ** 2) / jnp.sum(jnp.abs(target) ** 2)


logarithms = jnp.log(jnp.array([0.05, 0.35]))
state = optimizer.init(logarithms)
for _ in range(80):
    loss, gradient = misfit(logarithms)
    update, state = optimizer.update(gradient, state)
    logarithms += update

recovered = np.exp(logarithms)
print(f"gamma {recovered[0]:.5f} (true {truth[0]}), sigma {recovered[1]:.4f} (true {truth[1]}), misfit {loss:.1e}")
