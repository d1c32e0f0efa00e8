"""How near a Bethe-Salpeter equation is to a vertex divergence.

The irreducible vertex is `I = F (1 + c T Π F)⁻¹`. It diverges where an eigenvalue of that matrix passes through zero,
although F and all that can be measured stay finite.
"""

from typing import NamedTuple

import numpy as np

from jaxqtt.parquet.box import Box, resized
from jaxqtt.parquet.channels import LADDERS
from jaxqtt.parquet.check import bubble_at
from jaxqtt.parquet.propagator import OnBox
from jaxqtt.tt.train import TensorTrain

NEAR_DIVERGENCE = 0.1
# The eigenvectors that matter lie at low frequencies, and are sought among this many bits of them.
_BITS = 10


class Eigenvalues(NamedTuple):
    """Of `1 + c T Π F` at ω = 0, where divergences occur: the `smallest` and `largest` magnitude, and how many are
    `negative`, which counts the divergences that lie between this model and weak coupling.
    """

    smallest: float
    largest: float
    negative: int


def eigenvalues_of(box: Box, name: str, green: OnBox, full: TensorTrain) -> Eigenvalues:
    low, ladder = Box(min(box.bits, _BITS), box.beta), LADDERS[name]
    # The index of ω = 0 has the bits 1, 0, 0, ..
    first, *rest = resized(full, low.bits).working_cores()
    plane = TensorTrain([first[:, 4:], *(core[:, :4] for core in rest)]).flat().reshape((2,) * (2 * low.bits))
    plane = plane.transpose(*range(0, plane.ndim, 2), *range(1, plane.ndim, 2)).reshape(low.size, low.size)
    bubble = bubble_at(box, green, ladder.combination.channel, box.size // 2)[box.middle(low.size)]
    values = 1 + np.linalg.eigvals(np.real_if_close(ladder.sign / box.beta * bubble[:, None] * plane))
    return Eigenvalues(float(np.abs(values).min()), float(np.abs(values).max()), int((values.real < 0).sum()))
