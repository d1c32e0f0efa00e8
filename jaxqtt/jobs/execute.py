"""Running a job to a file."""

import warnings
from pathlib import Path
from typing import Any

from jaxqtt.compression.adaptive import compress
from jaxqtt.errors import ConvergenceWarning
from jaxqtt.files.summary import summary
from jaxqtt.files.trains import save
from jaxqtt.jobs.job import Job
from jaxqtt.tci.adaptive import Strategy
from jaxqtt.tci.report import Progress


class Listener:
    """Hears how a job is getting on. This one ignores it."""

    def stage(self, name: str) -> None:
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
        result, _ = compress(
            function, tol=job.tol, layout=job.layout, max_rank=job.max_rank, seed=job.seed, strategy=strategy
        )
    save(output, result, overwrite=overwrite)
    return {"file": str(output), **summary(result)}
