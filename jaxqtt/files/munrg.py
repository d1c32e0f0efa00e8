"""MuNRG data folders, read as they are: converted or raw, MATLAB 7.3 or older."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from jaxtyping import Float

from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_choice, require_positive
from jaxqtt.files.matlab import MatFile, open_mat
from jaxqtt.files.storage import PathLike, as_written, atomic
from jaxqtt.spectra.operators import SPINS, Key, Operators, all_tuples, keys_of
from jaxqtt.spectra.psfs import LazySpectra, PSFs
from jaxqtt.spectra.spectrum import Spectrum

_FILE_NAME = re.compile(r"PSF_\(\((.+)\)\)\.mat")
_VARIABLES = {"T": "T", "U": "U", "epsd": "level", "Lwidth": "gamma", "Hwidth": "sigma"}
_CHANNEL_FILES = {"t": "ph", "p": "pp", "a": "pht", "pNRG": "pp", "pQFT": "pp"}
_GRID_NAMES = ("odisc", "PSF.odisc_info.odisc", "ωdisc")
# The frequencies of the broadening reach this many times beyond the narrowest line and the largest energy.
_BROADENING_MARGIN = 100.0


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


def _grid(file: MatFile) -> Float[np.ndarray, " energies"]:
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
        if len(entries) == 1 and axes == 1 and spin == "updown":
            warnings.warn(f"{path}: Adisc has one entry, which is taken for updown too", stacklevel=2)
            entries *= 2
        if len(entries) <= SPINS.index(spin):
            raise InputError(f"Adisc should be a cell {{upup, updown}}, but has {len(entries)} entries")
        weights = file.read(entries[SPINS.index(spin)]).squeeze()
        axes = weights.ndim if axes is None else axes
        return Spectrum([_grid(file)] * axes if axes else [], weights)


def _fetch(files: Mapping[Operators, Path], key: Key) -> Spectrum:
    return read_spectrum(files[key[0]], key[1], len(key[0]) - 1)


def _one_number(file: MatFile, variable: str) -> float | None:
    values = np.unique([v for entry in file.entries(variable) for v in file.read(entry).ravel()])
    if len(values) > 1 or not np.isfinite(values).all() or np.iscomplexobj(values):
        raise InputError(f"{variable} should be one finite number; got {values[:4]}")
    if len(values) and variable in ("T", "Lwidth", "Hwidth"):
        return float(require_positive(variable, values[0], or_zero=variable == "Hwidth"))
    return float(values[0]) if len(values) else None


class _Parameters:
    """What the parameter files say. A fault in a variable that a run may not need is only noted, in `unusable`.

    `open` lists the MATLAB variables that are still to be found.
    """

    def __init__(self, overrides: Mapping[str, float]) -> None:
        self.open = [v for v, name in _VARIABLES.items() if ("beta" if name == "T" else name) not in overrides]
        self.values: dict[str, float] = {}
        self.unusable: dict[str, str] = {}

    def _read(self, path: Path) -> dict[str, float]:
        found = {}
        with open_mat(path, self.open) as file:
            for variable in self.open:
                try:
                    found[variable] = _one_number(file, variable)
                except InputError as error:
                    if variable in ("T", "U"):
                        raise
                    self.unusable[_VARIABLES[variable]] = f"{path}: {error}"
        return {variable: value for variable, value in found.items() if value is not None}

    def fill_from(self, paths: Sequence[Path]) -> None:
        """Settle what is still open from these files, which have to agree."""
        found: dict[str, tuple[float, Path]] = {}
        for path in paths if self.open else ():
            for variable, value in self._read(path).items():
                first, source = found.setdefault(variable, (value, path))
                if not math.isclose(first, value, rel_tol=1e-9):
                    raise InputError(
                        f"{variable} is {first} in {source} and {value} in {path}; "
                        f"give the channel, or {_VARIABLES[variable]}"
                    )
        self.values |= {_VARIABLES[v]: value for v, (value, _) in found.items() if _VARIABLES[v] not in self.unusable}
        self.open = [variable for variable in self.open if _VARIABLES[variable] not in self.values | self.unusable]


def parameter_files(folder: Path) -> list[Path]:
    """In the PSF folder, else beside it as it is written, else beside the target if it is a link."""
    places = (folder, folder.parent, folder.resolve().parent)
    return next((paths for place in places if (paths := sorted(place.glob("mpNRG*.mat")))), [])


def _parameters(folder: Path, channel: str | None, overrides: Mapping[str, float]) -> Facts:
    """The arguments of `PSFs`: from the channel's own file, and what that lacks from `mpNRG.mat`."""
    paths, parameters = parameter_files(folder), _Parameters(overrides)
    own = channel and f"mpNRG_{_CHANNEL_FILES[require_choice('channel', channel, _CHANNEL_FILES)]}.mat"
    preferred = [path for name in (own, "mpNRG.mat") for path in paths if path.name == name]
    for group in [[path] for path in preferred] or [paths]:
        parameters.fill_from(group)
    # All channels share the temperature and U, but not their broadening.
    parameters.open = [variable for variable in parameters.open if variable in ("T", "U")]
    parameters.fill_from([path for path in paths if preferred and path not in preferred])
    if "beta" not in overrides and "T" not in parameters.values:
        where = ", ".join(map(str, paths)) if paths else f"{folder.parent / 'mpNRG.mat'}, which is missing"
        raise InputError(f"the temperature is unknown: there is no T in {where}; give T or beta")
    if "T" in parameters.values:
        parameters.values["beta"] = 1 / parameters.values.pop("T")
    return {**parameters.values, **overrides, "unusable": tuple(parameters.unusable.items())}


