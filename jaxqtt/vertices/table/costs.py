"""Rough costs of the exact sum and of a table, in seconds on two cores, to choose between them. Only ratios matter."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxqtt.vertices.estimator import Estimator
from jaxqtt.vertices.scattered import POINTS_PER_ROW, feature_count, tiles_of
from jaxqtt.vertices.table.nodes import planned_axes
from jaxqtt.vertices.table.region import Region

# Complex multiplications a second, with the work around them.
_SUM_RATE, _TABLE_RATE = 4e9, 1e10
# Small products are bound by the work around them, as if they had this many features more.
_OVERHEAD_FEATURES = 30
# Kernels have about this rank, times the four choices of a pair.
_TABLE_FEATURES = {"matsubara": 150, "grid": 250, "continuous": 250}
# Choosing nodes and compiling the look-up.
_TABLE_OVERHEAD = 1.0
# Nodes from a scan are this much cheaper than planned ones.
_SCANNED_SHARE = 0.5


def _products(region: Region) -> int:
    """Per permutation: a Keldysh middle kernel is retarded or advanced."""
    return 1 if region.chart.kind == "matsubara" else 2


def _point_seconds(estimator: Estimator, region: Region) -> float:
    """For one split, at one point of a row whose matrix M(b) is known."""
    is_four_point = any(len(piece.operators) == 4 for piece in estimator.pieces)
    return (
        (8 if is_four_point else 1)
        * _products(region)
        * (feature_count(estimator) + _OVERHEAD_FEATURES) ** 2
        / _SUM_RATE
    )


def host_sum_seconds(estimator: Estimator, region: Region, legs: Sequence[Float[np.ndarray, " points"]]) -> float:
    """On the host, points of equal `b` share a row."""
    shapes = [tiles_of(legs[first] + legs[second]).shape for (first, second), _ in estimator.splits()]
    return _point_seconds(estimator, region) * sum(rows * (POINTS_PER_ROW + width) for rows, width in shapes)


def traced_sum_seconds(estimator: Estimator, region: Region, count: float) -> float:
    return _point_seconds(estimator, region) * len(estimator.splits()) * (POINTS_PER_ROW + 1) * count


def table_seconds(estimator: Estimator, region: Region, accuracy: float) -> float:
    if not region.resolvable:
        return np.inf
    features, multiplications = 2 * min(feature_count(estimator), _TABLE_FEATURES[region.chart.kind]), 0.0
    for split in estimator.splits():
        axes = planned_axes(region, split, accuracy)
        per_entry = features + features**2 / (2 * len(axes.fermionic.nodes)) + _OVERHEAD_FEATURES
        multiplications += 2 * _products(region) * axes.entries(region.chart) * per_entry
    return _TABLE_OVERHEAD + _SCANNED_SHARE * multiplications / _TABLE_RATE
