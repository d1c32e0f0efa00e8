"""What a sum over a box of frequencies leaves out. Two propagators fall only as 1/ν², so that is about 1 / its size."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.special
from jaxtyping import Float

from jaxqtt.arrays import Scalar
from jaxqtt.devices import outside_any_trace
from jaxqtt.errors import InputError
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.interpolate import interpolate
from jaxqtt.quantics.known import indicator_cores
from jaxqtt.quantics.layout import require_single, weighted
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.quantics.variables import add_variable
from jaxqtt.tt.train import TensorTrain

# The least number of frequencies a side, from which a tail can be told.
_SMALLEST_REACH = 4
# A box is compared with one of this share of its size.
SMALLER_BOX = 3 / 4
# A tail is far below the sum itself, and so needs few digits.
_TAIL_TOL = 1e-7


def reach_of(grid: QuanticsGrid, variable: int) -> int:
    """How many frequencies are known on both sides of 0."""
    axis = grid.axes[variable]
    reach = axis.size // 2 - max(axis.margins)
    if reach < _SMALLEST_REACH:
        raise InputError(f"a tail needs {2 * _SMALLEST_REACH} frequencies; take more bits, or sum with tails=False")
    return reach


def _indicator(grid: QuanticsGrid, ranges: Sequence[tuple[int, int] | None]) -> QuanticsTrain:
    """1 from the first to before the last index of each variable, counted from its centre. None stands for all."""
    margins = [
        (0, 0) if own is None else (axis.size // 2 + own[0], axis.size // 2 - own[1])
        for axis, own in zip(grid.axes, ranges)
    ]
    limited = grid.with_axes(axis._replace(margins=own) for axis, own in zip(grid.axes, margins))
    return QuanticsTrain(TensorTrain(indicator_cores(limited, range(grid.ndim))), grid)


def _times(qtt: QuanticsTrain, weights: QuanticsTrain) -> QuanticsTrain:
    return weighted(qtt, weights.train.host_cores())


@lru_cache(maxsize=32)
def _sum_beyond(bits: int, layout: str, reach: int, sign: int) -> TensorTrain:
    """`Σ 1 / (x (x + sign n))` over the half-integers x beyond `reach`, as a function of the index n of ω."""

    def beyond(n: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        # Where the second line passes through 0 beyond the box, its G is not 1/ν, and the tail is unknown.
        first, shift = reach + 0.5, np.maximum(sign * n, -reach)
        is_near = np.abs(shift) < 1e-4 * first
        quotient = (scipy.special.digamma(first + shift) - scipy.special.digamma(first)) / np.where(is_near, 1, shift)
        return reach * np.where(is_near, scipy.special.polygamma(1, first + shift / 2), quotient)

    grid = QuanticsGrid(bits, -(2 ** (bits - 1)), 2 ** (bits - 1), layout)
    return require_single(interpolate(beyond, grid, tol=_TAIL_TOL, batched=True)[0]).train / reach


def _amplitude(bubble: QuanticsTrain, reach: int) -> Scalar:
    """The mean of `x² Π(0, x)` beyond the box. It is measured, as `a + b / x²`, so any scale or component will do."""
    distances, (centre, middle) = np.array([reach, reach // 2]) - 0.5, np.array(bubble.grid.shape) // 2
    indices = [[(centre, int(middle + side * own - 0.5)) for side in (1, -1)] for own in distances]
    weights = np.linalg.solve(np.stack([np.ones(2), distances**-2.0]), [1, 1 / (3 * reach**2)])
    return (weights * distances**2) @ bubble.evaluate(np.array(indices)).mean(axis=1)


def with_tails(bubble: QuanticsTrain, reach: int) -> QuanticsTrain:
    """The bubble up to `reach` frequencies a side, with the sum of all beyond spread over the outermost quarter.

    There a vertex has all but reached its limit. So a loop with this bubble errs as 1 / `reach`³, at low ω.
    """
    grid, width = bubble.grid, max(1, reach // 4)
    (omega, nu), towards = grid.axes, -1 if bubble.description.channel == "p" else 1
    with outside_any_trace():
        sides = []
        for side, outermost in ((1, (reach - width, reach)), (-1, (-reach, width - reach))):
            line = grid.with_axes([omega._replace(margins=(0, 0))])
            of_omega = QuanticsTrain(_sum_beyond(omega.bits, grid.layout, reach, side * towards), line)
            on_plane = add_variable(of_omega, 1, nu.lower, nu.upper, bits=nu.bits)
            sides.append(_times(on_plane, _indicator(grid, [None, outermost])).train / width)
        tails = (sides[0] + sides[1]).round(tol=_TAIL_TOL)
        inside = None if 2 * reach == nu.size else _indicator(grid, [None, (-reach, reach)])
    cut = bubble if inside is None else _times(bubble, inside)
    return bubble.with_train(cut.train + tails * _amplitude(bubble, reach))


def extrapolating(pair: QuanticsTrain, boxes: int) -> QuanticsTrain:
    """A function of (ω, x) with weights that take its sum over both to an infinite box, by Richardson's method.

    The sums over two or three `boxes`, one inside the other, cancel the errors in 1/size, and in its square.
    """
    reaches = np.array([reach_of(pair.grid, variable) for variable in range(2)])
    quarters = reaches // 4
    sizes = 4 - np.arange(boxes)
    weights = np.linalg.solve(np.vander(1 / sizes, increasing=True).T, np.eye(boxes)[0])
    with outside_any_trace():
        masks = [_indicator(pair.grid, [(1 - w, w), (-x, x)]) for w, x in np.outer(sizes, quarters).tolist()]
        total = sum((weight * mask for weight, mask in zip(weights[1:], masks[1:])), weights[0] * masks[0])
        total = total.round(tol=1e-13)
    return _times(pair, total)
