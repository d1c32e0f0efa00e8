"""The history of a fixed-point iteration inside an HDF5 file."""

from collections.abc import Sequence

import h5py
import numpy as np

from jaxqtt.files.storage import read_array
from jaxqtt.fixed_point.iteration import Iteration


def write_iterations(group: h5py.Group, history: Sequence[Iteration]) -> None:
    group["history"] = np.array(history, float).reshape(-1, 3)


def read_iterations(group: h5py.Group) -> tuple[Iteration, ...]:
    rows = read_array(group["history"]).tolist()
    return tuple(Iteration(residual, int(rank), seconds) for residual, rank, seconds in rows)
