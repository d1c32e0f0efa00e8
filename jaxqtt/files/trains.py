"""Trains in versioned HDF5 files. docs/formats.md describes the layout."""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from jaxqtt.compression.components import CombinedTrain
from jaxqtt.errors import InputError
from jaxqtt.files.reports import read_report, write_report
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.storage import plain, read_array
from jaxqtt.tt.train import TensorTrain

FORMAT = "jaxqtt-train"
VERSION = 1


def _write_cores(group: h5py.Group, train: TensorTrain) -> None:
    cores = group.create_group("cores")
    cores.attrs["count"] = len(train.cores)
    for site, core in enumerate(train.cores, start=1):
        if not np.isfinite(np.asarray(core)).all():
            raise InputError(f"core {site} holds NaN or infinity, so the train is not saved")
        cores.create_dataset(str(site), data=np.asarray(core), fletcher32=True, chunks=core.shape)


def _read_cores(group: h5py.Group) -> TensorTrain:
    cores = [read_array(group["cores"][str(site + 1)]) for site in range(int(group["cores"].attrs["count"]))]
    if not all(np.isfinite(core).all() for core in cores):
        raise InputError("the cores hold NaN or infinity")
    return TensorTrain(cores)


def _write_description(group: h5py.Group, result: Any) -> None:
    grid = result.grid
    group.create_group("grid").attrs.update(bits=grid.bits, layout=grid.layout, lower=grid.lower, upper=grid.upper)
    group.create_group("parameters").attrs.update(result.parameters)
    if result.report is not None:
        write_report(group.create_group("report"), result.report)


def _read_description(group: h5py.Group) -> dict[str, Any]:
    grid = QuanticsGrid(**{name: plain(group["grid"].attrs[name]) for name in ("bits", "lower", "upper", "layout")})
    parameters = {name: plain(value) for name, value in group["parameters"].attrs.items()}
    return {
        "grid": grid,
        "parameters": parameters,
        "report": read_report(group["report"]) if "report" in group else None,
    }


def write_result(group: h5py.Group, result: Any) -> None:
    if isinstance(result, TensorTrain):
        group.attrs["kind"] = "train"
        _write_cores(group, result)
    elif isinstance(result, QuanticsTrain):
        group.attrs["kind"] = "quantics"
        _write_cores(group, result.train)
        _write_description(group, result)
    elif isinstance(result, CombinedTrain):
        group.attrs.update(kind="combined", components=",".join(result.components), scales=result.scales)
        _write_cores(group, result.train)
        _write_description(group, result)
    elif isinstance(result, Mapping) and all(
        isinstance(name, str) and name.isidentifier() or str(name).isdigit() for name in result
    ):
        group.attrs["kind"] = "components"
        members = group.create_group("components")
        for name, member in result.items():
            write_result(members.create_group(str(name)), member)
    else:
        raise InputError(
            f"only trains, and dictionaries of them with plain names, can be saved; got {type(result).__name__}"
        )


def read_result(group: h5py.Group) -> Any:
    kind = plain(group.attrs["kind"])
    if kind == "train":
        return _read_cores(group)
    if kind == "quantics":
        return QuanticsTrain(_read_cores(group), **_read_description(group))
    if kind == "combined":
        train, description = _read_cores(group), _read_description(group)
        components, scales = tuple(plain(group.attrs["components"]).split(",")), tuple(group.attrs["scales"].tolist())
        if train.dims != (len(components), *description["grid"].dims) or len(scales) != len(components):
            raise InputError("the cores do not fit the components and the grid")
        return CombinedTrain(train, components, scales, **description)
    if kind == "components":
        return {name: read_result(member) for name, member in group["components"].items()}
    raise InputError(f"the kind of content {kind!r} is not known")
