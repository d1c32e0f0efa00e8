"""What a file holds of the single members of a stack: their reports, and the parameters in which they differ."""

import json

import h5py
import numpy as np

from jaxqtt.errors import InputError
from jaxqtt.files.reports import read_report, write_report
from jaxqtt.files.storage import plain, read_array
from jaxqtt.quantics.parameters import AnyParameter, Label, is_varying
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.train import TensorTrain


def describes_members(qtt: QuanticsTrain) -> bool:
    return qtt.is_stack and bool(qtt.reports or any(map(is_varying, qtt.parameters.values())))


def with_failures_as(value: float, batch: QuanticsTrain) -> TensorTrain:
    """A member without a train is NaN in memory. A file has zeros there, so that NaN always means damage."""
    has_failed = np.array([bool(report and report.has_failed) for report in batch.reports or ()])
    if not has_failed.any():
        return batch.train
    return TensorTrain([np.where(has_failed[:, None, None, None], value, core) for core in batch.train.host_cores()])


def write_members(group: h5py.Group, batch: QuanticsTrain) -> None:
    varying = {name: value for name, value in batch.parameters.items() if is_varying(value)}
    # A user's name need not be one that HDF5 allows for a data set.
    for number, (name, value) in enumerate(varying.items()):
        numbers = np.asarray(value.codes if isinstance(value, Label) else value)
        stored = group.create_dataset(f"parameters/{number}", data=np.broadcast_to(numbers, batch.train.batch_shape))
        stored.attrs.update(
            {"name": name} | ({"options": json.dumps(value.options)} if isinstance(value, Label) else {})
        )
    for position, report in enumerate(batch.reports or ()):
        if report is not None:
            write_report(group.create_group(f"reports/{position}"), report)


def _read_parameter(stored: h5py.Dataset) -> AnyParameter:
    numbers = read_array(stored)
    if "options" not in stored.attrs:
        return numbers
    options = tuple(json.loads(plain(stored.attrs["options"])))
    if not np.isin(numbers[~np.isnan(numbers)], range(len(options))).all():
        raise InputError(f"the parameter {plain(stored.attrs['name'])} is none of its options")
    return Label(numbers, options)


def with_members(stack: QuanticsTrain, group: h5py.Group) -> QuanticsTrain:
    varying = {plain(own.attrs["name"]): _read_parameter(own) for own in group.get("parameters", {}).values()}
    found = {int(position): read_report(own) for position, own in group.get("reports", {}).items()}
    reports = tuple(map(found.get, range(len(stack.train.cores[0])))) if found else None
    batch = QuanticsTrain(stack.train, stack.grid, {**stack.parameters, **varying}, reports=reports)
    return QuanticsTrain(with_failures_as(np.nan, batch), batch.grid, batch.parameters, reports=reports)
