"""Warnings from compiled code."""

import functools
import warnings

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float


def _warn(message: str, category: type[Warning], is_raised: Bool[jax.Array, "..."]) -> None:
    if is_raised.any():
        warnings.warn(message, category, stacklevel=1)


# One trace for all calls, so that programs with an alarm compare equal and are compiled once.
@functools.partial(jax.jit, static_argnums=(1, 2))
def alarm(is_raised: Bool[jax.Array, ""], message: str, category: type[Warning]) -> Float[jax.Array, ""]:
    """A factor 1 for the result, and a warning if raised. An accelerator must not wait for the host, and gives NaN."""

    def on_cpu(flag: Bool[jax.Array, ""]) -> Bool[jax.Array, ""]:
        jax.debug.callback(functools.partial(_warn, message, category), flag)
        return jnp.bool_(False)

    is_lost = jax.lax.platform_dependent(is_raised, cpu=on_cpu, default=lambda flag: flag)
    return jnp.where(is_lost, jnp.nan, 1)
