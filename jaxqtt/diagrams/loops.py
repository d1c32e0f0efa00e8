"""Sums over a loop's frequency x of `left(ω, ν, x) bubble(ω, x) right(ω, x, ν′)`.

The bubble is first multiplied into the right vertex. The sum over x can add up the errors of that step, by a factor
that depends on how slowly the left vertex decays. So the result is compared with sums done exactly at some points.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqtt.arrays import is_traced, namespace
from jaxqtt.diagrams.loop_check import OnSample, Sample, Triple, exact_sums, values_on
from jaxqtt.diagrams.loop_terms import dressed, joined, shaped_like, with_bubble
from jaxqtt.progress import activity
from jaxqtt.quantics.axis import Axis
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.layout import limited_to, scale_cores, site_cores, start_cores
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.factors import as_plain_cores
from jaxqtt.tt.products.truncation import Truncation, sums_of
from jaxqtt.tt.real import real_within
from jaxqtt.tt.shapes import Core, Cores
from jaxqtt.tt.tolerance import Measured, share_of, tightened
from jaxqtt.tt.train import TensorTrain

# Shares of the tolerance. The bubble times the right vertex gets a small one, since the sum over x adds up its errors.
_DRESSING_SHARE, _SUM_SHARE = 1 / 8, 0.6
# The error of the sum over x is checked by itself. A repeat only has to leave more room beside it.
_LEAST_SUM_STRICTNESS = 0.7
# Several terms may cancel, so their dressings get this share of that.
_TERM_SHARE = 1 / 16
# A sample finds less than the largest error, and has to stay below this share.
_SAMPLED_SHARE = 0.7
# At a fixed rank, only the sample sees what the dressing has lost. So it has more ω, and more ν and ν′ for each.
_SAMPLE_AT_A_FIXED_RANK = 16, 32
# An imaginary part below this share is dropped. The sampled error includes what that changes.
_IMAGINARY_SHARE = 0.01
# Without a tolerance, only an imaginary part of so many rounding errors is.
_IMAGINARY_NOISE = 1000
_PLAIN_RANK = 2

Sums = dict[str, Measured[QuanticsTrain]]


class Loop(NamedTuple):
    left: QuanticsTrain
    bubble: QuanticsTrain
    right: QuanticsTrain


def in_real_arithmetic(qtt: QuanticsTrain, allowed: float | None = None) -> QuanticsTrain:
    """With real cores if it is concrete, and that changes it by no more than is `allowed`, as at half filling."""
    if is_traced(qtt):
        return qtt
    allowed = allowed or _IMAGINARY_NOISE * float(np.finfo(qtt.dtype).eps)
    cores = real_within(qtt.train.host_cores(), allowed).result
    return qtt if np.iscomplexobj(cores[0]) else qtt.with_train(TensorTrain(cores).astype(np.finfo(qtt.dtype).dtype))


@dataclasses.dataclass(frozen=True)
class _Diagram:
    """The named sums of loops, without their values: a loop holds the numbers of its three trains in a list."""

    loops: Mapping[str, Sequence[Triple]]
    grid: QuanticsGrid

    @classmethod
    def of(cls, terms: Mapping[str, Sequence[Loop]]) -> tuple["_Diagram", list[QuanticsTrain]]:
        """And that list. Sums run over the frequencies that all three trains know, so bubbles are zero at others."""
        every = [loop for own in terms.values() for loop in own]

        def known(*places: tuple[int, int]) -> Axis:
            axes = (loop[role].grid.axes[variable] for loop in every for role, variable in places)
            return functools.reduce(Axis.known_to_both, axes)

        omega, x = known((0, 0), (1, 0), (2, 0)), known((0, 2), (1, 1), (2, 1))
        numbers = {qtt: number for number, qtt in enumerate(dict.fromkeys(qtt for loop in every for qtt in loop))}
        loops = {name: [(numbers[a], numbers[b], numbers[c]) for a, b, c in own] for name, own in terms.items()}
        trains = [limited_to(qtt, [omega, x], [1]) if qtt.grid.ndim == 2 else qtt for qtt in numbers]
        return cls(loops, every[0].left.grid.with_axes([omega, known((0, 1)), known((2, 2))])), trains

    def only(self, name: str) -> "_Diagram":
        return _Diagram({name: self.loops[name]}, self.grid)

    def summed(
        self, trains: Sequence[Cores], dressing: Truncation, joining: Truncation, starts: Sequence[Cores] | None
    ) -> dict[str, Measured[list[Core]]]:
        """Loops of one name with the same left vertex share the sum over x, and all share their dressings."""
        rights = [
            {left: tuple(loop[1:] for loop in own if loop[0] == left) for left, _, _ in own}
            for own in self.loops.values()
        ]

        def takes_the_bubble(left: int, pairs: Sequence[tuple[int, ...]]) -> bool:
            """A vertex that is all but constant does so exactly, and no error of that step is summed."""
            return dressing.tol is not None and len(pairs) == 1 and max(map(len, trains[left])) <= _PLAIN_RANK

        distinct = list(
            dict.fromkeys(pairs for own in rights for left, pairs in own.items() if not takes_the_bubble(left, pairs))
        )
        dressings = [dressed([(trains[a], trains[b]) for a, b in pairs]) for pairs in distinct]
        found = sums_of(dressings, dressing) if dressings else []
        halves = {pairs: shaped_like(own.result, trains[pairs[0][1]]) for pairs, own in zip(distinct, found)}

        def factors(left: int, pairs: tuple[tuple[int, int], ...]) -> tuple[Cores, Cores]:
            if takes_the_bubble(left, pairs):
                [(bubble, right)] = pairs
                return with_bubble(trains[left], trains[bubble]), trains[right]
            return trains[left], halves[pairs]

        sums = [joined([factors(left, pairs) for left, pairs in own.items()]) for own in rights]
        return dict(zip(self.loops, sums_of(sums, joining, lambda cores: site_cores(cores, self.grid), starts)))

    def compared(
        self, trains: Sequence[QuanticsTrain], results: Mapping[str, QuanticsTrain], sizes: Sequence[int] = ()
    ) -> tuple[OnSample, OnSample]:
        """The exact sums and the results on a sample, with the names one after the other along the axis of ω."""
        sample, xp = Sample.on(self.grid.axes, *sizes), namespace(trains, results)

        def precise(qtt: QuanticsTrain) -> list[Core]:
            return [
                core.astype(jnp.result_type(core.dtype, float if xp is jnp else np.float64))
                for core in scale_cores(qtt)
            ]

        exact = exact_sums([precise(qtt) for qtt in trains], self.loops, sample)
        found = values_on([precise(results[name]) for name in self.loops], sample)
        return xp.concatenate([exact[name] for name in self.loops]), xp.concatenate(found)


def compared_with_exact(product: QuanticsTrain, loop: Loop) -> tuple[OnSample, OnSample]:
    """The exact sum of one loop at frequencies on all scales, and a product at the same."""
    diagram, trains = _Diagram.of({"": [loop]})
    return diagram.compared(trains, {"": product})


def _with_sampled_errors(diagram: _Diagram, trains: Sequence[QuanticsTrain], sums: Sums, sizes: Sequence[int]) -> Sums:
    operands = list(trains), {name: own.result for name, own in sums.items()}
    exact, found = diagram.compared(*(jax.lax.stop_gradient(operands) if is_traced(operands) else operands), sizes)
    xp = namespace(exact, found)
    errors, peaks = (xp.abs(own).reshape(len(sums), -1).max(axis=1) for own in (found - exact, exact))
    return {
        name: Measured(own.result, xp.maximum(own.error, error / _SAMPLED_SHARE), xp.maximum(own.peak, peak))
        for (name, own), error, peak in zip(sums.items(), errors, peaks)
    }


@activity("loop sums")
def loop_sums(
    terms: Mapping[str, Sequence[Loop]], truncation: Truncation, starts: Mapping[str, QuanticsTrain] | None = None
) -> Sums:
    """For each name, the sum of its loops. `starts` are earlier results."""
    if not terms:
        return {}
    whole, given = _Diagram.of(terms)
    dtype, tol = np.result_type(*(qtt.dtype for qtt in given)), truncation.tol
    share = _DRESSING_SHARE * (1 if all(len(own) == 1 for own in terms.values()) else _TERM_SHARE)
    earlier = None if starts is None else [as_plain_cores(start_cores(starts[name], whole.grid)) for name in terms]

    def attempt(diagram: _Diagram, strictness: float) -> Sums:
        def run(operands: tuple[list[QuanticsTrain], list[list[Core]] | None]) -> Sums:
            joining = _SUM_SHARE * max(strictness, _LEAST_SUM_STRICTNESS)
            steps = truncation.for_intermediate(share * strictness), truncation.with_share(joining)
            found = diagram.summed([scale_cores(qtt) for qtt in operands[0]], *steps, operands[1])
            trains = {
                name: QuanticsTrain(TensorTrain(own.result).astype(dtype), whole.grid) for name, own in found.items()
            }
            return {name: own.with_result(trains[name]) for name, own in found.items()}

        def compare(operands: tuple[list[QuanticsTrain], object], sums: Sums) -> tuple[OnSample, OnSample]:
            return diagram.compared(operands[0], {name: own.result for name, own in sums.items()})

        allowed = share_of(tol, _IMAGINARY_SHARE * strictness)
        sums = truncation.tested(run, compare, ([in_real_arithmetic(qtt, allowed) for qtt in given], earlier))
        sums = {name: sums[name] for name in diagram.loops}
        sizes = _SAMPLE_AT_A_FIXED_RANK if tol is None else ()
        return _with_sampled_errors(diagram, given, sums, sizes) if truncation.is_measuring else sums

    def stricter(name: str, strictness: float) -> Measured[QuanticsTrain]:
        return (first if strictness == 1 else attempt(whole.only(name), strictness))[name]

    first = attempt(whole, 1.0)
    return {name: tightened(functools.partial(stricter, name), tol) for name in terms}
