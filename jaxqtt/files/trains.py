"""Trains in versioned HDF5 files. docs/formats.md describes the layout."""

from collections.abc import Mapping
from typing import TypeAlias

import h5py
import numpy as np
from jaxtyping import Inexact, Integer

from jaxqtt.errors import InputError
from jaxqtt.files.members import describes_members, with_failures_as, with_members, write_members
from jaxqtt.files.reports import read_report, write_report
from jaxqtt.files.storage import plain, require_version
from jaxqtt.files.train_facts import VERSION, read_cores
from jaxqtt.quantics.combined import CombinedTrain
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.parameters import checked_parameters, is_varying
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.train import TensorTrain

Train: TypeAlias = TensorTrain | QuanticsTrain | CombinedTrain
Trains: TypeAlias = Train | Mapping[str, "Trains"]


def version_for(result: Trains) -> int:
    """The lowest that holds it, so that earlier releases read all that they can use."""
    if isinstance(result, Mapping):
        return max(map(version_for, result.values()), default=1)
    if not isinstance(result, QuanticsTrain | CombinedTrain):
        return 1
    if isinstance(result, QuanticsTrain) and describes_members(result):
        return 3
    return 2 if isinstance(result.grid.bits, tuple) or _newer_attributes(result.grid) else 1


def require_known_version(group: h5py.Group) -> None:
    require_version(int(group.attrs["format_version"]), VERSION)


def finite_cores(train: TensorTrain) -> list[Inexact[np.ndarray, "..."]]:
    cores = [np.asarray(core) for core in train.cores]
    for site, core in enumerate(cores, start=1):
        if not np.isfinite(core).all():
            raise InputError(f"core {site} holds NaN or infinity, so the train is not saved")
    return cores


def _write_cores(group: h5py.Group, train: TensorTrain) -> None:
    cores = group.create_group("cores")
    cores.attrs["count"] = len(train.cores)
    for site, core in enumerate(finite_cores(train), start=1):
        cores.create_dataset(str(site), data=core, fletcher32=True, chunks=core.shape)


def _newer_attributes(grid: QuanticsGrid) -> dict[str, Integer[np.ndarray, "..."]]:
    attributes = {"include_upper": np.array(grid.include_upper, int), "margins": np.array(grid.margins, int)}
    return {name: value for name, value in attributes.items() if value.any()}


def _write_grid(group: h5py.Group, grid: QuanticsGrid) -> None:
    group.attrs.update(
        bits=grid.bits, layout=grid.layout, lower=grid.lower, upper=grid.upper, **_newer_attributes(grid)
    )


def _read_grid(group: h5py.Group) -> QuanticsGrid:
    return QuanticsGrid(
        **{name: plain(group.attrs[name]) for name in ("bits", "lower", "upper", "layout")},
        include_upper=np.asarray(group.attrs.get("include_upper", 0), bool).tolist(),
        margins=group.attrs.get("margins", ()),
    )


def write_description(group: h5py.Group, result: QuanticsTrain | CombinedTrain) -> None:
    """All but the cores and the report."""
    group.attrs["kind"] = "quantics" if isinstance(result, QuanticsTrain) else "combined"
    _write_grid(group.create_group("grid"), result.grid)
    parameters = checked_parameters(result.parameters, result.train.batch_shape)
    group.create_group("parameters").attrs.update(
        {name: own for name, own in parameters.items() if not is_varying(own)}
    )
    if isinstance(result, CombinedTrain):
        group.attrs.update(components=",".join(result.components), scales=result.scales)
        group.attrs.update({} if result.shape is None else {"shape": result.shape})


def with_description(train: TensorTrain, group: h5py.Group) -> QuanticsTrain | CombinedTrain:
    grid, report = _read_grid(group["grid"]), read_report(group["report"]) if "report" in group else None
    parameters = {name: plain(value) for name, value in group["parameters"].attrs.items()}
    if plain(group.attrs["kind"]) == "quantics":
        qtt = QuanticsTrain(train, grid, parameters, report)
        return with_members(qtt, group["members"]) if "members" in group else qtt
    components, scales = tuple(plain(group.attrs["components"]).split(",")), tuple(group.attrs["scales"].tolist())
    shape = tuple(group.attrs["shape"].tolist()) if "shape" in group.attrs else None
    counts = {len(scales), len(components), int(np.prod(shape or len(scales)))}
    if train.dims != (len(components), *grid.dims) or len(counts) > 1:
        raise InputError("the cores do not fit the components and the grid")
    return CombinedTrain(train, components, scales, grid, parameters, report, shape)


def write_result(group: h5py.Group, result: Trains) -> None:
    if isinstance(result, TensorTrain):
        group.attrs["kind"] = "train"
        _write_cores(group, result)
    elif isinstance(result, QuanticsTrain) and describes_members(result):
        _write_cores(group, with_failures_as(0.0, result))
        write_description(group, result)
        write_members(group.create_group("members"), result)
    elif isinstance(result, QuanticsTrain | CombinedTrain):
        _write_cores(group, result.train)
        write_description(group, result)
        if result.report is not None:
            write_report(group.create_group("report"), result.report)
    elif isinstance(result, Mapping):
        for name in result:
            if not (isinstance(name, str) and name.isidentifier() or str(name).isdigit()):
                raise InputError(f"the key {name!r} cannot be saved; use only letters, digits and _, as in 'U0_2'")
        group.attrs["kind"] = "components"
        members = group.create_group("components")
        for name, member in result.items():
            write_result(members.create_group(str(name)), member)
    else:
        raise InputError(f"only trains, and dictionaries of them, can be saved; got {type(result).__name__}")


def read_result(group: h5py.Group) -> Trains:
    kind = plain(group.attrs["kind"])
    if kind == "train":
        return TensorTrain(read_cores(group))
    if kind in ("quantics", "combined"):
        return with_description(TensorTrain(read_cores(group)), group)
    if kind == "components":
        return {name: read_result(member) for name, member in group["components"].items()}
    raise InputError(f"the kind of content {kind!r} is not known")
