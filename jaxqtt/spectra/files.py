"""Loading and saving spectra, and jaxqtt's own HDF5 form of them."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxqtt.errors import InputError, require_choice, require_positive
from jaxqtt.spectra import munrg
from jaxqtt.spectra.operators import SPINS, Key
from jaxqtt.spectra.psfs import PARAMETERS, LazySpectra, PSFs
from jaxqtt.spectra.spectrum import Spectrum
from jaxqtt.storage import PathLike, plain, read_array, read_hdf5, write_hdf5

FORMAT = "jaxqtt-psfs"
VERSION = 1


def _signature(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None


def _fetch(path: Path, signature: tuple[int, int] | None, key: Key) -> Spectrum:
    with read_hdf5(path, FORMAT, VERSION) as file:
        if _signature(path) != signature:
            raise InputError("the file has changed since it was loaded; load it again")
        group = file["spectra"][",".join(key[0])][key[1]]
        energies = [read_array(group[f"energies_{axis}"]) for axis in range(1, len(key[0]))]
        indices = read_array(group["indices"]) if "indices" in group else None
        try:
            return Spectrum(energies, read_array(group["weights"]), indices)
        except InputError as error:
            raise InputError(f"{group.name}: {error}") from None


def _read_file(path: Path, overrides: dict[str, Any]) -> PSFs:
    with read_hdf5(path, FORMAT, VERSION) as file:
        parameters = {name: plain(file.attrs[name]) for name in PARAMETERS if name in file.attrs} | overrides
        if "beta" not in parameters:
            raise InputError("the temperature is unknown: the attribute beta is missing; give T or beta")
        keys = [(tuple(name.split(",")), spin) for name, group in file["spectra"].items() for spin in group]
        path = path.resolve()
        return PSFs(LazySpectra(keys, partial(_fetch, path, _signature(path))), origin=str(path), **parameters)


def load_psfs(
    path: PathLike,
    *,
    T: float | None = None,
    beta: float | None = None,
    U: float | None = None,
    level: float | None = None,
    gamma: float | None = None,
    sigma: float | None = None,
    channel: str | None = None,
) -> PSFs:
    """Open a MuNRG folder (the top one or the PSF folder) or a file from `save_psfs`. Spectra are read when needed.

    Arguments override the stored parameters. `channel` chooses among `mpNRG_ph.mat`, `_pp` and `_pht` if they differ.
    """
    if T is not None and beta is not None:
        raise InputError("give T or beta, not both")
    given = (beta if T is None else 1 / require_positive("T", T), U, level, gamma, sigma)
    overrides = {name: value for name, value in zip(PARAMETERS, given) if value is not None}
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    return munrg.read_folder(path, channel, overrides) if path.is_dir() else _read_file(path, overrides)


def load_spectrum(path: PathLike, spin: str = "upup") -> Spectrum:
    """One spectrum from a MATLAB or Julia file that holds `Adisc` and `odisc` or `ωdisc`."""
    return munrg.read_spectrum(Path(path).expanduser(), require_choice("spin", spin, SPINS))


def save_psfs(path: PathLike, psfs: PSFs, *, format: str = "hdf5", overwrite: bool = False) -> None:
    """Write one HDF5 file, or with `format="munrg"` a new MuNRG folder."""
    if require_choice("format", format, ("hdf5", "munrg")) == "munrg":
        return munrg.write_folder(path, psfs)
    with write_hdf5(path, overwrite, FORMAT, VERSION) as file:
        file.attrs.update({name: float(value) for name, value in psfs.parameters.items()})
        spectra = file.create_group("spectra")
        for (operators, spin), spectrum in psfs.spectra.items():
            group = spectra.create_group(f"{','.join(operators)}/{spin}")
            group["weights"] = np.asarray(spectrum.weights)
            for axis, energies in enumerate(spectrum.energies, start=1):
                group[f"energies_{axis}"] = energies
            if spectrum.indices is not None:
                group["indices"] = spectrum.indices
