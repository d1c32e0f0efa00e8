"""Warnings from compiled code, the same on every device."""

import functools
import warnings

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float


def _warn(message: str, category: type[Warning], is_raised: Bool[jax.Array, "..."]) -> None:
    if is_raised.any():
        warnings.warn(message, category, stacklevel=1)


def _is_absent(platform: str) -> bool:
    try:
        return not jax.local_devices(backend=platform)
    except RuntimeError:
        return True


# One trace for all calls, so that programs with an alarm compare equal and are compiled once.
@functools.partial(jax.jit, static_argnums=(1, 2))
def alarm(is_raised: Bool[jax.Array, ""], message: str, category: type[Warning]) -> Float[jax.Array, ""]:
    """A factor 1 for the result, and a warning if raised. Outside `vmap`, a device calls the host only then.

    There is no host to call if JAX was started without its CPU, or in a program that is exported for a platform which
    this machine lacks. The factor is then NaN.
    """

    def warning(flag: Bool[jax.Array, ""]) -> Bool[jax.Array, ""]:
        call = functools.partial(jax.debug.callback, functools.partial(_warn, message, category))
        jax.lax.cond(flag, call, lambda _: None, flag)
        return jnp.bool_(False)

    if _is_absent("cpu"):
        return jnp.where(is_raised, jnp.nan, 1)
    exported = {platform: lambda flag: flag for platform in ("cuda", "rocm", "tpu") if _is_absent(platform)}
    return jnp.where(jax.lax.platform_dependent(is_raised, default=warning, **exported), jnp.nan, 1)
