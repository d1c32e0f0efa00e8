"""Running a job to a file."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxqtt.compression.adaptive import compress
from jaxqtt.compression.components import compress_combined, compress_components
from jaxqtt.errors import ConvergenceWarning
from jaxqtt.files.dense import require_disk_space, save_dense
from jaxqtt.files.summary import summary
from jaxqtt.files.trains import save
from jaxqtt.jobs.job import SEVERAL_COMPONENTS, Job
from jaxqtt.tci.adaptive import Strategy
from jaxqtt.tci.report import Progress


class Listener:
    """Hears how a job is getting on. This one ignores it."""

    def stage(self, name: str) -> None:
        pass

    def advance(self, fraction: float) -> None:
        pass

    def sweep(self, progress: Progress, tol: float) -> None:
        pass


def compress_to_file(
    job: Job, output: Path, overwrite: bool = False, listener: Listener | None = None
) -> dict[str, Any]:
    """Compress and save, converged or not, and return the summary."""
    listener = listener or Listener()
    job.require_output(output, overwrite)
    listener.stage("reading the spectra")
    function = job.function()
    listener.stage("compressing")
    strategy = Strategy(search=job.search, monitor=lambda progress: listener.sweep(progress, job.tol))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        driver: Any = {"all": compress_components, "combined": compress_combined}.get(job.component or "", compress)
        result, _ = driver(
            function, tol=job.tol, layout=job.layout, max_rank=job.max_rank, seed=job.seed, strategy=strategy
        )
    save(output, result, overwrite=overwrite)
    return {"file": str(output), **summary(result)}


def dense_to_file(
    job: Job,
    output: Path,
    frequencies: Sequence[Any],
    layout: str = "jaxqtt",
    overwrite: bool = False,
    listener: Listener | None = None,
) -> dict[str, Any]:
    """Evaluate on a product grid; see `save_dense` for `frequencies` and `layout`."""
    listener = listener or Listener()
    job.require_output(output, overwrite)
    count = math.prod(2**job.bits if axis is None else np.size(axis) for axis in frequencies)
    require_disk_space(output, count * (16 if job.component in SEVERAL_COMPONENTS else 1))
    listener.stage("reading the spectra")
    function = job.function()
    listener.stage("evaluating")
    shape = save_dense(output, function, frequencies, layout=layout, overwrite=overwrite, monitor=listener.advance)
    return {"file": str(output), "shape": list(shape), **function.parameters}
