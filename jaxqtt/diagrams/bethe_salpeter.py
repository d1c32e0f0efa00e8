"""The Bethe-Salpeter product of two vertices through a bubble."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxqtt.arrays import namespace
from jaxqtt.diagrams.bubbles import LINES
from jaxqtt.diagrams.channels import require_parameter, require_vertex
from jaxqtt.diagrams.loops import Loop, loop_sums
from jaxqtt.errors import InputError
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.train import QuanticsTrain, require_same_grid, shared_parameters
from jaxqtt.quantics.variables import constant
from jaxqtt.tt.tolerance import Measured
from jaxqtt.tt.train import check_truncation

Components = Mapping[str, QuanticsTrain]
# Keldysh indices of (left vertex, bubble, right vertex). The result has abcd, and wxyz are summed.
_WIRING = {"t": ("abzw", "wxyz", "xycd"), "a": ("awzd", "wxyz", "xbcy"), "p": ("aycw", "wxyz", "xbzd")}
_COMPONENTS = ["".join(name) for name in itertools.product("12", repeat=4)]


def loop_factor(vertices: Sequence[QuanticsTrain], bubble: QuanticsTrain) -> float:
    """The channel's factor times the measure h/2π, after checking that the trains belong together."""
    channel = require_single(bubble).parameters.get("channel")
    if bubble.grid.ndim != 2 or channel not in LINES:
        raise InputError(f"expected a bubble of two frequencies in the channel t, a or p; got {bubble!r}")
    shared_parameters(*map(require_vertex, vertices), bubble)
    omega, nu = bubble.grid.axes
    for vertex in vertices:
        require_same_grid(vertex.grid, bubble.grid.with_axes([omega, nu, nu]))
    if bubble.parameters.get("frequency_unit"):
        raise InputError("these trains count frequencies in units of an unknown T, which the loop sum needs")
    spins = [vertex.parameters.get("spin") for vertex in vertices]
    if channel == "p" and ("updown" in spins or len({spin == "singlet" for spin in spins if spin}) > 1):
        raise InputError(
            f"the p channel joins singlet with singlet or triplet with triplet; got {' and '.join(map(str, spins))}"
        )
    return (
        {"t": 1.0, "a": -1.0, "p": -0.5 if "singlet" in spins else 0.5}[channel] * bubble.grid.steps[1] / (2 * math.pi)
    )


def _described(
    train: QuanticsTrain, left: QuanticsTrain, right: QuanticsTrain, bubble: QuanticsTrain, **labels: str
) -> QuanticsTrain:
    parameters = {
        **bubble.parameters,
        **shared_parameters(left, right),
        "quantity": "vertex",
        "part": "reducible",
        **labels,
    }
    return QuanticsTrain(train.train, train.grid, parameters)


def _require_components(left: Components, bubble: Components, right: Components) -> None:
    for side, what in ((left, "left"), (bubble, "bubble"), (right, "right")):
        needed = [
            name for name in _COMPONENTS if ("11" not in (name[:2], name[2:]) if side is bubble else name != "2222")
        ]
        if not isinstance(side, Mapping) or any(name not in side for name in needed):
            raise InputError(f"{what} must be a dictionary of all Keldysh components that do not vanish by causality")
        for name, qtt in side.items():
            require_parameter(qtt, "component", name, f"the entry {name} of {what}")


def _without_zeros(components: Components) -> Components:
    def is_zero(qtt: QuanticsTrain) -> bool:
        return namespace(qtt) is np and qtt.rank == 1 and qtt.norm() == 0

    return {name: qtt for name, qtt in components.items() if not is_zero(qtt)}


def _keldysh_loops(component: str, sides: Sequence[Components], wiring: Sequence[str]) -> list[Loop]:
    """The terms of one component: one for each value of the inner indices at which none of the three sides vanishes."""
    loops = []
    for inner in _COMPONENTS:
        indices = dict(zip("abcdwxyz", component + inner))
        names = ["".join(indices[letter] for letter in letters) for letters in wiring]
        if all(name in side for name, side in zip(names, sides)):
            loops.append(Loop(*(side[name] for name, side in zip(names, sides))))
    return loops


def _keldysh_product(
    left: Components, bubble: Components, right: Components, tol: float | None, max_rank: int | None
) -> dict[str, QuanticsTrain]:
    _require_components(left, bubble, right)
    factor = loop_factor([*left.values(), *right.values()], bubble["2222"]) / 1j
    sides, wiring = (
        [_without_zeros(side) for side in (left, bubble, right)],
        _WIRING[bubble["2222"].parameters["channel"]],
    )
    terms = {name: loops for name in _COMPONENTS if (loops := _keldysh_loops(name, sides, wiring))}
    sums, zero, product = loop_sums(terms, tol, max_rank), Measured(constant(0j, left["1111"])), {}
    for name in _COMPONENTS:
        total = sums.get(name, zero).promised(f"the component {name} of the Bethe-Salpeter product", tol, max_rank)
        product[name] = _described(factor * total, left["1111"], right["1111"], bubble["2222"], component=name)
    return product


def matsubara_product(
    left: QuanticsTrain, bubble: QuanticsTrain, right: QuanticsTrain, tol: float | None, max_rank: int | None
) -> Measured[QuanticsTrain]:
    """`bse_product` as a step of another operation."""
    factor = loop_factor([left, right], bubble)
    require_parameter(bubble, "formalism", "matsubara", "a product of single trains, not dictionaries of components,")
    total, error, peak = loop_sums({"": [Loop(left, bubble, right)]}, tol, max_rank)[""]
    return Measured(_described(factor * total, left, right, bubble), abs(factor) * error, abs(factor) * peak)


def bse_product(left: Any, bubble: Any, right: Any, *, tol: float | None = None, max_rank: int | None = None) -> Any:
    """`c Σ_x left(ω, ν, x) Π(ω, x) right(ω, x, ν')` in the bubble's channel, so that `Γ = I + bse_product(I, Π, Γ)`.

    The sum is `T Σ` in Matsubara. In Keldysh it is `∫ dx / 2πi` and runs over the inner Keldysh indices too, and
    all three arguments and the result are dictionaries of components. The factor `c` is 1 in the channel t, -1 in
    a, and in p ½ for triplet and -½ for singlet vertices. No sum over spins is taken.
    """
    check_truncation(tol, max_rank, left, bubble, right)
    if isinstance(bubble, Mapping):
        return _keldysh_product(left, bubble, right, tol, max_rank)
    return matsubara_product(left, bubble, right, tol, max_rank).promised("the Bethe-Salpeter product", tol, max_rank)
