"""The Bethe-Salpeter product in the Keldysh formalism, where each leg of a vertex has an index 1 or 2.

    result[abcd](ω, ν, ν') = c Σ_wxyz ∫ dx / 2πi  left[..](ω, ν, x) Π[wxyz](ω, x) right[..](ω, x, ν')

The *outer* indices abcd name a component of the result, and the four *inner* ones belong to the ends of the bubble's
two lines. Which of them each vertex takes depends on the channel. A *loop* is the term for one choice of all eight.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from jaxqtt.arrays import is_traced
from jaxqtt.diagrams.bubbles import vanishes_by_causality
from jaxqtt.diagrams.channels import OneOrAll, starts_of
from jaxqtt.diagrams.loop_factor import described_as_product, loop_factor
from jaxqtt.diagrams.loops import Loop, loop_sums
from jaxqtt.errors import InputError
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.quantics.variables import constant
from jaxqtt.tt.products.truncation import Truncation
from jaxqtt.tt.tolerance import Measured

Components = Mapping[str, QuanticsTrain]
ALL_COMPONENTS = ["".join(indices) for indices in itertools.product("12", repeat=4)]
_OUTER, INNER = "abcd", "wxyz"


class _Indices(NamedTuple):
    """The indices that each factor of a loop takes, in the order of its legs."""

    left: str
    bubble: str
    right: str


WIRINGS = {
    "t": _Indices("abzw", "wxyz", "xycd"),
    "a": _Indices("awzd", "wxyz", "xbcy"),
    "p": _Indices("aycw", "wxyz", "xbzd"),
}


def _require_components(what: str, given: OneOrAll, needed: list[str]) -> Components:
    if not isinstance(given, Mapping) or any(name not in given for name in needed):
        raise InputError(f"{what} must be a dictionary of all Keldysh components that do not vanish by causality")
    for name, qtt in given.items():
        qtt.description.require(f"the entry {name} of {what}", component=name)
    return given


def vertex_components(what: str, given: OneOrAll) -> Components:
    return _require_components(what, given, [name for name in ALL_COMPONENTS if name != "2222"])


def bubble_components(given: OneOrAll) -> Components:
    return _require_components("bubble", given, [name for name in ALL_COMPONENTS if not vanishes_by_causality(name)])


def without_zeros(components: Components) -> Components:
    def is_zero(qtt: QuanticsTrain) -> bool:
        return not is_traced(qtt) and qtt.rank == 1 and not all(core.any() for core in qtt.train.host_cores())

    return {name: qtt for name, qtt in components.items() if not is_zero(qtt)}


def _loops_of(component: str, wiring: _Indices, left: Components, bubble: Components, right: Components) -> list[Loop]:
    """One for each choice of the inner indices at which none of the three factors is absent."""
    loops = []
    for inner in ALL_COMPONENTS:
        values = str.maketrans(_OUTER + INNER, component + inner)
        of_left, of_bubble, of_right = (letters.translate(values) for letters in wiring)
        if of_left in left and of_bubble in bubble and of_right in right:
            loops.append(Loop(left[of_left], bubble[of_bubble], right[of_right]))
    return loops


def keldysh_product(
    left: OneOrAll, bubble: Components, right: OneOrAll, truncation: Truncation, start: OneOrAll | None
) -> dict[str, Measured[QuanticsTrain]]:
    """All 16 components, each to `tol` of its own largest value."""
    left, right = vertex_components("left", left), vertex_components("right", right)
    bubble_components(bubble)
    # These three are always present, and stand for their fellows in all but their values.
    example = Loop(left["1111"], bubble["2222"], right["1111"])
    factor = loop_factor([*left.values(), *right.values()], example.bubble) / 1j

    wiring = WIRINGS[str(bubble["2222"].description.channel)]
    factors = [without_zeros(components) for components in (left, bubble, right)]
    loops = {name: _loops_of(name, wiring, *factors) for name in ALL_COMPONENTS}
    loops = {name: own for name, own in loops.items() if own}
    sums = loop_sums(loops, truncation, starts_of(start, loops))

    zero, product = Measured(constant(0j, example.left)), {}
    for name in ALL_COMPONENTS:
        total = sums.get(name, zero)
        described = described_as_product(factor * total.result, example).with_parameters(component=name)
        product[name] = Measured(described, abs(factor) * total.error, abs(factor) * total.peak)
    return product
