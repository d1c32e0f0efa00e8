"""Solutions of the parquet equations, and the checkpoints of unfinished ones. docs/formats.md has the layouts."""

from collections.abc import Sequence

import equinox as eqx
import h5py
import numpy as np

from jaxqtt.errors import InputError
from jaxqtt.files.bath_groups import read_bath, write_bath
from jaxqtt.files.iterations import read_iterations, write_iterations
from jaxqtt.files.storage import PathLike, Stamp, plain, read_array, read_hdf5, stamp_of_file, write_hdf5
from jaxqtt.files.trains import read_result, write_result
from jaxqtt.fixed_point.iteration import Iteration
from jaxqtt.parquet.box import Box, from_grid
from jaxqtt.parquet.channels import LADDERS
from jaxqtt.parquet.equations import ParquetEquations
from jaxqtt.parquet.propagator import OnBox
from jaxqtt.parquet.result import ParquetReport, ParquetResult
from jaxqtt.parquet.state import ParquetState
from jaxqtt.quantics.layout import require_single
from jaxqtt.tt.train import TensorTrain

FORMAT, CHECKPOINT_FORMAT = "jaxqtt-parquet", "jaxqtt-parquet-checkpoint"
VERSION = CHECKPOINT_VERSION = 1
_REPORT_FIELDS = ("reason", "residual", "tol", "box_error", "edge_error", "rank", "seconds")


def _write_vertex(group: h5py.Group, name: str, train: TensorTrain, box: Box) -> None:
    write_result(group.create_group(name), box.on_grid(train, "fused", {}))


def _read_vertex(group: h5py.Group, box: Box) -> TensorTrain:
    train = from_grid(require_single(read_result(group)))
    if train.dims != (8,) * box.bits:
        raise InputError(f"{group.name} is not a vertex of {box.bits} bits")
    return train


def _read_values(dataset: h5py.Dataset, count: int) -> OnBox:
    if dataset.shape != (count,) or not np.isfinite(values := read_array(dataset)).all():
        raise InputError(f"{dataset.name} must hold {count} finite values")
    return values.astype(complex)


def _write_state(group: h5py.Group, state: ParquetState, history: Sequence[Iteration], box: Box) -> None:
    group["self_energy"] = np.asarray(state.self_energy)
    write_iterations(group, history)
    for name, train in state.reducible.items():
        _write_vertex(group, name, train, box)


def _read_state(group: h5py.Group, box: Box) -> tuple[ParquetState, tuple[Iteration, ...]]:
    reducible = {name: _read_vertex(group[name], box) for name in LADDERS}
    return ParquetState(_read_values(group["self_energy"], box.size), reducible), read_iterations(group)


def save_parquet(path: PathLike, result: ParquetResult, overwrite: bool, stamp: Stamp | None = None) -> None:
    equations, report = result.equations, result.report
    with write_hdf5(path, overwrite, FORMAT, VERSION) as file:
        file.attrs.update(result.parameters, **(stamp or {}))
        file.update(nu=result.nu, omega=result.omega, self_energy=np.asarray(result.self_energy(result.nu)))
        file.create_group("susceptibilities").update(result.susceptibilities)
        facts = {name: getattr(report, name) for name in _REPORT_FIELDS}
        file.create_group("report").attrs.update(facts, converged=int(report.converged))
        _write_state(file.create_group("state"), result.state, report.history, equations.box)
        if result.bath is not None:
            write_bath(file.create_group("bath"), result.bath)
        if equations.beyond_bare is not None:
            _write_vertex(file, "beyond_bare", equations.beyond_bare, equations.box)


def load_parquet(path: PathLike) -> ParquetResult:
    with read_hdf5(path, FORMAT, VERSION) as file:
        bath = read_bath(file["bath"]) if "bath" in file else None
        model = {name: plain(file.attrs[name]) for name in ("U", "level", "beta", "bits")}
        equations = ParquetEquations(bath=bath, **model)
        box = equations.box
        if "beyond_bare" in file:
            given = _read_vertex(file["beyond_bare"], box)
            equations = eqx.tree_at(lambda own: own.beyond_bare, equations, given, is_leaf=lambda leaf: leaf is None)
        state, history = _read_state(file["state"], box)
        facts = {name: plain(file["report"].attrs[name]) for name in _REPORT_FIELDS}
        report = ParquetReport(converged=bool(file["report"].attrs["converged"]), history=history, **facts)
        susceptibilities = {name: _read_values(file["susceptibilities"][name], box.size // 2) for name in LADDERS}
        return ParquetResult(equations, state, bath, susceptibilities, report)


def stamp_in(path: PathLike, kind: str) -> Stamp:
    """What the command line recorded about the run, in a result or a checkpoint."""
    with read_hdf5(path, kind, VERSION if kind == FORMAT else CHECKPOINT_VERSION) as file:
        return stamp_of_file(file)


def save_checkpoint(path: PathLike, stamp: Stamp, box: Box, state: ParquetState, history: Sequence[Iteration]) -> None:
    with write_hdf5(path, True, CHECKPOINT_FORMAT, CHECKPOINT_VERSION) as file:
        file.attrs.update(stamp)
        _write_state(file.create_group("state"), state, history, box)


def load_checkpoint(path: PathLike, box: Box) -> tuple[ParquetState, tuple[Iteration, ...]]:
    with read_hdf5(path, CHECKPOINT_FORMAT, CHECKPOINT_VERSION) as file:
        return _read_state(file["state"], box)
