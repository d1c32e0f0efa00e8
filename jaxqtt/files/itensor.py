"""Trains in the HDF5 files of ITensors.jl, in which the tensor4all libraries exchange them."""

import math
import secrets
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from jaxtyping import Inexact, Shaped

from jaxqtt.arrays import is_traced
from jaxqtt.errors import InputError
from jaxqtt.files import trains
from jaxqtt.files.storage import PathLike, member, new_hdf5, plain, read_array, read_scalar, reading
from jaxqtt.quantics.combined import CombinedTrain
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.train import TensorTrain

_READABLE = ("MPS", "ITensor")
# The group for what only jaxqtt reads.
_OURS = "jaxqtt"


class _Index(NamedTuple):
    """Two tensors are joined where they have an equal index. `level` counts its primes."""

    id: int
    level: int
    size: int


class _Tensor(NamedTuple):
    indices: list[_Index]
    values: Inexact[np.ndarray, "..."]


def _type_of(item: h5py.HLObject) -> str:
    return str(plain(item.attrs.get("type", "")))


def _counted_members(group: h5py.Group, pattern: str) -> list[h5py.Group]:
    """The members whose names `pattern` gives for 1 to the group's `length`."""
    length = int(read_scalar(group, "length"))
    if not 0 < length < len(group):
        raise InputError(f"{group.name} declares the length {length}, which is absurd for its {len(group)} members")
    return [member(group, pattern.format(number)) for number in range(1, length + 1)]


def _read_tensor(group: h5py.Group) -> _Tensor:
    storage = member(group, "store" if "store" in group else "storage")
    if "BlockSparse" in _type_of(storage):
        raise InputError(f"{group.name} has block-sparse storage, with quantum numbers; save dense(psi) in its place")
    if not _type_of(storage).startswith("Dense"):
        raise InputError(f"{group.name} has the storage {_type_of(storage)}; only dense storage is read")
    indices = [
        _Index(*(int(read_scalar(index, name)) for name in ("id", "plev", "dim")))
        for index in _counted_members(member(group, "inds"), "index_{}")
    ]
    shape, data = [index.size for index in indices], member(storage, "data")
    is_pairs = "__complex__" in data.attrs
    if min(shape) < 1 or math.prod(shape) * (1 + is_pairs) != data.size:
        raise InputError(f"the indices of {group.name} declare the sizes {shape}, and its data has {data.size} numbers")
    values = read_array(data)
    values = values.reshape(-1, 2) @ [1, 1j] if is_pairs else values.ravel()
    if values.dtype.kind not in "iufc" or not np.isfinite(values).all():
        raise InputError(f"{data.name} must hold finite numbers")
    return _Tensor(indices, values.reshape(shape, order="F"))


def _as_cores(tensors: Sequence[_Tensor]) -> list[Inexact[np.ndarray, "_left _size _right"]]:
    """A tensor's indices may come in any order. Its links are those that it shares with a neighbour."""
    uses = Counter(index for tensor in tensors for index in tensor.indices)
    inner = [[index for index in left.indices if index in right.indices] for left, right in zip(tensors, tensors[1:])]
    cores = []
    for number, ((indices, values), left, right) in enumerate(zip(tensors, [[], *inner], [*inner, []]), start=1):
        rest = [index for index in indices if index not in left + right]
        if any(uses[index] > (2 if index in left + right else 1) for index in indices if index.size > 1):
            raise InputError(f"tensor {number} shares an index with one that is not its neighbour, so this is no train")
        if sum(index.size > 1 for index in rest) > 1:
            raise InputError(f"tensor {number} has several site indices, as an MPO does; a train has one per tensor")
        order = [indices.index(index) for index in left + rest + right]
        cores.append(values.transpose(order).reshape([math.prod(i.size for i in own) for own in (left, rest, right)]))
    return cores


def _objects_in(file: h5py.File) -> list[h5py.Group]:
    found: list[h5py.Group] = []

    def visit(_: str, item: h5py.HLObject) -> None:
        # The tensors of a train come right after it.
        if _type_of(item) in (*_READABLE, "MPO") and not (found and item.name.startswith(f"{found[-1].name}/")):
            found.append(item)

    file.visititems(visit)
    return found


def _chosen(file: h5py.File, name: str | None) -> h5py.Group:
    present = _objects_in(file) if name is None or name not in file else [member(file, name)]
    names = ", ".join(group.name.lstrip("/") for group in present[:12]) + (" and more" if len(present) > 12 else "")
    if name is not None and name not in file:
        raise InputError(f"the group {name!r} is missing; the file holds {names or 'no MPS or ITensor'}")
    if len(present) != 1:
        raise InputError(
            f"there are several candidates: {names}; choose one by name" if present else "it holds no MPS or ITensor"
        )
    if _type_of(present[0]) not in _READABLE:
        raise InputError(f"{names} is of the type {_type_of(present[0]) or 'none'}; only an MPS or an ITensor is read")
    return present[0]


