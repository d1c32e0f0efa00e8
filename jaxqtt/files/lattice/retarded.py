"""Lattice susceptibilities at real frequencies, along a path."""

import numpy as np

from jaxqtt.errors import InputError, require_choice
from jaxqtt.files.lattice.groups import read_fields, read_finite, write_fields
from jaxqtt.files.lattice.responses import VERSION, common_fields, is_mirrored, new_result
from jaxqtt.files.storage import PathLike, Stamp, plain, read_array, read_hdf5, require_writable, stamp_of_file
from jaxqtt.lattice.paths import Path
from jaxqtt.lattice.response.crossing import SPIN_CHANNELS
from jaxqtt.lattice.retarded.check import RetardedReport
from jaxqtt.lattice.retarded.result import RetardedSusceptibility, Samples
from jaxqtt.lattice.retarded.settings import RealSettings

FORMAT = "jaxqtt-retarded"


def save_retarded(path: PathLike, chi: RetardedSusceptibility, overwrite: bool, stamp: Stamp | None = None) -> None:
    """Along its default path, if it has none yet."""
    require_writable(path, overwrite)
    samples = (chi := chi.with_samples()).samples
    assert samples is not None
    with new_result(path, overwrite, FORMAT, chi.momenta, chi.parameters, chi.report) as file:
        file.attrs.update(stamp or {}, channel=chi.channel)
        write_fields(file.create_group("options"), chi.settings)
        file.update(q=chi.q, omega=chi.omega, distances=samples.distances)
        file.update(susceptibility=samples.susceptibility, bubble=samples.bubble)
        file.create_group("path").update(corners=samples.path.corners, distances=samples.path.distances)
        file["path"].attrs["names"] = samples.path.names


def read_retarded(path: PathLike) -> tuple[Stamp, RetardedSusceptibility]:
    with read_hdf5(path, FORMAT, VERSION) as file:
        common, shape = common_fields(file, RetardedReport), (len(file["omega"]), len(file["q"]))
        names = [str(plain(name)) for name in file["path"].attrs["names"]]
        sign = -1 if is_mirrored(file) and not common["momenta"].lattice.is_real else 1
        route = Path(names, sign * read_array(file["path/corners"]), read_finite(file["path/distances"], (len(names),)))
        if (np.diff(omega := read_finite(file["omega"], shape[:1])) <= 0).any():
            raise InputError("omega must ascend")
        samples = Samples(
            route,
            read_finite(file["distances"], shape[1:]),
            common["momenta"].points_at(sign * read_array(file["q"])),
            omega,
            *(read_finite(file[name], shape) for name in ("susceptibility", "bubble")),
        )
        return stamp_of_file(file), RetardedSusceptibility(
            channel=require_choice("channel", plain(file.attrs["channel"]), SPIN_CHANNELS),
            settings=read_fields(file["options"], RealSettings),
            samples=samples,
            **common,
        )
