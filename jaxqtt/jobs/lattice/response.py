"""Computing a response of the lattice to a file, with a checkpoint of the frequencies that are done."""

import abc
import dataclasses
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxqtt.defaults import PATH_FREQUENCIES, PATH_MOMENTA, RESPONSE_TOL
from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_choice, require_integer, require_positive, require_tolerance
from jaxqtt.files.checkpoints import data_digest
from jaxqtt.files.lattice.responses import read_steps, save_steps
from jaxqtt.files.psfs import load_psfs
from jaxqtt.files.results import LATTICE_FORMATS
from jaxqtt.jobs.lattice.choice import lattice_digest
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.resuming import START_AFRESH, ResumableRun, digest_of
from jaxqtt.jobs.signals import Interrupted, uninterrupted
from jaxqtt.jobs.solving import solve_to_file, stamp_of
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.lattice.consistency import require_own_bath
from jaxqtt.lattice.hoppings import Lattice
from jaxqtt.lattice.ladder import solver as ladder
from jaxqtt.lattice.ladder.result import LadderDGA
from jaxqtt.lattice.ladder.summation import require_room
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.paths import Path as ZonePath
from jaxqtt.lattice.response import solver as susceptibility
from jaxqtt.lattice.response.crossing import SPIN_CHANNELS
from jaxqtt.lattice.response.impurity_vertex import (
    MAX_BOX,
    ImpurityVertex,
    Resolution,
    default_half_box,
    require_impurity,
)
from jaxqtt.lattice.response.result import LatticeSusceptibility
from jaxqtt.lattice.retarded import solver as retarded
from jaxqtt.lattice.retarded.result import MAX_PATH_POINTS, RetardedSusceptibility
from jaxqtt.lattice.retarded.settings import RealSettings
from jaxqtt.lattice.steps import Steps
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import vertex

RESPONSES = (*SPIN_CHANNELS, "ladder")
# A checkpoint is written whole, so no more often than this.
CHECKPOINT_SECONDS = 20.0

Response: TypeAlias = LatticeSusceptibility | LadderDGA | RetardedSusceptibility


class Spectra(NamedTuple):
    """Those of an impurity: a hash of them, its `U` and `beta`, and the way to `obtain` them, which may take long.

    `dmft_residual` is that of their solution, if it has not converged.
    """

    digest: str
    U: float
    beta: float
    obtain: Callable[[Listener], PSFs]
    # A file that holds them only until the result is written.
    passing: Path | None = None
    foreign_bath: bool = False
    dmft_residual: float | None = None

    @classmethod
    def given(cls, psfs: PSFs) -> "Spectra":
        assert require_impurity(psfs).bath is not None and psfs.bath is not None
        full = vertex(psfs, Matsubara(1), part="full", channel="t", spin="updown")
        digest = digest_of(data_digest(full), repr(psfs.level), psfs.bath.energies, psfs.bath.strengths)
        return cls(digest, float(psfs.U or 0), float(psfs.beta), lambda _: psfs)

    @classmethod
    def solved(cls, problem: Problem, file: Path, afresh: bool, remedy: str = START_AFRESH) -> "Spectra":
        """They are kept in this file, and read from it if it is there. The `remedy` is for one that holds others."""

        def obtain(listener: Listener) -> PSFs:
            try:
                solve_to_file(problem, file, overwrite=afresh, resume=not afresh, listener=listener)
            except InputError as error:
                raise type(error)(str(error).replace(START_AFRESH, remedy)) from None
            return load_psfs(file)

        return cls(digest_of(json.dumps(stamp_of(problem.without_spectra()))), problem.U, problem.beta, obtain)


class LatticeJob(abc.ABC):
    """Any response of a `lattice`, whose result has the class `kind`."""

    lattice: Lattice
    mesh: int | tuple[int, ...] | None

    @property
    @abc.abstractmethod
    def settings(self) -> Facts: ...

    @property
    @abc.abstractmethod
    def kind(self) -> type: ...

    @abc.abstractmethod
    def _solved(self, psfs: PSFs, steps: Steps) -> Response: ...

    def require_feasible(self, U: float, beta: float) -> None:  # noqa: B027
        """Before the spectra are computed."""

    def as_begun(self, settings: Facts) -> "LatticeJob":
        """This job, with what it leaves open taken from the `settings` of the run that it resumes."""
        return self

    def to_file(self, spectra: Spectra, output: Path, overwrite: bool, resume: bool, listener: Listener) -> Response:
        """It does not warn. `resume` goes on from the checkpoint, or accepts a finished result."""
        self.require_feasible(spectra.U, spectra.beta)
        run = ResumableRun(output, overwrite, resume)
        format = LATTICE_FORMATS[self.kind]
        digest = digest_of(spectra.digest, lattice_digest(self.lattice))
        job = self.as_begun(run.settings_taken_up(format.read, read_steps))
        stamp = {"settings": json.dumps(job.settings, sort_keys=True), "data_digest": digest}
        if isinstance(finished := run.finished(format.read, stamp), Response):
            return finished
        done, stage, written = run.unfinished(read_steps, stamp) or {}, "", time.monotonic()

        def keep() -> None:
            with uninterrupted():
                save_steps(run.checkpoint, stamp, done)

        def after_step(name: str, share: float) -> None:
            nonlocal stage, written
            if time.monotonic() - written >= CHECKPOINT_SECONDS:
                keep()
                written = time.monotonic()
            if name != stage:
                listener.stage(stage := name)
            listener.advance(share)

        with run.advising("the finished steps are"):
            try:
                psfs = spectra.obtain(listener)
                if not spectra.foreign_bath:
                    require_own_bath(psfs, self.lattice, susceptibility.given_mesh(self.lattice, self.mesh))
                listener.stage("the vertex and the first frequency")
                result = job._solved(psfs, Steps(done, after_step))
            except Interrupted:
                keep()
                raise
        if spectra.dmft_residual is not None:
            result = dataclasses.replace(
                result, parameters={**result.parameters, "dmft_residual": spectra.dmft_residual}
            )
        with run.finishing():
            format.save(output, result, run.replaces_output, stamp)
            if spectra.passing is not None:
                spectra.passing.unlink(missing_ok=True)
        return result


