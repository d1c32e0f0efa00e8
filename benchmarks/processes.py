"""Whole runs in fresh processes: the share of compilation, and growth with the grid."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jaxqtt as jq
from benchmarks.timing import Row, row


def run_child(*arguments: object, cache: str | None = None) -> Row:
    """What the child reports, and its wall time from start to exit."""
    environment = os.environ | ({"JAXQTT_CACHE": cache} if cache else {})
    line, start = [sys.executable, "-m", "benchmarks.child", *map(str, arguments)], time.perf_counter()
    done = subprocess.run(line, env=environment, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1]) | {"seconds": time.perf_counter() - start}


def demo(full: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for name, limit in (("cold demo", 0.25), ("second demo", 0.05)):
            run = run_child("demo", Path(folder) / "demo.h5", cache=folder)
            yield row(f"share of compilation, {name}", run["compile_seconds"] / run["seconds"], at_most=limit, **run)


def growth(full: bool) -> Iterator[Row]:
    jq.siam_psfs()
    for formalism in ("matsubara", "keldysh") if full else ("matsubara",):
        small, large = (run_child("compress", formalism, bits) for bits in (10, 14))
        for quantity in ("seconds", "gigabytes"):
            details = {"small": small, "large": large} if quantity == "seconds" else {}
            yield row(
                f"{quantity} from R = 10 to 14, {formalism}", large[quantity] / small[quantity], at_most=2, **details
            )


def large(full: bool) -> Iterator[Row]:
    if full:
        middle, largest = run_child("verified", "keldysh", 12), run_child("compress", "keldysh", 15)
        yield row(
            "gigabytes from R = 12 to 15, keldysh",
            largest["gigabytes"] / middle["gigabytes"],
            at_most=2,
            small=middle,
            large=largest,
        )
        yield row("error over tol on 10⁵ fresh points, keldysh, R = 12", middle["fresh_error"] / 1e-2, at_most=1)
        run = run_child("verified", "matsubara", 12)
        yield row("gigabytes at R = 12, matsubara", run["gigabytes"], at_most=4, **run)
