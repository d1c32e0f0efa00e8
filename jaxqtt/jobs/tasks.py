"""Running one task of a TCI4Keldysh job file, with that code's grids, names and data sets."""

import dataclasses
import json
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.description import Facts
from jaxqtt.files.checkpoints import Checkpoint
from jaxqtt.files.dense import DenseForm, has_parts
from jaxqtt.files.results import load
from jaxqtt.files.storage import add_name
from jaxqtt.jobs.execute import compress_to_file, dense_to_file
from jaxqtt.jobs.job import Job
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.resuming import checkpoint_of
from jaxqtt.vertices.estimator import ASYMPTOTIC
from jaxqtt.vertices.function import FrequencyFunction

_DATA_SETS = {"core": "core", "bare": "bare"} | {
    part: part.capitalize() + ("_noprime" if part.startswith("k2") and not part.endswith("prime") else "")
    for part in ASYMPTOTIC
}


class Task(NamedTuple):
    """One result of a job file, to be written as `name` and, if that code has one for it, as `their_name` too.

    `form` is "train"; "grid"; "bosonic", with three bosonic axes; "slice", at `cut` = (variable, index), both counted
    from 0; or "parts", on the given `frequencies`.
    """

    job: Job
    name: str
    form: str = "train"
    their_name: str | None = None
    cut: tuple[int, int] = (0, 0)
    frequencies: list[Float[np.ndarray, " points"]] | None = None


def _frequencies(task: Task) -> list[Float[np.ndarray, " points"] | None]:
    if task.form in ("grid", "parts"):
        return [None] * 3 if task.frequencies is None else [*task.frequencies]
    job, size = task.job, 2**task.job.bits
    step = job.grid().step if job.formalism == "keldysh" else 2 * np.pi / job.psfs().beta
    if task.form == "bosonic":
        return [step * (np.arange(size + 1) - size // 2)] * 3
    variable, index = task.cut
    indices = [np.array([index]) if axis == variable else np.arange(size) for axis in range(3)]
    return [step * (own - size // 2 + (axis > 0) / 2) for axis, own in enumerate(indices)]


def _parts(job: Job) -> dict[str, FrequencyFunction]:
    return {name: dataclasses.replace(job, part=part).function() for part, name in _DATA_SETS.items()}


def _as_begun(job: Job, output: Path) -> Job:
    """A result or checkpoint that records no layout has that of its formalism, and is resumed in it."""
    if output.exists():
        settings = getattr(load(output), "parameters", {}).get("settings")
    else:
        settings = Checkpoint.load(checkpoint_of(output)).settings if checkpoint_of(output).exists() else None
    begun = dataclasses.replace(job, layout=None)
    return begun if settings and json.loads(settings) == json.loads(begun.identity()) else job


def run_task(task: Task, folder: Path, overwrite: bool, resume: bool, listener: Listener) -> Facts:
    job, output = task.job, folder / task.name
    if task.form == "train":
        job = _as_begun(job, output) if resume and not overwrite else job
        return compress_to_file(job, output, overwrite, resume, listener)
    form = DenseForm(
        "tci4keldysh", task.cut[0] if task.form == "slice" else None, _parts(job) if task.form == "parts" else None
    )
    facts = dense_to_file(job, output, _frequencies(task), form, overwrite, resume, listener)
    if task.form == "parts" and not has_parts(output):
        warnings.warn(f"{output} holds only the sum V_KF; --overwrite adds its parts", stacklevel=2)
    elif task.their_name and add_name(output, folder / task.their_name, overwrite):
        facts["tci4keldysh_file"] = str(folder / task.their_name)
    return facts
