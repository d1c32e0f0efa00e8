"""What jaxqtt raises and warns of, and the argument checks that every layer shares."""

import math
import numbers
import os
from collections.abc import Collection
from typing import Any

import numpy as np
import psutil

from jaxqtt.arrays import Array, is_traced, namespace


class InputError(ValueError):
    """An argument, a file or a function value that cannot be used. The message names the cause."""


class MemoryShortage(InputError):
    """The work would need more memory than is free."""


class ConvergenceWarning(UserWarning):
    """The result is the best one found, but misses the tolerance."""


class DerivativeWarning(UserWarning):
    """A derivative may be wrong at this point, because a fixed rank cannot follow every change there."""


def require_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """The choice that `value` spells, in any letter case."""
    for choice in choices:
        if str(value).lower() == choice.lower():
            return choice
    raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def require_integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        allowed = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{name} must be an integer {allowed}; got {value!r}")
    return int(value)


def require_real(name: str, value: Any) -> Any:
    """`value` as a finite float. A traced value cannot be inspected and passes as it is."""
    if is_traced(value):
        return value
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf" or not math.isfinite(value):
        raise InputError(f"{name} must be a finite real number; got {value!r}")
    return float(value)


def require_positive(name: str, value: Any, or_zero: bool = False) -> Any:
    value = require_real(name, value)
    if not is_traced(value) and (value < 0 or (value == 0 and not or_zero)):
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}positive; got {value!r}")
    return value


def require_tolerance(name: str, value: Any) -> float:
    if is_traced(value) or not 0 < require_real(name, value) < 1:
        raise InputError(f"{name} must be a plain number between 0 and 1; got {value!r}")
    return float(value)


def require_indices(indices: Any, sizes: Collection[int]) -> Array:
    """`indices` as an integer array of shape (..., len(sizes)), within range if that can be seen."""
    indices = namespace(indices).asarray(indices)
    if indices.ndim == 0 or indices.shape[-1] != len(sizes):
        raise InputError(f"indices must have shape (..., {len(sizes)}); got {indices.shape}")
    if indices.dtype.kind not in "iu":
        raise InputError(f"indices must be integers; got {indices.dtype}")
    if not is_traced(indices) and indices.size and (indices.min() < 0 or indices.max() >= min(sizes)):
        outside = np.asarray((indices < 0) | (indices >= np.asarray(list(sizes)))).any(axis=-1)
        if outside.any():
            point = np.asarray(indices)[outside][0].tolist()
            raise InputError(f"index {point} is out of range: indices start at 0 and the sizes are {tuple(sizes)}")
    return indices


def available_memory() -> int:
    return int(psutil.virtual_memory().available)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def require_memory(what: str, size: float, advice: str) -> None:
    """Refuse work that needs `size` bytes if the machine does not have them."""
    if size > 2**26 and size > available_memory():
        raise MemoryShortage(
            f"{what} needs {size / 1e9:.3g} GB, and {available_memory() / 1e9:.3g} GB of memory are free; {advice}"
        )
