"""Configuring JAX without importing it, which takes longer than `--help` or `info` may."""

import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType


class _ImportWatcher:
    """Stands in `sys.meta_path` until JAX has been imported. The other finders there do the finding."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action, self._is_searching = action, False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != "jax" or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_act(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == "jax" and self in sys.meta_path:
                sys.meta_path.remove(self)
                self._action()

        spec.loader.exec_module = execute_and_act  # type: ignore[method-assign]
        return spec


def once_jax_is_imported(action: Callable[[], None]) -> None:
    """Call `action` now if JAX is there, and else at the end of its import, whoever asks for that."""
    if "jax" in sys.modules:
        action()
    else:
        sys.meta_path.insert(0, _ImportWatcher(action))
