"""A user's fully irreducible vertex, as the equations need it."""

import math
import warnings

import numpy as np

from jaxqtt.arrays import RealScalar, is_traced
from jaxqtt.diagrams.channels import require_vertex
from jaxqtt.errors import InputError
from jaxqtt.parquet.box import Box, from_grid, resized
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.rounding import real_if_exactly
from jaxqtt.tt.train import TensorTrain

FULLY_IRREDUCIBLE = "fully irreducible"
# In units of U.
_LARGEST_AT_THE_EDGE = 0.2


def beyond_bare(vertex: QuanticsTrain, U: RealScalar, box: Box) -> TensorTrain:
    """Λ - U on the box. It decays, so it is taken as zero beyond the given frequencies."""
    if is_traced(U):
        raise InputError("a given fully irreducible vertex belongs to one U, so U cannot be traced or differentiated")
    U = float(U)
    about = require_vertex(vertex).description
    about.require("the argument irreducible", formalism="matsubara", channel="t", spin="updown", part=FULLY_IRREDUCIBLE)
    vertex.grid.require_all_known("a fully irreducible vertex")
    if not isinstance(vertex.grid.bits, int):
        raise InputError(f"irreducible needs the same bits for all frequencies; it has {vertex.grid.bits}")
    own = Box(vertex.grid.bits, box.beta)
    if not np.allclose(vertex.grid.steps, own.step, rtol=1e-9, atol=0):
        raise InputError(f"irreducible is for beta = {2 * math.pi / vertex.grid.steps[0]:g}, and beta is {box.beta:g}")
    if not np.allclose(vertex.grid.lower, [own.omega[0], own.nu[0], own.nu[0]], rtol=1e-9, atol=0):
        raise InputError(f"irreducible must be on Matsubara frequencies (ω, ν, ν') around 0; its grid is {vertex.grid}")
    if about.U is not None and not math.isclose(about.U, U, rel_tol=1e-9):
        raise InputError(f"irreducible is for U = {about.U:g}, and U is {U:g}")
    train = from_grid(vertex)
    if not is_traced(train):
        train = TensorTrain(real_if_exactly(train.working_cores()))
        # At this corner no leg and no pair of legs has a low frequency.
        edge = complex(vertex.evaluate([own.size - 1, own.size - 1, 3 * own.size // 4]))
        if abs(edge - U) > _LARGEST_AT_THE_EDGE * abs(U):
            message = f"irreducible is {edge:.3g} at the edge of its box, and is continued by U = {U:g}"
            warnings.warn(f"{message}; it must include the bare vertex, and its box be wide enough", stacklevel=3)
    return resized(train - own.constant(U), box.bits)
