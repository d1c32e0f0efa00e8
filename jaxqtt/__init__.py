"""Differentiable tensor trains in JAX, and four-point vertices as quantics tensor trains.

The public names are listed in `api`. They are loaded when the first is used, so that the command line starts quickly.
"""

import importlib
import os
from typing import TYPE_CHECKING

from jaxqtt.startup import once_jax_is_imported

if TYPE_CHECKING:
    from jaxqtt.api import *  # noqa: F403
else:

    def _load_public_names() -> None:
        api = importlib.import_module("jaxqtt.api")
        globals().update({name: getattr(api, name) for name in api.__all__}, __all__=api.__all__)

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            _load_public_names()
        if name not in globals():
            raise AttributeError(f"module 'jaxqtt' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _load_public_names()
        return list(globals())


def _configure_jax() -> None:
    config = importlib.import_module("jax").config
    if "JAX_ENABLE_X64" not in os.environ:
        # The vertex estimators cancel several digits.
        config.update("jax_enable_x64", True)
    if config.jax_platforms and "cpu" not in config.jax_platforms.split(","):
        # Warnings from compiled code, and all work on the host, need the CPU. The first platform stays the default.
        config.update("jax_platforms", f"{config.jax_platforms},cpu")


once_jax_is_imported(_configure_jax)
