"""Solving a model to a file, with a checkpoint per shift."""

import json
from dataclasses import replace
from pathlib import Path

from jaxqtt.description import Facts
from jaxqtt.files.psfs import load_psfs, save_psfs
from jaxqtt.files.shift_checkpoints import load_shifts, save_shifts
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.resuming import ResumableRun, digest_of
from jaxqtt.jobs.signals import uninterrupted
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.solving.nrg.solver import ShiftSum, solve
from jaxqtt.solving.nrg.truncation import with_truncation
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


def _as_begun(problem: Problem, run: ResumableRun) -> Problem:
    """Settings that are left to the solver are those of the result or the checkpoint that the run takes up."""
    stored = run.settings_taken_up(_read_result, load_shifts)
    wanted: Facts = {name: stored.get(name) for name in ("keep", "sharpen") if getattr(problem, name) is None}
    return replace(problem, **wanted)


def solve_to_file(
    problem: Problem, output: Path, overwrite: bool = False, resume: bool = False, listener: Listener | None = None
) -> PSFs:
    """`resume` continues after the last finished shift, or accepts a finished result."""
    listener, run = listener or Listener(), ResumableRun(output, overwrite, resume)
    problem = _as_begun(problem, run)
    if (finished := run.finished(_read_result, stamp_of(problem.without_spectra()))) is not None:
        return finished
    done = run.unfinished(load_shifts, stamp_of(problem.without_spectra())) or ShiftSum()
    listener.stage("choosing the truncation")
    problem = with_truncation(problem)
    stamp = stamp_of(problem.without_spectra())

    def keep(done: ShiftSum) -> None:
        with uninterrupted():
            save_shifts(run.checkpoint, stamp, done)

    listener.stage("solving the model")
    with run.advising("the finished shifts are"):
        psfs = solve(problem, done, keep, listener.advance)
    listener.stage("writing")
    with run.finishing():
        save_psfs(output, psfs, overwrite=run.replaces_output)
    return psfs
