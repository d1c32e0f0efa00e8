"""The function under interpolation, as the adaptive driver sees it: checked, counted and remembered."""

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Inexact, Integer

from jaxqtt.errors import InputError
from jaxqtt.tci.adaptive.compiled import CompiledFunction
from jaxqtt.tci.adaptive.memory import SampleCache, SampleMemory
from jaxqtt.tci.check.proposals import Proposals
from jaxqtt.tci.keys import Packing
from jaxqtt.tci.target import Target, working_dtype

# From this size on, it pays to sort the columns of a block by their digits.
_SORTED_BLOCK = 2**16


class _CheckedFunction:
    """The target at packed keys. It refuses values that are not finite, and keeps the largest magnitude as `scale`.

    It does not refer back to its `Sampler`: a cycle would keep gigabytes of spectra alive after a run.
    """

    def __init__(self, target: Target, packing: Packing, mesh: Mesh | None) -> None:
        self.target, self.packing, self.scale = target, packing, 0.0
        self._compiled = None if target.batched else CompiledFunction(target.function, target.args, packing, mesh)

    def __call__(self, keys: Integer[np.ndarray, "count words"]) -> Inexact[np.ndarray, " count"]:
        values = self.target.at_batch(self.packing.unpack(keys)) if self._compiled is None else self._compiled(keys)
        values = values.astype(working_dtype(values.dtype), copy=False)
        peak = float(np.abs(values).max())
        if not np.isfinite(peak):
            position = np.isfinite(np.abs(values)).argmin()
            point = self.target.describe(self.packing.unpack(keys[position]))
            raise InputError(f"the function returned {values[position]} at {point}")
        self.scale = max(self.scale, peak)
        return values


class Sampler:
    """Values of a target at points or packed keys. It remembers them, so that few points are evaluated twice."""

    def __init__(self, target: Target, mesh: Mesh | None = None) -> None:
        self.dims, self.packing = target.dims, Packing.for_dims(target.dims)
        self.proposals, self.grid = Proposals(target.dims, target.explore), target.grid
        self._function = _CheckedFunction(target, self.packing, mesh)
        memory = SampleMemory if target.batched else SampleCache
        self._memory = memory(self._function, self.packing.words, self.packing.dtype)

    @property
    def scale(self) -> float:
        """The largest magnitude seen so far."""
        return self._function.scale

    @property
    def evaluations(self) -> int:
        return self._memory.evaluations

    def at_points(self, points: Integer[np.ndarray, "count sites"]) -> Inexact[np.ndarray, " count"]:
        return self._memory(self.packing.pack(points))

    def at_new_points(self, points: Integer[np.ndarray, "count sites"]) -> Inexact[np.ndarray, " count"]:
        """For a caller that remembers the values itself."""
        return self._function(self.packing.pack(points))

    def block(
        self, rows: Integer[np.ndarray, "rows words"], columns: Integer[np.ndarray, "columns words"], backward: bool
    ) -> Inexact[np.ndarray, "rows columns"]:
        """The matrix of values at every prefix in `rows` joined with every suffix in `columns`, or the reverse."""
        # Points with equal leading digits lie close together, and a table serves them from the processor's cache.
        if backward:
            return self.block(columns, rows, backward=False).T
        if len(rows) * len(columns) < _SORTED_BLOCK:
            return self._in_this_order(rows, columns)
        order = np.lexsort(self.packing.unpack(columns).T[::-1])
        return self._in_this_order(rows, columns[order]).take(np.argsort(order), axis=1)

    def _in_this_order(
        self, rows: Integer[np.ndarray, "rows words"], columns: Integer[np.ndarray, "columns words"]
    ) -> Inexact[np.ndarray, "rows columns"]:
        return self._memory((rows[:, None] + columns).reshape(-1, rows.shape[1])).reshape(len(rows), len(columns))
