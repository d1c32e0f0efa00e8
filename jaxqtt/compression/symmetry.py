"""Crossing and conjugation: which Keldysh components follow from others without leaving the grid."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxqtt.description import Description
from jaxqtt.quantics.layout import permute_variables
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.vertices.channels import variable_map

INDEPENDENT = ("1111", "2111", "2121", "2112", "1222")


class Symmetry(NamedTuple):
    """`Γ[k](ω, ν, ν') = sign Γ[k[legs]](variables permuted)`, the right side conjugated if `conjugate`."""

    legs: tuple[int, ...]
    sign: int
    conjugate: bool
    variables: tuple[int, ...]

    def source(self, component: str) -> str:
        return "".join(component[leg] for leg in self.legs)

    def factor(self, component: str) -> int:
        return self.sign * (-((-1) ** component.count("1")) if self.conjugate else 1)

    def apply(self, source: QuanticsTrain, component: str) -> QuanticsTrain:
        moved = permute_variables(source.conj() if self.conjugate else source, self.variables)
        return (self.factor(component) * moved).with_parameters(component=component)


def symmetries(vertex: Description) -> list[Symmetry]:
    """Those that map the part, channel, spin and grid of this vertex onto themselves.

    Crossing one pair of legs turns `updown` into another spin component. Most maps also shear the frequency box, or
    flip ω, whose grid lacks its upper end; they would need values that a train on the grid does not hold.
    """
    if vertex.part not in ("core", "full"):
        return []
    channel, found = str(vertex.channel), []
    # Whether the two annihilators are exchanged, whether the two creators are, and whether all is conjugated.
    for annihilators, creators, conjugate in itertools.product((False, True), repeat=3):
        if vertex.spin == "updown" and annihilators != creators:
            continue
        legs = (2 * annihilators, 1 + 2 * creators, 2 - 2 * annihilators, 3 - 2 * creators)
        legs = (legs[1], legs[0], legs[3], legs[2]) if conjugate else legs
        matrix = variable_map(channel, channel, legs) * (-1 if conjugate else 1)
        only_permutes = (matrix >= 0).all() and (matrix.sum(axis=1) == 1).all()
        if legs != (0, 1, 2, 3) and only_permutes:
            variables = tuple(np.argmax(matrix, axis=1).tolist())
            found.append(Symmetry(legs, (-1) ** (annihilators + creators), conjugate, variables))
    return found
