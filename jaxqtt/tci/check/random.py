"""Random numbers for code that runs both on the host and under `jit`."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer, UInt32
from numpy.typing import DTypeLike

from jaxqtt.arrays import Array, largest_of_batch

State = TypeVar("State")
Shape: TypeAlias = int | tuple[int, ...]


def _scrambled(bits: UInt32[jax.Array, "*shape"]) -> UInt32[jax.Array, "*shape"]:
    """The finaliser of MurmurHash3 (Appleby), in which each bit of the input changes half of the output's."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


class HashedNumbers:
    """Two methods of NumPy's `Generator`, for traced code. Each number is a hash of the seed and of its position.

    `jax.random` would compile a loop for each call. Under `vmap`, all members share the numbers of a shared seed.
    """

    def __init__(self, seed: Integer[Array, ""] | int) -> None:
        self._seed, self._calls = jnp.asarray(seed).astype(jnp.uint32), 0

    def _next_seed(self) -> UInt32[jax.Array, ""]:
        self._calls += 1
        return _scrambled(self._seed + np.uint32(self._calls * 0x9E3779B9 % 2**32))

    def for_step(self, step: Integer[Array, ""]) -> "HashedNumbers":
        """The body of a loop is traced once, and needs other numbers at each step."""
        return HashedNumbers(self._next_seed() ^ _scrambled(jnp.asarray(step).astype(jnp.uint32)))

    def random(self, size: Shape, dtype: DTypeLike = np.float32) -> Float[jax.Array, "..."]:
        """From 0 up to 1, with 24 bits."""
        positions = jax.lax.iota(jnp.uint32, math.prod(np.atleast_1d(size))).reshape(size)
        bits = _scrambled(positions * np.uint32(0x9E3779B9) + self._next_seed())
        return (bits >> 8).astype(jnp.int32).astype(np.dtype(dtype)) * 2.0**-24

    def integers(self, high: int, size: Shape) -> Integer[jax.Array, "..."]:
        return (self.random(size) * high).astype(jnp.int32)


Random: TypeAlias = np.random.Generator | HashedNumbers


def namespace_of(rng: Random) -> ModuleType:
    return jnp if isinstance(rng, HashedNumbers) else np


def repeat_while(
    rng: Random,
    goes_on: Callable[[int | Integer[Array, ""], State], bool | Bool[Array, ""]],
    step: Callable[[int | Integer[Array, ""], Random, State], State],
    state: State,
    first: int = 0,
) -> tuple[int | Integer[Array, ""], State]:
    """`state = step(number, rng, state)` from `first` on, while it `goes_on`. Returns the next number and the state."""
    if isinstance(rng, np.random.Generator):
        number = first
        while goes_on(number, state):
            number, state = number + 1, step(number, rng, state)
        return number, state

    def counted(carry: tuple[Integer[jax.Array, ""], State]) -> tuple[Integer[jax.Array, ""], State]:
        number, state = carry
        return number + 1, step(number, rng.for_step(number), state)

    # Members that are done would have their own counts, and with those their own random numbers.
    return jax.lax.while_loop(lambda carry: largest_of_batch(goes_on(*carry)), counted, (jnp.int32(first), state))
