"""What a table has to cover, and in which chart."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxqtt.kernels.formalism import Formalism
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.table.chart import Chart

# Structure finer than this share of the range of positions would need too many nodes.
_FINEST = 1 / 240
# Positions in the scan for nodes lie at most this far apart.
_SCAN_STEP = 0.2


class Region(NamedTuple):
    """Variables up to `reach`, in the unit of the chart, give the leg frequencies through the matrix `legs`.

    Functions are smooth over about `width` in position. Stencils have `order` nodes.
    """

    chart: Chart
    legs: Int[np.ndarray, "4 3"]
    reach: float
    width: float
    order: int

    def bosonic_reach(self, split: Split) -> float:
        """The largest |b| of this split."""
        return self.reach * float(np.abs(self.legs[list(split[0])].sum(axis=0)).sum())

    @property
    def leg_reach(self) -> float:
        """The largest frequency of a single leg."""
        return self.reach * float(np.abs(self.legs).sum(axis=1).max())

    @property
    def scan_step(self) -> float:
        return min(_SCAN_STEP, self.width / 5)

    @property
    def resolvable(self) -> bool:
        """Whether the finest structure is coarse enough for a table at all."""
        span = math.log(3 * self.reach) if self.chart.discrete else float(self.chart.position(np.array(3 * self.reach)))
        return self.width > 2 * span * _FINEST


def region_of(
    formalism: Formalism, legs: Int[np.ndarray, "4 3"], reach: float, accuracy: float, on_grid: bool
) -> Region:
    """`reach` is in the formalism's unit. With `on_grid`, only points of the grid will be asked for."""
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
