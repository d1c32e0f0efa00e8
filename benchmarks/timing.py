"""Clocks and result rows."""

import collections
import time
from collections.abc import Callable
from typing import Any

import jax

Row = dict[str, Any]
_seconds: collections.Counter[str] = collections.Counter()


def _listen(event: str, seconds: float, **_: object) -> None:
    _seconds[event.rpartition("/")[2]] += seconds


jax.monitoring.register_event_duration_secs_listener(_listen)


def lowering_seconds() -> float:
    """Time so far in lowering, which the persistent cache cannot save."""
    return _seconds["jaxpr_to_mlir_module_duration"]


def compile_seconds() -> float:
    """Time so far in lowering, and in compiling or loading from the persistent cache. Tracing is not counted."""
    return lowering_seconds() + _seconds["backend_compile_duration"]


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


def row(name: str, ratio: float, at_least: float | None = None, at_most: float | None = None, **details: object) -> Row:
    if at_least is not None:
        details = {"target": f">= {at_least}", "met": bool(ratio >= at_least), **details}
    if at_most is not None:
        details = {"target": f"<= {at_most}", "met": bool(ratio <= at_most), **details}
    return {"name": name, "ratio": float(ratio), **details}


def line_of(result: Row) -> str:
    verdict = f"{result['target']:>8}  {'met' if result['met'] else 'MISSED'}" if "target" in result else ""
    failure = f"  FAILED: {result['failure']}" if "failure" in result else ""
    return f"{result['name']:<62} {result['ratio']:>9.3g} {verdict}{failure}"
