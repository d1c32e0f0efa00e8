"""Many jobs into one folder, here or on a Dask cluster, with one table of the results."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from jaxqtt.description import Facts
from jaxqtt.errors import InputError
from jaxqtt.files.tables import write_rows
from jaxqtt.jobs.batches import accelerated_batches, compress_to_files
from jaxqtt.jobs.cluster import Row
from jaxqtt.jobs.execute import compress_to_file
from jaxqtt.jobs.job import BENCHMARK, Job
from jaxqtt.jobs.lattice import planning
from jaxqtt.jobs.lattice.choice import LATTICES
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.model import MODEL_SETTINGS, Model, impurity_settings
from jaxqtt.jobs.plan import USABLE, Outcomes, Plan, Work, failure, name_digest, row_of
from jaxqtt.jobs.resuming import checkpoint_of
from jaxqtt.jobs.solving import solve_to_file, stamp_of
from jaxqtt.solving.chain import MAX_SITES
from jaxqtt.solving.nrg.problem import Problem

TABLE = "results.csv"
_RESULTS = ("rank", "error", "evaluations", "seconds", "bytes", "dense_bytes")


def _compression_row(job: Job, output: Path, overwrite: bool, listener: Listener) -> Row:
    with job.on_device():
        facts = compress_to_file(job, output, overwrite, resume=True, listener=listener)
    return _row_of_facts(facts)


def _row_of_facts(facts: Facts) -> Row:
    row = {name: facts[name] for name in _RESULTS}
    return row if facts["converged"] else row | {"status": "not converged", "message": facts["reason"]}


def run_one(job: Job, output: Path, overwrite: bool, listener: Listener | None = None) -> Row:
    """A job's row of the table. A finished result is only read, a checkpoint is continued, and an error is reported."""
    return row_of(partial(_compression_row, job), output, overwrite, listener)


def _model_row(problem: Problem, output: Path, overwrite: bool, listener: Listener) -> Row:
    solve_to_file(problem, output, overwrite, resume=True, listener=listener)
    return {}


def _name_of_spectra(problem: Problem) -> str:
    return f"psfs_U{problem.U:g}_beta{problem.beta:g}_{name_digest(stamp_of(problem.without_spectra()))}.h5"


