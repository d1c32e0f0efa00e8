"""What the files of lattice results share: their lattice, and reports of plain values."""

import dataclasses
from typing import TypeVar

import h5py
import numpy as np
from jaxtyping import Inexact

from jaxqtt.errors import InputError
from jaxqtt.files.storage import plain, read_array
from jaxqtt.lattice.hoppings import Lattice

Report = TypeVar("Report")


def write_lattice(group: h5py.Group, lattice: Lattice) -> None:
    group.attrs["name"] = lattice.name
    if lattice.half_width is None:
        group.update(vectors=lattice.vectors, amplitudes=np.asarray(lattice.amplitudes))
        group.update({} if lattice.cell is None else {"cell": lattice.cell})
    else:
        group.attrs["half_width"] = lattice.half_width


def read_lattice(group: h5py.Group) -> Lattice:
    if "half_width" in group.attrs:
        return Lattice.bethe(plain(group.attrs["half_width"]))
    vectors, amplitudes = read_array(group["vectors"]), read_array(group["amplitudes"])
    hoppings = dict(zip(map(tuple, vectors.tolist()), amplitudes.tolist(), strict=True))
    cell = read_array(group["cell"]) if "cell" in group else None
    return Lattice.from_hoppings(hoppings, str(plain(group.attrs["name"])), cell)


def read_finite(dataset: h5py.Dataset, shape: tuple[int, ...]) -> Inexact[np.ndarray, "..."]:
    if dataset.shape != shape or not np.isfinite(values := read_array(dataset)).all():
        raise InputError(f"{dataset.name} must hold finite values of the shape {shape}")
    return values


def write_fields(group: h5py.Group, report: object, *left_out: str) -> None:
    """As attributes, with 0 and 1 for false and true."""
    fields = {name: value for name, value in vars(report).items() if name not in left_out and value is not None}
    group.attrs.update({name: int(value) if isinstance(value, bool) else value for name, value in fields.items()})


def read_fields(group: h5py.Group, kind: type[Report], **given: object) -> Report:
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        # A field with a default may be missing.
        if field.name not in given and (field.name in group.attrs or field.default is dataclasses.MISSING):
            value = plain(group.attrs[field.name])
            is_vector = isinstance(value, np.ndarray)
            given[field.name] = tuple(value.tolist()) if is_vector else bool(value) if field.type is bool else value
    return kind(**given)
