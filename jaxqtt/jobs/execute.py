"""Running a job to a file, with checkpoints."""

import dataclasses
import json
import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.compression.adaptive import compress
from jaxqtt.compression.components import component_order, compress_combined, obtain_component, originals_at_once
from jaxqtt.compression.request import Options
from jaxqtt.description import Facts
from jaxqtt.errors import ConvergenceWarning
from jaxqtt.files.checkpoints import Checkpoint, data_digest, earlier_digest
from jaxqtt.files.dense import AxesLike, DenseForm, describe, require_disk_space, write_dense
from jaxqtt.files.results import Result, load, save
from jaxqtt.files.summary import summary
from jaxqtt.files.trains import Trains
from jaxqtt.jobs.job import SEVERAL_COMPONENTS, Job
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.resuming import ResumableRun, require_same_job
from jaxqtt.jobs.signals import Interrupted, uninterrupted
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.report import Progress
from jaxqtt.tci.strategy import Strategy
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.function import FrequencyFunction


def _compress(job: Job, function: FrequencyFunction, state: Checkpoint, path: Path, listener: Listener) -> Trains:
    """The result, with `state` kept up to date in memory and at `path`."""

    def keep(progress: Progress | None, finished: Mapping[str, QuanticsTrain]) -> None:
        with uninterrupted():
            state.progress, state.finished = progress, dict(finished)
            state.save(path)

    def after_sweep(progress: Progress) -> None:
        keep(progress, state.finished)
        listener.sweep(progress, job.tol)

    strategy = Strategy(search=job.search, monitor=after_sweep)
    options = Options(tol=job.tol, layout=job.layout, max_rank=job.max_rank, seed=job.seed, strategy=strategy)
    if job.component != "all":
        listener.stage("compressing")
        driver = compress_combined if job.component == "combined" else compress
        return driver(function, pivots=state.progress, **options)[0]
    # A member of a batch has no checkpoint of its own, so one that has been begun goes on alone.
    together = Options(**options | {"strategy": Strategy(search=job.search)})
    for name, train in () if state.progress else originals_at_once(function, set(state.finished), together):
        listener.stage(f"component {name} is done")
        keep(None, state.finished | {name: train})
    for name in [name for name in component_order(function) if name not in state.finished]:
        listener.stage(f"component {name}")
        train = obtain_component(function, name, state.finished, options, state.progress)
        keep(None, state.finished | {name: train})
    return dict(sorted(state.finished.items()))


def stamped(result: Trains, stamp: Mapping[str, str]) -> Trains:
    if isinstance(result, Mapping):
        return {name: stamped(member, stamp) for name, member in result.items()}
    assert not isinstance(result, TensorTrain)
    return dataclasses.replace(result, parameters={**result.parameters, **stamp})


class Stamper(NamedTuple):
    """The `stamp` of a job, and the means to recognise its data in the stamp of an older file."""

    stamp: dict[str, str]
    earlier_digest: Callable[[], str]

    @classmethod
    def of(cls, job: Job, function: FrequencyFunction, *more: Float[np.ndarray, "..."]) -> "Stamper":
        stamp = {"settings": job.identity(), "data_digest": data_digest(function, *more)}
        return cls(stamp, partial(earlier_digest, function, *more))

    def renewed(self, stored: Mapping[str, object]) -> Mapping[str, object]:
        """With the job's digest, if the stored one is of the same data. That covers a line shape that is left open."""
        digest, own = stored.get("data_digest"), self.stamp["data_digest"]
        if digest != own and digest != self.earlier_digest():
            return stored
        settings = json.loads(self.stamp["settings"])
        has_same_settings = json.loads(str(stored.get("settings", "{}"))) == {"line_shape": "fermi"} | settings
        return {**stored, **self.stamp} if has_same_settings else {**stored, "data_digest": own}

    def read_result(self, path: Path) -> tuple[Mapping[str, object], Result]:
        result = load(path)
        member = next(iter(result.values()), None) if isinstance(result, Mapping) else result
        return self.renewed(getattr(member, "parameters", {})), result

    def read_checkpoint(self, path: Path) -> tuple[Mapping[str, object], Checkpoint]:
        state = Checkpoint.load(path)
        return self.renewed({"settings": state.settings, "data_digest": state.data_digest}), state


def compress_to_file(
    job: Job, output: Path, overwrite: bool = False, resume: bool = False, listener: Listener | None = None
) -> Facts:
    """Compress and save, converged or not, and return the summary.

    The state is saved beside the output after each sweep. `resume` continues from it, or accepts a finished result.
    """
    listener = listener or Listener()
    job.require_outside_data(output)
    run = ResumableRun(output, overwrite, resume)
    listener.stage("reading the spectra")
    function = job.function()
    stamper = Stamper.of(job, function)
    stamp = stamper.stamp
    if (finished := run.finished(stamper.read_result, stamp)) is not None:
        return {"file": str(output), **summary(finished)}
    state = run.unfinished(stamper.read_checkpoint, stamp) or Checkpoint(stamp["settings"], stamp["data_digest"])
    with run.advising("the state is"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            result = stamped(_compress(job, function, state, run.checkpoint, listener), stamp)
        except Interrupted:
            with uninterrupted():
                state.save(run.checkpoint)
            raise
    with run.finishing():
        save(output, result, overwrite=run.replaces_output)
    return {"file": str(output), **summary(result)}


def dense_to_file(
    job: Job,
    output: Path,
    frequencies: AxesLike,
    form: DenseForm,
    overwrite: bool = False,
    resume: bool = False,
    listener: Listener | None = None,
) -> Facts:
    """Evaluate on a product grid; see `save_dense`. `resume` accepts a finished result."""
    listener = listener or Listener()
    job.require_output(output, overwrite or resume)
    finished = output.exists() and not overwrite
    bosonic, fermionic = job.grid().both_bits
    own_sizes = 2**bosonic, 2**fermionic, 2**fermionic
    count = math.prod(size if axis is None else np.size(axis) for size, axis in zip(own_sizes, frequencies))
    require_disk_space(output, 0 if finished else count * (16 if job.component in SEVERAL_COMPONENTS else 1))
    listener.stage("reading the spectra")
    function = job.function()
    given = [np.asarray(axis, float) for axis in frequencies if axis is not None]
    stamper = Stamper.of(job, function, *given)
    if finished:
        require_same_job(output, stamper.renewed(describe(output)), stamper.stamp)
    else:
        listener.stage("evaluating")
        function = dataclasses.replace(function, description=function.description.updated(**stamper.stamp))
        write_dense(output, function, frequencies, form, overwrite, listener.advance)
    return {"file": str(output), **describe(output)}
