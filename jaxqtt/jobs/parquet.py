"""Solving the parquet equations to a file, with a checkpoint after each iteration."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jaxqtt.files import parquet as files
from jaxqtt.files.storage import require_writable
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.resuming import checkpoint_of, require_no_checkpoint, require_same_job
from jaxqtt.jobs.signals import Interrupted, uninterrupted
from jaxqtt.parquet.equations import ParquetEquations
from jaxqtt.parquet.iteration import Iteration, Settings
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
    path, stamp = checkpoint_of(output), _stamp(equations, bath, settings)
    require_writable(output, overwrite or resume)
    require_no_checkpoint(path, overwrite or resume)
    if output.exists() and not overwrite:
        require_same_job(output, files.stamp_in(output, files.FORMAT), stamp)
        return files.load_parquet(output)
    listener.stage("parquet equations")
    if resume and path.exists():
        require_same_job(path, files.stamp_in(path, files.CHECKPOINT_FORMAT), stamp)
        state, earlier = files.load_checkpoint(path, equations.box)
    else:
        state, earlier = first_state(equations, settings, start), ()

    def keep(state: ParquetState, history: Sequence[Iteration]) -> None:
        with uninterrupted():
            files.save_checkpoint(path, stamp, equations.box, state, history)
        listener.iteration(len(history), state.rank, history[-1].residual, settings.tol)

    try:
        result = solve(equations, bath, settings, state, earlier, keep)
    except Interrupted as stop:
        stop.advice = f"; the last iteration is in {path}, and --resume continues from it" if path.exists() else ""
        raise
    with uninterrupted():
        files.save_parquet(output, result, overwrite, stamp)
        path.unlink(missing_ok=True)
    return result
