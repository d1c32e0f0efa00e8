"""The derivative of one iteration: the product rule, applied to each line of `ParquetEquations.iterated`.

At a solution x = f(x, θ), the change dx that follows from dθ solves dx = f'(dx, dθ). That is the fixed point of this
map, and does not depend on the path by which the solution was found.
"""

from jaxqtt.parquet.arithmetic import (
    Arithmetic,
    closed,
    closed_by_a_line,
    dressed,
    gathered,
    joined,
    transposed,
)
from jaxqtt.parquet.channels import LADDERS, bare_weight, irreducible_terms
from jaxqtt.parquet.equations import (
    DRESSING_SHARE,
    IRREDUCIBLE_SHARE,
    SELF_ENERGY_SHARE,
    ParquetEquations,
    by_channel,
    ladder_prefactor,
    symmetrised,
)
from jaxqtt.parquet.lines import Lines, bubbles_from, bubbles_of, lines_of
from jaxqtt.parquet.propagator import OnBox, continued, excess_occupation, three_lines
from jaxqtt.parquet.state import ParquetState
from jaxqtt.tt.train import TensorTrain


class Linearised:
    """The equations around the solution `state`. A name that starts with `d_` is the change of that quantity."""

    def __init__(self, equations: ParquetEquations, state: ParquetState, arithmetic: Arithmetic) -> None:
        self.box, self.U, self.green = equations.box, equations.U, equations.green(state)
        self.is_real = state.is_real and equations.is_symmetric
        self.lines = lines = lines_of(self.green, self.is_real, arithmetic)
        self.parts = equations.ladder_parts(state, lines, arithmetic)
        self.vertices, fine = by_channel(equations.sources(state)), arithmetic.with_share(SELF_ENERGY_SHARE)
        self.bubbles = bubbles_of(lines, self.green, arithmetic)
        self.closed = {c: fine.sum_of(closed([(own, self.bubbles[c]) for own in self.vertices[c]])) for c in "tp"}
        self.wide_green = equations.wide_green(state)
        beyond = closed_by_a_line([(lines.second[c], self.closed[c]) for c in "tp"], fine)
        # Σ is U (n + U second order + beyond), and this is its derivative at fixed G and Φ.
        self.explicit = equations.occupation(state) + 2 * self.U * equations.second_order(state) + beyond

    def _reducible(
        self, name: str, change: ParquetState, d_U: float, d_lines: Lines, arithmetic: Arithmetic
    ) -> TensorTrain:
        combination, parts, fine = LADDERS[name].combination, self.parts[name], arithmetic.with_share(DRESSING_SHARE)
        d_bare = self.box.constant(bare_weight(combination) * d_U)
        terms = gathered(self.box, irreducible_terms(combination), change.reducible, d_bare)
        d_irreducible = arithmetic.with_share(IRREDUCIBLE_SHARE).sum_of(terms)
        d_full = d_irreducible + change.reducible[name]
        second, d_second = (lines.second[combination.channel] for lines in (self.lines, d_lines))
        d_left = fine.sum_of(
            dressed([(self.lines.first, transposed(d_irreducible)), (d_lines.first, parts.irreducible)])
        )
        d_right = fine.sum_of(dressed([(second, d_full), (d_second, parts.full)]))
        factor = ladder_prefactor(name, self.box)
        return arithmetic.symmetrised(
            [joined([(transposed(d_left) * factor, parts.right), (parts.left * factor, d_right)])]
        )[0]

    def _beyond_second_order(
        self, d_reducible: dict[str, TensorTrain], d_lines: Lines, arithmetic: Arithmetic
    ) -> OnBox:
        fine, d_vertices, pairs = arithmetic.with_share(SELF_ENERGY_SHARE), by_channel(d_reducible), []
        for channel in "tp":
            second, d_second = self.lines.second[channel], d_lines.second[channel]
            [d_bubble] = bubbles_from([[(second, d_lines.first), (d_second, self.lines.first)]], self.green, arithmetic)
            changes = [(own, self.bubbles[channel]) for own in d_vertices[channel]]
            d_closed = fine.sum_of(closed(changes + [(own, d_bubble) for own in self.vertices[channel]]))
            pairs += [(second, d_closed), (d_second, self.closed[channel])]
        return closed_by_a_line(pairs, fine)

    def iterated(self, d_U: float, d_level: float, change: ParquetState, arithmetic: Arithmetic) -> ParquetState:
        wide, green, is_real = self.box.wide, self.wide_green, self.is_real and change.is_real and d_level == -d_U / 2
        d_green, own = green**2 * (d_level + continued(change.self_energy, self.box, wide)), wide.middle(self.box.size)
        d_lines = lines_of(d_green[own], is_real, arithmetic)
        d_reducible = {name: self._reducible(name, change, d_U, d_lines, arithmetic) for name in LADDERS}
        d_second_order = 2 * three_lines(wide, d_green, green, green) + three_lines(wide, green, green, d_green)
        d_beyond = self._beyond_second_order(d_reducible, d_lines, arithmetic)
        implicit = self.U * (excess_occupation(wide, d_green) + self.U * d_second_order[own] + d_beyond)
        return ParquetState(symmetrised(d_U * self.explicit + implicit, d_U / 2 if is_real else None), d_reducible)