class _Planner:
    """Adds the work for each line of settings to a plan."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.compressions: dict[Path, Job] = {}
        self._files: dict[Model, Path] = {}
        names = (path.name.removesuffix(".checkpoint") for path in plan.folder.glob("*_*.h5*"))
        self._begun = {name.removesuffix(".h5").rpartition("_")[2]: name for name in names if name.endswith(".h5")}

    def _spectra_of(self, model: Model) -> Path:
        if model not in self._files:
            problem = model.problem(impurity := model.impurity())
            if any(getattr(model, name) is None and value is not None for name, value in impurity_settings(impurity)):
                warnings.warn(f"{model.bath}: {'; '.join(impurity.notes)}", stacklevel=2)
            name = _name_of_spectra(problem)
            # A folder that was begun when `sharpen` was off by default goes on with those spectra.
            unsharpened = _name_of_spectra(dataclasses.replace(problem, sharpen=problem.sharpen or False))
            if name not in self._begun.values() and unsharpened in self._begun.values():
                name = unsharpened
            work = Work(partial(_model_row, problem), resumes_exactly=True, memory=problem.bytes_needed(MAX_SITES))
            self._files[model] = self.plan.add(name, work)
        return self._files[model]

    def _compression(self, job: Job, source: str, needs: Path | None) -> Path:
        # A folder that was begun with the paper's line shape goes on with it.
        if job.formalism == "keldysh" and job.line_shape is None:
            begun = dataclasses.replace(job, line_shape="fermi")
            job = begun if name_digest([source, begun.identity()]) in self._begun else job
        digest = name_digest([source, job.identity()])
        # A model's own file has its U and β in its name, between its kind and its digest.
        origin = needs.stem.split("_")[1:-1] if needs else [re.sub(r"\W", "-", Path(source).stem)[:40]]
        changed = [f"{name}{value:g}" for name in ("u", "beta") if (value := getattr(job, name))]
        function = job.formalism, job.part, job.channel, job.spin, job.component, f"R{job.bits}"
        name = "_".join(filter(None, (*function, f"tol{job.tol:g}", *origin, *changed, digest))) + ".h5"
        # The digest alone identifies a result, so one that is there is found under any name.
        output = self.plan.add(self._begun.get(digest, name), Work(partial(_compression_row, job), needs))
        self.compressions[output] = job
        return output

    def file_for(self, settings: Row) -> Path:
        if "data" in settings:
            job = Job(**settings)
            return self._compression(job, job.data if job.data == BENCHMARK else str(Path(job.data).resolve()), None)
        if not any(name in settings for name in LATTICES):
            data = self._spectra_of(Model(**{name: own for name, own in settings.items() if name in MODEL_SETTINGS}))
            vertex = {name: own for name, own in settings.items() if name not in MODEL_SETTINGS}
            return self._compression(Job(str(data), **vertex), data.name, data)
        dmft, of_impurity = planning.dmft_job(settings), (*planning.DMFT_SETTINGS, *planning.SPECTRA_SETTINGS)
        if "response" in settings:
            return planning.plan_response(self.plan, dmft, settings)
        if not (vertex := {name: own for name, own in settings.items() if name not in of_impurity}):
            return planning.plan_dmft(self.plan, dmft)
        data = planning.plan_spectra(self.plan, dmft, settings)
        return self._compression(Job(str(data), **vertex), data.name, data)


def _on_this_machine(planner: _Planner, listener: Listener) -> Outcomes:
    """New compressions that an accelerator can take together wait for all other work, and then go as batches."""
    plan = planner.plan
    new = {
        output: job
        for output, job in planner.compressions.items()
        if (plan.overwrite or not output.exists()) and not checkpoint_of(output).exists()
    }
    batches = accelerated_batches(new)
    batched = {output for batch in batches for output in batch}
    others = dataclasses.replace(plan, works={file: work for file, work in plan.works.items() if file not in batched})
    unusable: dict[Path | None, Row] = {}
    with closing(others.here(listener)) as outcomes:
        for output, row in outcomes:
            if row["status"] not in USABLE:
                unusable[output] = {name: row[name] for name in ("status", "message")}
            yield output, row
    for batch in batches:
        yield from ((output, unusable[needs]) for output in batch if (needs := plan.works[output].needs) in unusable)
        jobs = {output: job for output, job in batch.items() if plan.works[output].needs not in unusable}
        for output, found in compress_to_files(jobs, plan.overwrite, listener):
            done = {"status": "done", "file": output.name, "message": ""}
            yield output, failure(found) if isinstance(found, Exception) else done | _row_of_facts(found)


def _write_table(path: Path, settings: Sequence[Row], results: Sequence[Row], has_trains: bool) -> None:
    given = [name for row in settings for name in row]
    found = [name for name in planning.COLUMNS if any(name in row for row in results)]
    columns = [*given, "status", *found, *(_RESULTS if has_trains or not found else ()), "file", "message"]
    write_rows(path, list(dict.fromkeys(columns)), [row | own for own, row in zip(settings, results)])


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
    planner = _Planner(plan := Plan(folder, overwrite))
    positions: dict[Path, list[int]] = {}
    for position, own in enumerate(settings):
        try:
            positions.setdefault(planner.file_for(own), []).append(position)
        except InputError as error:
            results[position] = failure(error)
            on_result(own | results[position])
    plan.keep_only(positions)
    for output, job in planner.compressions.items():
        job.require_outside_data(output)
    folder.mkdir(parents=True, exist_ok=True)
    # Starting afresh gives the result of an undisturbed run.
    for output, work in () if resume else plan.works.items():
        if overwrite or not work.resumes_exactly:
            checkpoint_of(output).unlink(missing_ok=True)
    write_table = partial(_write_table, folder / TABLE, settings, results, bool(planner.compressions))
    write_table()
    # Closing stops the workers, also if this loop is interrupted.
    with closing(
        plan.on_cluster(scheduler) if scheduler else _on_this_machine(planner, listener or Listener())
    ) as outcomes:
        for output, result in outcomes:
            for position in positions.get(output, ()):
                results[position] = result
                on_result(result | settings[position])
            write_table()
    return [own | result | own for own, result in zip(settings, results)]
