import io
import time

import numpy as np
import pytest

import jaxqtt as jq
from jaxqtt import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown_by_a_long_call(stream, monkeypatch, delay=0.0):
    """The function waits for the line, so that no timing decides the test."""
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "DELAY", delay)
    deadline = time.monotonic() + (20 if not delay and progress._has_audience() else 0)

    def f(points):
        while "interpolating" not in stream.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        return np.ones(len(points))

    with progress.activity("outer"):
        jq.cross(f, [2] * 4, batched=True)
    return stream.getvalue()


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_a_long_call_says_what_it_does_and_clears_its_line(stream, monkeypatch):
    text = shown_by_a_long_call(stream(), monkeypatch)
    assert "outer > interpolating" in text and "\n" not in text and not text.rstrip("\r").rpartition("\r")[2].strip()


def test_files_quick_calls_and_the_switch_get_nothing(monkeypatch):
    assert shown_by_a_long_call(io.StringIO(), monkeypatch) == ""
    assert shown_by_a_long_call(Terminal(), monkeypatch, delay=600.0) == ""
    monkeypatch.setenv("JAXQTT_PROGRESS", "0")
    assert shown_by_a_long_call(Terminal(), monkeypatch) == ""
