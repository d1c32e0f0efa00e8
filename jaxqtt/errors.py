"""What jaxqtt raises and warns of, and the argument checks that every layer shares.

The quick commands use this module too, so JAX is imported only by the checks that need it.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from typing import TYPE_CHECKING, overload

import numpy as np
from jaxtyping import Integer
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import jax

    from jaxqtt.arrays import Array, RealScalar


class InputError(ValueError):
    """An argument, a file or a function value that cannot be used. The message names the cause."""


class MemoryShortage(InputError):
    """The work would need more memory than is free."""


class ConvergenceWarning(UserWarning):
    """The result is the best one found, but misses the tolerance."""


class InstabilityWarning(UserWarning):
    """The paramagnet is unstable, or a susceptibility is negative."""


class DerivativeWarning(UserWarning):
    """A derivative may be wrong at this point, because a fixed rank cannot follow every change there."""


def require_choice(name: str, value: object, choices: Collection[str]) -> str:
    """The choice that `value` spells, in any letter case."""
    for choice in choices:
        if str(value).lower() == choice.lower():
            return choice
    raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def require_integer(name: str, value: object, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        allowed = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{name} must be an integer {allowed}; got {value!r}")
    return int(value)


@overload
def require_real(name: str, value: float | str) -> float: ...
@overload
def require_real(name: str, value: RealScalar) -> RealScalar: ...
def require_real(name: str, value: RealScalar | str) -> RealScalar:
    """`value` as a finite float. A traced value cannot be inspected and passes as it is."""
    import jax

    if isinstance(value, jax.core.Tracer):
        return value
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value):
        raise InputError(f"{name} must be a finite real number; got {value!r}")
    return float(value)


@overload
def require_positive(name: str, value: float | str, or_zero: bool = False) -> float: ...
@overload
def require_positive(name: str, value: RealScalar, or_zero: bool = False) -> RealScalar: ...
def require_positive(name: str, value: RealScalar | str, or_zero: bool = False) -> RealScalar:
    number = require_real(name, value)
    if isinstance(number, float) and (number < 0 or (number == 0 and not or_zero)):
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}positive; got {number!r}")
    return number


def require_tolerance(name: str, value: float) -> float:
    from jaxqtt.arrays import is_traced

    if is_traced(value) or not 0 < require_real(name, value) < 1:
        raise InputError(f"{name} must be a plain number between 0 and 1; got {value!r}")
    return float(value)


def require_indices(indices: ArrayLike, sizes: Collection[int]) -> Integer[Array, "*points variables"]:
    """`indices` as an integer array of shape (..., len(sizes)), within range if that can be seen."""
    from jaxqtt.arrays import is_traced, namespace

    array = namespace(indices).asarray(indices)
    if array.ndim == 0 or array.shape[-1] != len(sizes):
        raise InputError(f"indices must have shape (..., {len(sizes)}); got {array.shape}")
    if array.dtype.kind not in "iu":
        raise InputError(f"indices must be integers; got {array.dtype}")
    if not is_traced(array) and array.size and (array.min() < 0 or array.max() >= min(sizes)):
        outside = np.asarray((array < 0) | (array >= np.asarray(list(sizes)))).any(axis=-1)
        if outside.any():
            point = np.asarray(array)[outside][0].tolist()
            raise InputError(f"index {point} is out of range: indices start at 0 and the sizes are {tuple(sizes)}")
    return array


def require_memory(what: str, size: float, advice: str, device: jax.Device | None = None) -> None:
    """Refuse work that needs `size` bytes if the host, or this accelerator, does not have them."""
    if size <= 2**26:
        return
    from jaxqtt.devices import free_memory

    if size > (free := free_memory(device)):
        place = "" if device is None else f" on {device}"
        raise MemoryShortage(
            f"{what} needs {size / 1e9:.3g} GB, and {free / 1e9:.3g} GB of memory are free{place}; {advice}"
        )
