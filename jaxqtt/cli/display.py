"""What the commands show: progress on a terminal, and results as a table or as JSON."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import rich.progress
import typer
from rich.console import Console

from jaxqtt.description import STAMPS, Facts
from jaxqtt.jobs.listener import Listener
from jaxqtt.notebook import byte_size
from jaxqtt.progress import hidden

if TYPE_CHECKING:
    from jaxqtt.tci.report import Progress

NOT_CONVERGED = 3


class _Bars(Listener):
    def __init__(self, bars: rich.progress.Progress) -> None:
        self.bars, self.task = bars, rich.progress.TaskID(-1)
        self._job = ""

    def job(self, number: int, count: int) -> None:
        self._job = f"job {number} of {count}: "

    def stage(self, name: str) -> None:
        if self.task >= 0:
            self.bars.remove_task(self.task)
        self.task = self.bars.add_task(self._job + name, total=None, detail="")

    def advance(self, fraction: float) -> None:
        self.bars.update(self.task, total=1, completed=fraction)

    def sweep(self, progress: "Progress", tol: float) -> None:
        rank, error = progress.history[-1]
        self._approach(error, tol, f"sweep {len(progress.history)}, rank {rank}, error {error:.1e}")

    def iteration(self, number: int, rank: int, residual: float, tol: float) -> None:
        self._approach(residual, tol, f"iteration {number}, {f'rank {rank}, ' if rank else ''}residual {residual:.1e}")

    def _approach(self, error: float, tol: float, detail: str) -> None:
        digits = math.log(min(max(error, tol), 1)) / math.log(tol)
        self.bars.update(self.task, total=1, completed=0.95 * digits, detail=detail)


@contextmanager
def progress_bars() -> Iterator[Listener]:
    """Bars on standard error, if that is a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield Listener()
        return
    columns = (
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(20),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TextColumn("{task.fields[detail]}"),
    )
    with rich.progress.Progress(*columns, console=console, transient=True) as bars, hidden():
        yield _Bars(bars)


def printable(value: object) -> str:
    """A value as text, without the control characters that a file could use to drive the terminal."""
    if isinstance(value, list):
        return " ".join(map(printable, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return "".join(character if character.isprintable() else "?" for character in text)


def show_notes(path: str | None, notes: Sequence[str]) -> None:
    """What was taken from a file, on standard error and before the work begins."""
    if notes:
        typer.echo(printable(f"{path}: {'; '.join(notes)}"), err=True)


def _lines(facts: Facts, indent: str = "") -> Iterator[str]:
    facts = {name: value for name, value in facts.items() if name not in STAMPS}
    if "dense_bytes" in facts:
        stored, dense = facts.pop("bytes"), min(facts.pop("dense_bytes"), 10**300)
        facts["size"] = f"{byte_size(stored)}, against {byte_size(dense)} dense (1 : {dense / stored:.3g})"
    facts = {name: value for name, value in facts.items() if value is not None and value != {}}
    width = max([14, *map(len, facts)])
    for name, value in facts.items():
        label = "checked error" if name == "error" else printable(name)
        if isinstance(value, Mapping):
            yield indent + label
            yield from _lines(dict(value), indent + "  ")
        else:
            yield f"{indent}{label:<{width}} {printable(value)}"


def _json_safe(value: object) -> object:
    if isinstance(value, Mapping):
        return {name: _json_safe(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_json_safe(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show(facts: Facts, as_json: bool) -> None:
    print(json.dumps(_json_safe(facts)) if as_json else "\n".join(_lines(facts)))


def show_outcome(facts: Facts, as_json: bool) -> None:
    """Show a compression's summary, and exit with a failure if it did not converge."""
    of_the_run = "file", "picture", "rank", "error", "tol", "converged", "evaluations", "seconds"
    brief = *of_the_run, "bytes", "dense_bytes", "members"
    show(facts if as_json else {name: facts[name] for name in brief if name in facts}, as_json)
    if not facts["converged"]:
        typer.echo(f"not converged: {facts['reason']}. The best train found is saved.", err=True)
        raise typer.Exit(NOT_CONVERGED)
