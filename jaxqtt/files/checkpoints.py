"""The state of an unfinished run."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxqtt.files.reports import read_history, read_pivots, write_history, write_pivots
from jaxqtt.files.storage import plain, read_hdf5, write_hdf5
from jaxqtt.files.trains import read_result, version_for, write_result
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.report import Progress
from jaxqtt.threads import in_threads
from jaxqtt.vertices.estimator import Estimator
from jaxqtt.vertices.function import FrequencyFunction

FORMAT = "jaxqtt-checkpoint"
# The versions differ as those of the trains in it do.
VERSION = 2


def _digested(function: FrequencyFunction, more: Sequence[Float[np.ndarray, "..."]]) -> list[ArrayLike]:
    rule = function.rule
    parts = jax.tree.leaves(rule, is_leaf=lambda node: hasattr(node, "axes")) if isinstance(rule, Estimator) else []
    energies = [axis.array for part in parts for axis in getattr(part, "axes", ())]
    return [*jax.tree.leaves((rule, function.formalism)), *energies, *more]


def _in_double(array: ArrayLike) -> memoryview:
    return np.ascontiguousarray(array, complex if np.iscomplexobj(array) else float).data


def data_digest(function: FrequencyFunction, *more: Float[np.ndarray, "..."]) -> str:
    """A hash of every weight, energy and parameter that the function's values depend on, and of `more`.

    It is the hash of their hashes, since most orders of operators share their weights.
    """
    arrays = _digested(function, more)
    distinct = {id(array): array for array in arrays}
    hashes = dict(zip(distinct, in_threads(lambda own: hashlib.sha256(_in_double(own)).digest(), [*distinct.values()])))
    return hashlib.sha256(b"".join(hashes[id(array)] for array in arrays)).hexdigest()


def earlier_digest(function: FrequencyFunction, *more: Float[np.ndarray, "..."]) -> str:
    """What older files hold in place of the `data_digest`: one hash of all arrays in a row, which takes longer."""
    digest = hashlib.sha256()
    for array in _digested(function, more):
        digest.update(_in_double(array))
    return digest.hexdigest()


def _read_progress(group: h5py.Group) -> Progress:
    evaluations, threshold = int(group.attrs["evaluations"]), float(group.attrs["threshold"])
    return Progress(read_history(group), evaluations, threshold, read_pivots(group["pivots"]))


@dataclass
class Checkpoint:
    """`finished` holds the components that are done, and `progress` the state of the one being compressed."""

    settings: str
    data_digest: str
    progress: Progress | None = None
    finished: dict[str, QuanticsTrain] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        with write_hdf5(path, True, FORMAT, version_for(self.finished)) as file:
            file.attrs.update(settings=self.settings, data_digest=self.data_digest)
            write_result(file.create_group("finished"), self.finished)
            if self.progress is not None:
                group = file.create_group("progress")
                group.attrs.update(evaluations=self.progress.evaluations, threshold=self.progress.threshold)
                write_history(group, self.progress.history)
                write_pivots(group.create_group("pivots"), self.progress.pivots)

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        with read_hdf5(path, FORMAT, VERSION) as file:
            progress = _read_progress(file["progress"]) if "progress" in file else None
            finished = {name: require_single(read_result(group)) for name, group in file["finished/components"].items()}
            return cls(plain(file.attrs["settings"]), plain(file.attrs["data_digest"]), progress, finished)
