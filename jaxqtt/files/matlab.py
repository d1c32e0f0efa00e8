"""Numeric variables, cells and struct fields of MATLAB files, in MATLAB's axis order, whatever the file version."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias, cast

import h5py
import numpy as np
import scipy.io
from jaxtyping import Num, Shaped
from numpy.lib.recfunctions import structured_to_unstructured

from jaxqtt.description import Facts
from jaxqtt.errors import InputError
from jaxqtt.files.storage import read_array, reading

# An array that has been read from an old file, or one that is still on the disk.
Entry: TypeAlias = Shaped[np.ndarray, "..."] | h5py.Dataset


class MatFile:
    """An open file. A variable is a sequence of entries: those of a cell array, or a plain array alone."""

    def __init__(self, root: h5py.File | Facts) -> None:
        self.root = root

    def entries(self, name: str) -> list[Entry]:
        """Handles for `read` to the entries of a variable such as "PSF.odisc_info.odisc"; none if it is absent."""
        node = self.root
        for part in name.split("."):
            if isinstance(node, h5py.Group | dict) and part in node:
                node = node[part]
            elif isinstance(node, np.ndarray) and node.size == 1 and part in (node.dtype.names or ()):
                node = node[part].item()
            else:
                return []
        if isinstance(node, h5py.Dataset) and node.dtype == object:
            return [self.root[reference] for reference in read_array(node).ravel()]
        return list(node.ravel(order="F")) if isinstance(node, np.ndarray) and node.dtype == object else [node]

    @staticmethod
    def read(entry: Entry) -> Num[np.ndarray, "..."]:
        if isinstance(entry, h5py.Dataset) and entry.attrs.get("MATLAB_class") != b"char":
            entry = np.empty(0) if entry.attrs.get("MATLAB_empty") else read_array(entry).T
            if entry.dtype.names == ("real", "imag"):
                entry = structured_to_unstructured(cast(np.ndarray, entry)) @ [1, 1j]
        if not isinstance(entry, np.ndarray) or entry.dtype.kind not in "iufc":
            raise InputError("an entry that should be a full numeric array is something else")
        return entry


@contextmanager
def open_mat(path: Path, variables: Sequence[str]) -> Iterator[MatFile]:
    """Open a file for reading the named top-level variables. Every error inside the block names the file."""
    with reading(path):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                yield MatFile(file)
        else:
            yield MatFile(scipy.io.loadmat(path, variable_names=list(variables)))
