"""The Bethe-Salpeter equations at sample points, summed frequency by frequency and without any truncation."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Inexact, Int

from jaxqtt.diagrams.bubbles import LINES
from jaxqtt.diagrams.loop_check import Sample, summed_lines, values_on
from jaxqtt.parquet.arithmetic import by_variable
from jaxqtt.parquet.box import Box
from jaxqtt.parquet.channels import LADDERS, Term
from jaxqtt.parquet.propagator import OnBox
from jaxqtt.quantics.axis import Axis
from jaxqtt.quantics.operators import affine_cores, map_factors
from jaxqtt.tt.train import TensorTrain

_OMEGAS, _LINES = 4, 5
# A vertex at all values of the variable with this position. The other two are those of a point of the box.
Along = Callable[[int, Int[np.ndarray, "3"]], Inexact[np.ndarray, " size"]]


def along(
    box: Box,
    terms: Sequence[Term],
    sources: Mapping[str, TensorTrain],
    constant: float,
    variable: int,
    point: Int[np.ndarray, "3"],
) -> Inexact[np.ndarray, " size"]:
    """A constant plus the terms whose sources are given, as an `Along`."""
    values = np.full(box.size, constant)
    for weight, source, entries in terms:
        if source in sources:
            matrix = np.array(entries)
            offset = matrix @ np.where(np.arange(3) == variable, 0, point) + box.offset(matrix)
            line = affine_cores(matrix[:, [variable]], offset, box.bits, box.bits, periodic=True)
            values = values + weight * map_factors(sources[source].working_cores(), line).flat()
    return values


def bubble_at(box: Box, green: OnBox, channel: str, omega: int) -> OnBox:
    """`Π(ω, x)` with the tail weights, at all x and the ω of this index."""
    line, (_, second) = box.tail_weights * green, np.array(LINES[channel])
    of_second_line = second[0] * omega + second[1] * np.arange(box.size) + box.offset(second[None])
    return line[::-1] * line[of_second_line % box.size]


def ladder_residual(
    box: Box, name: str, green: OnBox, reducible: TensorTrain, irreducible: Along, full: Along
) -> float:
    """The largest `|Φ - c T Σ I G G F|` at ω = 0 and some other ω, for the lowest ν and some on all scales.

    The product is averaged with its transpose, as in the iteration.
    """
    ladder, sample = LADDERS[name], Sample.on([Axis(box.bits, 0.0, 1.0)] * 3, _OMEGAS, _LINES, fewest=_LINES)
    sample = sample._replace(columns=sample.rows)
    left = np.array([[irreducible(2, np.array([omega, nu, 0])) for nu in rows] for omega, rows, _ in zip(*sample)])
    right = np.array([[full(1, np.array([omega, 0, nu])) for nu in columns] for omega, _, columns in zip(*sample)])
    bubble = np.array([[bubble_at(box, green, ladder.combination.channel, omega)] for omega in sample.omegas])
    exact = ladder.sign / box.beta * summed_lines(left, bubble, right)
    stored = values_on([by_variable(reducible)], sample)[0]
    return float(np.abs(stored - (exact + exact.swapaxes(1, 2)) / 2).max())
