"""The Keldysh Bethe-Salpeter equation as one without indices, so that every way to solve that one serves.

Each frequency gets four more bits, below its own. Those of ν and ν′ hold the inner indices wxyz of a loop, of which a
vertex heeds two on either side; those of ω are idle. The bubble is then diagonal, as in Matsubara, and all 16
components are one train.
"""

import itertools
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jaxtyping import Float

from jaxqtt.diagrams.keldysh_product import ALL_COMPONENTS, INNER, WIRINGS, Components, without_zeros
from jaxqtt.diagrams.loop_check import Sample, relative_distance, values_on
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.layout import from_scale_cores, scale_cores
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.factors import Factors
from jaxqtt.tt.products.truncation import Truncation, sum_of
from jaxqtt.tt.train import TensorTrain

# For each inner index, the values of the bits of all variables that belong to a component.
Pattern = list[Float[np.ndarray, "*bits"]]


def _vertex_pattern(channel: str, component: str) -> Pattern:
    """As the right vertex of a loop it has two inner indices, which go with ν, and as the left one the other two."""
    wiring, pattern = WIRINGS[channel], []
    for letter in INNER:
        variable, leg = (1, wiring.right.index(letter)) if letter in wiring.right else (2, wiring.left.index(letter))
        pattern.append(1.0 * (np.indices((2, 2, 2))[variable] == int(component[leg]) - 1))
    return pattern


def _bubble_pattern(component: str) -> Pattern:
    return [1.0 * (np.indices((2, 2))[1] == int(index) - 1) for index in component]


def _with_index_bits(grid: QuanticsGrid) -> QuanticsGrid:
    """It keeps the step, and with that the measure of a loop."""
    upper = [lower + 2 ** len(INNER) * step * size for lower, step, size in zip(grid.lower, grid.steps, grid.shape)]
    return QuanticsGrid([bits + len(INNER) for bits in grid.variable_bits], grid.lower, upper, grid.layout)


def _extended(
    components: Components, pattern_of: Callable[[str], Pattern], **parameters: str | None
) -> list[QuanticsTrain]:
    trains = []
    for name, qtt in (without_zeros(components) or components).items():
        cores = scale_cores(qtt)
        indices = [bits[None, ..., None].astype(cores[0].dtype) for bits in pattern_of(name)]
        known = {name: value for name, value in parameters.items() if value is not None}
        trains.append(from_scale_cores([*cores, *indices], _with_index_bits(qtt.grid), known))
    return trains


def _terms_of_vertex(components: Components, channel: str) -> list[QuanticsTrain]:
    spin = components["1111"].description.spin
    return _extended(components, lambda name: _vertex_pattern(channel, name), channel=channel, spin=spin)


def joined_vertex(components: Components, channel: str, truncation: Truncation) -> QuanticsTrain:
    trains = _terms_of_vertex(components, channel)
    cores = sum_of([Factors.of_one(own.working_cores(trains)) for own in trains], truncation).result
    return trains[0].with_train(TensorTrain(cores))


def lost_in_joining(joined: QuanticsTrain, components: Components, channel: str) -> Float[jax.Array, ""]:
    """At sample points, over the largest value."""
    trains = jax.lax.stop_gradient([joined, *_terms_of_vertex(components, channel)])
    found, first, *others = values_on([scale_cores(own) for own in trains], Sample.on(joined.grid.axes))
    return relative_distance(sum(others, first), found)


def joined_bubble(components: Components, channel: str) -> QuanticsTrain:
    """Exact, and with the 1/i of the measure."""
    first, *others = _extended(components, _bubble_pattern, channel=channel)
    return sum(others, first) * -1j


def parted(joined: QuanticsTrain, channel: str, like: Components) -> dict[str, QuanticsTrain]:
    """All 16 components, exactly, each with the rank of the whole."""
    cores, example, found = scale_cores(joined), like["1111"], {}
    for name in ALL_COMPONENTS:
        last = cores[-len(INNER) - 1]
        for core, bits in zip(cores[-len(INNER) :], _vertex_pattern(channel, name)):
            matrix = core[(slice(None), *np.argwhere(bits)[0].tolist())]
            last = (last[..., None] * matrix).sum(axis=-2)
        found[name] = from_scale_cores([*cores[: -len(INNER) - 1], last], example.grid, example.parameters)
    return {name: own.with_parameters(component=name, part="full") for name, own in found.items()}


def closed_pairs(bubble: Components, channel: str, side: str) -> Mapping[str, QuanticsTrain]:
    """The bubble with a bosonic operator on one side, by the two indices that the vertex on its other `side` takes.

    They make the retarded response: the indices e = (11 + 22)/√2 on the left, and o = (12 + 21)/√2 on the right.
    """
    taken = [letter for letter in getattr(WIRINGS[channel], side) if letter in INNER]
    closed = [letter for letter in INNER if letter not in taken]
    is_even = (side == "right") != (channel == "p")
    found: dict[str, QuanticsTrain] = {}
    for indices in itertools.product("12", repeat=len(INNER)):
        name, value = "".join(indices), dict(zip(INNER, indices))
        if name in bubble and (value[closed[0]] == value[closed[1]]) == is_even:
            key, term = (
                "".join(value[letter] for letter in taken),
                bubble[name].with_parameters(component=None) / 2**0.5,
            )
            found[key] = found[key] + term if key in found else term
    return found
