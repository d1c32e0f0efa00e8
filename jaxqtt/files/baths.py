"""Baths and impurity models from the files of other programs."""

import warnings
from pathlib import Path

import h5py

from jaxqtt.errors import InputError, require_choice, require_tolerance
from jaxqtt.files.bath_text import read_bath_text
from jaxqtt.files.lattice import dmft
from jaxqtt.files.storage import PathLike, format_of, reading
from jaxqtt.files.triqs.archive import functions_at, is_archive
from jaxqtt.files.triqs.hybridisation import read_hybridisation
from jaxqtt.files.w2dynamics import is_w2dynamics, read_w2dynamics
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.impurity import Impurity

AXES = ("real", "matsubara")


def _read(path: Path, axis: str | None, tol: float | None, group: str | None, whole: bool) -> Impurity:
    tol = None if tol is None else require_tolerance("tol", tol)
    axis = None if axis is None else require_choice("axis", axis, AXES)
    if path.is_file() and h5py.is_hdf5(path):
        if format_of(path) == dmft.FORMAT and axis != "matsubara" and group is None:
            solution = dmft.read_dmft(path)[1]
            found = Impurity(bath=solution.bath)
            for name in ("U", "beta", "level"):
                found = found.with_stored(name, getattr(solution, name), "the DMFT solution")
            return found
        with reading(path), h5py.File(path, "r") as file:
            if not is_w2dynamics(file):
                return read_hybridisation(file, group, axis, tol, whole)
            if axis == "real":
                raise InputError("w2dynamics has no hybridisation on the real axis")
            return read_w2dynamics(file, group, tol, whole)
    if group is not None and path.is_file():
        raise InputError(f"{path}: group is for TRIQS archives, and this is no HDF5 file")
    return read_bath_text(path, axis, tol)


def holds_only_a_bath(path: Path, group: str | None) -> bool:
    """Whether this is text, the results of w2dynamics, or an archive without G2 in that group."""
    if not path.is_file() or not h5py.is_hdf5(path):
        return path.is_file() and path.suffix.lower() not in (".h5", ".hdf5", ".mat", ".checkpoint")
    has_functions = is_archive(path)
    with reading(path), h5py.File(path, "r") as file:
        return all(len(own.kinds) < 3 for own in functions_at(file, group)) if has_functions else is_w2dynamics(file)


def load_impurity(
    path: PathLike, *, axis: str | None = None, tol: float | None = None, group: str | None = None
) -> Impurity:
    """The bath in a file, with β, the level and U as far as the file holds them. See `load_bath`."""
    return _read(Path(path).expanduser(), axis, tol, group, whole=True)


def load_bath(path: PathLike, *, axis: str | None = None, tol: float | None = None, group: str | None = None) -> Bath:
    """A bath from Δ or G0 in a TRIQS archive, in the results of solid_dmft, w2dynamics or jaxqtt's DMFT, or in text.

    The columns of text are ω and -Im Δ; frequency, Re Δ and Im Δ; or ν and those two for either spin.
    `axis` is "real" or "matsubara", for files that do not tell. Matsubara values are fitted to `tol`; see `Bath.fit`.
    `group` names the function in an archive, if that has several or none called like `Delta` or `G0`. A constant in Δ
    is no part of the bath, and gets a warning; `load_impurity` gives it as the level.
    """
    impurity = _read(Path(path).expanduser(), axis, tol, group, whole=False)
    if impurity.constant:
        warnings.warn(
            f"{path} holds the constant {impurity.constant:.6g}, which is no part of the bath: it belongs to the "
            "level. load_impurity gives both",
            stacklevel=2,
        )
    return impurity.bath
