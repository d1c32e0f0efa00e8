"""Which device does what.

Traced code runs where JAX puts it. Work on concrete arrays chooses its shapes from values, so it runs on the host, in
NumPy, and hands only its heavy steps to an accelerator, as compiled programs of a few padded shapes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree, Shaped
from numpy.typing import DTypeLike

from jaxqtt.host_memory import free_host_memory

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ALIGNMENT = 64
# While the host leads an operation: the accelerator that its heavy steps go to.
_helping: ContextVar[jax.Device | None] = ContextVar("helping", default=None)


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def default_device() -> jax.Device:
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def accelerator_of(*trees: PyTree) -> jax.Device | None:
    """The accelerator that holds one of these concrete arrays."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    devices = (device for leaf in arrays if not isinstance(leaf, jax.core.Tracer) for device in leaf.devices())
    return next(filter(is_accelerator, devices), None)


def accelerator() -> jax.Device | None:
    """Where heavy work goes now. None stands for the host."""
    return _helping.get() or (device if is_accelerator(device := default_device()) else None)


def free_memory(device: jax.Device | None = None) -> int:
    """In bytes, on this accelerator or else on the host."""
    statistics = device and device.memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] - statistics["bytes_in_use"]
    return free_host_memory()


def shareable_zeros(shape: Sequence[int], dtype: DTypeLike) -> Shaped[np.ndarray, "..."]:
    """A host array that `jax.device_put` takes over on a CPU without a copy, because it is aligned as JAX's own."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def host_device() -> jax.Device | None:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        # JAX may have been started without its CPU. Intermediate trains then make a detour over the accelerator.
        return None


def on_the_host(operation: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For work that no accelerator helps with. The first array on a GPU would reserve three quarters of its memory."""

    @functools.wraps(operation)
    def hosted(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.default_device(host_device()):
            return operation(*arguments, **keywords)

    return hosted


def outside_any_trace() -> AbstractContextManager[None]:
    """Under jit, even a constant becomes a tracer when it is put on a device."""
    return jax.ensure_compile_time_eval() if isinstance(jax.device_put(0), jax.core.Tracer) else nullcontext()


def _moved(result: Result, device: jax.Device) -> Result:
    """With the JAX arrays on `device`. They are tied to it only if it is not the default one."""
    target = None if device == default_device() else device

    def moved(leaf: object) -> object:
        is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        return jax.device_put(np.asarray(leaf), target) if is_concrete else leaf

    return jax.tree.map(moved, result)


def led_by_host(operation: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For an operation of many steps on concrete trains. Its intermediate trains stay on the host, so each operand is
    fetched from the accelerator once, and only the result is sent there.
    """

    @functools.wraps(operation)
    def led(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        # To flatten spectra would read them all from their file.
        operands = [own for own in (*arguments, *keywords.values()) if not getattr(own, "is_read_on_demand", False)]
        device = None if _helping.get() else accelerator_of(operands) or accelerator()
        if device is None or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(operands)):
            return operation(*arguments, **keywords)
        token = _helping.set(device)
        try:
            with jax.default_device(host_device() or device):
                result = operation(*arguments, **keywords)
        finally:
            _helping.reset(token)
        return _moved(result, device)

    return led


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For traced code with matrix products. By default a GPU cuts their single-precision operands to ten bits."""

    @functools.wraps(function)
    def precise(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return precise
