"""Worker processes, for work that is too long in Python for threads. An NRG holds the interpreter a fifth of its time.

They are fresh interpreters that do not import the user's script, so they serve a notebook as well.
"""

import multiprocessing
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from functools import partial
from typing import Generic, NamedTuple, Self, TypeVar

from jaxqtt.host_memory import free_host_memory
from jaxqtt.process_settings import share_the_gpu, tune_process
from jaxqtt.threads import on_cores, usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
# An interpreter with its libraries.
_BYTES_PER_PROCESS = 3e8
_INHERITED = (
    "jax_platforms",
    "jax_enable_x64",
    "jax_compilation_cache_dir",
    "jax_persistent_cache_min_compile_time_secs",
)


class Finished(NamedTuple, Generic[Result]):
    """What a worker sends back: a result, and the warnings on the way to it."""

    result: Result
    warnings: list[tuple[str, type[Warning]]]

    def received(self) -> Result:
        """The result, with its warnings given in this process."""
        for message, category in self.warnings:
            warnings.warn(message, category, stacklevel=1)
        return self.result


def as_worker(work: Callable[[], Result], cores: int) -> Finished[Result]:
    """Do the work beside other processes, on so many cores."""
    share_the_gpu()
    with warnings.catch_warnings(record=True) as caught, on_cores(cores):
        warnings.simplefilter("default", UserWarning)
        return Finished(work(), [(str(warning.message), warning.category) for warning in caught])


def process_count(works: int, cores_each: int, bytes_each: float) -> int:
    """How many of the works this machine can do side by side."""
    if multiprocessing.current_process().daemon:
        # Such a process, as a Dask worker is, may not start others.
        return 1
    fitting = int(free_host_memory() / (bytes_each + _BYTES_PER_PROCESS))
    return max(1, min(works, usable_cores() // cores_each, fitting))


def _start_worker(jax_settings: dict[str, object]) -> None:
    import jax

    # Ctrl-C reaches all processes of a terminal. The first one stops the others.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tune_process()
    for name, value in jax_settings.items():
        jax.config.update(name, value)


def _new_worker() -> Executor:
    import jax
    from joblib.externals.loky import ProcessPoolExecutor

    settings = {name: jax.config.values[name] for name in _INHERITED}
    return ProcessPoolExecutor(1, initializer=_start_worker, initargs=(settings,), env={"JAXQTT_PROGRESS": "0"})


class Workers(Generic[Result]):
    """Processes that do one work at a time. One that is killed takes only its own work with it."""

    def __init__(self) -> None:
        self._idle: list[Executor] = []
        self._busy: dict[Future[Finished[Result]], Executor] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in (*self._idle, *self._busy.values()):
            worker.shutdown(kill_workers=True)  # type: ignore[call-arg]

    @property
    def busy(self) -> int:
        return len(self._busy)

    def start(self, work: Callable[[], Result], cores: int) -> Future[Finished[Result]]:
        worker = self._idle.pop() if self._idle else _new_worker()
        future = worker.submit(as_worker, work, cores)
        self._busy[future] = worker
        return future

    def next_finished(self) -> Future[Finished[Result]]:
        """Wait for any of the works."""
        future = wait(self._busy, return_when=FIRST_COMPLETED).done.pop()
        worker = self._busy.pop(future)
        if future.exception() is None:
            self._idle.append(worker)
        else:
            worker.shutdown(kill_workers=True)  # type: ignore[call-arg]
        return future


def in_processes(work: Callable[[Item], Result], items: Sequence[Item], count: int) -> Iterator[Result]:
    """`map` for items of equal cost, `count` at a time, which share the cores."""
    with Workers[Result]() as workers:
        for first in range(0, len(items), count):
            together = items[first : first + count]
            cores = max(1, usable_cores() // len(together))
            futures = [workers.start(partial(work, item), cores) for item in together]
            while futures:
                yield futures.pop(0).result().received()
            while workers.busy:
                workers.next_finished()
