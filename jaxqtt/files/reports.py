"""Reports and pivots inside HDF5 files."""

import h5py
import numpy as np

from jaxqtt.errors import require_indices
from jaxqtt.files.storage import plain, read_array
from jaxqtt.tci.report import Pivots, Report

_FIELDS = ("converged", "error", "tol", "reason", "rank", "evaluations", "max_abs", "seconds")


def write_pivots(group: h5py.Group, pivots: Pivots) -> None:
    group.attrs["backward"] = int(pivots.backward)
    group["dims"] = np.array(pivots.dims)
    group["counts"] = np.array([len(points) for points in pivots.points], int)
    points = np.concatenate([np.empty((0, len(pivots.dims)), int), *pivots.points])
    group["points"] = points.astype(np.min_scalar_type(max(pivots.dims)))


def read_pivots(group: h5py.Group) -> Pivots:
    dims = tuple(read_array(group["dims"]).tolist())
    points = require_indices(read_array(group["points"]).astype(np.int64), dims)
    bonds = np.split(points, np.cumsum(read_array(group["counts"])))[:-1]
    return Pivots(dims, tuple(bonds), bool(group.attrs["backward"]))


def write_history(group: h5py.Group, history: tuple[tuple[int, float], ...]) -> None:
    group["history"] = np.array(history, float).reshape(-1, 2)


def read_history(group: h5py.Group) -> tuple[tuple[int, float], ...]:
    return tuple((int(rank), float(error)) for rank, error in read_array(group["history"]))


def write_report(group: h5py.Group, report: Report) -> None:
    group.attrs.update({name: getattr(report, name) for name in _FIELDS} | {"converged": int(report.converged)})
    write_history(group, report.history)
    if report.pivots is not None:
        write_pivots(group.create_group("pivots"), report.pivots)


def read_report(group: h5py.Group) -> Report:
    fields = {name: plain(group.attrs[name]) for name in _FIELDS}
    fields["converged"] = bool(fields["converged"])
    return Report(
        **fields, history=read_history(group), pivots=read_pivots(group["pivots"]) if "pivots" in group else None
    )
