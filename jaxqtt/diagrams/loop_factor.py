"""Whether vertices and a bubble make a loop together, its prefactor, and what the result is."""

import math
from collections.abc import Sequence

from jaxqtt.diagrams.bubbles import LINES
from jaxqtt.diagrams.channels import require_vertex
from jaxqtt.diagrams.loops import Loop
from jaxqtt.errors import InputError
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.train import QuanticsTrain, require_same_grid, shared_parameters

# The factor c of the Bethe-Salpeter equation. In the channel p the two lines are alike, and a singlet flips the sign.
_CHANNEL_FACTORS = {"t": 1.0, "a": -1.0, "p": 0.5}


def loop_measure(bubble: QuanticsTrain) -> float:
    """h/2π, for the grid's step h. In Matsubara that is T."""
    about, measure = bubble.description, bubble.grid.steps[1] / (2 * math.pi)
    if not about.frequency_unit:
        return measure
    if about.beta is None:
        raise InputError("these trains count frequencies in units of an unknown T, which the loop sum needs")
    return measure / about.beta


def loop_factor(vertices: Sequence[QuanticsTrain], bubble: QuanticsTrain) -> float:
    """c times the measure. Like `beta` in a description, it is traced if the temperature is."""
    about = require_single(bubble).description
    if bubble.grid.ndim != 2 or about.channel not in LINES:
        raise InputError(f"expected a bubble of two frequencies in the channel t, a or p; got {bubble!r}")
    shared = shared_parameters(*map(require_vertex, vertices), bubble)
    omega, nu = bubble.grid.axes
    for vertex in vertices:
        require_same_grid(vertex.grid, bubble.grid.with_axes([omega, nu, nu]))
    spins = [vertex.description.spin for vertex in vertices]
    if about.channel == "p" and ("updown" in spins or len({spin == "singlet" for spin in spins if spin}) > 1):
        raise InputError(
            f"the p channel joins singlet with singlet or triplet with triplet; got {' and '.join(map(str, spins))}"
        )
    sign = -1 if about.channel == "p" and "singlet" in spins else 1
    return sign * _CHANNEL_FACTORS[about.channel] * loop_measure(bubble.with_parameters(beta=shared.get("beta")))


def described_as_product(product: QuanticsTrain, loop: Loop) -> QuanticsTrain:
    """With the parameters of a vertex that comes from this loop. It is the reducible part if its factors are parts."""
    parameters = {**loop.bubble.parameters, **shared_parameters(loop.left, loop.right), "quantity": "vertex"}
    part = "reducible" if "part" in loop.left.parameters and "part" in loop.right.parameters else None
    return QuanticsTrain(product.train, product.grid, parameters).with_parameters(part=part)
