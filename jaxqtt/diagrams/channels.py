"""A compressed vertex in another frequency parametrisation."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Integer

from jaxqtt.arrays import RealScalar
from jaxqtt.devices import led_by_host
from jaxqtt.diagrams.outside import IndexMap, edge_of, known_part
from jaxqtt.errors import InputError, require_choice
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
# Of the tolerance, the share below which a vertex counts as zero at its edge.
_EDGE_SHARE = 0.3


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


def index_map(
    matrix: Integer[np.ndarray, "own 3"],
    fermionic: Integer[np.ndarray, " own"],
    source: QuanticsGrid,
    grid: QuanticsGrid,
) -> IndexMap:
    """For `f(matrix @ (ω, ν, ν'))` on `grid`, where `f` has variables of these statistics, and the same step."""
    # In half steps, index i stands for the frequency 2 (i - size // 2) + fermionic.
    lowest, own_lowest = FERMIONIC - np.array(grid.shape) // 2 * 2, fermionic - np.array(source.shape) // 2 * 2
    return IndexMap(matrix, (matrix @ lowest - own_lowest) // 2, source)


def mapped_with_zeros(
    trains: Sequence[QuanticsTrain],
    indices: IndexMap,
    grid: QuanticsGrid,
    truncation: Truncation,
    starts: Sequence[QuanticsTrain] | None = None,
) -> list[Measured[QuanticsTrain]]:
    """On `grid`, whose margins have to cover the points that come from unknown ones."""
    whole = indices.source.with_axes(axis._replace(margins=(0, 0)) for axis in indices.source.axes)
    unlimited = [QuanticsTrain(qtt.train, whole, qtt.parameters) for qtt in trains]
    return measured_affine_maps(unlimited, indices.matrix, indices.offset, False, grid, truncation, starts)


def _lost_outside(
    vertices: Sequence[QuanticsTrain], indices: IndexMap, truncation: Truncation
) -> list[RealScalar] | None:
    """For each the error of taking it as zero outside its box, or None if that is too much."""
    leaving = indices.leaving_from(indices.source)
    if indices.source.margins:
        return None
    if truncation.tol is None:
        # The grid of a traced result cannot follow from values. All parts but the core are known not to decay.
        if leaving and any(own.description.part not in (None, "core") for own in vertices):
            return None
        return [edge_of(own, leaving) if truncation.with_error else 0.0 for own in vertices]
    edges = [edge_of(own, leaving) for own in vertices]
    allowed = [_EDGE_SHARE * truncation.tol * own.train.max_abs() for own in vertices]
    return edges if all(edge <= limit for edge, limit in zip(edges, allowed)) else None


def _changed(
    vertices: Mapping[str, QuanticsTrain],
    source: str,
    target: str,
    outside: str | None,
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
        trains = [vertices[name] for name in names]
        earlier = None if starts is None else [starts[name] for name in names]
        indices = index_map(variable_map(source, target), FERMIONIC, grid, grid)
        lost: list[RealScalar] | None = None
        if outside == "zero":
            grid.require_all_known('outside="zero"')
            lost = [0.0] * len(trains)
        elif outside is None:
            lost = _lost_outside(trains, indices, truncation)
        whole = grid.with_axes(axis._replace(margins=(0, 0)) for axis in grid.axes)
        known = known_part(whole, [indices]) if lost is None else grid
        # The error at the edge needs its share of the tolerance.
        steps = truncation.with_share(1 - _EDGE_SHARE) if truncation.tol and any(lost or ()) else truncation
        found = mapped_with_zeros(trains, indices, known, steps, earlier)
        for name, own, error in zip(names, found, lost or [0.0] * len(trains)):
            changed[name] = own.with_result(own.result.with_parameters(channel=require_channel(target))).after(error)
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
    outside: str | None = None,
) -> Delivered:
    """The vertex as a function of the frequencies of the channel `target`, on the same grid.

    About a third of the points come from `outside` the box. If they are "unknown", the result holds only a central
    box, `grid.known`, and is NaN elsewhere. By default they are "zero" if the vertex is within `tol` of that at its
    edge. At a fixed rank they are zero for a core or a train without a part, and `return_error` counts them.

    A dictionary of Keldysh components is changed entry by entry. See `contract` for the other options.

        in_t = change_channel(qtt, "p", "t", tol=1e-4)
    """
    truncation = truncation_of(tol, max_rank, rank, vertex, start=start, return_error=return_error)
    outside = None if outside is None else require_choice("outside", outside, ("unknown", "zero"))
    if isinstance(vertex, Mapping):
        components = _changed(vertex, source, target, outside, truncation, starts_of(start, vertex))
        return delivered_by_name("the component {} in the new channel", components, truncation)
    starts = None if start is None else {"": require_single(start)}
    changed = _changed({"": vertex}, source, target, outside, truncation, starts)
    return truncation.delivered("the vertex in the new channel", changed[""])
