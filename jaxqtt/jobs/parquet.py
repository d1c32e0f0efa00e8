"""Solving the parquet equations to a file, with a checkpoint after each iteration."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jaxqtt.files import parquet as files
from jaxqtt.fixed_point.iteration import Iteration, Settings
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.resuming import ResumableRun
from jaxqtt.jobs.signals import uninterrupted
from jaxqtt.parquet.equations import ParquetEquations
from jaxqtt.parquet.result import ParquetResult
from jaxqtt.parquet.solver import first_state, solve
from jaxqtt.parquet.state import ParquetState
from jaxqtt.spectra.bath import Bath


def _stamp(equations: ParquetEquations, bath: Bath | None, settings: Settings) -> dict[str, str]:
    """All that decides the solution. How it is approached may change from one attempt to the next."""
    box = equations.box
    model = {"U": equations.U, "level": equations.level, "beta": box.beta, "bits": box.bits - 1, "tol": settings.tol}
    digest = hashlib.sha256(b"" if bath is None else bath.kind.encode())
    for array in jax.tree.leaves((bath and (bath.energies, bath.strengths), equations.beyond_bare)):
        digest.update(np.asarray(array).tobytes())
    return {"settings": json.dumps(model, sort_keys=True), "data_digest": digest.hexdigest()}


def parquet_to_file(
    equations: ParquetEquations,
    bath: Bath | None,
    settings: Settings,
    start: ParquetResult | None,
    output: Path,
    overwrite: bool,
    resume: bool,
    listener: Listener,
) -> ParquetResult:
    """Solve and save, converged or not. `resume` continues from the checkpoint, or accepts a finished result."""
    run, stamp = ResumableRun(output, overwrite, resume), _stamp(equations, bath, settings)
    # These files are read only once their stamp is known to fit, since the box of another run would be refused.
    if run.finished(lambda path: (files.stamp_in(path, files.FORMAT), path), stamp):
        return files.load_parquet(output)
    listener.stage("parquet equations")
    if run.unfinished(lambda path: (files.stamp_in(path, files.CHECKPOINT_FORMAT), path), stamp):
        state, earlier = files.load_checkpoint(run.checkpoint, equations.box)
    else:
        state, earlier = first_state(equations, settings, start), ()

    def keep(state: ParquetState, history: Sequence[Iteration]) -> None:
        with uninterrupted():
            files.save_checkpoint(run.checkpoint, stamp, equations.box, state, history)
        listener.iteration(len(history), state.rank, history[-1].residual, settings.tol)

    with run.advising("the last iteration is"):
        result = solve(equations, bath, settings, state, earlier, keep)
    with run.finishing():
        files.save_parquet(output, result, run.replaces_output, stamp)
    return result
