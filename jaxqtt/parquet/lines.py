"""The two propagators of a loop, as trains.

A *line* is `i w G`, with the box's tail weights w. The factor i makes it real at half filling, and gives each pair of
lines a minus sign. One line is multiplied into the vertex on either side of a loop. The error of each product is then
summed against the other line, which decays; that of a vertex times both lines would add up over the whole box.
"""

from typing import NamedTuple

import numpy as np

from jaxqtt.diagrams.bubbles import LINES
from jaxqtt.parquet.arithmetic import Arithmetic, Pairs, periodically_mapped
from jaxqtt.parquet.propagator import OnBox
from jaxqtt.tt.train import TensorTrain

# Lines have low ranks, so they can have a small share of the tolerance.
_LINE_SHARE = 0.03


class Lines(NamedTuple):
    """`first(x)` is the line at -x, and `second[channel](ω, x)` the other one of that channel's loop."""

    first: TensorTrain
    second: dict[str, TensorTrain]


def lines_of(green: OnBox, is_real: bool, arithmetic: Arithmetic) -> Lines:
    box, fine = arithmetic.box, arithmetic.with_share(_LINE_SHARE)
    values = 1j * box.tail_weights * green
    values = (values.real if is_real else values).reshape((2,) * box.bits)
    line = TensorTrain.from_dense(values, tol=fine.tol, max_rank=fine.max_rank if fine.tol is None else None)
    # Flipping every bit of a fermionic index turns x into -x.
    first = TensorTrain([core[:, ::-1] for core in line.working_cores()])
    return Lines(
        first, {channel: fine.sum_of([periodically_mapped(box, line, LINES[channel][1:])]) for channel in "tp"}
    )


def spread_over_omega(line: TensorTrain) -> TensorTrain:
    """A function of x as one of (ω, x)."""
    return TensorTrain([core[:, np.arange(4) % 2] for core in line.working_cores()])


def bubble_of(pairs: Pairs, green: OnBox, arithmetic: Arithmetic) -> TensorTrain:
    """`T Π(ω, x)` from pairs of a first and a second line. Its errors add up over the whole box, so it is finer by
    the share of the box that G fills.
    """
    filled = 1.0
    if arithmetic.tol is not None:
        filled = float(np.mean(np.abs(green) ** 2) / np.abs(green).max() ** 2)
    widened = [(second, spread_over_omega(first)) for first, second in pairs]
    return arithmetic.with_share(filled).multiplied(widened) * (-1 / arithmetic.box.beta)


def bubbles_of(lines: Lines, green: OnBox, arithmetic: Arithmetic) -> dict[str, TensorTrain]:
    """By channel."""
    return {channel: bubble_of([(lines.first, second)], green, arithmetic) for channel, second in lines.second.items()}
