"""The order of the measurements, and the rows that follow from them.

Each case has a process and an empty cache of its own. Warm runs have the machine to themselves. To fit into the time,
most cold runs go side by side, since they mainly compile; those of the batch and of the sweep do not.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

from benchmarks.timing import Row, row

SECONDS = 465.0
# For each row: the least gain over the cores, and the most seconds on the GPU, where there are such targets.
_TARGETS = {
    "batch": (10, 0.1),
    "solve": (1, None),
    "compress_matsubara": (1, None),
    "compress_keldysh": (1, None),
    "components": (None, 10),
    "crosses": (None, None),
    "cross": (None, None),
    "product": (None, 0.1),
    "gradient": (None, 0.4),
    "parquet": (None, 0.3),
    "susceptibility": (None, None),
    "retarded": (None, None),
}
ROWS = ("sweep", *_TARGETS, "torchtt")
# How far the two sides may differ, in the limits of their own errors.
_AGREEMENT = 2


class _Process:
    """One case on one side. It runs cold at once, and warm when it is told to."""

    def __init__(self, run: "_Run", case: str, side: str, cores: Sequence[int] = ()) -> None:
        self._run, self.facts = run, {}
        place = Path(tempfile.mkdtemp(dir=run.folder))
        environment = os.environ | {"JAXQTT_CACHE": str(place), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        environment |= {"JAX_PLATFORMS": "cpu"} if side == "cpu" or run.is_rehearsal else {}
        settings = {"case": case, "side": side, "cores": list(cores), "is_rehearsal": run.is_rehearsal}
        line = [sys.executable, "-m", "benchmarks.gpu.cases", json.dumps(settings), run.folder, place]
        self._process = psutil.Popen(
            line,
            env=environment,
            cwd=Path(__file__).parents[2],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        run.cleanup.callback(self.stop)

    def stop(self) -> None:
        if self._process.poll() is None:
            for process in (*self._process.children(recursive=True), self._process):
                process.kill()

    def cold(self) -> Row:
        """Waits for what the process has to say next."""
        with ThreadPoolExecutor(1) as reader:
            line = reader.submit(self._process.stdout.readline)
            try:
                self.facts |= json.loads(line.result(max(0.1, self._run.deadline - time.monotonic())))
            except (TimeoutError, ValueError) as error:
                self.facts["failure"] = "out of time" if isinstance(error, TimeoutError) else "the process died"
                self.stop()
        return self.facts

    def warm(self) -> Row:
        if "failure" not in self.facts:
            print(file=self._process.stdin, flush=True)
            self.cold()
        self.stop()
        return self.facts


class _Run:
    def __init__(self, cleanup: ExitStack, is_rehearsal: bool, seconds: float) -> None:
        self.cleanup, self.is_rehearsal, self.deadline = cleanup, is_rehearsal, time.monotonic() + seconds
        self.folder = cleanup.enter_context(tempfile.TemporaryDirectory())

    def once(self, case: str) -> Row:
        process = _Process(self, case, "cpu")
        process.cold()
        process.stop()
        return process.facts


def _failure(sides: dict[str, Row]) -> Row:
    """Of a side to run or to meet its limit, or of the two to agree."""
    for side, facts in sides.items():
        if "failure" in facts or not facts["error"] <= facts["limit"]:
            return {"failure": f"{side}: {facts.get('failure') or 'its error is ' + format(facts['error'], '.2g')}"}
    first, second = (np.array(facts["values"]) for facts in sides.values())
    distance = np.abs(first - second).max() / np.abs(second).max() if first.size and second.size else 0.0
    is_close = distance <= _AGREEMENT * max(facts["limit"] for facts in sides.values())
    return {} if is_close else {"failure": f"the sides differ by {distance:.2g}"}


def _gain(name: str, sides: dict[str, Row], at_least: float | None, clock: str = "warm") -> Row:
    ours, theirs = (facts.get(clock, math.nan) for facts in sides.values())
    details = {side: {key: own for key, own in facts.items() if key != "values"} for side, facts in sides.items()}
    found = row(name, theirs / ours, at_least, **details) | _failure(sides)
    return found | ({"met": False} if "failure" in found else {})


def _rows_of(name: str, sides: dict[str, Row]) -> Iterator[Row]:
    at_least, at_most = _TARGETS[name]
    yield (gain := _gain(f"{name}: the cores over the GPU, warm", sides, at_least))
    if "failure" not in gain:
        gpu = sides["gpu"]
        yield row(f"{name}: seconds on the GPU for each of {gpu['count']}", gpu["warm"] / gpu["count"], at_most=at_most)
        yield row(f"{name}: seconds on the GPU, cold", gpu["cold"], at_most=60 if name == "batch" else None)


def measured_rows(names: Sequence[str], is_rehearsal: bool = False, seconds: float = SECONDS) -> Iterator[Row]:
    with ExitStack() as cleanup:
        run, cores = _Run(cleanup, is_rehearsal, seconds), sorted(os.sched_getaffinity(0))
        # The sweep gives the spectra of all other rows.
        on_all = run.once("sweep")
        on_two = _Process(run, "sweep", "cpu", cores[-2:]) if "sweep" in names else None
        batch = {"gpu": _Process(run, "batch", "gpu", cores[:-2] if on_two else ())} if "batch" in names else {}
        if on_two:
            yield _gain(f"sweep: two cores over {len(cores)}", {"all": on_all, "two": on_two.cold()}, 6, clock="cold")
            on_two.stop()
        if batch:
            batch["gpu"].cold()
            on_gpu, on_cpu = batch["gpu"].warm(), _Process(run, "batch", "cpu")
            on_cpu.cold()
            yield from _rows_of("batch", {"gpu": on_gpu, "cpu": on_cpu.warm()})
        others = [name for name in _TARGETS if name in names and name != "batch"]
        if not others:
            return
        if "failure" in (inputs := run.once("inputs")):
            yield row("the inputs of the other rows", math.nan, failure=inputs["failure"])
        processes = {name: {side: _Process(run, name, side) for side in ("gpu", "cpu")} for name in others}
        peer = _Process(run, "torchtt", "gpu") if "torchtt" in names else None
        for process in filter(None, [peer, *(own for sides in processes.values() for own in sides.values())]):
            process.cold()
        of_peer = peer.warm() if peer else None
        for name, sides in processes.items():
            yield from _rows_of(name, facts := {side: process.warm() for side, process in sides.items()})
            if of_peer and name in ("crosses", "cross"):
                # torchTT has no batches, so its time for many is that many times its time for one.
                scaled = of_peer | {"warm": of_peer.get("warm", math.nan) * facts["gpu"].get("count", 1)}
                at_least = 20 if name == "crosses" else None
                yield _gain(f"{name}: torchTT over ours", {"gpu": facts["gpu"], "torchtt": scaled}, at_least)


def gpu(full: bool) -> Iterator[Row]:
    """As a group of `python -m benchmarks`, which has rows only on a machine with a GPU."""
    probe = subprocess.run([sys.executable, "-c", "import jax; jax.devices('gpu')"], capture_output=True)
    if probe.returncode == 0:
        yield from measured_rows(ROWS)
