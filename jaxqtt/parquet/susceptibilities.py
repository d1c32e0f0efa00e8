"""The susceptibilities of a solution."""

import numpy as np

from jaxqtt.parquet.arithmetic import Arithmetic, closed
from jaxqtt.parquet.channels import LADDERS
from jaxqtt.parquet.equations import SELF_ENERGY_SHARE, ParquetEquations
from jaxqtt.parquet.lines import bubbles_of, lines_of
from jaxqtt.parquet.propagator import OnBox, bubble_sum
from jaxqtt.parquet.state import ParquetState


def susceptibilities_of(equations: ParquetEquations, state: ParquetState, arithmetic: Arithmetic) -> dict[str, OnBox]:
    """`χ = -c (T Σ Π + c T² Σ Π F Π)` for each ladder with its sign c, at the bosonic frequencies of the user's box."""
    box, green, fine = equations.box, equations.green(state), arithmetic.with_share(SELF_ENERGY_SHARE)
    lines, found = lines_of(green, state.is_real and equations.is_symmetric, arithmetic), {}
    bubbles = bubbles_of(lines, green, arithmetic)
    for name, (combination, sign, _) in LADDERS.items():
        bubble = bubbles[combination.channel]
        half = fine.sum_of(closed([(equations.full(state, combination, arithmetic), bubble)]))
        bare = bubble_sum(box.wide, equations.wide_green(state), combination.channel)[box.wide.middle(box.size // 2)]
        found[name] = -sign * bare - np.asarray(fine.sum_of(closed([(half, bubble)])).flat())[box.middle(box.size // 2)]
    return found
