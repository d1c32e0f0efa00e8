"""Tables in a few shapes, so that a family of functions shares one compiled look-up."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxqtt.devices import shareable_zeros
from jaxqtt.kernels.lagrange import NodeAxis
from jaxqtt.vertices.channels import SPLITS, Split
from jaxqtt.vertices.table.lookup import SplitTable, Table

# The nodes of an axis are padded to a multiple of the first number, and its cells to at least the second.
_NODE_STEP, _FEWEST_CELLS = 64, 2**13


def _common_sizes(axes: Sequence[NodeAxis]) -> tuple[int, int]:
    nodes = max(len(axis.nodes) for axis in axes)
    return nodes + -nodes % _NODE_STEP, max(_FEWEST_CELLS, *(len(axis.node_below) for axis in axes))


def _padded_split(
    table: SplitTable, bosonic: tuple[int, int], fermionic: tuple[int, int], parts: int, dtype: DTypeLike
) -> SplitTable:
    table = jax.tree.map(np.asarray, table)
    rows, nodes = len(table.bosonic.nodes), len(table.fermionic.nodes)
    own = table.values.reshape(-1, rows, 2, nodes, 2, nodes, table.parts)
    values = shareable_zeros((len(own), bosonic[0], 2, fermionic[0], 2, fermionic[0], parts), dtype)
    values[tuple(map(slice, own.shape))] = own
    values = values.reshape(len(own) * bosonic[0], 2 * fermionic[0], -1)
    return SplitTable(values, table.bosonic.padded(*bosonic), table.fermionic.padded(*fermionic), table.split)


def padded(table: Table) -> Table:
    """The same function, in the next of the shapes."""
    splits = [
        _padded_split(own, _common_sizes([own.bosonic]), _common_sizes([own.fermionic]), own.parts, own.values.dtype)
        for own in table.splits
    ]
    return jax.device_put(dataclasses.replace(table, splits=tuple(splits)))


def kind_of(table: Table) -> tuple[str, int]:
    """Tables of one kind can be `stacked`."""
    return table.chart.kind, table.splits[0].bosonic.order


def stacked(tables: Sequence[Table]) -> Table:
    """On the default device, with the tables along a first axis. All are complex, and have all three splits."""
    every = [own for table in tables for own in table.splits]
    dtype = np.result_type(*(own.values.dtype for own in every))
    bosonic, fermionic = _common_sizes([own.bosonic for own in every]), _common_sizes([own.fermionic for own in every])

    def of_split(table: Table, split: Split) -> SplitTable:
        model = table.splits[0]
        found = next((own for own in table.splits if own.split == split), None)
        absent = dataclasses.replace(model, values=np.zeros(model.values.shape, dtype), split=split)
        return jax.device_put(_padded_split(found or absent, bosonic, fermionic, 2, dtype))

    whole = [
        dataclasses.replace(own, splits=tuple(of_split(own, split) for split in SPLITS.values())) for own in tables
    ]
    return _stacked(whole)


@jax.jit
def _stacked(tables: list[Table]) -> Table:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *tables)
