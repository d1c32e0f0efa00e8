"""Clocks and result rows."""

import time
from collections.abc import Callable
from typing import Any

import jax

Row = dict[str, Any]
_compiling = [0.0]


def _listen(event: str, seconds: float, **_: Any) -> None:
    # Tracing is left out here: its events nest, and it is not what a cache of compiled code saves.
    if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
        _compiling[0] += seconds


jax.monitoring.register_event_duration_secs_listener(_listen)


def compile_seconds() -> float:
    """Time so far in lowering and compiling, or in loading from the persistent cache."""
    return _compiling[0]


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def best_of(repeats: int, call: Callable[[], Any]) -> tuple[float, Any]:
    return min((timed(call) for _ in range(repeats)), key=lambda pair: pair[0])


def cold_and_warm(repeats: int, call: Callable[[], Any]) -> tuple[float, float, Any]:
    """The compilation time within a first call, the best time of later ones, and their result."""
    before = compile_seconds()
    timed(call)
    return compile_seconds() - before, *best_of(repeats, call)


def row(name: str, ratio: float, at_least: float | None = None, at_most: float | None = None, **details: Any) -> Row:
    if at_least is not None:
        details = {"target": f">= {at_least}", "met": bool(ratio >= at_least), **details}
    if at_most is not None:
        details = {"target": f"<= {at_most}", "met": bool(ratio <= at_most), **details}
    return {"name": name, "ratio": float(ratio), **details}
