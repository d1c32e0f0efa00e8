"""Compressing several jobs as one batch: into one file, or for a sweep each into its own."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from jaxqtt.compression.components import compress_components
from jaxqtt.compression.family import Member, compress_each, joined_members
from jaxqtt.compression.request import Options
from jaxqtt.compression.targets import grid_of
from jaxqtt.description import Facts
from jaxqtt.devices import accelerator
from jaxqtt.errors import ConvergenceWarning, InputError
from jaxqtt.files.checkpoints import Checkpoint
from jaxqtt.files.results import save
from jaxqtt.files.summary import summary
from jaxqtt.files.trains import Trains
from jaxqtt.jobs.execute import Stamper, stamped
from jaxqtt.jobs.job import SEVERAL_COMPONENTS, Job
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.resuming import ResumableRun, digest_of
from jaxqtt.jobs.signals import uninterrupted
from jaxqtt.quantics.stacks import grid_of_stack, joined_results
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.strategy import Strategy

# Jobs that agree in these settings have trains on one grid, and one set of `Options`.
_SHARED = ("formalism", "bits", "bosonic_bits", "omega_max", "tol", "layout", "max_rank", "search", "seed", "device")


def _options(job: Job) -> Options:
    return Options(tol=job.tol, layout=job.layout, max_rank=job.max_rank, seed=job.seed, strategy=Strategy(job.search))


def _family_stamp(jobs: Sequence[Job], listener: Listener) -> dict[str, str]:
    """This reads all data once, so that a fault in any of them shows before the work begins."""
    digests, grids, parameters = [], [], []
    listener.stage("reading the spectra")
    for position, job in enumerate(jobs, start=1):
        function = job.function()
        digests.append(Stamper.of(job, function).stamp["data_digest"])
        grids.append(grid_of(function, job.layout))
        parameters.append(function.parameters)
        listener.advance(position / len(jobs))
    grid_of_stack(grids, parameters)
    return {"settings": jobs[0].identity(), "data_digest": digest_of(*digests)}


class _Family:
    """The members that are finished stand in the checkpoint, under their positions and components."""

    def __init__(self, jobs: Sequence[Job], state: Checkpoint, path: Path, listener: Listener) -> None:
        self._jobs, self._state, self._path, self._listener = jobs, state, path, listener

    def _keep(self, trains: Mapping[str, QuanticsTrain], position: int) -> None:
        with uninterrupted():
            self._state.finished |= trains
            self._state.save(self._path)
        self._listener.advance((position + 1) / len(self._jobs))

    def of_one_component(self) -> QuanticsTrain:
        members = {int(name): Member.of(own, own.report) for name, own in self._state.finished.items() if own.report}
        missing = [position for position in range(len(self._jobs)) if position not in members]
        for number, member in compress_each([self._jobs[own].function for own in missing], _options(self._jobs[0])):
            members[position := missing[number]] = member
            self._keep({} if member.outcome.report.has_failed else {str(position): member.train()}, position)
        return joined_members([members[own].with_parameters({"file": job.data}) for own, job in enumerate(self._jobs)])

    def of_all_components(self) -> dict[str, QuanticsTrain]:
        """Each model is a batch of its own, whose components share their tables."""
        results = []
        for position, job in enumerate(self._jobs):
            prefix = f"model{position}_"
            if not any(name.startswith(prefix) for name in self._state.finished):
                trains = compress_components(job.function(), **_options(job))[0]
                self._keep({prefix + name: train for name, train in trains.items()}, position)
            own = {name: train for name, train in self._state.finished.items() if name.startswith(prefix)}
            results.append(
                {name.removeprefix(prefix): train.with_parameters(file=job.data) for name, train in own.items()}
            )
        return joined_results(results)


def compress_family_to_file(
    jobs: Sequence[Job], output: Path, overwrite: bool, resume: bool, listener: Listener
) -> Facts:
    """`compress_to_file` for jobs that differ in their data. The state is saved after each member."""
    if jobs[0].component == "combined":
        raise InputError("a batch takes one Keldysh component or all, and no combined train")
    for job in jobs:
        job.require_outside_data(output)
    run = ResumableRun(output, overwrite, resume)
    stamper = Stamper(stamp := _family_stamp(jobs, listener), earlier_digest=lambda: stamp["data_digest"])
    if (finished := run.finished(stamper.read_result, stamp)) is not None:
        return {"file": str(output), **summary(finished)}
    state = run.unfinished(stamper.read_checkpoint, stamp) or Checkpoint(stamp["settings"], stamp["data_digest"])
    listener.stage(f"compressing {len(jobs)} models")
    family = _Family(jobs, state, run.checkpoint, listener)
    with run.advising("the finished members are"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result: Trains = family.of_all_components() if jobs[0].component == "all" else family.of_one_component()
    with run.finishing():
        save(output, stamped(result, stamp), overwrite=run.replaces_output)
    return {"file": str(output), **summary(result)}


def accelerated_batches(jobs: Mapping[Path, Job]) -> list[dict[Path, Job]]:
    """Groups of vertices that an accelerator takes together. On a CPU, processes side by side are as fast."""
    groups: dict[tuple[object, ...], dict[Path, Job]] = {}
    for output, job in jobs.items():
        if not job.native and job.component not in SEVERAL_COMPONENTS:
            groups.setdefault(tuple(getattr(job, name) for name in _SHARED), {})[output] = job

    def has_accelerator(job: Job) -> bool:
        try:
            with job.on_device():
                return accelerator() is not None
        except InputError:
            # The job itself reports that its device is missing.
            return False

    return [group for group in groups.values() if len(group) > 1 and has_accelerator(next(iter(group.values())))]


def compress_to_files(
    jobs: Mapping[Path, Job], overwrite: bool, listener: Listener
) -> Iterator[tuple[Path, Facts | Exception]]:
    """Jobs of one batch, each with the summary of its file or with its fault."""
    stamps: dict[Path, dict[str, str]] = {}
    listener.stage(f"a batch of {len(jobs)} vertices")
    for output, job in jobs.items():
        try:
            stamps[output] = Stamper.of(job, job.function()).stamp
        except (InputError, OSError) as error:
            yield output, error
    if not (outputs := list(stamps)):
        return
    with jobs[outputs[0]].on_device():
        for position, member in compress_each([jobs[own].function for own in outputs], _options(jobs[outputs[0]])):
            output = outputs[position]
            listener.advance((position + 1) / len(outputs))
            try:
                save(output, result := stamped(member.train(), stamps[output]), overwrite=overwrite)
            except (InputError, OSError) as error:
                yield output, error
            else:
                yield output, summary(result)
