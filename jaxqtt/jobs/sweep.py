"""Many jobs into one folder, here or on a Dask cluster, with one table of the results."""

import csv
import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxqtt.errors import InputError
from jaxqtt.jobs.execute import Listener, checkpoint_of, compress_to_file
from jaxqtt.jobs.job import Job
from jaxqtt.storage import atomic

TABLE = "results.csv"
_RESULTS = ("rank", "error", "evaluations", "seconds", "bytes", "dense_bytes")
_CONNECT_SECONDS = 15

Row = dict[str, Any]


def _file_name(job: Job) -> str:
    digest = hashlib.sha256(json.dumps([job.data, job.identity()]).encode()).hexdigest()[:10]
    words = (job.formalism, job.part, job.channel, job.spin, job.component, f"R{job.bits}", digest)
    return "_".join(word for word in words if word) + ".h5"


def _failure(error: BaseException) -> Row:
    return {"status": "failed", "message": str(error) if isinstance(error, InputError) else repr(error)}


def run_one(job: Job, output: Path, overwrite: bool, resume: bool, listener: Listener | None = None) -> Row:
    """A job's row of the table. A finished result is only read, and an error is reported, not raised."""
    try:
        finished = output.exists() and not overwrite
        if not resume and not finished:
            # Starting afresh gives the same train however often a job was cut short.
            checkpoint_of(output).unlink(missing_ok=True)
        with job.on_device():
            facts = compress_to_file(job, output, overwrite, resume or finished, listener)
    except Exception as error:
        return _failure(error)
    status = "not converged" if not facts["converged"] else "skipped" if finished else "done"
    message = "" if facts["converged"] else facts["reason"]
    return {"status": status, **{name: facts[name] for name in _RESULTS}, "file": output.name, "message": message}


def _on_cluster(address: str, calls: dict[Path, tuple[Any, ...]]) -> Iterator[tuple[Path, Row]]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask: install jaxqtt with the dask extra") from None
    with Client(address, timeout=_CONNECT_SECONDS, set_as_default=False) as client:
        futures = {client.submit(run_one, *arguments, pure=False): output for output, arguments in calls.items()}
        for future in as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:
                yield futures[future], _failure(error)


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _write_table(path: Path, settings: Sequence[Row], results: Sequence[Row]) -> None:
    columns = [*dict.fromkeys(name for row in settings for name in row), "status", *_RESULTS, "file", "message"]
    with atomic(path, overwrite=True) as temporary, open(temporary, "w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, columns)
        writer.writeheader()
        writer.writerows(
            {name: _as_text(value) for name, value in (own | row).items()} for own, row in zip(settings, results)
        )


def run_sweep(
    settings: Sequence[Row],
    folder: Path,
    scheduler: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    listener: Listener | None = None,
    on_result: Callable[[Row], None] = lambda _: None,
) -> list[Row]:
    """Run every job that has no result yet. The table is rewritten after each one."""
    folder, results = folder.resolve(), [{"status": "pending"} for _ in settings]
    calls: dict[Path, tuple[Any, ...]] = {}
    positions: dict[Path, list[int]] = {}
    for position, own in enumerate(settings):
        try:
            job = Job(**own)
        except InputError as error:
            results[position] = _failure(error)
            on_result(own | results[position])
            continue
        job.require_outside_data(output := folder / _file_name(job))
        calls[output] = job, output, overwrite, resume
        positions.setdefault(output, []).append(position)
    folder.mkdir(parents=True, exist_ok=True)
    _write_table(folder / TABLE, settings, results)
    local = ((output, run_one(job, output, overwrite, resume, listener)) for output, (job, *_) in calls.items())
    for output, result in _on_cluster(scheduler, calls) if scheduler else local:
        for position in positions[output]:
            results[position] = result
            on_result(settings[position] | result)
        _write_table(folder / TABLE, settings, results)
    return [own | result for own, result in zip(settings, results)]
