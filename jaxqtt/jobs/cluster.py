"""Work on the workers of a Dask cluster, which may leave at any time."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, Self, TypeAlias

from jaxqtt.description import Facts
from jaxqtt.errors import InputError
from jaxqtt.host_memory import limited_to
from jaxqtt.jobs.resuming import checkpoint_of
from jaxqtt.process_settings import tune_process
from jaxqtt.processes import Finished, as_worker
from jaxqtt.threads import usable_cores

_CONNECT_SECONDS, _PATIENCE_SECONDS, _POLL_SECONDS = 15, 10.0, 0.05
# One line of a table of results.
Row: TypeAlias = Facts


def _share_of_cores() -> int:
    """This worker's cores: those that it may use, or its part of the machine if other workers are there too."""
    from distributed import get_client, get_worker

    others = get_client().nthreads()
    host = get_worker().address.rpartition(":")[0]
    threads = sum(count for address, count in others.items() if address.rpartition(":")[0] == host)
    return max(1, min(usable_cores(), (os.cpu_count() or 1) // max(threads, 1)))


def _on_worker(work: Callable[[], Row]) -> Finished[Row]:
    """Dask starts its workers with one BLAS thread, whatever cores they have, and has them give back freed memory."""
    from distributed import get_worker

    tune_process()
    with limited_to(get_worker().memory_manager.memory_limit):
        return as_worker(work, _share_of_cores())


def _last_progress(output: Path) -> int | None:
    try:
        return checkpoint_of(output).stat().st_mtime_ns
    except OSError:
        return None


class _Submission(NamedTuple):
    output: Path
    work: Callable[[], Row]
    progress: int | None


class Cluster:
    """Each piece of work writes one file, and continues from that file's checkpoint if it is run again."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client, KilledWorker, as_completed
        except ImportError:
            raise InputError("--scheduler needs Dask: install jaxqtt with the dask extra") from None
        self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        self._running, self._killed = as_completed(loop=self._client.loop), KilledWorker
        self._submissions: dict[object, _Submission] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def submit(self, output: Path, work: Callable[[], Row]) -> None:
        progress = _last_progress(output)
        future = self._client.submit(_on_worker, work, pure=False)
        self._submissions[future.key] = _Submission(output, work, progress)
        self._running.add(future)

    def _wait_for_any(self) -> None:
        """New workers may come at any time, as from a queue. So it goes on waiting without any, and says so once."""
        looked, has_warned = time.monotonic(), False
        while not self._running.has_ready():
            time.sleep(_POLL_SECONDS)
            if time.monotonic() - looked < _PATIENCE_SECONDS:
                continue
            looked, is_deserted = time.monotonic(), not self._client.nthreads()
            if is_deserted and not has_warned:
                message = f"the cluster has no workers, and {len(self._submissions)} jobs wait"
                warnings.warn(f"{message}; start some, or stop with Ctrl-C and go on later with --resume", stacklevel=2)
            has_warned = is_deserted

    def outcomes(self) -> Iterator[tuple[Path, Row | Exception]]:
        """As they finish, also of work that is submitted meanwhile."""
        while not self._running.is_empty():
            self._wait_for_any()
            future = next(self._running)
            output, work, progress = self._submissions.pop(future.key)
            try:
                finished = future.result()
            except Exception as error:
                finished = Finished(error, [])
            # A result that is still held would be computed again if its worker left.
            future.release()
            outcome = finished.received()
            if isinstance(outcome, self._killed) and _last_progress(output) != progress:
                # Dask gives up after a few lost workers, but this work is getting on.
                self.submit(output, work)
            else:
                yield output, outcome
