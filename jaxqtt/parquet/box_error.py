"""How much a wider box would change a solution.

The lowest diagrams cost only Fourier transforms, so they are computed on the solver's box and on the wide one. Higher
diagrams decay like these, and are accounted for by the factor by which the vertex exceeds U. What the wide box misses
in turn shows beside sums that run to infinity.
"""

from typing import NamedTuple

import numpy as np

from jaxqtt.parquet.box import Box
from jaxqtt.parquet.equations import ParquetEquations
from jaxqtt.parquet.problem import vertex_size
from jaxqtt.parquet.propagator import OnBox, bubble_sum, three_lines
from jaxqtt.parquet.state import ParquetState
from jaxqtt.parquet.unboxed import Unboxed
from jaxqtt.spectra.bath import Bath

# What counts as low frequencies, of both signs together.
_LOW = 8


class BoxErrors(NamedTuple):
    """The largest error of Σ over the largest Im Σ, of the vertex over its size, of the occupation of one spin, of G
    over its value, and of a susceptibility over its largest value.
    """

    at_low_frequencies: float
    anywhere: float


def _lowest_orders(box: Box, green: OnBox, count: int) -> list[OnBox]:
    """The second order of Σ and of the vertex in both channels, over U², at the lowest frequencies."""
    found = [three_lines(box, green, green, green), *(bubble_sum(box, green, channel) for channel in "tp")]
    return [values[box.middle(count)] for values in found]


def _of_the_solvers_box(equations: ParquetEquations, state: ParquetState) -> BoxErrors:
    box, bare = equations.box, abs(float(equations.U))
    if not bare:
        return BoxErrors(0.0, 0.0)
    own = _lowest_orders(box, equations.green(state), box.size // 2)
    wide = _lowest_orders(box.wide, equations.wide_green(state), box.size // 2)
    of_self_energy, *of_bubbles = (np.abs(first - second) for first, second in zip(own, wide))
    enhancement = vertex_size(bare, state) / bare
    # The solver takes Σ's second order from the wide box. Only the share of the higher ones has this box's error.
    dynamic, second_order = state.self_energy.imag, bare**2 * equations.second_order(state).imag
    higher_share = np.abs(dynamic - second_order).max() / max(np.abs(second_order).max(), 1e-300)
    of_self_energy *= (higher_share + (box.size / box.wide.size) ** 2) / max(np.abs(wide[0].imag).max(), 1e-300)
    errors = enhancement * np.max([of_self_energy, *(bare * error for error in of_bubbles)], axis=0)
    return BoxErrors(float(errors[box.doubled(-1).middle(_LOW)].max()), float(errors.max()))


def _of_the_wide_box(equations: ParquetEquations, state: ParquetState, bath: Bath | None) -> float:
    """It holds the occupation, the second order of Σ and the bubbles of the susceptibilities."""
    wide, U, count = equations.box.wide, abs(float(equations.U)), min(_LOW, equations.box.size // 2) // 2
    exact = Unboxed(equations.box, state.self_energy, float(equations.level), bath).sums(count)
    second_order, *bubbles = (own[count:] for own in _lowest_orders(wide, equations.wide_green(state), 2 * count))
    of_occupation = abs(float(equations.occupation(state)) - 0.5 - exact.excess_occupation)
    of_green = U * of_occupation * np.abs(equations.green(state)).max()
    of_bubbles = np.abs(bubbles - exact.bubbles).max(axis=1) / np.abs(exact.bubbles).max(axis=1)
    missed = U**2 * np.abs(second_order - exact.second_order).max()
    size = max(np.abs(state.self_energy.imag).max(), U**2 * np.abs(exact.second_order.imag).max())
    of_self_energy = missed / size if size else 0.0
    return float(max(of_occupation, of_green, *of_bubbles, of_self_energy))


def box_errors(equations: ParquetEquations, state: ParquetState, bath: Bath | None) -> BoxErrors:
    everywhere = _of_the_wide_box(equations, state, bath)
    return BoxErrors(*(error + everywhere for error in _of_the_solvers_box(equations, state)))
