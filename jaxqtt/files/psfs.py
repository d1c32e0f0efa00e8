"""Loading and saving spectra, and jaxqtt's own HDF5 form of them."""

import warnings
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_choice, require_positive
from jaxqtt.files import munrg
from jaxqtt.files.bath_groups import read_bath, write_bath
from jaxqtt.files.storage import PathLike, plain, read_array, read_hdf5, write_hdf5
from jaxqtt.spectra.operators import SPINS, Key, conjugate_tuple
from jaxqtt.spectra.psfs import PARAMETERS, SOLVER_ERRORS, LazySpectra, PSFs, ThermalKernel
from jaxqtt.spectra.spectrum import Spectrum, in_single_precision

FORMAT = "jaxqtt-psfs"
VERSION = 2


def _signature(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None


def spectrum_keys(groups: h5py.Group) -> list[Key]:
    return [(tuple(name.split(",")), spin) for name, group in groups.items() for spin in group]


def read_spectrum(groups: h5py.Group, key: Key) -> Spectrum:
    group = groups[",".join(key[0])][key[1]]
    reverse = "reverse_of" in group.attrs
    if reverse:
        group = groups[plain(group.attrs["reverse_of"])]
    energies = [read_array(group[f"energies_{axis}"]) for axis in range(1, len(key[0]))]
    indices = read_array(group["indices"]) if "indices" in group else None
    weights = read_array(group["weights"])
    if "scale" in group.attrs:
        weights = np.multiply(weights, float(group.attrs["scale"]), dtype=float)
    try:
        return Spectrum(energies[::-1], weights.T) if reverse else Spectrum(energies, weights, indices)
    except InputError as error:
        raise InputError(f"{group.name}: {error}") from None


def _fetch(path: Path, signature: tuple[int, int] | None, key: Key) -> Spectrum:
    with read_hdf5(path, FORMAT, VERSION) as file:
        if _signature(path) != signature:
            raise InputError("the file has changed since it was loaded; load it again")
        return read_spectrum(file["spectra"], key)


def read_thermal(file: h5py.File) -> ThermalKernel | None:
    if "thermal" not in file:
        return None
    stored = file["thermal"].attrs
    gamma = require_positive("the thermal gamma", stored["gamma"])
    return ThermalKernel(gamma, require_positive("the thermal correction", stored["correction"], or_zero=True))


def write_thermal(file: h5py.File, psfs: PSFs) -> None:
    if psfs.thermal is not None:
        file.create_group("thermal").attrs.update(psfs.thermal._asdict())


def _read_file(path: Path, overrides: Facts) -> PSFs:
    with read_hdf5(path, FORMAT, VERSION) as file:
        parameters = {name: plain(file.attrs[name]) for name in PARAMETERS if name in file.attrs} | overrides
        if "beta" not in parameters:
            raise InputError("the temperature is unknown: the attribute beta is missing; give T or beta")
        keys = spectrum_keys(file["spectra"])
        path = path.resolve()
        psfs = PSFs(LazySpectra(keys, partial(_fetch, path, _signature(path))), origin=str(path), **parameters)
        if "unusable" in file:
            psfs = psfs.replace(unusable=tuple((name, plain(why)) for name, why in file["unusable"].attrs.items()))
        if "gamma" not in overrides:
            psfs = psfs.replace(thermal=read_thermal(file))
        if "bath" in file:
            psfs = psfs.replace(bath=read_bath(file["bath"]))
        for name in (name for name in SOLVER_ERRORS if name in file.attrs):
            psfs = psfs.replace(**{name: require_positive(name, file.attrs[name], or_zero=True)})
        if psfs.bath_error is None and psfs.bath is not None and psfs.bath.kind == "tabulated" and "flow" in file:
            message = "these spectra are from chains that were not checked against their bath, and may be far off"
            warnings.warn(f"{path}: {message}; solve again", stacklevel=3)
        if "settings" in file:
            settings = {name: np.asarray(value).tolist() for name, value in file["settings"].attrs.items()}
            psfs = psfs.replace(settings={name: tuple(v) if isinstance(v, list) else v for name, v in settings.items()})
        return psfs.replace(flow=read_array(file["flow"])) if "flow" in file else psfs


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


def _write_spectrum(group: h5py.Group, spectrum: Spectrum, may_shrink: bool) -> None:
    weights = np.asarray(spectrum.weights)
    if may_shrink:
        mantissas, scale = in_single_precision(weights)
        if np.array_equal(scale * mantissas.astype(float), weights):
            weights, group.attrs["scale"] = mantissas, scale
    group["weights"] = weights
    for axis, energies in enumerate(spectrum.energies, start=1):
        group[f"energies_{axis}"] = energies
    if spectrum.indices is not None:
        group["indices"] = spectrum.indices


def write_spectra(groups: h5py.Group, psfs: PSFs, compact: bool) -> None:
    """If `compact`, four-point spectra take single precision, or refer to their conjugates, where that is exact."""
    for (operators, spin), spectrum in psfs.spectra.items():
        group, may_shrink = groups.create_group(f"{','.join(operators)}/{spin}"), compact and len(operators) == 4
        partner = conjugate_tuple(operators) if may_shrink else operators
        if (
            partner < operators
            and (partner, spin) in psfs.spectra
            and spectrum.is_reverse_of(psfs.spectra[partner, spin])
        ):
            group.attrs["reverse_of"] = f"{','.join(partner)}/{spin}"
        else:
            _write_spectrum(group, spectrum, may_shrink)


def save_psfs(path: PathLike, psfs: PSFs, *, format: str = "hdf5", overwrite: bool = False) -> None:
    """Write one HDF5 file, or with `format="munrg"` a new MuNRG folder."""
    if require_choice("format", format, ("hdf5", "munrg")) == "munrg":
        return munrg.write_folder(path, psfs)
    # Only NRG spectra gain from version 2. All others stay readable for releases that know only version 1.
    compact = psfs.settings is not None
    with write_hdf5(path, overwrite, FORMAT, VERSION if compact else 1) as file:
        file.attrs.update({name: float(value) for name, value in psfs.parameters.items()})
        write_spectra(file.create_group("spectra"), psfs, compact)
        write_thermal(file, psfs)
        if psfs.unusable:
            file.create_group("unusable").attrs.update(psfs.unusable)
        if psfs.bath is not None:
            write_bath(file.create_group("bath"), psfs.bath)
        file.attrs.update({name: getattr(psfs, name) for name in SOLVER_ERRORS if getattr(psfs, name) is not None})
        if psfs.settings is not None:
            file.create_group("settings").attrs.update(psfs.settings)
        if psfs.flow is not None:
            file["flow"] = psfs.flow