@dataclass(frozen=True)
class ResponseJob(LatticeJob):
    """`response` is a channel of the susceptibility, or "ladder". Settings are checked at once."""

    lattice: Lattice
    response: str
    mesh: int | tuple[int, ...] | None = None
    frequencies: int | None = None
    box: int | None = None
    tol: float | None = None
    accuracy: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "response", require_choice("response", self.response, RESPONSES))
        susceptibility.given_mesh(self.lattice, self.mesh)
        if self.response == "ladder" and (self.frequencies, self.tol) != (None, None):
            raise InputError(
                "frequencies and tol are for a susceptibility; ladder DΓA has all frequencies, and no trains"
            )
        for name, most in (("frequencies", susceptibility.MAX_FREQUENCIES), ("box", MAX_BOX)):
            least = 1 if name == "frequencies" else ladder.SMALLEST_BOX if self.response == "ladder" else 4
            require_integer(name, least if getattr(self, name) is None else getattr(self, name), least, most)
        for name in (name for name in ("tol", "accuracy") if getattr(self, name) is not None):
            require_tolerance(name, getattr(self, name))

    @property
    def settings(self) -> Facts:
        return {name: getattr(self, name) for name in RESPONSE_SETTINGS if getattr(self, name) is not None}

    def _solved(self, psfs: PSFs, steps: Steps) -> Response:
        impurity = ImpurityVertex(psfs, self.box, self.accuracy)
        mesh = susceptibility.given_mesh(self.lattice, self.mesh)
        if self.response == "ladder":
            return ladder.solve(impurity, mesh or ladder.ladder_mesh(self.lattice, impurity), steps, mesh is None)
        first, tol = mesh or susceptibility.default_mesh(self.lattice, impurity), self.tol or RESPONSE_TOL
        return susceptibility.solve(impurity, self.response, first, self.frequencies or 1, tol, steps, mesh is None)

    def require_feasible(self, U: float, beta: float) -> None:
        mesh = susceptibility.given_mesh(self.lattice, self.mesh)
        if self.response == "ladder":
            ladder.require_repulsion(U)
        if mesh is not None and self.response == "ladder":
            # The impurity's energies are at least U, and the root of the second moment of the band.
            least = math.hypot(U, 2 * float(np.std(np.asarray(Mesh.of(self.lattice, 8).energies()))))
            require_room(mesh, Resolution(self.box // 2 if self.box else max(default_half_box(least, beta), 8)))
        elif mesh is not None:
            susceptibility.require_room(mesh, self.frequencies or 1)

    @property
    def kind(self) -> type:
        return LadderDGA if self.response == "ladder" else LatticeSusceptibility


@dataclass(frozen=True)
class RealResponseJob(LatticeJob):
    """The retarded χ at so many `momenta` of a `path` or the usual one, and so many `frequencies` up to `reach`."""

    lattice: Lattice
    response: str
    mesh: int | tuple[int, ...] | None
    options: RealSettings
    momenta: int = PATH_MOMENTA
    frequencies: int = PATH_FREQUENCIES
    reach: float | None = None
    path: tuple[tuple[str, tuple[float, ...]], ...] | None = None

    def __post_init__(self) -> None:
        susceptibility.given_mesh(self.lattice, self.mesh)
        ZonePath.of(self.lattice, self.path)
        require_integer("momenta", self.momenta, 2, MAX_PATH_POINTS)
        require_integer("frequencies", self.frequencies, 2, MAX_PATH_POINTS)
        if self.reach is not None and require_positive("reach", self.reach) > (self.options.omega_max or math.inf):
            raise InputError(f"reach = {self.reach:g} lies beyond the box; raise omega_max")

    @property
    def settings(self) -> Facts:
        own = {name: value for name, value in vars(self).items() if name not in ("lattice", "options", "path")}
        return own | ({"path": self.path} if self.path else {}) | self.options.facts

    @property
    def kind(self) -> type:
        return RetardedSusceptibility

    def as_begun(self, settings: Facts) -> "RealResponseJob":
        stored = {name: settings[name] for name in ("line_shape", "order", "accuracy") if name in settings}
        return dataclasses.replace(self, options=self.options.filled(**stored))

    def _solved(self, psfs: PSFs, steps: Steps) -> Response:
        mesh = susceptibility.given_mesh(self.lattice, self.mesh)
        chi = retarded.solve(psfs, self.lattice, self.response, mesh, self.options, steps, self.reach or 0.0)
        return chi.sampled(
            np.linspace(0, self.reach or chi.default_reach, self.frequencies), self.path, self.momenta, steps
        )


RESPONSE_SETTINGS = tuple(field.name for field in dataclasses.fields(ResponseJob)[1:])
