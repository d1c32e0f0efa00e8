"""A compressed vertex in another frequency parametrisation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxqtt.errors import InputError
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.operators import measured_affine_map
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.tolerance import Measured
from jaxqtt.vertices.channels import require_channel, variable_map

# Which of ω, ν, ν' are fermionic.
FERMIONIC = np.array([0, 1, 1])


def require_vertex(qtt: Any) -> QuanticsTrain:
    if require_single(qtt).grid.ndim != 3:
        raise InputError(f"a vertex has three frequencies; got {qtt!r}")
    return qtt


def require_parameter(qtt: QuanticsTrain, name: str, wanted: Any, purpose: str) -> None:
    """Raise if the train records another value."""
    if qtt.parameters.get(name, wanted) != wanted:
        raise InputError(f"{purpose} needs {name} {wanted!r}, and the train has {name} {qtt.parameters[name]!r}")


def at_frequencies(
    qtt: QuanticsTrain,
    matrix: np.ndarray,
    fermionic: np.ndarray,
    grid: QuanticsGrid,
    tol: float | None,
    max_rank: int | None,
) -> Measured[QuanticsTrain]:
    """`f(matrix @ (ω, ν, ν'))` on `grid`, for `f` with variables of these statistics and the same step."""
    # In half steps, index i stands for the frequency 2 (i - size // 2) + fermionic.
    lowest, own_lowest = FERMIONIC - np.array(grid.shape) // 2 * 2, fermionic - np.array(qtt.grid.shape) // 2 * 2
    offset = (matrix @ lowest - own_lowest) // 2
    return measured_affine_map(qtt, matrix, offset, False, grid, tol, max_rank)


def change_channel(
    vertex: Any, source: str, target: str, *, tol: float | None = None, max_rank: int | None = None
) -> Any:
    """The vertex as a function of the frequencies of the channel `target`, on the same grid.

    Points that come from outside the box are zero; compress with one more bit if they matter. A dictionary of
    Keldysh components is changed entry by entry.

        in_t = change_channel(qtt, "p", "t", tol=1e-4)
    """
    if isinstance(vertex, Mapping):
        return {name: change_channel(qtt, source, target, tol=tol, max_rank=max_rank) for name, qtt in vertex.items()}
    require_parameter(require_vertex(vertex), "channel", require_channel(source), f"a change from {source} to {target}")
    changed = at_frequencies(vertex, variable_map(source, target), FERMIONIC, vertex.grid, tol, max_rank)
    return changed.promised("the vertex in the new channel", tol, max_rank).with_parameters(
        channel=require_channel(target)
    )
