"""Safe access to the disk: atomic writes, versioned HDF5 files, and the cache folder."""

import io
import os
import secrets
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import h5py
import numpy as np
import platformdirs
from jaxtyping import Shaped

from jaxqtt.description import STAMPS
from jaxqtt.errors import InputError, require_memory

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

PathLike: TypeAlias = str | os.PathLike[str]
# What an HDF5 attribute holds is known only from its format.
Attribute: TypeAlias = Any
# What the command line records about a run; see `jobs.resuming`.
Stamp: TypeAlias = Mapping[str, str]
# No array in a file may be larger; the largest that users bring take tens of megabytes.
MAX_ARRAY_BYTES = 2**34
_MAX_COMPRESSION = 10**4


def cache_folder() -> Path:
    return Path(os.environ.get("JAXQTT_CACHE") or platformdirs.user_cache_dir("jaxqtt"))


def as_written(path: PathLike) -> Path:
    """The absolute path with its links in place, so that "beside it" means what the user sees."""
    path = Path(path).expanduser()
    steps_back = max((position + 1 for position, part in enumerate(path.parts) if part == ".."), default=0)
    return Path(*path.parts[:steps_back]).resolve().joinpath(*path.parts[steps_back:])


def require_writable(path: PathLike, overwrite: bool) -> Path:
    path = Path(path)
    if path.is_symlink():
        require_writable(os.path.realpath(path), True)
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK) and not path.is_symlink():
        raise InputError(f"cannot write {path}: the folder {path.parent} is read-only")
    if path.is_dir():
        raise InputError(f"cannot write {path}: a folder of that name exists")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name or ask to overwrite it")
    return path


@contextmanager
def atomic(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A temporary name that becomes `path` if the block succeeds. Until then, `path` stays as it is.

    A link stays a link, to the new content, and a file keeps its mode.
    """
    path = require_writable(path, overwrite)
    path = Path(os.path.realpath(path)) if path.is_symlink() else path
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        if path.is_file():
            # Private content must not be readable while it is being written either.
            temporary.touch(0o600)
        yield temporary
        if temporary.is_file():
            with open(temporary, "rb+") as written:
                os.fsync(written.fileno())
            if path.is_file():
                shutil.copymode(path, temporary)
        os.replace(temporary, require_writable(path, overwrite))
    except OSError as error:
        raise OSError(f"could not write {path}, which is unchanged: {error.strerror or error}") from error
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary)
        temporary.unlink(missing_ok=True)


def add_name(output: Path, other: Path, may_replace: bool) -> bool:
    """Give a result a second name: a hard link, where the file system has them. Different results can claim one."""
    if other.exists() and other.samefile(output):
        return True
    if other.exists() and not may_replace and other.stat().st_nlink == 1:
        warnings.warn(f"{other} holds another result and is kept; this one is {output}", stacklevel=2)
        return False
    if other.exists() and not may_replace:
        warnings.warn(f"{other} is now {output}; the result that it named before keeps its own name", stacklevel=2)
    with atomic(other, overwrite=True) as temporary:
        temporary.unlink(missing_ok=True)
        try:
            os.link(output, temporary)
        except OSError:
            shutil.copyfile(output, temporary)
    return True


class _Stream(io.FileIO):
    """Keeps a failed write to itself, since HDF5 can crash the process after it has seen one."""

    failure: BaseException | None = None

    def write(self, data: "ReadableBuffer") -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.failure is None:
                rest = rest[super().write(rest) :]
        except BaseException as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
        return size or 0


class Output(h5py.File):
    """An HDF5 file being written. A long write should call `raise_if_failed` now and then."""

    def __init__(self, stream: _Stream) -> None:
        super().__init__(stream, "w")
        self._stream = stream

    def raise_if_failed(self) -> None:
        if self._stream.failure is not None:
            raise self._stream.failure


@contextmanager
def new_hdf5(path: PathLike, overwrite: bool) -> Iterator[Output]:
    with atomic(path, overwrite) as temporary, _Stream(temporary, "w+") as stream:
        file = Output(stream)
        try:
            with file:
                yield file
        finally:
            file.raise_if_failed()


@contextmanager
def write_hdf5(path: PathLike, overwrite: bool, kind: str, version: int) -> Iterator[Output]:
    """A new file in one of jaxqtt's own formats."""
    with new_hdf5(path, overwrite) as file:
        file.attrs.update(format=kind, format_version=version)
        yield file


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever a missing or damaged file provokes into one error that names it."""
    if not Path(path).is_file():
        raise InputError(f"{path}: {'this is a folder, not a file' if Path(path).is_dir() else 'no such file'}")
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Warning:
        raise
    except PermissionError:
        raise InputError(f"{path}: there is no permission to read it") from None
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read it") from None
    except Exception as error:
        if isinstance(error, BlockingIOError) or "already open" in str(error):
            raise InputError(f"{path}: the file is held open for writing by another program; close it there") from None
        raise InputError(f"{path}: the file is truncated, damaged or of another format ({error})") from error


@contextmanager
def read_hdf5(path: PathLike, kind: str, newest: int) -> Iterator[h5py.File]:
    with reading(path), h5py.File(path, "r") as file:
        found = plain(file.attrs.get("format", "none"))
        if found != kind:
            raise InputError(f"expected the format {kind!r}, and found {found!r}")
        require_version(int(file.attrs["format_version"]), newest)
        yield file


def require_version(version: int, newest: int) -> None:
    if not 1 <= version <= newest:
        raise InputError(f"format version {version} is not known here, where the newest is {newest}; upgrade jaxqtt")


def format_of(path: PathLike) -> str:
    with reading(path), h5py.File(path, "r") as file:
        return str(plain(file.attrs.get("format", "none")))


def stamp_of_file(file: h5py.File) -> Stamp:
    return {name: plain(file.attrs[name]) for name in STAMPS if name in file.attrs}


def plain(value: object) -> Attribute:
    """An HDF5 attribute as text or a Python number."""
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode() if isinstance(value, bytes) else value


def member(group: h5py.Group, name: str) -> h5py.Group | h5py.Dataset:
    """A group or data set of another program's file, which has to be in that file."""
    if isinstance(group.get(name, getlink=True), h5py.ExternalLink):
        raise InputError(f"{name} in {group.name} refers to other files, which are not followed")
    if name not in group:
        raise InputError(f"{name} is missing from the group {group.name}")
    return group[name]


def read_scalar(group: h5py.Group, name: str) -> str | float:
    """A data set of one text or number."""
    dataset = member(group, name)
    if not isinstance(dataset, h5py.Dataset) or dataset.size != 1:
        raise InputError(f"{dataset.name} must be a single value")
    return plain(read_array(dataset).ravel()[0])


def read_array(dataset: h5py.Dataset, part: tuple[slice | int, ...] = ()) -> Shaped[np.ndarray, "..."]:
    """The values of a data set or a part of it, after checking that its declared size is believable."""
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name} refers to other files, which are not followed")
    if dataset.nbytes > min(MAX_ARRAY_BYTES, max(2**27, _MAX_COMPRESSION * dataset.id.get_storage_size())):
        raise InputError(f"{dataset.name} declares the absurd shape {dataset.shape}")
    require_memory(dataset.name, dataset.nbytes, "use a larger machine")
    return np.asarray(dataset[part])
