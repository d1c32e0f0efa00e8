"""A compressed vertex in another frequency parametrisation."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Integer

from jaxqtt.errors import InputError
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.operators import measured_affine_map
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.tolerance import Measured
from jaxqtt.vertices.channels import require_channel, variable_map

# A Matsubara train, or all Keldysh components.
OneOrAll: TypeAlias = QuanticsTrain | Mapping[str, QuanticsTrain]
# Which of ω, ν, ν' are fermionic.
FERMIONIC = np.array([0, 1, 1])


def require_vertex(qtt: QuanticsTrain) -> QuanticsTrain:
    if require_single(qtt).grid.ndim != 3:
        raise InputError(f"a vertex has three frequencies; got {qtt!r}")
    return qtt


def in_vertex_frequencies(
    qtt: QuanticsTrain,
    matrix: Integer[np.ndarray, "own 3"],
    fermionic: Integer[np.ndarray, " own"],
    grid: QuanticsGrid,
    tol: float | None,
    max_rank: int | None,
) -> Measured[QuanticsTrain]:
    """`f(matrix @ (ω, ν, ν'))` on `grid`, for `f` with variables of these statistics and the same step."""
    # In half steps, index i stands for the frequency 2 (i - size // 2) + fermionic.
    lowest, own_lowest = FERMIONIC - np.array(grid.shape) // 2 * 2, fermionic - np.array(qtt.grid.shape) // 2 * 2
    offset = (matrix @ lowest - own_lowest) // 2
    return measured_affine_map(qtt, matrix, offset, False, grid, tol, max_rank)


def _changed(vertex: QuanticsTrain, source: str, target: str, tol: float | None, max_rank: int | None) -> QuanticsTrain:
    about = require_vertex(vertex).description
    about.require(f"a change from {source} to {target}", channel=require_channel(source))
    changed = in_vertex_frequencies(vertex, variable_map(source, target), FERMIONIC, vertex.grid, tol, max_rank)
    in_target = changed.promised("the vertex in the new channel", tol, max_rank)
    return in_target.with_parameters(channel=require_channel(target))


def change_channel(
    vertex: OneOrAll, source: str, target: str, *, tol: float | None = None, max_rank: int | None = None
) -> OneOrAll:
    """The vertex as a function of the frequencies of the channel `target`, on the same grid.

    Points that come from outside the box are zero; compress with one more bit if they matter. A dictionary of
    Keldysh components is changed entry by entry.

        in_t = change_channel(qtt, "p", "t", tol=1e-4)
    """
    if isinstance(vertex, Mapping):
        return {name: _changed(qtt, source, target, tol, max_rank) for name, qtt in vertex.items()}
    return _changed(vertex, source, target, tol, max_rank)
