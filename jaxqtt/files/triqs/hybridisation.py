"""A bath from the hybridisation function in an archive."""

import math

import h5py
import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError
from jaxqtt.files.storage import PathLike, member, read_array, read_scalar, reading
from jaxqtt.files.triqs.archive import Mesh, StoredFunction, functions_at, listed, named_like, only_one
from jaxqtt.files.triqs.spins import spin_mean
from jaxqtt.spectra.bath import Bath

_AXES = {("F",): "matsubara", ("MeshReFreq",): "real", ("MeshReFreqPts",): "real"}
_OPTION = "group= (--bath-group on the command line)"


def _chosen(file: h5py.File, group: str | None, axis: str | None) -> StoredFunction:
    """The function that `group` names, or the one below it that is called like a hybridisation."""
    present = functions_at(file, group)
    is_named = group is not None and present[0].name == group.strip("/")
    candidates = present if is_named else list(filter(named_like(".*(delta|hyb).*"), present))
    if not candidates:
        raise InputError(f"no function is called Delta; the file has {listed(present)}. Name one with {_OPTION}")
    usable = [one for one in candidates if one.kinds in _AXES and axis in (None, _AXES[one.kinds])]
    if not usable:
        meshes = " × ".join(candidates[0].kinds)
        wanted = "real or fermionic Matsubara" if axis is None else axis
        raise InputError(f"{candidates[0].name} is on the mesh {meshes}, and a bath needs it on {wanted} frequencies")
    return only_one(usable, "the hybridisation", _OPTION)


def _real_frequencies(mesh: Mesh) -> Float[np.ndarray, " points"]:
    if "points" in mesh.group:
        return read_array(member(mesh.group, "points"))
    return np.linspace(float(read_scalar(mesh.group, "min")), float(read_scalar(mesh.group, "max")), mesh.size)


def read_hybridisation(path: PathLike, group: str | None, axis: str | None, tol: float) -> Bath:
    with reading(path), h5py.File(path, "r") as file:
        function = _chosen(file, group, axis)
        values, (mesh,) = spin_mean(function, tol, "raise tol"), function.meshes
        if mesh.kind != "F":
            return Bath.tabulated(_real_frequencies(mesh), -values.imag)
        first = 0 if mesh.is_half else -(len(values) // 2)
        return Bath.fit((2 * np.arange(first, first + len(values)) + 1) * math.pi / mesh.beta, values, tol=tol)
