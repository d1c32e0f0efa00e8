"""Where a function gets its table: one that it built before, or a new one if that costs less than the exact sum."""

import weakref
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxqtt.arrays import Array, is_traced
from jaxqtt.devices import outside_any_trace
from jaxqtt.vertices.table.costs import host_sum_seconds, table_seconds, traced_sum_seconds
from jaxqtt.vertices.table.four_point import FourPointFunction
from jaxqtt.vertices.table.kept import kept_tables_of
from jaxqtt.vertices.table.lookup import Table
from jaxqtt.vertices.table.nodes import Axes, planned_axes
from jaxqtt.vertices.table.region import Region, Request, region_of
from jaxqtt.vertices.table.tabulation import tabulate
from jaxqtt.vertices.table.traced import tabulate_on

# Compiling a traced table takes long, so a sum that is done in this many seconds stays.
_QUICK_TRACED_SUM = 5.0
# A function may be somewhat rougher than the neighbour that lends it its nodes.
_SPARE_ACCURACY, _SPARE_WIDTH = 0.2, 0.7


@dataclass
class TableCache:
    """What a function remembers: its last table, the last request that no table met, and its seconds of summing."""

    table: Table | None = None
    refused: Request | None = None
    summed: float = 0.0


# Functions are immutable, so their caches stand beside them, for as long as they live.
_caches: weakref.WeakKeyDictionary[object, TableCache] = weakref.WeakKeyDictionary()


def table_cache_of(function: object) -> TableCache:
    return _caches.setdefault(function, TableCache())


class TableSource(NamedTuple):
    """The tables of `four_point`, whose variables give the leg frequencies through the matrix `legs`."""

    four_point: FourPointFunction
    legs: Int[np.ndarray, "4 3"]
    cache: TableCache

    def _region(self, request: Request) -> Region:
        return region_of(self.four_point.formalism, self.legs, request)

    def _shared(self, request: Request) -> Table | None:
        """A table that another function of the same spectra has built, or its image. This function adopts it."""
        with outside_any_trace():
            table = kept_tables_of(self.four_point.estimator).find(self.four_point, self.legs, request)
        self.cache.table = table or self.cache.table
        return table

    def known(self, request: Request) -> Table | None:
        table = self.cache.table
        return table if table is not None and request.is_met_by(table) else None

    def built(self, request: Request, filled_on: jax.Device | None = None) -> Table | None:
        """None if no table of bounded size is good enough."""
        # Splits of equal reach have tables of one shape, so in traced code the compiler shares their kernels.
        region = self._region(request)._replace(for_every_channel=True)
        if is_traced(self.four_point):
            if not region.resolvable:
                return None
            axes = {split: planned_axes(region, split, request.accuracy) for split in self.four_point.splits()}
            return tabulate_on(self.four_point, region, axes, request.reach, request.accuracy)
        known = self.known(request) or self._shared(request)
        if known or (self.cache.refused and request.asks_no_less_than(self.cache.refused)):
            return known
        self.cache.table, self.cache.summed = None, 0.0
        kept = kept_tables_of(self.four_point.estimator)
        kept.make_room(self.four_point, self.legs)
        with outside_any_trace():
            four_point = jax.tree.map(np.asarray, self.four_point)
            obeyed = partial(kept.obeys, four_point.estimator)
            region = region._replace(filled_on=filled_on)
            if (built := tabulate(four_point, region, request, obeyed)) is None:
                self.cache.refused = request
                return None
            self.cache.table = jax.device_put(built.table)
        kept.keep(four_point, self.legs, built._replace(table=self.cache.table))
        return self.cache.table

    def on_nodes_of(self, neighbour: "TableSource", model: Table | None, request: Request) -> Table | None:
        """A table on the nodes of the neighbour's `model`, or of one that it builds now with some room to spare."""
        model = model or neighbour.built(request._replace(accuracy=_SPARE_ACCURACY * request.accuracy))
        if model is None:
            return None
        chart, reach = jax.tree.map(np.asarray, model.chart), float(np.asarray(model.reach))
        region = neighbour._region(request)
        covered = max(reach / float(chart.unit), region.reach if chart.kind == region.chart.kind else 0)
        region = region._replace(chart=chart, reach=covered, width=_SPARE_WIDTH * region.width)
        axes = {own.split: jax.tree.map(np.asarray, Axes(own.bosonic, own.fermionic)) for own in model.splits}
        for split in self.four_point.splits():
            axes.setdefault(split, planned_axes(region, split, request.accuracy))
        return tabulate_on(self.four_point, region, axes if self.four_point.splits() else {}, reach, request.accuracy)

    def pays_when_traced(self, request: Request, count: float) -> bool:
        """Whether a table costs less than the sum at `count` unrelated points."""
        region, estimator = self._region(request), self.four_point.estimator
        if region.chart.kind == "grid" and not request.on_grid:
            return False
        seconds = traced_sum_seconds(estimator, region, count)
        return seconds > _QUICK_TRACED_SUM and seconds > table_seconds(estimator, region, request.accuracy)

    def if_it_pays(self, request: Request, legs: Float[Array, "points 4"]) -> Table | None:
        """A new table, or None if the sum at these points is cheaper. Sums of earlier calls count too."""
        if is_traced(self.four_point):
            return self.built(request) if self.pays_when_traced(request, len(legs)) else None
        if shared := self._shared(request):
            return shared
        # Traced points may be one of very many, under vmap or in a loop.
        if not is_traced(legs):
            region, estimator = self._region(request), self.four_point.estimator
            self.cache.summed += host_sum_seconds(estimator, region, list(np.asarray(legs).T))
            if self.cache.summed < table_seconds(estimator, region, request.accuracy):
                return None
        return self.built(request)
