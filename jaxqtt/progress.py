"""One line that says what a long call is doing, in a terminal or a notebook. `JAXQTT_PROGRESS=0` turns it off."""

import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")
# In seconds. Quicker calls show nothing.
DELAY = 2.0
_REFRESH = 0.25


@dataclass(eq=False)
class Activity:
    """Something under way. Its owner may rewrite `detail` at any time."""

    name: str
    detail: str = ""

    def counting(self, items: Sequence[Item]) -> Iterator[Item]:
        """The items, with the position of the present one as the detail."""
        for position, item in enumerate(items, start=1):
            self.detail = f"{position}/{len(items)}"
            yield item

    def advance(self, fraction: float) -> None:
        self.detail = f"{fraction:.0%}"


# What is under way, the outermost first.
_running: ContextVar[list[Activity] | None] = ContextVar("running", default=None)


def _has_audience() -> bool:
    if os.environ.get("JAXQTT_PROGRESS") == "0" or sys.stderr is None:
        return False
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


def _keep_showing(running: list[Activity], finished: threading.Event) -> None:
    if finished.wait(DELAY):
        return
    from tqdm import tqdm

    with tqdm(bar_format="{desc} [{elapsed}]", leave=False, file=sys.stderr) as line:
        line.start_t -= DELAY
        while not finished.is_set():
            line.set_description_str(" > ".join(f"{one.name} {one.detail}".strip() for one in tuple(running)))
            finished.wait(_REFRESH)


@contextmanager
def _outermost(shown: bool) -> Iterator[list[Activity]]:
    running: list[Activity] = []
    token, finished = _running.set(running), threading.Event()
    # A thread of its own keeps the clock going through a long matrix product.
    painter = threading.Thread(target=_keep_showing, args=(running, finished), daemon=True)
    if shown:
        painter.start()
    try:
        yield running
    finally:
        _running.reset(token)
        finished.set()
        if shown:
            painter.join()


@contextmanager
def hidden() -> Iterator[None]:
    """For callers that draw their own progress."""
    with _outermost(shown=False):
        yield


@contextmanager
def activity(name: str) -> Iterator[Activity]:
    """Shows `name` while the block, or the function that this decorates, is running."""
    running, own = _running.get(), Activity(name)
    if running is None:
        with _outermost(_has_audience()), activity(name) as own:
            yield own
        return
    running.append(own)
    try:
        yield own
    finally:
        running.remove(own)
