"""Commands that run many jobs: run, sweep, study and paper."""

import itertools
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from jaxqtt.cli import options as opt
from jaxqtt.cli.display import NOT_CONVERGED, printable, progress_bars, show
from jaxqtt.cli.groups import OptionGroup
from jaxqtt.defaults import NRG_KEEP, STUDIED_PARTS, STUDIED_SETTINGS
from jaxqtt.description import Facts
from jaxqtt.errors import InputError

if TYPE_CHECKING:
    from jaxqtt.jobs.cluster import Row

_ANNOUNCED = ("rank", "error", "double_occupancy", "leading_value", "message")


@dataclass(frozen=True)
class SweepOptions(OptionGroup):
    """Where and how the jobs of a sweep are run."""

    output: Annotated[Path | None, Option("--output", "-o", help="The folder for the results.")] = None
    scheduler: Annotated[
        str | None, Option(help="The address of a Dask scheduler whose workers see the same files.")
    ] = None
    resume: opt.Resume = False
    overwrite: opt.Overwrite = False
    json: opt.Json = False


def _line(facts: Facts, names: Sequence[str]) -> str:
    return "  ".join(f"{name} {printable(facts[name])}" for name in names if facts.get(name, "") != "")


def run(
    jobfile: Annotated[Path, Argument(help="A TCI4Keldysh job file.")],
    overrides: opt.Overrides,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The folder for the results; else PWTCIDIR or here.")
    ] = None,
    device: opt.Device = None,
    resume: opt.Resume = False,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Run a job file of the Julia code TCI4Keldysh."""
    from jaxqtt.jobs.jobfile import read_job_file
    from jaxqtt.jobs.tasks import run_task

    tasks = read_job_file(jobfile, device=device, **overrides.settings())
    folder, results = output or Path(os.environ.get("PWTCIDIR") or "."), []
    tasks[0].job.require_outside_data(folder / tasks[0].name)
    folder.mkdir(parents=True, exist_ok=True)
    for task in tasks:
        task.job.require_output(folder / task.name, overwrite or resume)
    for task in tasks:
        with task.job.on_device(), progress_bars() as listener:
            results.append(run_task(task, folder, overwrite, resume, listener))
        if not json:
            print(_line(results[-1], ("file", "tci4keldysh_file", "shape", "rank", "error", "converged")), flush=True)
    if json:
        show({"results": results}, json)
    if failed := [facts for facts in results if not facts.get("converged", True)]:
        typer.echo(f"not converged: {printable(failed[0]['file'])}: {failed[0]['reason']}", err=True)
        raise typer.Exit(NOT_CONVERGED)


def _swept(settings: "list[Row]", folder: Path, how: SweepOptions) -> "list[Row]":
    from jaxqtt.jobs.sweep import run_sweep

    names = dict.fromkeys(name for own in settings for name in own)
    varied = [name for name in names if len({str(own.get(name)) for own in settings}) > 1]
    counter = itertools.count(1)

    def announce(row: Facts) -> None:
        if not how.json:
            place = f"{next(counter)}/{len(settings)}"
            print(f"{row['status']:<13} {place}  {_line(row, [*varied, *_ANNOUNCED])}", flush=True)

    with progress_bars() as listener:
        return run_sweep(settings, folder, how.scheduler, how.overwrite, how.resume, listener, announce)


def _conclude(files: "Row", rows: "list[Row]", json: bool) -> None:
    show(files | ({"jobs": rows} if json else {}), json)
    statuses = {row["status"] for row in rows}
    raise typer.Exit(1 if "failed" in statuses else NOT_CONVERGED if "not converged" in statuses else 0)


def _sweep(settings: "list[Row]", default_folder: str, how: SweepOptions) -> None:
    from jaxqtt.jobs.sweep import TABLE

    folder = how.output or Path(default_folder)
    _conclude({"table": str(folder / TABLE)}, _swept(settings, folder, how), how.json)


def sweep(
    sweepfile: Annotated[Path, Argument(help="A TOML file in which any setting may be a list.")],
    how: SweepOptions,
) -> None:
    """Run a job for every combination of settings, skip what is finished, and write one table."""
    from jaxqtt.jobs.sweepfile import read_sweep_file

    _sweep(read_sweep_file(sweepfile), f"{sweepfile.stem}-results", how)


def study(
    data: Annotated[list[str], Argument(help='One or more data sets, or "benchmark".')],
    how: SweepOptions,
    formalism: opt.FormalismName = "matsubara",
    part: Annotated[list[str] | None, Option(help=f"Repeat for more; by default {', '.join(STUDIED_PARTS)}.")] = None,
    vary: Annotated[
        list[str] | None, Option(help=f"Repeat for more; by default {', '.join(STUDIED_SETTINGS)}.")
    ] = None,
    bits: Annotated[int | None, Option(help="R while others vary; 10 in Matsubara and 12 in Keldysh.")] = None,
    tol: Annotated[float | None, Option(help="τ while others vary; 1e-3 in Matsubara and 1e-2 in Keldysh.")] = None,
    omega_max: opt.OmegaMax = None,
) -> None:
    """Repeat the paper's studies: rank and memory against each parameter."""
    from jaxqtt.files.storage import as_written
    from jaxqtt.jobs.job import BENCHMARK
    from jaxqtt.jobs.study import study_settings

    sources = [source if source == BENCHMARK else str(as_written(source)) for source in data]
    parts = [name.lower() for name in part or STUDIED_PARTS]
    settings = study_settings(
        sources, formalism, parts, vary or STUDIED_SETTINGS, bits=bits, tol=tol, omega_max=omega_max
    )
    _sweep(settings, f"study-{formalism.lower()}", how)


def paper(
    how: SweepOptions,
    formalism: Annotated[list[str] | None, Option(help="matsubara or keldysh; by default both.")] = None,
    vary: Annotated[
        list[str] | None, Option(help=f"Repeat for more; by default {', '.join(STUDIED_SETTINGS)}.")
    ] = None,
    max_bits: Annotated[int, Option(help="Use no finer grids than this.")] = 12,
    keep: Annotated[int, Option(help="States kept by the NRG.")] = NRG_KEEP,
    per_decade: Annotated[int | None, Option(help="Energy bins per decade.")] = None,
) -> None:
    """Solve the paper's seven models by NRG, run its rank studies, and set the results beside its numbers."""
    from jaxqtt.jobs.job import FORMALISMS
    from jaxqtt.jobs.paper import Reproduction, write_comparison

    started, folder = time.perf_counter(), how.output or Path("paper")
    # The paper's spectra have 8 bins per decade, and keep their bias. Coarser ones would not be like them with it.
    nrg = {"keep": keep} | ({"sharpen": False} if per_decade is None else {"per_decade": per_decade})
    plan = Reproduction(formalism or FORMALISMS, vary or STUDIED_SETTINGS, max_bits, nrg)
    if not plan.settings:
        raise InputError("Matsubara vertices have no components to vary")
    rows = plan.compared(_swept(plan.settings, folder, how))
    table, *figures = map(str, write_comparison(rows, folder))
    for row in () if how.json else rows:
        if row["paper"] or row["paper_at_most"]:
            stated = row["paper"] or f"at most {row['paper_at_most']}"
            print(f"{_line(row, ('formalism', 'curve', row['study'], 'rank'))}  paper {stated}")
    _conclude({"table": table, "figures": figures, "seconds": time.perf_counter() - started}, rows, how.json)
