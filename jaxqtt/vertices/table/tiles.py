"""Planes that an accelerator computes, in tiles of one shape.

Nodes differ from table to table, and a program for each would take longer to compile than the host takes to fill it.
With tiles, and with bases and curves of a few sizes, a family of functions shares one program for each split.
"""

import itertools
import threading
from collections import defaultdict
from collections.abc import Hashable
from functools import partial

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.arrays import Array
from jaxqtt.devices import full_precision
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.table.planes import Planes

# Bases have a multiple of the first number of vectors, and curves of the second number of nodes on either side.
BASIS_STEP, CURVE_STEP = 16, 64
_ROWS, _LEGS = 16, 64
# Threads that meet a new program together would each compile it.
_compiling: defaultdict[Hashable, threading.Lock] = defaultdict(threading.Lock)


@partial(jax.jit, static_argnames="split")
@full_precision
def _tile(
    planes: Planes,
    split: Split,
    b: Float[Array, " rows"],
    first: Float[Array, "rows legs"],
    second: Float[Array, "rows legs"],
) -> Complex[Array, "rows 2*legs 2*legs"]:
    return planes(split, b, first, second, at_zero=True)


def _places(start: int, size: int, count: int) -> np.ndarray:
    """Those of one tile along an axis. The last repeats to fill it."""
    return np.minimum(start + np.arange(size), count - 1)


class TiledPlanes:
    """It stands in for concrete `Planes`, and takes and gives host arrays as those do."""

    def __init__(self, planes: Planes, device: jax.Device) -> None:
        self.formalism, self.selectors = planes.formalism, planes.selectors
        self.dtype, self.feature_count = planes.dtype, planes.feature_count
        self._planes, self._structure = jax.device_put(planes, device), jax.tree.structure(planes)

    def __call__(
        self,
        split: Split,
        b: Float[np.ndarray, " rows"],
        first: Float[np.ndarray, "rows x"],
        second: Float[np.ndarray, "rows y"],
        at_zero: bool,
    ) -> Complex[np.ndarray, "rows 2*x 2*y"]:
        (count, height), width, tiles = first.shape, second.shape[1], {}
        for row, x, y in itertools.product(range(0, count, _ROWS), range(0, height, _LEGS), range(0, width, _LEGS)):
            rows = _places(row, _ROWS, count)
            legs = first[rows][:, _places(x, _LEGS, height)], second[rows][:, _places(y, _LEGS, width)]
            with _compiling[split, self._structure]:
                tiles[row, x, y] = _tile(self._planes, split, *(np.asarray(own, float) for own in (b[rows], *legs)))
        values = np.empty((count, 2, height, 2, width), self.dtype)
        for (row, x, y), tile in tiles.items():
            part = values[row : row + _ROWS, :, x : x + _LEGS, :, y : y + _LEGS]
            part[...] = np.asarray(tile).reshape(_ROWS, 2, _LEGS, 2, _LEGS)[tuple(map(slice, part.shape))]
        return values.reshape(count, 2 * height, 2 * width)


AnyPlanes = Planes | TiledPlanes
