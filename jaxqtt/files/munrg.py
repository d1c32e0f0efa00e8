"""MuNRG data folders, read as they are: converted or raw, MATLAB 7.3 or older."""

import math
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxqtt.errors import InputError, require_choice, require_positive
from jaxqtt.files.matlab import MatFile, open_mat
from jaxqtt.spectra.operators import SPINS, Key, Operators, all_tuples, keys_of
from jaxqtt.spectra.psfs import LazySpectra, PSFs
from jaxqtt.spectra.spectrum import Spectrum
from jaxqtt.storage import PathLike, atomic

_FILE_NAME = re.compile(r"PSF_\(\((.+)\)\)\.mat")
_VARIABLES = {"T": "T", "U": "U", "epsd": "level", "Lwidth": "gamma", "Hwidth": "sigma"}
_CHANNEL_FILES = {"t": "ph", "p": "pp", "a": "pht", "pNRG": "pp", "pQFT": "pp"}
_GRID_NAMES = ("odisc", "PSF.odisc_info.odisc", "ωdisc")


def _spectrum_files(folder: Path) -> dict[Operators, Path]:
    paths = [*sorted(folder.glob("PSF_*.mat")), *sorted(folder.glob("4pt/PSF_*.mat"))]
    matches = ((_FILE_NAME.fullmatch(path.name), path) for path in paths)
    return {tuple(name.strip() for name in match[1].split(",")): path for match, path in matches if match}


def spectra_folder(path: Path) -> Path:
    """The folder with the PSF files: `path` itself, or its only such subfolder."""
    if any(path.glob("PSF_*.mat")):
        return path.parent if path.name == "4pt" else path
    found = [child for child in sorted(path.iterdir()) if child.is_dir() and any(child.glob("PSF_*.mat"))]
    if len(found) > 1:
        raise InputError(f"{path} holds several PSF folders; name one of them: {', '.join(f.name for f in found)}")
    if not found:
        raise InputError(f"{path}: no PSF_((..)).mat files in this folder or the folders in it")
    return path if found[0].name == "4pt" else found[0]


def _grid(file: MatFile) -> np.ndarray:
    entries = next((entries for name in _GRID_NAMES if (entries := file.entries(name))), None)
    if entries is None:
        raise InputError("the energy grid is missing: there is no odisc or PSF.odisc_info.odisc")
    grids = [np.array(file.read(entry), float).squeeze() for entry in entries]
    grid = grids[0]
    if grid.ndim != 1 or any(not np.array_equal(grid, other, equal_nan=True) for other in grids):
        raise InputError(f"odisc must be one vector of energies; got shapes {[grid.shape for grid in grids]}")
    if len(np.unique(grid)) < len(grid):
        raise InputError("odisc holds an energy twice")
    # The anomalous kernel needs an exact zero, which the files miss by rounding.
    nearest, following = np.argsort(np.abs(grid))[:2]
    if abs(grid[nearest]) < min(1e-12, 0.1 * abs(grid[following])):
        grid[nearest] = 0.0
    return grid


def read_spectrum(path: Path, spin: str, axes: int | None = None) -> Spectrum:
    """One spin entry of a PSF file, which must have `axes` axes if that is given."""
    with open_mat(path, ("Adisc", "odisc", "PSF")) as file:
        entries = file.entries("Adisc") or file.entries("PSF.Adisc")
        if len(entries) <= SPINS.index(spin) or len(entries) > 2:
            raise InputError(f"Adisc should be a cell {{upup, updown}}, but has {len(entries)} entries")
        weights = file.read(entries[SPINS.index(spin)]).squeeze()
        axes = weights.ndim if axes is None else axes
        return Spectrum([_grid(file)] * axes if axes else [], weights)


def _fetch(files: Mapping[Operators, Path], key: Key) -> Spectrum:
    return read_spectrum(files[key[0]], key[1], len(key[0]) - 1)


def _file_parameters(path: Path, wanted: list[str]) -> dict[str, float]:
    found = {}
    with open_mat(path, wanted) as file:
        for variable in wanted:
            values = np.unique([v for entry in file.entries(variable) for v in file.read(entry).ravel()])
            if len(values) > 1 or not np.isfinite(values).all() or np.iscomplexobj(values):
                raise InputError(f"{variable} should be one finite number; got {values[:4]}")
            if len(values):
                found[variable] = require_positive("T", values[0]) if variable == "T" else float(values[0])
    return found


def _parameters(folder: Path, channel: str | None, overrides: Mapping[str, Any]) -> dict[str, Any]:
    paths = sorted(folder.glob("mpNRG*.mat")) or sorted(folder.parent.glob("mpNRG*.mat"))
    own = channel and f"mpNRG_{_CHANNEL_FILES[require_choice('channel', channel, _CHANNEL_FILES)]}.mat"
    paths = [path for path in paths if path.name == own] or [p for p in paths if p.name == "mpNRG.mat"] or paths
    wanted = [variable for variable, name in _VARIABLES.items() if ("beta" if name == "T" else name) not in overrides]
    found: dict[str, tuple[float, Path]] = {}
    for path in paths:
        for variable, value in _file_parameters(path, wanted).items():
            first, source = found.setdefault(variable, (value, path))
            if not math.isclose(first, value, rel_tol=1e-9):
                raise InputError(
                    f"{variable} is {first} in {source} and {value} in {path}; "
                    f"give the channel, or {_VARIABLES[variable]}"
                )
    parameters = {_VARIABLES[variable]: value for variable, (value, _) in found.items()} | dict(overrides)
    if "T" in parameters:
        parameters["beta"] = 1 / parameters.pop("T")
    if "beta" not in parameters:
        where = ", ".join(map(str, paths)) if paths else f"{folder.parent / 'mpNRG.mat'}, which is missing"
        raise InputError(f"the temperature is unknown: there is no T in {where}; give T or beta")
    return parameters


def read_folder(path: Path, channel: str | None, overrides: Mapping[str, Any]) -> PSFs:
    folder = spectra_folder(path.resolve())
    files = _spectrum_files(folder)
    keys = [key for operators in all_tuples() if operators in files for key in keys_of(operators)]
    return PSFs(
        LazySpectra(keys, partial(_fetch, files)), origin=str(folder), **_parameters(folder, channel, overrides)
    )


def write_folder(path: PathLike, psfs: PSFs) -> None:
    """A new folder in the converted layout, with every four-point file, as compressed MATLAB 7 files."""
    if Path(path).exists():
        raise InputError(f"{path} exists; a MuNRG folder is only ever written anew")
    with atomic(path, overwrite=False) as top:
        (top / "PSF_conn" / "4pt").mkdir(parents=True)
        parameters = psfs.parameters | {"T": 1 / psfs.beta}
        scipy.io.savemat(
            top / "mpNRG.mat", {v: parameters[name] for v, name in _VARIABLES.items() if name in parameters}
        )
        for operators in all_tuples():
            spectra = [psfs.spectrum(*key) for key in keys_of(operators)]
            if any(s.indices is not None for s in spectra) or len({axis for s in spectra for axis in s.axes}) > 1:
                raise InputError("a MuNRG folder holds only spectra binned on one grid; give bins, or write HDF5")
            cell = np.empty((1, len(spectra)), object)
            for position, spectrum in enumerate(spectra):
                cell[0, position] = np.asarray(spectrum.weights)
            folder = top / "PSF_conn" / ("4pt" if len(operators) == 4 else "")
            variables = {"Adisc": cell, "odisc": spectra[0].energies[0] if spectra[0].axes else 0.0}
            scipy.io.savemat(folder / f"PSF_(({','.join(operators)})).mat", variables, do_compression=True)
