"""The function under interpolation, as the adaptive driver sees it: checked, counted and remembered."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxqtt.arrays import Array, is_traced
from jaxqtt.errors import InputError
from jaxqtt.tci.compiled import TRACED_MESSAGE, CompiledFunction
from jaxqtt.tci.keys import Packing
from jaxqtt.tci.memory import SampleCache, SampleMemory
from jaxqtt.tci.tracing import ArrayValued

Explorer = Callable[[np.random.Generator, np.ndarray, int], np.ndarray]


@dataclass(frozen=True)
class Target:
    """A tensor to interpolate.

    `function` takes one point, or with `batched` a host array of them, and then `args`. `explore(rng, anchors, count)`
    may propose points where features are likely, and `describe` words a point for error messages.
    `checks` is its default for `Strategy.checks`. Traced code evaluates at most `chunk` points at once.
    An `analytic` function that vanishes at all samples vanishes everywhere. One that `is_table` reads its values from
    `args`, so a random change of those is noise, and says nothing of its derivative.
    """

    function: Callable[..., Array]
    dims: tuple[int, ...]
    args: tuple[Any, ...] = ()
    batched: bool = False
    explore: Explorer | None = None
    checks: int = 4096
    chunk: int = 2**16
    describe: Callable[[np.ndarray], str] = lambda point: f"index {point.tolist()}"
    analytic: bool = False
    is_table: bool = False

    def at_batch(self, points: np.ndarray, shape: tuple[int, ...] = ()) -> np.ndarray:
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


class _CheckedFunction:
    """The target at packed keys. It refuses values that are not finite, and keeps the largest magnitude as `scale`.

    It does not refer back to its `Sampler`: a cycle would keep gigabytes of spectra alive after a run.
    """

    def __init__(self, target: Target, packing: Packing, mesh: Mesh | None) -> None:
        self.target, self.packing, self.scale = target, packing, 0.0
        self._compiled = None if target.batched else CompiledFunction(target.function, target.args, packing, mesh)

    def __call__(self, keys: np.ndarray) -> np.ndarray:
        values = self.target.at_batch(self.packing.unpack(keys)) if self._compiled is None else self._compiled(keys)
        dtype = float if values.dtype.kind in "biu" else np.promote_types(values.dtype, np.float32)
        values = values.astype(jax.dtypes.canonicalize_dtype(dtype), copy=False)
        peak = float(np.abs(values).max())
        if not np.isfinite(peak):
            position = np.isfinite(np.abs(values)).argmin()
            point = self.target.describe(self.packing.unpack(keys[position]))
            raise InputError(f"the function returned {values[position]} at {point}")
        self.scale = max(self.scale, peak)
        return values


class Sampler:
    """Values of a target at points or packed keys."""

    def __init__(self, target: Target, mesh: Mesh | None = None) -> None:
        self.target, self.packing = target, Packing.for_dims(target.dims)
        self._function = _CheckedFunction(target, self.packing, mesh)
        memory = SampleMemory if target.batched else SampleCache
        self.memory = memory(self._function, self.packing.strides.shape[1], self.packing.dtype)

    @property
    def scale(self) -> float:
        """The largest magnitude seen so far."""
        return self._function.scale

    def at_points(self, points: np.ndarray) -> np.ndarray:
        return self.memory(self.packing.pack(points))

    def at_new_points(self, points: np.ndarray) -> np.ndarray:
        """For a caller that remembers the values itself."""
        return self._function(self.packing.pack(points))

    def block(self, rows: np.ndarray, columns: np.ndarray, backward: bool) -> np.ndarray:
        """The matrix of values at every prefix in `rows` joined with every suffix in `columns`, or the reverse."""
        if backward:
            # Points with equal leading digits lie close together, and a table serves them from the processor's cache.
            return self.block(columns, rows, backward=False).T
        return self.memory((rows[:, None] + columns).reshape(-1, rows.shape[1])).reshape(len(rows), len(columns))
