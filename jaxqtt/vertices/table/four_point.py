"""A four-point function that is to be tabulated, and the preparation of its planes."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Real
from numpy.typing import DTypeLike

from jaxqtt.arrays import Array, RealScalar, is_traced, namespace
from jaxqtt.devices import accelerator, free_memory
from jaxqtt.kernels.formalism import Formalism
from jaxqtt.kernels.lagrange import NodeAxis
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.estimator import Estimator, Piece
from jaxqtt.vertices.scattered import in_pieces, regrouped_sum
from jaxqtt.vertices.table.curves import curve_axis, curve_error, sampled_frequencies
from jaxqtt.vertices.table.planes import Planes
from jaxqtt.vertices.table.preparation import prepare_planes
from jaxqtt.vertices.table.region import Region
from jaxqtt.vertices.table.tiles import BASIS_STEP, CURVE_STEP

MAX_TABLE_BYTES = 3e9
_FINEST_KERNELS, _KERNEL_NOISE = 1e-15, 1e-10
_CURVE_DENSITIES = (1, 2, 4, 8)
# The dressings are smoother or rougher than the kernels, and may miss the tolerance of those by this factor.
_DRESSING_EXCESS = 10


class FourPointFunction(NamedTuple):
    """One component of a function of four operators, as the sums and the tables take it."""

    estimator: Estimator
    formalism: Formalism
    selectors: Float[Array, "legs indices"]

    @property
    def is_one_component(self) -> bool:
        """Whether the concrete selectors pick one index of each leg, as opposed to mixing them."""
        selectors = np.asarray(self.selectors)
        return np.array_equal(selectors, np.eye(selectors.shape[1])[selectors.argmax(axis=1)])

    @property
    def component(self) -> str | None:
        """The name of that Keldysh component; None in Matsubara."""
        indices = np.asarray(self.selectors).argmax(axis=1) + 1
        return "".join(map(str, indices)) if self.formalism.name == "keldysh" else None

    def splits(self) -> list[Split]:
        vanishes = not is_traced(self.selectors) and self.estimator.vanishes(self.formalism, self.selectors)
        return [] if vanishes else self.estimator.splits()

    def constant(self) -> RealScalar:
        """The bare vertex, which needs no table."""
        return self.estimator.constant(self.formalism, self.selectors)

    def summed(self, legs: Real[Array, "points 4"]) -> Inexact[Array, " points"]:
        """The values at these leg frequencies, by the regrouped sum."""

        def evaluate(part: Real[Array, "some 4"]) -> Inexact[Array, " some"]:
            return regrouped_sum(*self, list(part.T))

        return in_pieces(evaluate, legs, 2**18, np) if namespace(self, legs) is np else evaluate(legs)

    def _curve_axis(self, region: Region, tolerance: float) -> NodeAxis:
        """Where G nearly vanishes, Σ is sharper than any kernel. If that can be seen, the nodes get denser."""
        chart, farthest = region.chart, max(map(region.bosonic_reach, self.splits())) + region.leg_reach
        if is_traced(self):
            return curve_axis(chart, farthest, region.width, tolerance, 1 if chart.kind == "matsubara" else 2)
        for density in _CURVE_DENSITIES:
            axis = curve_axis(chart, farthest, region.width, tolerance, density, CURVE_STEP if region.filled_on else 1)
            frequencies = float(chart.unit) * sampled_frequencies(chart, axis)
            weights, _ = self.estimator.leg_weights(self.formalism, self.selectors, frequencies)
            if max(map(curve_error, weights)) <= max(_DRESSING_EXCESS * tolerance, _KERNEL_NOISE):
                break
        return axis

    def planes(self, region: Region, of_curves: float, of_bases: float, dtype: DTypeLike) -> Planes | None:
        """With these two tolerances for its kernels. None if the planes do not fit in memory.

        K1 and K2 beside a core get bases as fine as the curves, in double precision.
        """
        axis = self._curve_axis(region, max(of_curves, _FINEST_KERNELS))

        def prepared(pieces: Sequence[Piece], tolerance: float, dtype: DTypeLike) -> Planes | None:
            part = self._replace(estimator=dataclasses.replace(self.estimator, pieces=tuple(pieces)))
            tolerance, step = max(tolerance, _FINEST_KERNELS), BASIS_STEP if region.filled_on else 1
            return prepare_planes(*part, region.chart, axis, tolerance, dtype, memory_budget(), step)

        core = [piece for piece in self.estimator.pieces if len(piece.operators) == 4]
        lower = [piece for piece in self.estimator.pieces if len(piece.operators) < 4]
        if not (core and lower) or of_bases <= of_curves:
            return prepared(self.estimator.pieces, of_bases, dtype)
        coarse, fine = prepared(core, of_bases, dtype), prepared(lower, of_curves, np.complex128)
        return coarse and fine and dataclasses.replace(coarse, lower=fine.lower, finer=fine.curves)


def memory_budget() -> float:
    """A table lives on the default device, and its planes are prepared on the host."""
    return min(MAX_TABLE_BYTES, free_memory() / 3, free_memory(accelerator()) / 3)
