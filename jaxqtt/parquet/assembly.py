"""Vertices for the user: summed from their terms, checked, and cut to the central half of the box."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Inexact, Int

from jaxqtt.errors import ConvergenceWarning, require_choice
from jaxqtt.parquet.arithmetic import Arithmetic, gathered
from jaxqtt.parquet.box import Box, resized
from jaxqtt.parquet.channels import Term
from jaxqtt.quantics.grid import LAYOUTS
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.train import TensorTrain

# Shares of the tolerance: the sum's largest sampled error, what it first aims at, and rounding on the user's grid.
_SUM_SHARE, _AIM, _ROUNDING_SHARE = 0.6, 0.25, 0.25
_ATTEMPTS, _POINTS_PER_TERM = 3, 4096
# A small feature that a sum has missed comes in only at a much finer aim.
_RETREAT = 4

Indices = Int[np.ndarray, "points 3"]


def _mapped(box: Box, matrix: Int[np.ndarray, "3 3"], indices: Indices) -> Indices:
    """The indices of `matrix @ frequencies`."""
    return (indices @ matrix.T + box.offset(matrix)) % box.size


def _values(box: Box, train: TensorTrain, indices: Indices) -> Inexact[np.ndarray, " points"]:
    return Lookup(train.working_cores(), len(indices))(box.digits(indices))


def checked_sum(
    box: Box, terms: Sequence[Term], sources: Mapping[str, TensorTrain], bare: float = 0.0, *, tol: float, size: float
) -> TensorTrain:
    """`bare` plus the terms whose sources are given, to `tol` times `size`. It is checked where each term has its
    structure: at all scales of that term's own frequencies.
    """
    rng, terms = np.random.default_rng(0), [term for term in terms if term.source in sources]
    inverses = [np.linalg.inv(term.matrix).round().astype(int) for term in terms]
    points = np.concatenate([_mapped(box, own, box.at_all_scales(rng, _POINTS_PER_TERM, 3)) for own in inverses])
    exact = bare + sum(
        weight * _values(box, sources[source], _mapped(box, np.array(matrix), points))
        for weight, source, matrix in terms
    )
    for attempt in range(_ATTEMPTS):
        arithmetic = Arithmetic.aiming_at(box, _AIM * tol / _RETREAT**attempt, None, size)
        train = arithmetic.sum_of(gathered(box, terms, sources, box.constant(bare)))
        if (error := np.abs(_values(box, train, points) - exact).max()) <= _SUM_SHARE * tol * size:
            return train
    warnings.warn(
        f"the vertex has the error {error / size:.2g}, and tol is {tol:.2g}", ConvergenceWarning, stacklevel=5
    )
    return train


def published(train: TensorTrain, box: Box, layout: str, tol: float, **parameters: str | float) -> QuanticsTrain:
    """The central half of a vertex on the periodic `box`, as `compress` would return it."""
    parameters |= {"quantity": "vertex", "formalism": "matsubara", "beta": box.beta}
    vertex = box.doubled(-1).on_grid(
        resized(train, box.bits - 1), require_choice("layout", layout, LAYOUTS), parameters
    )
    return vertex.round(tol=_ROUNDING_SHARE * tol)
