"""Saving and loading any result, in the format that suits it."""

from jaxqtt.arrays import is_traced
from jaxqtt.errors import InputError
from jaxqtt.files import parquet, train_facts, trains
from jaxqtt.files.storage import PathLike, format_of, read_hdf5, write_hdf5
from jaxqtt.parquet.result import ParquetResult


def save(path: PathLike, result: trains.Trains | ParquetResult, *, overwrite: bool = False) -> None:
    """Write a train, a stack, a combined train or a dictionary of components, with grid, parameters and report; or a
    solution of the parquet equations.

    The write is atomic, and an existing file is replaced only with `overwrite`.
    """
    if is_traced(result.state if isinstance(result, ParquetResult) else result):
        raise InputError("a train cannot be saved under jit, vmap or grad; return it and save it outside")
    if isinstance(result, ParquetResult):
        return parquet.save_parquet(path, result, overwrite)
    with write_hdf5(path, overwrite, train_facts.FORMAT, trains.version_for(result)) as file:
        trains.write_result(file, result)


def load(path: PathLike) -> trains.Trains | ParquetResult:
    """Read what `save` wrote."""
    if format_of(path) == parquet.FORMAT:
        return parquet.load_parquet(path)
    with read_hdf5(path, train_facts.FORMAT, train_facts.VERSION) as file:
        return trains.read_result(file)
