"""Crossing and conjugation: which Keldysh components follow from others without leaving the grid."""

from typing import NamedTuple

import numpy as np

from jaxqtt.description import Description
from jaxqtt.kernels.shapes import Values
from jaxqtt.quantics.layout import permute_variables
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.vertices.channels import variable_map
from jaxqtt.vertices.symmetry import LEG_SYMMETRIES, LegSymmetry

INDEPENDENT = ("1111", "2111", "2121", "2112", "1222")


class Symmetry(NamedTuple):
    """A symmetry `of_legs` that only permutes the `variables` of a channel."""

    of_legs: LegSymmetry
    variables: tuple[int, ...]

    def source(self, component: str) -> str:
        return self.of_legs.source(component)

    def on_values(self, source: Values, component: str) -> Values:
        """The component from the values of its source at the permuted variables."""
        return self.of_legs.factor(component) * (source.conj() if self.of_legs.conjugate else source)

    def apply(self, source: QuanticsTrain, component: str) -> QuanticsTrain:
        moved = permute_variables(source.conj() if self.of_legs.conjugate else source, self.variables)
        return (self.of_legs.factor(component) * moved).with_parameters(component=component)


def symmetries(vertex: Description) -> list[Symmetry]:
    """Those that map the part, channel, spin and grid of this vertex onto themselves.

    Crossing one pair of legs turns `updown` into another spin component. Most maps also shear the frequency box, or
    flip ω, whose grid lacks its upper end; they would need values that a train on the grid does not hold.
    """
    if vertex.part not in ("core", "full"):
        return []
    channel, found = str(vertex.channel), []
    for symmetry in LEG_SYMMETRIES:
        matrix = variable_map(channel, channel, symmetry.legs) * (-1 if symmetry.conjugate else 1)
        only_permutes = (matrix >= 0).all() and (matrix.sum(axis=1) == 1).all()
        if only_permutes and (vertex.spin != "updown" or symmetry.sign == 1):
            found.append(Symmetry(symmetry, tuple(np.argmax(matrix, axis=1).tolist())))
    return found
