"""Solving a model to a file, with a checkpoint per shift."""

import json
from pathlib import Path

from jaxqtt.files.psfs import load_psfs, save_psfs
from jaxqtt.files.shift_checkpoints import load_shifts, save_shifts
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.resuming import ResumableRun, digest_of
from jaxqtt.jobs.signals import uninterrupted
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.solving.nrg.solver import ShiftSum, solve
from jaxqtt.spectra.psfs import PSFs


def stamp_of(psfs: PSFs) -> dict[str, str]:
    """All that decides NRG spectra: their parameters and settings, and a hash of the bath."""
    if psfs.bath is None or psfs.settings is None:
        return {}
    digest = digest_of(psfs.bath.kind, psfs.bath.energies, psfs.bath.strengths)
    settings = json.dumps({**psfs.parameters, **psfs.settings}, sort_keys=True)
    return {"settings": settings, "data_digest": digest}


def _read_result(path: Path) -> tuple[dict[str, str], PSFs]:
    psfs = load_psfs(path)
    return stamp_of(psfs), psfs


def solve_to_file(
    problem: Problem, output: Path, overwrite: bool = False, resume: bool = False, listener: Listener | None = None
) -> PSFs:
    """`resume` continues after the last finished shift, or accepts a finished result."""
    listener, stamp = listener or Listener(), stamp_of(problem.without_spectra())
    run = ResumableRun(output, overwrite, resume)
    if (finished := run.finished(_read_result, stamp)) is not None:
        return finished
    done = run.unfinished(load_shifts, stamp) or ShiftSum()

    def keep(done: ShiftSum) -> None:
        with uninterrupted():
            save_shifts(run.checkpoint, stamp, done)

    listener.stage("solving the model")
    with run.advising("the finished shifts are"):
        psfs = solve(problem, done, keep, listener.advance)
    listener.stage("writing")
    with run.finishing():
        save_psfs(output, psfs, overwrite=overwrite)
    return psfs
