"""Keeping compiled kernels between processes."""

import contextlib

import jax

from jaxqtt.storage import cache_folder


def enable_compilation_cache() -> None:
    """Turn on JAX's persistent cache in jaxqtt's cache folder, unless a folder is set already.

    The command line does this itself. It changes JAX's settings for the whole process, so importing does not.
    """
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError):
        (folder := cache_folder() / "compiled").mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
