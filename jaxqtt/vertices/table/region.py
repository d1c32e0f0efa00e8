"""What a table has to cover, and in which chart."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxqtt.kernels.formalism import Formalism
from jaxqtt.vertices.channels import SPLITS, Split
from jaxqtt.vertices.table.chart import Chart
from jaxqtt.vertices.table.lookup import Table

# Structure finer than this share of the range of positions would need too many nodes.
_FINEST = 1 / 240
# Positions in the scan for nodes lie at most this far apart.
_SCAN_STEP = 0.2


class Request(NamedTuple):
    """A table to `accuracy`, for variables up to `reach` in the formalism's unit. With `on_grid`, only for its grid."""

    accuracy: float
    reach: float
    on_grid: bool

    def is_met_by(self, table: Table) -> bool:
        return table.meets(self.accuracy, self.reach) and (self.on_grid or table.chart.kind != "grid")

    def asks_no_less_than(self, other: "Request") -> bool:
        return self.accuracy <= other.accuracy and self.reach >= other.reach and self.on_grid <= other.on_grid


def bosonic_factor(legs: Int[np.ndarray, "4 3"], splits: Iterable[Split] = SPLITS.values()) -> int:
    """The largest |b| of these splits, for variables up to 1."""
    return max(int(np.abs(legs[list(first)].sum(axis=0)).sum()) for first, _ in splits)


def leg_factor(legs: Int[np.ndarray, "4 3"]) -> int:
    """The same for the frequency of a single leg."""
    return int(np.abs(legs).sum(axis=1).max())


class Region(NamedTuple):
    """Variables up to `reach`, in the unit of the chart, give the leg frequencies through the matrix `legs`.

    Functions are smooth over about `width` in position. Stencils have `order` nodes. With `for_every_channel`, each
    split reaches as far as any does, so that the table also serves other `legs` and other splits. It is
    `filled_on` an accelerator, if one is named, and else on the host.
    """

    chart: Chart
    legs: Int[np.ndarray, "4 3"]
    reach: float
    width: float
    order: int
    for_every_channel: bool = False
    filled_on: jax.Device | None = None

    def bosonic_reach(self, split: Split) -> float:
        """The largest |b| of this split."""
        return self.reach * bosonic_factor(self.legs, SPLITS.values() if self.for_every_channel else [split])

    @property
    def leg_reach(self) -> float:
        """The largest frequency of a single leg."""
        return self.reach * leg_factor(self.legs)

    @property
    def scan_step(self) -> float:
        return min(_SCAN_STEP, self.width / 5)

    @property
    def resolvable(self) -> bool:
        """Whether the finest structure is coarse enough for a table at all."""
        span = math.log(3 * self.reach) if self.chart.discrete else float(self.chart.position(np.array(3 * self.reach)))
        return self.width > 2 * span * _FINEST


def region_of(formalism: Formalism, legs: Int[np.ndarray, "4 3"], request: Request) -> Region:
    accuracy, reach, on_grid = request
    scale, width = formalism.smoothness(3 * reach)
    half_step = float(formalism.from_half_steps(np.array(1)))
    # Higher orders cost more per point, and need fewer nodes.
    order = 6 if accuracy >= 5e-6 else 8 if accuracy >= 5e-9 else 10
    if formalism.name == "matsubara":
        return Region(Chart("matsubara", np.array(0.0), np.array(1.0)), legs, max(reach, 16.0), width, order)
    # A coarse grid steps over the finest structure, and its own points are then the fewest nodes.
    if scale == 0 or (on_grid and half_step > scale / 4):
        chart = Chart("grid", np.array(0.0), np.array(half_step))
        return Region(chart, legs, max(reach / half_step, 16.0), width, order + 2)
    return Region(Chart("continuous", np.array(scale), np.array(1.0)), legs, reach, width, order + 2)