def is_itensor_file(path: PathLike) -> bool:
    with reading(path), h5py.File(path, "r") as file:
        return "format" not in file.attrs and bool(_objects_in(file))


def load_itensor(path: PathLike, name: str | None = None) -> trains.Train:
    """The MPS in a file of ITensors.jl as a train. `name` chooses among several.

    A single ITensor becomes the exact train with one site per index, in their stored order. A file from
    `save_itensor` comes back with its grid and parameters; to any other, give a grid with `QuanticsTrain(train, grid)`.
    """
    path = Path(path).expanduser()
    with reading(path), h5py.File(path, "r") as file:
        group = _chosen(file, name)
        if _type_of(group) == "ITensor":
            return TensorTrain.from_dense(_read_tensor(group).values)
        train = TensorTrain(_as_cores([_read_tensor(tensor) for tensor in _counted_members(group, "MPS[{}]")]))
        if _OURS not in group:
            return train
        ours = member(group, _OURS)
        trains.require_known_version(ours)
        return trains.with_description(train, ours)


def _text(text: str) -> Shaped[np.ndarray, ""]:
    """Julia writes strings of fixed length, in UTF-8."""
    return np.array(text.encode(), h5py.string_dtype("utf-8", len(text.encode())))


def _typed_group(parent: h5py.Group, name: str, kind: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs.update(type=_text(kind), version=np.int64(1))
    return group


def _write_tensor(group: h5py.Group, tensor: _Tensor, tags: dict[_Index, str]) -> None:
    indices = _typed_group(group, "inds", "IndexSet")
    indices["length"] = np.int64(len(tensor.indices))
    for number, index in enumerate(tensor.indices, start=1):
        own = _typed_group(indices, f"index_{number}", "Index")
        own.attrs["space_type"] = _text("Int")
        own.update(id=np.uint64(index.id), dim=np.int64(index.size), dir=np.int64(0), plev=np.int64(index.level))
        _typed_group(own, "tags", "TagSet")["tags"] = _text(tags[index])
    is_complex = np.iscomplexobj(tensor.values)
    storage = _typed_group(group, "storage", "Dense{ComplexF64}" if is_complex else "Dense{Float64}")
    storage["data"] = tensor.values.astype(complex if is_complex else float).ravel(order="F")


def _write_mps(group: h5py.Group, train: TensorTrain) -> None:
    sites, links = ([_Index(secrets.randbits(64), 0, size) for size in own] for own in (train.dims, train.ranks[1:-1]))
    tags = {index: f"Site,n={number}" for number, index in enumerate(sites, start=1)}
    tags |= {index: f"Link,l={number}" for number, index in enumerate(links, start=1)}
    # These limits claim no gauge.
    group.update(length=np.int64(len(sites)), llim=np.int64(0), rlim=np.int64(len(sites) + 1))
    for site, core in enumerate(trains.finite_cores(train)):
        indices = [*links[max(0, site - 1) : site], sites[site], *links[site : site + 1]]
        tensor = _Tensor(indices, core.reshape([index.size for index in indices]))
        _write_tensor(_typed_group(group, f"MPS[{site + 1}]", "ITensor"), tensor, tags)


def save_itensor(path: PathLike, train: trains.Train, name: str = "mps", *, overwrite: bool = False) -> None:
    """Write a train as the MPS `name` of a new file for ITensors.jl, in double precision.

    The grid and the parameters go into a group that ITensors.jl passes over, and `load_itensor` reads.
    """
    if not isinstance(train, TensorTrain | QuanticsTrain | CombinedTrain) or is_traced(train):
        raise InputError(f"save_itensor takes one train, outside of jit, vmap and grad; got {type(train).__name__}")
    plain_train = train if isinstance(train, TensorTrain) else train.train
    if plain_train.batch_shape:
        raise InputError("an MPS is a single train; save each member of the stack")
    if not isinstance(name, str) or not name.strip("/.") or not name.isprintable():
        raise InputError(f"name must be the name of a group; got {name!r}")
    with new_hdf5(path, overwrite) as file:
        group = _typed_group(file, name, "MPS")
        _write_mps(group, plain_train)
        if not isinstance(train, TensorTrain):
            ours = group.create_group(_OURS)
            ours.attrs["format_version"] = trains.version_for(train)
            trains.write_description(ours, train)
