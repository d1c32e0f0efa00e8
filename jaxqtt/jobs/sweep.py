"""Many jobs into one folder, here or on a Dask cluster, with one table of the results."""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from jaxqtt.errors import InputError
from jaxqtt.files.tables import write_rows
from jaxqtt.jobs.cluster import Cluster, Row
from jaxqtt.jobs.execute import compress_to_file
from jaxqtt.jobs.job import BENCHMARK, Job
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.model import MODEL_SETTINGS, Model, impurity_settings
from jaxqtt.jobs.resuming import checkpoint_of
from jaxqtt.jobs.solving import solve_to_file, stamp_of
from jaxqtt.solving.nrg.problem import Problem

TABLE = "results.csv"
_RESULTS = ("rank", "error", "evaluations", "seconds", "bytes", "dense_bytes")


def _digest(description: object) -> str:
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()[:10]


def _file_name(job: Job, data: str) -> str:
    digest = _digest([data, job.identity()])
    words = (job.formalism, job.part, job.channel, job.spin, job.component, f"R{job.bits}", digest)
    return "_".join(word for word in words if word) + ".h5"


def _failure(error: BaseException) -> Row:
    return {"status": "failed", "message": str(error) if isinstance(error, InputError) else repr(error)}


def run_one(job: Job, output: Path, overwrite: bool, listener: Listener | None = None) -> Row:
    """A job's row of the table. A finished result is only read, a checkpoint is continued, and an error is reported."""
    try:
        finished = output.exists() and not overwrite
        with job.on_device():
            facts = compress_to_file(job, output, overwrite, resume=True, listener=listener)
    except Exception as error:
        return _failure(error)
    status = "not converged" if not facts["converged"] else "skipped" if finished else "done"
    message = "" if facts["converged"] else facts["reason"]
    return {"status": status, **{name: facts[name] for name in _RESULTS}, "file": output.name, "message": message}


def solve_one(problem: Problem, output: Path, overwrite: bool, listener: Listener | None = None) -> Row:
    """The row of all its jobs if the model fails, else an empty one."""
    try:
        solve_to_file(problem, output, overwrite, resume=True, listener=listener)
    except Exception as error:
        return _failure(error)
    return {}


@dataclass
class _Plan:
    """The jobs by their result files, and the models that have to be solved first by theirs."""

    folder: Path
    overwrite: bool
    jobs: dict[Path, Job] = field(default_factory=dict)
    models: dict[Path, Problem] = field(default_factory=dict)
    _files: dict[Model, Path] = field(default_factory=dict)

    def _file_of(self, model: Model) -> Path:
        if model not in self._files:
            problem = model.problem(impurity := model.impurity())
            if any(getattr(model, name) is None and value is not None for name, value in impurity_settings(impurity)):
                warnings.warn(f"{model.bath}: {'; '.join(impurity.notes)}", stacklevel=2)
            digest = _digest(stamp_of(problem.without_spectra()))
            self._files[model] = self.folder / f"psfs_U{problem.U:g}_beta{problem.beta:g}_{digest}.h5"
            self.models[self._files[model]] = problem
        return self._files[model]

    def job_for(self, settings: Row) -> tuple[Job, Path]:
        if "data" in settings:
            job = Job(**settings)
            source = job.data if job.data == BENCHMARK else str(Path(job.data).resolve())
            return job, self.folder / _file_name(job, source)
        data = self._file_of(Model(**{name: value for name, value in settings.items() if name in MODEL_SETTINGS}))
        job = Job(str(data), **{name: value for name, value in settings.items() if name not in MODEL_SETTINGS})
        return job, self.folder / _file_name(job, data.name)

    def by_model(self) -> dict[Path | None, list[Path]]:
        """The result files that wait for each model, and under None those that wait for nothing."""
        waiting: dict[Path | None, list[Path]] = {}
        for output, job in self.jobs.items():
            waiting.setdefault(Path(job.data) if Path(job.data) in self.models else None, []).append(output)
        return waiting


def _here(plan: _Plan, listener: Listener | None) -> Iterator[tuple[Path, Row]]:
    for model, outputs in plan.by_model().items():
        failure = model and solve_one(plan.models[model], model, plan.overwrite, listener)
        for output in outputs:
            yield output, failure or run_one(plan.jobs[output], output, plan.overwrite, listener)


def _on_cluster(address: str, plan: _Plan) -> Iterator[tuple[Path, Row]]:
    waiting = plan.by_model()
    with Cluster(address) as cluster:

        def submit_jobs(model: Path | None) -> None:
            for output in waiting.get(model, ()):
                cluster.submit(output, partial(run_one, plan.jobs[output], output, plan.overwrite))

        for model in filter(None, waiting):
            cluster.submit(model, partial(solve_one, plan.models[model], model, plan.overwrite))
        submit_jobs(None)
        for file, outcome in cluster.outcomes():
            row = _failure(outcome) if isinstance(outcome, Exception) else outcome
            if file in plan.jobs:
                yield file, row
            elif row:
                yield from ((output, row) for output in waiting[file])
            else:
                submit_jobs(file)


def _write_table(path: Path, settings: Sequence[Row], results: Sequence[Row]) -> None:
    columns = [*dict.fromkeys(name for row in settings for name in row), "status", *_RESULTS, "file", "message"]
    write_rows(path, columns, [own | row for own, row in zip(settings, results)])


def run_sweep(
    settings: Sequence[Row],
    folder: Path,
    scheduler: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    listener: Listener | None = None,
    on_result: Callable[[Row], None] = lambda _: None,
) -> list[Row]:
    """Run every job that has no result yet, solving each model once. The table is rewritten after each one."""
    folder, results = folder.resolve(), [{"status": "pending"} for _ in settings]
    plan = _Plan(folder, overwrite)
    positions: dict[Path, list[int]] = {}
    for position, own in enumerate(settings):
        try:
            job, output = plan.job_for(own)
        except InputError as error:
            results[position] = _failure(error)
            on_result(own | results[position])
            continue
        job.require_outside_data(output)
        plan.jobs[output] = job
        positions.setdefault(output, []).append(position)
    folder.mkdir(parents=True, exist_ok=True)
    # Starting afresh gives the train of an undisturbed run. Resuming a model changes nothing, so that is the rule.
    for output in [*(() if resume else plan.jobs), *(plan.models if overwrite and not resume else ())]:
        checkpoint_of(output).unlink(missing_ok=True)
    _write_table(folder / TABLE, settings, results)
    for output, result in _on_cluster(scheduler, plan) if scheduler else _here(plan, listener):
        for position in positions[output]:
            results[position] = result
            on_result(settings[position] | result)
        _write_table(folder / TABLE, settings, results)
    return [own | result for own, result in zip(settings, results)]
