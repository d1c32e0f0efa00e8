"""Solving DMFT to a file, with a checkpoint after each iteration."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxqtt.files.lattice import dmft as files
from jaxqtt.fixed_point.iteration import OUT_OF_ITERATIONS, Iteration, Settings
from jaxqtt.jobs.lattice.choice import lattice_digest
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.resuming import ResumableRun, digest_of
from jaxqtt.jobs.signals import uninterrupted
from jaxqtt.lattice.dmft.model import HubbardModel
from jaxqtt.lattice.dmft.self_consistency import MeanField, regridded
from jaxqtt.lattice.dmft.solution import DMFTSolution
from jaxqtt.lattice.dmft.solver import first_mean_field, solve


@dataclass(frozen=True)
class DMFTJob:
    model: HubbardModel
    settings: Settings
    start: DMFTSolution | str

    @property
    def stamp(self) -> dict[str, str]:
        """All that decides the solution. That includes the start, where a metal and an insulator coexist."""
        start, bath = (self.start, []) if isinstance(self.start, str) else ("a solution", self.start.bath.strengths)
        settings = json.dumps({**self.model.settings, "tol": self.settings.tol, "start": start}, sort_keys=True)
        return {"settings": settings, "data_digest": digest_of(lattice_digest(self.model.lattice), np.array(bath))}

    def to_file(self, output: Path, overwrite: bool, resume: bool, listener: Listener) -> DMFTSolution:
        """Converged or not. `resume` goes on from the checkpoint or an unconverged result, or accepts a
        converged one.
        """
        run, stamp = ResumableRun(output, overwrite, resume), self.stamp
        if (finished := run.finished(files.read_dmft, stamp)) is not None and finished.report.converged:
            return finished
        listener.stage("DMFT")
        stopped = finished and (MeanField(finished.bath, finished.level), finished.report.history)
        state, earlier = run.unfinished(files.read_checkpoint, stamp) or stopped or (None, ())
        first = first_mean_field(self.model, self.start) if state is None else regridded(self.model, state)

        def keep(state: MeanField, history: Sequence[Iteration]) -> None:
            with uninterrupted():
                files.save_checkpoint(run.checkpoint, stamp, state, history)
            listener.iteration(len(history), 0, history[-1].residual, self.settings.tol)

        with run.advising("the last iteration is"):
            solution = solve(self.model, self.settings, first, earlier, keep)
        # The result holds the best state so far. The one to go on from is in the checkpoint, so that stays.
        with uninterrupted() if solution.report.reason == OUT_OF_ITERATIONS else run.finishing():
            files.save_dmft(output, solution, run.replaces_output, stamp)
        return solution
