"""Pieces of work that each write one file, and may wait for the file of another; run on this machine or a cluster."""

import hashlib
import itertools
import json
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from jaxqtt.errors import InputError
from jaxqtt.jobs.cluster import Cluster, Row
from jaxqtt.jobs.listener import Listener
from jaxqtt.processes import Workers, process_count
from jaxqtt.threads import usable_cores

# It takes the file, whether to overwrite it, and a listener. It accepts a finished file and continues a checkpoint.
Run = Callable[[Path, bool, Listener], Row]
Outcomes = Generator[tuple[Path, Row], None, None]
USABLE = ("done", "skipped")
# Up to so many cores, the threads of one work use them about as well as several processes would.
_CORES_PER_WORK = 2


def name_digest(description: object) -> str:
    """Tells the files of a sweep apart."""
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()[:10]


def failure(error: BaseException) -> Row:
    return {"status": "failed", "message": str(error) if isinstance(error, InputError) else repr(error)}


def row_of(run: Run, output: Path, overwrite: bool, listener: Listener | None = None) -> Row:
    """The row of the table, with its status. An error is reported, and not raised."""
    try:
        finished = output.exists() and not overwrite
        row = run(output, overwrite, listener or Listener())
    except Exception as error:
        return failure(error)
    return {"status": "skipped" if finished else "done", "file": output.name, "message": "", **row}


class Work(NamedTuple):
    """With `resumes_exactly`, a checkpoint changes no result, and so is always used.

    The default `memory`, in bytes, is above that of every compression and response in the benchmarks.
    """

    run: Run
    needs: Path | None = None
    resumes_exactly: bool = False
    memory: float = 4e9


@dataclass
class Plan:
    """`works` are keyed by their files."""

    folder: Path
    overwrite: bool
    works: dict[Path, Work] = field(default_factory=dict)

    def add(self, name: str, work: Work) -> Path:
        self.works.setdefault(self.folder / name, work)
        return self.folder / name

    def keep_only(self, wanted: Iterable[Path]) -> None:
        """These files, and what they wait for."""
        needed: set[Path | None] = {None}
        for wish in wanted:
            file: Path | None = wish
            while file is not None and file not in needed:
                needed.add(file)
                file = self.works[file].needs
        self.works = {file: work for file, work in self.works.items() if file in needed}

    @cached_property
    def _waiting(self) -> defaultdict[Path | None, list[Path]]:
        """The files that wait for each one, and under None those that wait for nothing."""
        waiting = defaultdict(list)
        for output, work in self.works.items():
            waiting[work.needs].append(output)
        return waiting

    def _given_up(self, file: Path, row: Row) -> Outcomes:
        """All that waits for a file which is of no use shares its status."""
        for output in self._waiting[file]:
            yield output, {name: row[name] for name in ("status", "message")}
            yield from self._given_up(output, row)

    def _remote(self, output: Path) -> Callable[[], Row]:
        return partial(row_of, self.works[output].run, output, self.overwrite)

    def here(self, listener: Listener | None) -> Outcomes:
        """Side by side, as far as the cores and the memory of this machine allow."""
        unfinished = [work for output, work in self.works.items() if self.overwrite or not output.exists()]
        count = process_count(len(unfinished), _CORES_PER_WORK, max((work.memory for work in unfinished), default=0))
        listener = listener or Listener()
        return self._in_turn(listener, itertools.count(1)) if count == 1 else self._side_by_side(count, listener)

    def _in_turn(self, listener: Listener, numbers: Iterator[int], after: Path | None = None) -> Outcomes:
        for output in self._waiting[after]:
            listener.job(next(numbers), len(self.works))
            yield output, (row := row_of(self.works[output].run, output, self.overwrite, listener))
            if row["status"] in USABLE:
                yield from self._in_turn(listener, numbers, output)
            else:
                yield from self._given_up(output, row)

    def _side_by_side(self, count: int, listener: Listener) -> Outcomes:
        ready, outputs = deque(self._waiting[None]), {}
        listener.stage(f"{len(self.works)} jobs, {count} at a time")
        with Workers[Row]() as workers:
            while ready or workers.busy:
                # A work that all others wait for gets the whole machine.
                cores = usable_cores() // min(count, workers.busy + len(ready))
                while ready and workers.busy < count:
                    output = ready.popleft()
                    outputs[workers.start(self._remote(output), cores)] = output
                future = workers.next_finished()
                error, output = future.exception(), outputs[future]
                yield output, (row := future.result().received() if error is None else failure(error))
                listener.advance((len(outputs) - workers.busy) / len(self.works))
                if row["status"] in USABLE:
                    ready.extend(self._waiting[output])
                else:
                    yield from self._given_up(output, row)

    def on_cluster(self, address: str) -> Outcomes:
        with Cluster(address) as cluster:

            def submit_after(file: Path | None) -> None:
                for output in self._waiting[file]:
                    cluster.submit(output, self._remote(output))

            submit_after(None)
            for output, outcome in cluster.outcomes():
                yield output, (row := failure(outcome) if isinstance(outcome, Exception) else outcome)
                if row["status"] in USABLE:
                    submit_after(output)
                else:
                    yield from self._given_up(output, row)
