"""A compressed vertex in another frequency parametrisation."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Integer

from jaxqtt.arrays import RealScalar
from jaxqtt.devices import led_by_host
from jaxqtt.errors import InputError
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.operators import measured_affine_maps
from jaxqtt.quantics.stacks import for_each_member
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.products.truncation import Truncation, truncation_of
from jaxqtt.tt.tolerance import Measured
from jaxqtt.vertices.channels import require_channel, variable_map

# A Matsubara train, or all Keldysh components.
OneOrAll: TypeAlias = QuanticsTrain | Mapping[str, QuanticsTrain]
# That alone, or with `return_error` beside its error.
Delivered: TypeAlias = OneOrAll | tuple[OneOrAll, RealScalar | Mapping[str, RealScalar]]
# Which of ω, ν, ν' are fermionic.
FERMIONIC = np.array([0, 1, 1])


def require_vertex(qtt: QuanticsTrain) -> QuanticsTrain:
    if require_single(qtt).grid.ndim != 3:
        raise InputError(f"a vertex has three frequencies; got {qtt!r}")
    return qtt


def starts_of(start: OneOrAll | None, names: Collection[str]) -> Mapping[str, QuanticsTrain] | None:
    if start is not None and not (isinstance(start, Mapping) and set(names) <= set(start)):
        raise InputError("start must be a dictionary of Keldysh components, like the result")
    return start


def delivered_by_name(what: str, results: Mapping[str, Measured[QuanticsTrain]], truncation: Truncation) -> Delivered:
    """See `Truncation.delivered`. `what` has a place for the name."""
    trains = {}
    for name, own in results.items():
        trains[name] = own.promised(what.format(name), truncation.tol, truncation.max_rank, stacklevel=5)
    if not truncation.with_error:
        return trains
    return trains, {name: truncation.relative_error(own) for name, own in results.items()}


def in_vertex_frequencies(
    trains: Sequence[QuanticsTrain],
    matrix: Integer[np.ndarray, "own 3"],
    fermionic: Integer[np.ndarray, " own"],
    grid: QuanticsGrid,
    truncation: Truncation,
    starts: Sequence[QuanticsTrain] | None = None,
) -> list[Measured[QuanticsTrain]]:
    """`f(matrix @ (ω, ν, ν'))` on `grid`, for functions `f` with variables of these statistics and the same step."""
    # In half steps, index i stands for the frequency 2 (i - size // 2) + fermionic.
    lowest, own_lowest = FERMIONIC - np.array(grid.shape) // 2 * 2, fermionic - np.array(trains[0].grid.shape) // 2 * 2
    offset = (matrix @ lowest - own_lowest) // 2
    return measured_affine_maps(trains, matrix, offset, False, grid, truncation, starts)


def _changed(
    vertices: Mapping[str, QuanticsTrain],
    source: str,
    target: str,
    truncation: Truncation,
    starts: Mapping[str, QuanticsTrain] | None,
) -> dict[str, Measured[QuanticsTrain]]:
    by_grid: dict[QuanticsGrid, list[str]] = {}
    for name, vertex in vertices.items():
        require_vertex(vertex).description.require(
            f"a change from {source} to {target}", channel=require_channel(source)
        )
        by_grid.setdefault(vertex.grid, []).append(name)
    changed = {}
    for grid, names in by_grid.items():
        trains, earlier = (
            [vertices[name] for name in names],
            None if starts is None else [starts[name] for name in names],
        )
        found = in_vertex_frequencies(trains, variable_map(source, target), FERMIONIC, grid, truncation, earlier)
        for name, own in zip(names, found):
            changed[name] = own.with_result(own.result.with_parameters(channel=require_channel(target)))
    return {name: changed[name] for name in vertices}


@for_each_member
@led_by_host
def change_channel(
    vertex: OneOrAll,
    source: str,
    target: str,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    rank: int | None = None,
    start: OneOrAll | None = None,
    return_error: bool = False,
) -> Delivered:
    """The vertex as a function of the frequencies of the channel `target`, on the same grid.

    Points that come from outside the box are zero; compress with one more bit if they matter. A dictionary of
    Keldysh components is changed entry by entry. See `contract` for the options.

        in_t = change_channel(qtt, "p", "t", tol=1e-4)
    """
    truncation = truncation_of(tol, max_rank, rank, vertex, start=start, return_error=return_error)
    if isinstance(vertex, Mapping):
        components = _changed(vertex, source, target, truncation, starts_of(start, vertex))
        return delivered_by_name("the component {} in the new channel", components, truncation)
    changed = _changed({"": vertex}, source, target, truncation, None if start is None else {"": require_single(start)})
    return truncation.delivered("the vertex in the new channel", changed[""])
