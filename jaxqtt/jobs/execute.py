"""Running a job to a file, with checkpoints."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxqtt.compression.adaptive import compress
from jaxqtt.compression.components import Options, component_order, compress_combined, obtain_component
from jaxqtt.description import Facts
from jaxqtt.errors import ConvergenceWarning
from jaxqtt.files.checkpoints import Checkpoint, data_digest, is_digest_of
from jaxqtt.files.dense import AxesLike, DenseForm, describe, require_disk_space, write_dense
from jaxqtt.files.results import load, save
from jaxqtt.files.summary import summary
from jaxqtt.files.trains import Trains
from jaxqtt.jobs.job import SEVERAL_COMPONENTS, Job
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.resuming import ResumableRun, require_same_job
from jaxqtt.jobs.signals import Interrupted, uninterrupted
from jaxqtt.parquet.result import ParquetResult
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
    for name in [name for name in component_order(function) if name not in state.finished]:
        listener.stage(f"component {name}")
        train = obtain_component(function, name, state.finished, options, state.progress)
        keep(None, state.finished | {name: train})
    return dict(sorted(state.finished.items()))


def _stamped(result: Trains, stamp: Mapping[str, str]) -> Trains:
    if isinstance(result, Mapping):
        return {name: _stamped(member, stamp) for name, member in result.items()}
    assert not isinstance(result, TensorTrain)
    return dataclasses.replace(result, parameters={**result.parameters, **stamp})


def _current(
    stamp: Mapping[str, object], function: FrequencyFunction, *more: Float[np.ndarray, "..."]
) -> Mapping[str, object]:
    """A stored stamp of these data, with the digest that they have today."""
    if not is_digest_of(stamp.get("data_digest"), function, *more):
        return stamp
    return {**stamp, "data_digest": data_digest(function, *more)}


def _read_result(function: FrequencyFunction, path: Path) -> tuple[Mapping[str, object], Trains | ParquetResult]:
    result = load(path)
    member = next(iter(result.values()), None) if isinstance(result, Mapping) else result
    return _current(getattr(member, "parameters", {}), function), result


def _read_checkpoint(function: FrequencyFunction, path: Path) -> tuple[Mapping[str, object], Checkpoint]:
    state = Checkpoint.load(path)
    return _current({"settings": state.settings, "data_digest": state.data_digest}, function), state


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
    stamp = {"settings": job.identity(), "data_digest": data_digest(function)}
    if (finished := run.finished(partial(_read_result, function), stamp)) is not None:
        return {"file": str(output), **summary(finished)}
    earlier = run.unfinished(partial(_read_checkpoint, function), stamp)
    state = earlier or Checkpoint(stamp["settings"], stamp["data_digest"])
    with run.advising("the state is"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            result = _stamped(_compress(job, function, state, run.checkpoint, listener), stamp)
        except Interrupted:
            with uninterrupted():
                state.save(run.checkpoint)
            raise
    with run.finishing():
        save(output, result, overwrite=overwrite)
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
    stamp = {"settings": job.identity(), "data_digest": data_digest(function, *given)}
    if finished:
        require_same_job(output, _current(describe(output), function, *given), stamp)
    else:
        listener.stage("evaluating")
        function = dataclasses.replace(function, description=function.description.updated(**stamp))
        write_dense(output, function, frequencies, form, overwrite, listener.advance)
    return {"file": str(output), **describe(output)}
