"""Several Keldysh components in one table, for sums that need all of them at the same frequencies.

The first component is tabulated and verified as usual. The others are the same spectra under other dressings, and about
as smooth, so they take its planes and its nodes. A look-up then finds its stencil once, and reads all side by side.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxqtt.devices import full_precision, shareable_zeros
from jaxqtt.errors import require_memory
from jaxqtt.progress import activity
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.symmetry import LEG_SYMMETRIES, LegSymmetry
from jaxqtt.vertices.table.chart import Chart
from jaxqtt.vertices.table.filling import fill
from jaxqtt.vertices.table.four_point import FourPointFunction
from jaxqtt.vertices.table.images import Image, originals
from jaxqtt.vertices.table.kept import kept_tables_of
from jaxqtt.vertices.table.lookup import SplitTable, in_chunks
from jaxqtt.vertices.table.nodes import Axes
from jaxqtt.vertices.table.planes import Planes
from jaxqtt.vertices.table.preparation import for_component
from jaxqtt.vertices.table.region import Request, region_of
from jaxqtt.vertices.table.tabulation import table_and_planes

# Such tables are coarse, and read very often.
_ORDER = 6
# In these components, each two legs have all four pairs of indices.
_EVERY_PAIR = ("1111", "1222", "2122", "2212", "2221")


@jax.jit
@full_precision
def _look_up(table: SplitTable, chart: Chart, legs: Float[jax.Array, "points 4"]) -> Complex[jax.Array, "points names"]:
    parts = jax.vmap(partial(table, chart))(legs)
    return jax.lax.complex(parts[:, ::2], parts[:, 1::2])


@dataclasses.dataclass(frozen=True)
class JointTable:
    """The term of one split, for several components. The bare vertex is not in it."""

    table: SplitTable
    chart: Chart

    def __call__(self, legs: Float[np.ndarray, "points 4"]) -> Complex[np.ndarray, "points names"]:
        return np.asarray(in_chunks(partial(_look_up, self.table, self.chart), legs, traced=False))


class _OnSharedNodes:
    """The tables of one split. Each component is filled once, or copied from one that symmetry relates to it."""

    def __init__(self, first: FourPointFunction, planes: Planes, chart: Chart, table: SplitTable) -> None:
        self._first, self._planes, self._chart, self._model = first, planes, chart, table
        self._tables = {first.component: table}

    def _obeyed(self, symmetry: LegSymmetry) -> bool:
        keeps_the_split = symmetry.split(self._model.split) == self._model.split
        return keeps_the_split and kept_tables_of(self._first.estimator).obeys(self._first.estimator, symmetry)

    def table(self, name: str) -> SplitTable:
        if name in self._tables:
            return self._tables[name]
        for symmetry in LEG_SYMMETRIES:
            if symmetry.source(name) in self._tables and self._obeyed(symmetry):
                return Image(symmetry, symmetry.factor(name)).of_split(self._tables[symmetry.source(name)])
        model, selectors = self._model, self._first.formalism.selectors(name, 4)
        planes = for_component(self._planes, self._first.estimator, selectors)
        (original,) = originals([model.split], name, self._obeyed)
        axes, dtype = Axes(model.bosonic, model.fermionic), np.result_type(model.values, np.complex64)
        self._tables[name] = fill(planes, self._chart, model.split, axes, dtype, original.mirror)
        return self._tables[name]

    def joint(self, names: Sequence[str]) -> JointTable:
        rows, nodes, _ = self._model.values.shape
        require_memory("the tables of the vertex", 2 * len(names) * self._model.values.nbytes, "raise sigma or gamma")
        values = shareable_zeros((rows, nodes, nodes, len(names)), np.complex64)
        for place, name in enumerate(names):
            own = np.asarray(self.table(name).values)
            values[..., place] = own.view(np.result_type(own, np.complex64))
        table = dataclasses.replace(self._model, values=values.view(np.float32).reshape(rows, nodes, -1))
        return JointTable(*jax.device_put((table, self._chart)))


@activity("tabulating")
def joint_tables(
    first: FourPointFunction, groups: Mapping[str, Sequence[str]], legs: Int[np.ndarray, "4 3"], request: Request
) -> dict[tuple[str, Split], JointTable] | None:
    """One for each group of components and each split. None if no table of the `first` component is good enough."""
    first = jax.tree.map(np.asarray, first)
    region = region_of(first.formalism, legs, request)._replace(for_every_channel=True, order=_ORDER)
    obeyed = partial(kept_tables_of(first.estimator).obeys, first.estimator)
    others = [first.formalism.selectors(name, 4) for name in _EVERY_PAIR]
    found = table_and_planes(first, region, request, obeyed, others)
    if found is None:
        return None
    built, planes = found
    assert isinstance(planes, Planes), "this region is filled on the host"
    tables: dict[tuple[str, Split], JointTable] = {}
    for table in built.table.splits:
        shared = _OnSharedNodes(first, planes, region.chart, table)
        tables |= {(group, table.split): shared.joint(names) for group, names in groups.items()}
    return tables
