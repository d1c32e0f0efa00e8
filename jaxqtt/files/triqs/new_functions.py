"""Writing functions of Matsubara frequencies as TRIQS does."""

import math
from collections.abc import Iterator, Sequence

import h5py
import numpy as np
from jaxtyping import Complex

from jaxqtt.errors import InputError, require_integer
from jaxqtt.files.dense import TABLE_FROM, blocks_of
from jaxqtt.vertices.function import FrequencyFunction
from jaxqtt.vertices.two_particle import Multiples, mesh

MAX_MESH = 2**20


def typed_group(parent: h5py.Group, name: str, scheme: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["Format"] = scheme
    return group


def _write_mesh(parent: h5py.Group, name: str, beta: float, size: int) -> None:
    typed_group(parent, name, "MeshImFreq").update(
        beta=beta, statistic="B" if size % 2 else "F", size=np.int64(size), positive_freq_only=np.int32(0)
    )


def new_function(parent: h5py.Group, name: str, beta: float, sizes: Sequence[int], legs: int) -> h5py.Dataset:
    """A `Gf` of one orbital for each of its legs, on meshes of these sizes. Returns its data, still to be filled."""
    group, orbitals = typed_group(parent, name, "Gf"), (1,) * legs
    if len(sizes) == 1:
        _write_mesh(group, "mesh", beta, sizes[0])
    else:
        product = typed_group(group, "mesh", "MeshProduct")
        for position, size in enumerate(sizes):
            _write_mesh(product, f"MeshComponent{position}", beta, size)
    chunk = tuple(piece.stop for piece in next(blocks_of(sizes)))
    data = group.create_dataset(
        "data", (*sizes, *orbitals, 2), float, chunks=(*chunk, *orbitals, 2), compression="gzip", compression_opts=1
    )
    data.attrs["__complex__"] = "1"
    return data


def fill(data: h5py.Dataset, values: Complex[np.ndarray, "..."], place: tuple[slice, ...] = ()) -> None:
    data[place] = np.stack([values.real, values.imag], axis=-1).reshape(*values.shape, *data.shape[values.ndim :])


def on_meshes(
    function: FrequencyFunction, beta: float, sizes: Sequence[int]
) -> Iterator[tuple[tuple[slice, ...], tuple[Multiples, ...], Complex[np.ndarray, "..."]]]:
    """In pieces of bounded size: their place, TRIQS's frequencies over πT, and the values at the opposite ones."""
    function = function.tabulated() if math.prod(sizes) > TABLE_FROM else function
    for place in blocks_of(sizes):
        frequencies = np.ix_(*(mesh(size)[piece] for size, piece in zip(sizes, place)))
        values = np.asarray(function(*(-own * math.pi / beta for own in frequencies)))
        if not np.isfinite(values).all():
            raise InputError("the vertex is not finite on this mesh; check the spectra")
        yield place, frequencies, values


def require_mesh_sizes(bosonic: int, fermionic: int) -> tuple[int, int, int]:
    bosonic = require_integer("bosonic", bosonic, 1, MAX_MESH)
    fermionic = require_integer("fermionic", fermionic, 2, MAX_MESH)
    if not bosonic % 2 or fermionic % 2:
        raise InputError(
            f"bosonic and fermionic count all points of the meshes, so the first is odd and the second even; got "
            f"{bosonic} and {fermionic}. For n_iw = n in TRIQS they are 2n - 1 and 2n"
        )
    return bosonic, fermionic, fermionic
