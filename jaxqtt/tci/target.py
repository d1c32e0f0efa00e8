"""A tensor to interpolate, as both drivers take it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer, Shaped
from numpy.typing import ArrayLike

from jaxqtt.arrays import Indices, is_traced
from jaxqtt.errors import InputError
from jaxqtt.tci.check.proposals import Explorer
from jaxqtt.tci.tracing import ArrayValued

TRACED_MESSAGE = (
    "the adaptive driver chooses ranks from values, so it cannot run under jit, vmap or grad; "
    "use cross_fixed, interpolate_fixed or compress_fixed, or rebuild from the pivots of an adaptive run"
)


def working_dtype(dtype: np.dtype) -> np.dtype:
    """That in which values of this type are interpolated."""
    return jax.dtypes.canonicalize_dtype(float if dtype.kind in "biu" else jnp.promote_types(dtype, np.float32))


@runtime_checkable
class Grid(Protocol):
    """The variables whose digits are the sites."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def digits_to_index(self, digits: Indices) -> Indices: ...

    def index_to_digits(self, indices: Indices) -> Indices: ...


@dataclass(frozen=True)
class Target:
    """A tensor to interpolate.

    `function` takes one point, or with `batched` a host array of them, and then `args`. `explore(rng, centres)`
    may propose points where features are likely, and `describe` words a point for error messages.
    `checks` is its default for `Strategy.checks`. Traced code evaluates at most `chunk` points at once.
    An `analytic` function that vanishes at all samples vanishes everywhere. One that `is_table` reads its values from
    `args`, so a random change of those is noise, and says nothing of its derivative. On a `grid`, the check follows
    the jumps of the function.
    """

    function: Callable[..., ArrayLike]
    dims: tuple[int, ...]
    args: tuple[object, ...] = ()
    batched: bool = False
    explore: Explorer | None = None
    checks: int = 4096
    chunk: int = 2**16
    describe: Callable[[Integer[np.ndarray, " sites"]], str] = lambda point: f"index {point.tolist()}"
    analytic: bool = False
    is_table: bool = False
    grid: Grid | None = None

    def at_batch(
        self, points: Integer[np.ndarray, "count sites"], shape: tuple[int, ...] = ()
    ) -> Shaped[np.ndarray, "count *shape"]:
        """The values of a batched function, which should have this shape at each point."""
        values, expected = self.function(points, *self.args), (len(points), *shape)
        if is_traced(values):
            raise InputError(TRACED_MESSAGE)
        if np.shape(values) == expected:
            return np.asarray(values)
        if not shape and np.shape(values)[:1] == expected:
            raise ArrayValued(np.shape(values)[1:])
        raise InputError(
            f"a batched function must return shape {expected} here, the points first; got {np.shape(values)}"
        )
