"""The state of an unfinished NRG run: the sum over the shifts that are done."""

from pathlib import Path

import numpy as np

from jaxqtt.files.storage import plain, read_array, read_hdf5, write_hdf5
from jaxqtt.solving.nrg.solver import ShiftSum

FORMAT = "jaxqtt-nrg-checkpoint"
VERSION = 1


def save_shifts(path: Path, stamp: dict[str, str], done: ShiftSum) -> None:
    """`stamp` holds the `settings` and the `data_digest` of the run."""
    with write_hdf5(path, True, FORMAT, VERSION) as file:
        file.attrs.update(stamp, shifts_done=done.shifts)
        if done.bath_error is not None:
            file.attrs["bath_error"] = done.bath_error
        sums = file.create_group("sums")
        for (operators, spin), weights in done.weights.items():
            sums[f"{','.join(operators)}/{spin}"] = weights


def load_shifts(path: Path) -> tuple[dict[str, str], ShiftSum]:
    with read_hdf5(path, FORMAT, VERSION) as file:
        weights: dict[tuple[tuple[str, ...], str], np.ndarray] = {
            (tuple(name.split(",")), spin): read_array(values)
            for name, group in file["sums"].items()
            for spin, values in group.items()
        }
        stamp = {name: plain(file.attrs[name]) for name in ("settings", "data_digest")}
        return stamp, ShiftSum(int(file.attrs["shifts_done"]), weights, plain(file.attrs.get("bath_error")))
