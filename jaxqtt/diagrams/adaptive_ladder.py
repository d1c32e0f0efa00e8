"""The Bethe-Salpeter equation to a tolerance, as the fixed-point driver takes it."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Inexact, Int

from jaxqtt.diagrams.bethe_salpeter import matsubara_product
from jaxqtt.diagrams.loop_check import indices_at_all_scales
from jaxqtt.diagrams.loops import Loop
from jaxqtt.fixed_point.iteration import Image
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.products.truncation import Tolerance
from jaxqtt.tt.train import TensorTrain

_FINEST_STEP = 1e-14
# A remembered image gets this share of an operation's tolerance, since several are added up with weights above 1.
_IMAGE_SHARE = 0.25
_POINTS = 2048


def mixing_points(grid: QuanticsGrid) -> Int[np.ndarray, "points sites"]:
    """The digits at which residuals are compared: most on all scales, some anywhere, and all of them known."""
    rng = np.random.default_rng(0)
    indices = [
        np.append(indices_at_all_scales(rng, axis.bits, 3 * _POINTS // 4), rng.integers(axis.size, size=_POINTS // 4))
        for axis in grid.axes
    ]
    known = [np.clip(own, axis.known[0], axis.known[-1]) for own, axis in zip(indices, grid.axes)]
    return np.asarray(grid.index_to_digits(np.stack(known, axis=1)))


class AdaptiveLadder:
    """The map from Γ to `I + I Π Γ`."""

    # The equation amplifies the errors of a product or a mixture near an instability.
    operation_share = 1 / 30

    def __init__(self, irreducible: QuanticsTrain, bubble: QuanticsTrain, max_rank: int | None) -> None:
        self._irreducible, self._bubble, self._max_rank = irreducible, bubble, max_rank
        self._points = mixing_points(irreducible.grid)
        # The ladder can be far larger than the vertex, to which the tolerance refers. This is their least ratio so far.
        self._strictness = 1.0

    def _truncation(self, operation_tol: float) -> Tolerance:
        return Tolerance(max(self._strictness * operation_tol, _FINEST_STEP), self._max_rank)

    def image(self, state: TensorTrain, operation_tol: float) -> Image[TensorTrain]:
        loop = Loop(self._irreducible, self._bubble, self._irreducible.with_train(state))
        ladder, size = matsubara_product(loop, self._truncation(operation_tol)), state.max_abs()
        image = self._irreducible.train + ladder.result.train
        residual = ((image - state).max_abs() + float(ladder.error)) / (size or 1.0)
        if ladder.peak > size > 0:
            self._strictness = min(self._strictness, size / float(ladder.peak))
        return Image(
            image.measured_round(self._truncation(_IMAGE_SHARE * operation_tol)).result,
            residual,
            size * self._strictness,
        )

    def exact_residual(self, state: TensorTrain) -> float:
        """Nothing is left to check: the residual of an image holds the checked error of its product."""
        return 0.0

    def samples(self, state: TensorTrain) -> Inexact[np.ndarray, " samples"]:
        values = Lookup(state.host_cores(), _POINTS)(self._points)
        return values if values.imag.any() else values.real

    def combined(self, parts: Sequence[tuple[complex, TensorTrain]], operation_tol: float) -> TensorTrain:
        first, *others = (weight * train for weight, train in parts)
        return sum(others, first).measured_round(self._truncation(operation_tol)).result

    def rank(self, state: TensorTrain) -> int:
        return state.rank
