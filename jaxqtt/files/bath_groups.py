"""A bath inside one of jaxqtt's HDF5 files."""

import dataclasses

import h5py
import numpy as np

from jaxqtt.errors import require_choice, require_positive
from jaxqtt.files.storage import plain, read_array
from jaxqtt.spectra.bath import KINDS, Bath

_FIT_ATTRIBUTES = ("fit_error", "fitted_from", "noise")


def write_bath(group: h5py.Group, bath: Bath) -> None:
    fit = {name: getattr(bath, name) for name in _FIT_ATTRIBUTES}
    group.update(energies=bath.energies, strengths=bath.strengths)
    group.attrs.update({name: value for name, value in fit.items() if value is not None}, kind=bath.kind)


def read_bath(group: h5py.Group) -> Bath:
    kind = require_choice("the bath's kind", plain(group.attrs["kind"]), KINDS)
    arrays = read_array(group["energies"]), read_array(group["strengths"])
    if kind == "levels" and not arrays[1].any():
        return Bath(kind, arrays[0], np.zeros(len(arrays[0])))
    checked = Bath.levels(*arrays) if kind == "levels" else Bath.tabulated(*arrays)
    fit = {name: require_positive(name, group.attrs[name], True) for name in _FIT_ATTRIBUTES if name in group.attrs}
    return dataclasses.replace(checked, kind=kind, **fit)
