"""Finding and reading the Green's functions in an archive."""

import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from jaxtyping import Complex

from jaxqtt.errors import InputError, require_positive
from jaxqtt.files.storage import PathLike, member, plain, read_array, read_scalar, reading

_CONTAINERS = ("Gf", "BlockGf", "Block2Gf")
_LISTED = 12
_MAX_BLOCKS = 1000


def scheme_of(group: h5py.HLObject) -> str:
    """The type that a group declares."""
    return str(plain(group.attrs.get("Format", group.attrs.get("TRIQS_HDF5_data_scheme", ""))))


class Mesh(NamedTuple):
    """One axis of a function. `kind` is "B" or "F" for bosonic or fermionic Matsubara frequencies, else its type."""

    kind: str
    group: h5py.Group

    @classmethod
    def of(cls, group: h5py.Group) -> "Mesh":
        scheme = scheme_of(group)
        return cls(str(_of_domain(group, "statistic"))[:1] if scheme == "MeshImFreq" else scheme, group)

    @property
    def beta(self) -> float:
        return float(require_positive(f"beta of {self.group.name}", _of_domain(self.group, "beta")))

    @property
    def is_half(self) -> bool:
        """Whether it has positive frequencies only."""
        return "positive_freq_only" in self.group and bool(read_scalar(self.group, "positive_freq_only"))

    @property
    def size(self) -> int:
        return len(member(self.group, "points")) if "points" in self.group else int(read_scalar(self.group, "size"))


def _of_domain(mesh: h5py.Group, name: str) -> str | float:
    return read_scalar(member(mesh, "domain") if "domain" in mesh else mesh, name)


def _names(group: h5py.Group, key: str) -> list[str]:
    stored = member(group, key)
    if len(stored) > _MAX_BLOCKS:
        raise InputError(f"{stored.name} declares the absurd number of {len(stored)} blocks")
    if isinstance(stored, h5py.Dataset):
        return [str(plain(name)) for name in read_array(stored)]
    return [str(read_scalar(stored, str(position))) for position in range(len(stored))]


class StoredFunction(NamedTuple):
    """A `Gf`, `BlockGf` or `Block2Gf` whose values have not been read yet."""

    group: h5py.Group

    @property
    def name(self) -> str:
        return self.group.name.lstrip("/")

    @property
    def block_names(self) -> list[list[str]]:
        """One list for each block index."""
        keys = {"BlockGf": ["block_names"], "Block2Gf": ["block_names1", "block_names2"]}.get(scheme_of(self.group), [])
        return [_names(self.group, key) for key in keys]

    def block(self, names: Sequence[str]) -> h5py.Group:
        return member(self.group, "_".join(names)) if names else self.group

    @property
    def _first_block(self) -> h5py.Group:
        return self.block([names[0] for names in self.block_names])

    @property
    def meshes(self) -> list[Mesh]:
        mesh = member(self._first_block, "mesh")
        if scheme_of(mesh) != "MeshProduct":
            return [Mesh.of(mesh)]
        return [Mesh.of(member(mesh, f"MeshComponent{position}")) for position in range(len(mesh))]

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(mesh.kind for mesh in self.meshes)

    def _orbital_shape(self, block: h5py.Group) -> tuple[int, ...]:
        data, sizes = member(block, "data"), tuple(mesh.size for mesh in self.meshes)
        if data.shape[: len(sizes)] != sizes:
            raise InputError(f"the meshes of {block.name} declare the sizes {sizes}, and its data has {data.shape}")
        return data.shape[len(sizes) : len(data.shape) - ("__complex__" in data.attrs)]

    @property
    def orbitals(self) -> int:
        """The size of the largest orbital index."""
        blocks = [self.block(names) for names in itertools.product(*self.block_names)]
        return max([1, *(size for block in blocks for size in self._orbital_shape(block))])

    def values(self, block: Sequence[str], orbitals: Sequence[int]) -> Complex[np.ndarray, "..."]:
        """One entry of one block, on the meshes."""
        group = self.block(block)
        shape, data = self._orbital_shape(group), member(group, "data")
        if len(shape) not in (0, len(orbitals)):
            raise InputError(f"{group.name} has {len(shape)} orbital indices; expected {len(orbitals)}")
        values = read_array(data, (*[slice(None)] * len(self.meshes), *orbitals[: len(shape)]))
        values = values[..., 0] + 1j * values[..., 1] if "__complex__" in data.attrs else values.astype(complex)
        if not np.isfinite(values).all():
            raise InputError(f"{data.name} holds NaN or infinity")
        return values


def functions_in(group: h5py.Group) -> list[StoredFunction]:
    """All Green's functions at or below a group. Links are not followed."""
    if scheme_of(group) in _CONTAINERS:
        return [StoredFunction(group)]
    found: list[StoredFunction] = []

    def visit(_: str, item: h5py.HLObject) -> None:
        # The blocks of a function come right after it.
        if scheme_of(item) in _CONTAINERS and not (found and item.name.startswith(f"{found[-1].group.name}/")):
            found.append(StoredFunction(item))

    group.visititems(visit)
    return found


def is_archive(path: PathLike) -> bool:
    if not Path(path).is_file() or not h5py.is_hdf5(path):
        return False
    with reading(path), h5py.File(path, "r") as file:
        return "format" not in file.attrs and bool(functions_in(file))


def listed(functions: Sequence[StoredFunction]) -> str:
    more = f" and {len(functions) - _LISTED} more" if len(functions) > _LISTED else ""
    return ", ".join(function.name for function in functions[:_LISTED]) + more if functions else "none"


def functions_at(file: h5py.File, group: str | None) -> list[StoredFunction]:
    """Those at or below `group`, or all of the file; at least one."""
    if group is not None and group not in file:
        raise InputError(
            f"the group {group!r} is missing; the file's Green's functions are {listed(functions_in(file))}"
        )
    place = file if group is None else member(file, group)
    found = functions_in(place) if isinstance(place, h5py.Group) else []
    if not found:
        raise InputError(f"{'the file' if group is None else group} holds no Green's function of TRIQS")
    return found


def named_like(pattern: str) -> Callable[[StoredFunction], bool]:
    return lambda function: bool(re.fullmatch(pattern, function.name.rpartition("/")[2], re.IGNORECASE))


def only_one(candidates: Sequence[StoredFunction], what: str, option: str) -> StoredFunction:
    if len(candidates) > 1:
        raise InputError(f"there are several candidates for {what}: {listed(candidates)}; choose one with {option}")
    return candidates[0]
