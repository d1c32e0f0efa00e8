"""Solving a model to a file, with a checkpoint per shift."""

import hashlib
import json
from pathlib import Path

from jaxqtt.files.psfs import load_psfs, save_psfs
from jaxqtt.files.shift_checkpoints import load_shifts, save_shifts
from jaxqtt.files.storage import require_writable
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.resuming import checkpoint_of, require_no_checkpoint, require_same_job
from jaxqtt.jobs.signals import Interrupted, uninterrupted
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.solving.nrg.solver import ShiftSum, solve
from jaxqtt.spectra.psfs import PSFs


def stamp_of(psfs: PSFs) -> dict[str, str]:
    """All that decides NRG spectra: their parameters and settings, and a hash of the bath."""
    if psfs.bath is None or psfs.settings is None:
        return {}
    digest = hashlib.sha256(psfs.bath.kind.encode() + psfs.bath.energies.tobytes() + psfs.bath.strengths.tobytes())
    settings = json.dumps({**psfs.parameters, **psfs.settings}, sort_keys=True)
    return {"settings": settings, "data_digest": digest.hexdigest()}


def solve_to_file(
    problem: Problem, output: Path, overwrite: bool = False, resume: bool = False, listener: Listener | None = None
) -> PSFs:
    """`resume` continues after the last finished shift, or accepts a finished result."""
    listener, path, stamp = listener or Listener(), checkpoint_of(output), stamp_of(problem.without_spectra())
    require_writable(output, overwrite or resume)
    require_no_checkpoint(path, overwrite or resume)
    if output.exists() and not overwrite:
        require_same_job(output, stamp_of(finished := load_psfs(output)), stamp)
        return finished
    stored, done = load_shifts(path) if resume and path.exists() else (stamp, ShiftSum())
    require_same_job(path, stored, stamp)

    def keep(done: ShiftSum) -> None:
        with uninterrupted():
            save_shifts(path, stamp, done)

    listener.stage("solving the model")
    try:
        psfs = solve(problem, done, keep, listener.advance)
    except Interrupted as stop:
        stop.advice = f"; the finished shifts are in {path}, and --resume continues from them" if path.exists() else ""
        raise
    listener.stage("writing")
    with uninterrupted():
        save_psfs(output, psfs, overwrite=overwrite)
        path.unlink(missing_ok=True)
    return psfs
