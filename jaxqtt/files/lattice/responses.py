"""Lattice susceptibilities and results of ladder DΓA, and the checkpoints of unfinished ones."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import h5py
import numpy as np

from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_choice, require_integer, require_positive, require_real
from jaxqtt.files.lattice.groups import read_fields, read_finite, read_lattice, write_fields, write_lattice
from jaxqtt.files.storage import PathLike, Stamp, plain, read_array, read_hdf5, stamp_of_file, write_hdf5
from jaxqtt.files.trains import read_result, write_result
from jaxqtt.lattice.ladder.result import LadderDGA, LadderReport
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.response.crossing import SPIN_CHANNELS
from jaxqtt.lattice.response.diagnosis import SusceptibilityReport
from jaxqtt.lattice.response.panels import Panels
from jaxqtt.lattice.response.result import LatticeSusceptibility
from jaxqtt.lattice.response.scan import OnMesh, absorbing
from jaxqtt.lattice.steps import Step
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.train import QuanticsTrain

SUSCEPTIBILITY, LADDER, CHECKPOINT = "jaxqtt-susceptibility", "jaxqtt-ladder", "jaxqtt-response-checkpoint"
# In version 1 of a result, χ stands at -q. That matters only without inversion symmetry.
VERSION, CHECKPOINT_VERSION = 2, 1


def _write_values(group: h5py.Group, name: str, values: OnMesh) -> None:
    if isinstance(values, QuanticsTrain):
        write_result(group.create_group(name), values)
    else:
        group[name] = values


def _read_on_mesh(stored: h5py.Group | h5py.Dataset, mesh: Mesh) -> OnMesh:
    if isinstance(stored, h5py.Dataset):
        return read_finite(stored, mesh.shape)
    if (train := require_single(read_result(stored))).grid.shape != mesh.shape:
        raise InputError(f"{stored.name} is no train on {mesh} momenta")
    return train


@contextmanager
def new_result(
    path: PathLike, overwrite: bool, kind: str, mesh: Mesh, parameters: Mapping[str, float], report: object
) -> Iterator[h5py.File]:
    """A new file with what all responses have."""
    with write_hdf5(path, overwrite, kind, VERSION) as file:
        file.attrs.update(parameters, mesh=mesh.shape)
        write_lattice(file.create_group("lattice"), mesh.lattice)
        write_fields(file.create_group("report"), report)
        yield file


def common_fields(file: h5py.File, report: type) -> Facts:
    """Those that `new_result` wrote."""
    parameters = {name: require_real(name, plain(file.attrs[name])) for name in ("U", "beta", "level", "filling")}
    parameters |= {name: float(file.attrs[name]) for name in ("dmft_residual",) if name in file.attrs}
    require_positive("beta", parameters["beta"])
    momenta = Mesh.of(read_lattice(file["lattice"]), file.attrs["mesh"].tolist())
    return {"momenta": momenta, "parameters": parameters, "report": read_fields(file["report"], report)}


def is_mirrored(file: h5py.File) -> bool:
    return int(file.attrs["format_version"]) == 1


def _read_susceptibility(stored: h5py.Group | h5py.Dataset, mesh: Mesh) -> OnMesh:
    values = _read_on_mesh(stored, mesh)
    return absorbing(values) if is_mirrored(stored.file) else values


def save_susceptibility(
    path: PathLike, chi: LatticeSusceptibility, overwrite: bool, stamp: Stamp | None = None
) -> None:
    if chi.report is None:
        raise InputError("a susceptibility of traced hoppings holds no values; compute it outside jit, vmap and grad")
    with new_result(path, overwrite, SUSCEPTIBILITY, chi.momenta, chi.parameters, chi.report) as file:
        file.attrs.update(stamp or {}, channel=chi.channel)
        file.update(omega=2 * math.pi / chi.parameters["beta"] * np.arange(len(chi.stored)), local=chi.local)
        group = file.create_group("values")
        for boson, values in enumerate(chi.stored):
            _write_values(group, str(boson), values)


def read_susceptibility(path: PathLike) -> tuple[Stamp, LatticeSusceptibility]:
    with read_hdf5(path, SUSCEPTIBILITY, VERSION) as file:
        common = common_fields(file, SusceptibilityReport)
        count = require_integer("the number of frequencies", len(file["omega"]), 1)
        return stamp_of_file(file), LatticeSusceptibility(
            channel=require_choice("channel", plain(file.attrs["channel"]), SPIN_CHANNELS),
            stored=tuple(_read_susceptibility(file["values"][str(boson)], common["momenta"]) for boson in range(count)),
            local=tuple(read_finite(file["local"], (count,)).tolist()),
            **common,
        )


def save_ladder(path: PathLike, ladder: LadderDGA, overwrite: bool, stamp: Stamp | None = None) -> None:
    unit = math.pi / ladder.parameters["beta"]
    with new_result(path, overwrite, LADDER, ladder.momenta, ladder.parameters, ladder.report) as file:
        file.attrs.update(stamp or {}, lambda_magnetic=ladder.lambda_magnetic, mu=ladder.mu)
        file.update(ladder.susceptibilities, self_energy=ladder.self_energies)
        for name, panels, offset in (("nu", ladder.fermions, 1), ("omega", ladder.bosons, 0)):
            file[name] = unit * (2 * panels.nodes + offset)
            file[name].attrs.update(edges=panels.edges, order=panels.order)


def _read_panels(frequencies: h5py.Dataset, unit: float, offset: int) -> Panels:
    order = require_integer("order", plain(frequencies.attrs["order"]), 2, 32)
    panels = Panels(np.asarray(frequencies.attrs["edges"], int), order)
    if not np.allclose(read_finite(frequencies, panels.nodes.shape), unit * (2 * panels.nodes + offset), 1e-12, 0):
        raise InputError(f"{frequencies.name} are not the nodes of their panels")
    return panels


def read_ladder(path: PathLike) -> tuple[Stamp, LadderDGA]:
    with read_hdf5(path, LADDER, VERSION) as file:
        common = common_fields(file, LadderReport)
        unit, shape = math.pi / common["parameters"]["beta"], common["momenta"].shape
        fermions, bosons = _read_panels(file["nu"], unit, 1), _read_panels(file["omega"], unit, 0)
        stored = {name: read_finite(file[name], (len(bosons.nodes), *shape)) for name in SPIN_CHANNELS}
        return stamp_of_file(file), LadderDGA(
            lambda_magnetic=float(file.attrs["lambda_magnetic"]),
            fermions=fermions,
            bosons=bosons,
            self_energies=read_finite(file["self_energy"], (len(fermions.nodes), *shape)),
            susceptibilities={name: own.conj() for name, own in stored.items()} if is_mirrored(file) else stored,
            **common,
        )


def save_steps(path: PathLike, stamp: Stamp, done: Mapping[str, Step]) -> None:
    with write_hdf5(path, True, CHECKPOINT, CHECKPOINT_VERSION) as file:
        file.attrs.update(stamp)
        for key, step in done.items():
            group = file.create_group(key)
            for name, values in step.items():
                _write_values(group, name, values)


def read_steps(path: PathLike) -> tuple[Stamp, dict[str, Step]]:
    with read_hdf5(path, CHECKPOINT, CHECKPOINT_VERSION) as file:
        return stamp_of_file(file), {
            key: {
                name: read_array(own) if isinstance(own, h5py.Dataset) else read_result(own)
                for name, own in step.items()
            }
            for key, step in file.items()
        }