def read_folder(path: Path, channel: str | None, overrides: Mapping[str, float]) -> PSFs:
    folder = spectra_folder(as_written(path))
    files = _spectrum_files(folder)
    keys = [key for operators in all_tuples() if operators in files for key in keys_of(operators)]
    parameters = _parameters(folder, channel, overrides)
    return PSFs(LazySpectra(keys, partial(_fetch, files)), origin=str(folder), **parameters)


def _on_mirrored_energies(spectrum: Spectrum) -> Spectrum:
    """TCI4Keldysh reverses two-point spectra, and needs their energies to be the same then."""
    if len(spectrum.axes) != 1:
        return spectrum
    own = spectrum.energies[0]
    energies = np.union1d(own, -own)
    return Spectrum([energies], np.bincount(np.searchsorted(energies, own), spectrum.weights, len(energies)))


def _write_parameters(top: Path, psfs: PSFs) -> None:
    """One file for each channel, as MuNRG writes them. TCI4Keldysh broadens on frequencies from `emin` to `emax`."""
    parameters = psfs.parameters | {"T": 1 / psfs.beta}
    variables = {v: parameters[name] for v, name in _VARIABLES.items() if name in parameters}
    largest = np.abs(psfs.spectrum(("F1", "F1dag")).energies[0]).max()
    narrowest = min(float(parameters["T"]), float(parameters.get("gamma", math.inf)))
    variables |= {"emin": narrowest / _BROADENING_MARGIN, "emax": _BROADENING_MARGIN * max(largest, narrowest)}
    for suffix in ("", "_ph", "_pp", "_pht"):
        scipy.io.savemat(top / f"mpNRG{suffix}.mat", variables)


def write_folder(path: PathLike, psfs: PSFs) -> None:
    """A new folder in the converted layout, with every four-point file, as compressed MATLAB 7 files."""
    if Path(path).exists():
        raise InputError(f"{path} exists; a MuNRG folder is only ever written anew")
    with atomic(path, overwrite=False) as top:
        (top / "PSF_conn" / "4pt").mkdir(parents=True)
        _write_parameters(top, psfs)
        for operators in all_tuples():
            spectra = [psfs.spectrum(*key) for key in keys_of(operators)]
            if any(s.indices is not None for s in spectra) or len({axis for s in spectra for axis in s.axes}) > 1:
                raise InputError("a MuNRG folder holds only spectra binned on one grid; give bins, or write HDF5")
            cell, spectra = np.empty((1, len(spectra)), object), list(map(_on_mirrored_energies, spectra))
            for position, spectrum in enumerate(spectra):
                cell[0, position] = np.asarray(spectrum.weights)
            folder = top / "PSF_conn" / ("4pt" if len(operators) == 4 else "")
            variables = {"Adisc": cell, "odisc": spectra[0].energies[0] if spectra[0].axes else 0.0}
            scipy.io.savemat(folder / f"PSF_(({','.join(operators)})).mat", variables, do_compression=True)
