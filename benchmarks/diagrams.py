"""The Bethe-Salpeter product of compressed vertices against the dense one."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxqtt as jq
from benchmarks.processes import run_child
from benchmarks.timing import Row, best_of, row


def _dense_seconds(bits: int) -> float:
    """One ω is timed and multiplied by their number: at R = 10, one dense vertex would already take 17 GB."""
    rng, size = np.random.default_rng(0), 2**bits
    vertex = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return size * best_of(3 if bits < 12 else 1, lambda: (vertex * vertex[0]) @ vertex)[0]


def ladder(full: bool) -> Iterator[Row]:
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        for bits in (8, 9, 10, 12) if full else (8,):
            path = Path(folder) / f"{bits}.h5"
            jq.save(path, jq.compress(jq.vertex(jq.siam_psfs(), jq.Matsubara(bits)), tol=5e-4)[0])
            runs[bits] = run = run_child("product", path, "max_rank", 110)
            dense = _dense_seconds(bits)
            yield row(
                f"Bethe-Salpeter product against dense, R = {bits}",
                dense / run["product_seconds"],
                dense_seconds=dense,
                **run,
            )
        if full:
            adaptive = run_child("product", Path(folder) / "8.h5", "tol", 1e-2)
            yield row(
                "Bethe-Salpeter product to tol 1e-2, R = 8: error over tol",
                adaptive["error"] / 1e-2,
                at_most=1,
                **adaptive,
            )
            yield row(
                "its time from R = 8 to 12 at a fixed rank", runs[12]["product_seconds"] / runs[8]["product_seconds"]
            )
    yield row("its gigabytes", max(run["gigabytes"] for run in runs.values()), at_most=8)
