"""Warnings from compiled code, the same on every device."""

import functools
import warnings

import jax
from jaxtyping import Bool


def _warn(message: str, category: type[Warning], is_raised: Bool[jax.Array, "..."]) -> None:
    if is_raised.any():
        warnings.warn(message, category, stacklevel=1)


# One trace for all calls, so that programs with an alarm compare equal and are compiled once.
@functools.partial(jax.jit, static_argnums=(1, 2))
def alarm(is_raised: Bool[jax.Array, ""], message: str, category: type[Warning]) -> None:
    """A warning if raised. It changes no value, and outside `vmap` an accelerator calls the host only then."""
    call = functools.partial(jax.debug.callback, functools.partial(_warn, message, category))
    jax.lax.cond(is_raised, call, lambda _: None, is_raised)
