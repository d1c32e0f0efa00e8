"""Solutions of DMFT, and the checkpoints of unfinished ones."""

import math
from collections.abc import Sequence

import h5py
import numpy as np

from jaxqtt.files.bath_groups import read_bath, write_bath
from jaxqtt.files.iterations import read_iterations, write_iterations
from jaxqtt.files.lattice.groups import read_fields, read_lattice, write_fields, write_lattice
from jaxqtt.files.psfs import read_spectrum, read_thermal, spectrum_keys, write_spectra, write_thermal
from jaxqtt.files.storage import PathLike, Stamp, plain, read_hdf5, stamp_of_file, write_hdf5
from jaxqtt.fixed_point.iteration import Iteration
from jaxqtt.lattice.dmft.model import HubbardModel
from jaxqtt.lattice.dmft.self_consistency import MeanField
from jaxqtt.lattice.dmft.solution import DMFTReport, DMFTSolution
from jaxqtt.spectra.psfs import PARAMETERS, PSFs

FORMAT, CHECKPOINT_FORMAT = "jaxqtt-dmft", "jaxqtt-dmft-checkpoint"
VERSION = CHECKPOINT_VERSION = 1
# Of Σ, for readers without jaxqtt.
_MATSUBARA_FREQUENCIES = 1024


def save_dmft(path: PathLike, solution: DMFTSolution, overwrite: bool, stamp: Stamp | None = None) -> None:
    omega, nu = solution.bath.energies, (2 * np.arange(_MATSUBARA_FREQUENCIES) + 1) * math.pi / solution.beta
    with write_hdf5(path, overwrite, FORMAT, VERSION) as file:
        observables = {name: getattr(solution, name) for name in ("mu", "filling", "double_occupancy")}
        file.attrs.update(solution.spectra.parameters, **observables, **(stamp or {}))
        file.update(nu=nu, self_energy=solution.self_energy(nu), omega=omega)
        file["retarded_self_energy"] = solution.retarded_self_energy(omega)
        file["spectral_function"] = solution.spectral_function(omega)
        file.create_group("model").attrs.update(solution.model.settings)
        write_lattice(file.create_group("lattice"), solution.lattice)
        write_bath(file.create_group("bath"), solution.bath)
        write_spectra(file.create_group("spectra"), solution.spectra, compact=False)
        write_thermal(file, solution.spectra)
        write_fields(file.create_group("report"), solution.report, "history")
        write_iterations(file["report"], solution.report.history)


def _solution_in(file: h5py.File) -> DMFTSolution:
    settings = {name: plain(value) for name, value in file["model"].attrs.items()}
    spectra = {key: read_spectrum(file["spectra"], key) for key in spectrum_keys(file["spectra"])}
    parameters = {name: plain(file.attrs[name]) for name in PARAMETERS}
    return DMFTSolution(
        model=HubbardModel(read_lattice(file["lattice"]), **settings),
        spectra=PSFs(spectra, origin="NRG", bath=read_bath(file["bath"]), thermal=read_thermal(file), **parameters),
        filling=float(file.attrs["filling"]),
        double_occupancy=float(file.attrs["double_occupancy"]),
        report=read_fields(file["report"], DMFTReport, history=read_iterations(file["report"])),
    )


def read_dmft(path: PathLike) -> tuple[Stamp, DMFTSolution]:
    with read_hdf5(path, FORMAT, VERSION) as file:
        return stamp_of_file(file), _solution_in(file)


def save_checkpoint(path: PathLike, stamp: Stamp, state: MeanField, history: Sequence[Iteration]) -> None:
    with write_hdf5(path, True, CHECKPOINT_FORMAT, CHECKPOINT_VERSION) as file:
        file.attrs.update(stamp, level=state.level)
        write_bath(file.create_group("bath"), state.bath)
        write_iterations(file, history)


def read_checkpoint(path: PathLike) -> tuple[Stamp, tuple[MeanField, tuple[Iteration, ...]]]:
    with read_hdf5(path, CHECKPOINT_FORMAT, CHECKPOINT_VERSION) as file:
        state = MeanField(read_bath(file["bath"]), float(file.attrs["level"]))
        return stamp_of_file(file), (state, read_iterations(file))
