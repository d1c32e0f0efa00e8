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

# TRIQS 1 adds the mesh to the tag, as in GfImFreq.
_CONTAINERS = re.compile(r"Gf\w*|Block2?Gf")
# The data set that holds the size of a mesh, or as many entries, depends on its type and on the version.
_SIZES = ("points", "dlr_freq", "size", "n_tau", "n_w", "max_n")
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
        name = next((name for name in _SIZES if name in self.group), "size")
        return len(member(self.group, name)) if name in _SIZES[:2] else int(read_scalar(self.group, name))

    @property
    def is_bosonic(self) -> bool:
        has_statistic = "statistic" in self.group or "domain/statistic" in self.group
        return has_statistic and str(_of_domain(self.group, "statistic"))[:1] == "B"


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
    def title(self) -> str:
        """The last part of its name. A member of a list is called like the list."""
        return re.sub(r"(/\d+)+$", "", self.name).rpartition("/")[2]

    @property
    def place(self) -> tuple[str, str]:
        """The group that holds it, and the number of its impurity if it has one."""
        number = re.search(r"[_/](\d+)$", self.name)
        return self.name[: self.name.rfind(self.title)], number[1] if number else ""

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
    if _CONTAINERS.fullmatch(scheme_of(group)):
        return [StoredFunction(group)]
    found: list[StoredFunction] = []

    def visit(_: str, item: h5py.HLObject) -> None:
        # The blocks of a function come right after it.
        is_block = found and item.name.startswith(f"{found[-1].group.name}/")
        if _CONTAINERS.fullmatch(scheme_of(item)) and not is_block:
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
    return lambda function: bool(re.fullmatch(pattern, function.title, re.IGNORECASE))


def latest(functions: Sequence[StoredFunction]) -> list[StoredFunction]:
    """solid_dmft keeps every iteration, and the last one a second time."""
    return [own for own in functions if "last_iter" in own.name.split("/")] or list(functions)


def only_one(candidates: Sequence[StoredFunction], what: str, option: str) -> StoredFunction:
    if len(candidates) > 1:
        raise InputError(f"there are several candidates for {what}: {listed(candidates)}; choose one with {option}")
    return candidates[0]
