"""Saving and loading any result, in the format that suits it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from jaxqtt.arrays import is_traced
from jaxqtt.errors import InputError
from jaxqtt.files import parquet, train_facts, trains
from jaxqtt.files.lattice import dmft, responses, retarded
from jaxqtt.files.storage import PathLike, Stamp, format_of, read_hdf5, write_hdf5
from jaxqtt.lattice.dmft.solution import DMFTSolution
from jaxqtt.lattice.ladder.result import LadderDGA
from jaxqtt.lattice.response.result import LatticeSusceptibility
from jaxqtt.lattice.retarded.result import RetardedSusceptibility
from jaxqtt.parquet.result import ParquetResult
from jaxqtt.spectra.psfs import PSFs

LatticeResult: TypeAlias = DMFTSolution | LatticeSusceptibility | LadderDGA | RetardedSusceptibility
Result: TypeAlias = trains.Trains | ParquetResult | LatticeResult


class LatticeFormat(NamedTuple):
    """`kind` is what `info` calls its content. `save` takes the class under which this is listed."""

    name: str
    kind: str
    save: Callable[[PathLike, Any, bool, Stamp | None], None]
    read: Callable[[PathLike], tuple[Stamp, LatticeResult]]


LATTICE_FORMATS = {
    DMFTSolution: LatticeFormat(dmft.FORMAT, "DMFT solution", dmft.save_dmft, dmft.read_dmft),
    LatticeSusceptibility: LatticeFormat(
        responses.SUSCEPTIBILITY, "lattice susceptibility", responses.save_susceptibility, responses.read_susceptibility
    ),
    LadderDGA: LatticeFormat(responses.LADDER, "ladder DΓA", responses.save_ladder, responses.read_ladder),
    RetardedSusceptibility: LatticeFormat(
        retarded.FORMAT, "retarded susceptibility", retarded.save_retarded, retarded.read_retarded
    ),
}


def save(path: PathLike, result: Result, *, overwrite: bool = False) -> None:
    """Write a train, a stack, a combined train or a dictionary of components, with grid, parameters and report; a
    solution of the parquet equations or of DMFT; or a response of the lattice.

    The write is atomic, and an existing file is replaced only with `overwrite`.
    """
    if isinstance(result, PSFs):
        raise InputError("spectra have formats of their own; write them with save_psfs")
    if isinstance(result, LatticeResult):
        return LATTICE_FORMATS[type(result)].save(path, result, overwrite, None)
    if is_traced(result.state if isinstance(result, ParquetResult) else result):
        raise InputError("a train cannot be saved under jit, vmap or grad; return it and save it outside")
    if isinstance(result, ParquetResult):
        return parquet.save_parquet(path, result, overwrite)
    with write_hdf5(path, overwrite, train_facts.FORMAT, trains.version_for(result)) as file:
        trains.write_result(file, result)


def load(path: PathLike) -> Result:
    """Read what `save` wrote."""
    if (name := format_of(path)) == parquet.FORMAT:
        return parquet.load_parquet(path)
    for own in LATTICE_FORMATS.values():
        if name == own.name:
            return own.read(path)[1]
    with read_hdf5(path, train_facts.FORMAT, train_facts.VERSION) as file:
        return trains.read_result(file)
