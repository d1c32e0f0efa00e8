"""The two propagators of a loop, as trains.

A *line* is `i w G`, with the box's tail weights w. The factor i makes it real at half filling, and gives each pair of
lines a minus sign. One line is multiplied into the vertex on either side of a loop. The error of each product is then
summed against the other line, which decays; that of a vertex times both lines would add up over the whole box.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxqtt.diagrams.bubbles import LINES
from jaxqtt.parquet.arithmetic import Arithmetic, Pairs, multiplied, periodically_mapped
from jaxqtt.parquet.propagator import OnBox
from jaxqtt.tt.factors import Terms
from jaxqtt.tt.train import TensorTrain

# Lines have low ranks, so they can have a small share of the tolerance.
_LINE_SHARE = 0.03
# For `Arithmetic.for_low_rank`. The cost of a dressing grows with the first, and that of Σ with the second.
_LINE_RANK, BUBBLE_RANK = (8, 1 / 16), (24, 1 / 4)


class Lines(NamedTuple):
    """Both are functions of (ω, x). `first` is the line at -x, and `second[channel]` the other one of that loop."""

    first: TensorTrain
    second: dict[str, TensorTrain]


def lines_of(green: OnBox, is_real: bool, arithmetic: Arithmetic) -> Lines:
    box, fine = arithmetic.box, arithmetic.with_share(_LINE_SHARE)
    values = 1j * box.tail_weights * green
    values = (values.real if is_real else values).reshape((2,) * box.bits)
    rank = None if fine.aim else fine.for_low_rank(*_LINE_RANK).truncation.max_rank
    line = TensorTrain.from_dense(values, tol=fine.aim, max_rank=rank)
    # Flipping every bit of a fermionic index turns x into -x. The bit of ω does not matter.
    first = TensorTrain([core[:, [1, 0, 1, 0]] for core in line.working_cores()])
    seconds = fine.each([Terms([periodically_mapped(box, line, LINES[channel][1:])]) for channel in "tp"])
    return Lines(first, dict(zip("tp", seconds)))


def bubbles_from(pairs: Sequence[Pairs], green: OnBox, arithmetic: Arithmetic) -> list[TensorTrain]:
    """`T Π(ω, x)`, each from pairs of a second and a first line. Its errors add up over the whole box, so it is finer
    by the share of the box that G fills.
    """
    filled = 1.0 if arithmetic.aim is None else float(np.mean(np.abs(green) ** 2) / np.abs(green).max() ** 2)
    found = arithmetic.with_share(filled).for_low_rank(*BUBBLE_RANK).each([multiplied(own) for own in pairs])
    return [own * (-1 / arithmetic.box.beta) for own in found]


def bubbles_of(lines: Lines, green: OnBox, arithmetic: Arithmetic) -> dict[str, TensorTrain]:
    """By channel."""
    pairs = [[(second, lines.first)] for second in lines.second.values()]
    return dict(zip(lines.second, bubbles_from(pairs, green, arithmetic)))
