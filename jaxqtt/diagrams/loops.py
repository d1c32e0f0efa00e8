"""Sums over a loop's frequency x of `left(ω, ν, x) bubble(ω, x) right(ω, x, ν′)`, and their check.

The bubble is first multiplied into the right vertex. The sum over x can add up the errors of that step, by a factor
that depends on how slowly the left vertex decays. So the result is compared with sums done exactly at some points.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int, Integer

from jaxqtt.progress import activity
from jaxqtt.quantics.axis import Axis
from jaxqtt.quantics.products import measured_contraction
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.quantics.variables import fix_variable
from jaxqtt.tt.real import real_within
from jaxqtt.tt.tolerance import Measured, share_of, tightened
from jaxqtt.tt.train import TensorTrain

_CHECKED_OMEGAS, _CHECKED_LINES, _FEWEST_LINES = 6, 12, 2
# Up to this many bits, a line of frequencies is summed point by point.
_DENSE_BITS = 18
# Shares of the tolerance. The bubble times the right vertex gets a small one, since the sum over x adds up its errors.
_DRESSING_SHARE, _SUM_SHARE = 1 / 8, 0.6
# Several terms may cancel. So each gets little, and most is left to the rounding of their total.
_TERM_SHARE, _TOTAL_SHARE = 1 / 16, 0.5
# A sample finds less than the largest error, and has to stay below this share.
_SAMPLED_SHARE = 0.7
# An imaginary part below this share is dropped. The sampled error includes what that changes.
_IMAGINARY_SHARE = 0.01


class Loop(NamedTuple):
    left: QuanticsTrain
    bubble: QuanticsTrain
    right: QuanticsTrain


def _summed_product(*lines: QuanticsTrain) -> complex:
    """`Σ_x f(x) g(x) ..` for trains of one variable, exactly."""
    carry = np.ones((1,) * len(lines))
    for cores in zip(*(line.working_cores() for line in lines)):
        terms = [carry, carry]
        for core in cores:
            terms = [np.tensordot(term, core[:, digit], (0, 0)) for digit, term in enumerate(terms)]
        carry = terms[0] + terms[1]
    return complex(carry.item())


def _exact_sums(
    loop: Loop, omega: float, nu: Int[np.ndarray, " count"], nu_prime: Int[np.ndarray, " count"]
) -> Complex[np.ndarray, "count count"]:
    """At one ω and all pairs of some ν and ν′, which are grid indices."""
    left, bubble, right = (fix_variable(qtt, 0, omega) for qtt in loop)
    summed = bubble.grid.axes[0].known_to_both(left.grid.axes[1]).known_to_both(right.grid.axes[0])
    if summed.bits <= _DENSE_BITS or any(summed.margins):
        x = np.array(summed.known)
        first = np.asarray(left.evaluate(np.stack(np.broadcast_arrays(nu[:, None], x), axis=-1)))
        last = np.asarray(right.evaluate(np.stack(np.broadcast_arrays(x[:, None], nu_prime), axis=-1)))
        return first * bubble.train.flat()[x] @ last
    lowest, step = bubble.grid.lower[0], bubble.grid.steps[0]
    lefts = [fix_variable(left, 0, lowest + index * step) for index in nu]
    rights = [fix_variable(right, 1, lowest + index * step) for index in nu_prime]
    return np.array([[_summed_product(first, bubble, last) for last in rights] for first in lefts])


def sampled_error(product: QuanticsTrain, loops: Sequence[Loop]) -> float:
    """The largest difference of a product from the sum of its loops, at frequencies on all scales."""
    grid, rng, worst = product.grid, np.random.default_rng(0), 0.0
    size = grid.shape[1]

    def indices(axis: Axis, count: int) -> Integer[np.ndarray, " points"]:
        offsets = np.floor(rng.uniform(-0.5, 0.5, count) * 2 ** rng.uniform(1, max(axis.bits, 1), count)).astype(int)
        return np.clip(axis.size // 2 + offsets, axis.known[0], axis.known[-1])

    count = max(_FEWEST_LINES, min(_CHECKED_LINES, 2**_DENSE_BITS // size, size))
    for omega in np.unique([grid.shape[0] // 2, *indices(grid.axes[0], _CHECKED_OMEGAS - 1)]):
        rows, columns = indices(grid.axes[1], count), indices(grid.axes[2], count)
        exact = sum(_exact_sums(loop, grid.lower[0] + omega * grid.steps[0], rows, columns) for loop in loops)
        points = np.stack(np.broadcast_arrays(omega, rows[:, None], columns), axis=-1)
        worst = max(worst, float(np.abs(np.asarray(product.evaluate(points)) - exact).max()))
    return worst


def _sum_of(
    terms: Sequence[Measured[QuanticsTrain]], tol: float | None, max_rank: int | None
) -> Measured[QuanticsTrain]:
    if len(terms) == 1:
        return terms[0]
    total = sum((term.result for term in terms[1:]), terms[0].result)
    return total.measured_round(tol, max_rank).after(sum(term.error for term in terms))


@activity("loop sums")
def loop_sums(
    terms: Mapping[str, Sequence[Loop]], tol: float | None, max_rank: int | None
) -> dict[str, Measured[QuanticsTrain]]:
    """For each name, the sum of its loops. Loops of one name with the same left vertex share the sum over x."""

    @functools.cache
    def real(qtt: QuanticsTrain, allowed: float | None) -> QuanticsTrain:
        """Real cores if that changes the train by no more than is allowed, as at half filling."""
        if allowed is None:
            return qtt
        return qtt.with_train(TensorTrain(real_within(qtt.train.host_cores(), allowed).result))

    @functools.cache
    def dressed(pairs: tuple[tuple[QuanticsTrain, QuanticsTrain], ...], fine: float | None) -> QuanticsTrain:
        """The sum of `bubble(ω, x) right(ω, x, ν′)` over these pairs."""
        products = [measured_contraction("wx,wxb->wxb", *pair, fine, max_rank) for pair in pairs]
        return _sum_of(products, fine, max_rank).result

    def attempt(name: str, strictness: float) -> Measured[QuanticsTrain]:
        by_left: dict[QuanticsTrain, list[tuple[QuanticsTrain, QuanticsTrain]]] = {}
        for loop in terms[name]:
            left, bubble, right = (real(qtt, share_of(tol, _IMAGINARY_SHARE * strictness)) for qtt in loop)
            by_left.setdefault(left, []).append((bubble, right))
        alone = len(terms[name]) == 1
        fine = share_of(tol, _DRESSING_SHARE * strictness * (1 if alone else _TERM_SHARE))
        each = share_of(tol, _SUM_SHARE if len(by_left) == 1 else strictness * _TERM_SHARE)
        sums = [
            measured_contraction("wax,wxb->wab", left, dressed(tuple(pairs), fine), each, max_rank)
            for left, pairs in by_left.items()
        ]
        total = _sum_of(sums, share_of(tol, _TOTAL_SHARE), max_rank)
        if tol is None:
            return total
        dtype = np.result_type(*(qtt.dtype for loop in terms[name] for qtt in loop))
        result = total.result.with_train(TensorTrain([core.astype(dtype) for core in total.result.train.host_cores()]))
        return Measured(result, max(total.error, sampled_error(result, terms[name]) / _SAMPLED_SHARE), total.peak)

    return {name: tightened(functools.partial(attempt, name), tol) for name in terms}
