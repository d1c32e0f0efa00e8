"""Commands on a lattice: dmft and response."""

import dataclasses
import math
import re
import time
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option, echo

from jaxqtt import defaults
from jaxqtt.cli import options as opt
from jaxqtt.cli.display import NOT_CONVERGED, progress_bars, show
from jaxqtt.cli.groups import OptionGroup
from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_choice

if TYPE_CHECKING:
    from jaxqtt.jobs.lattice.choice import LatticeChoice
    from jaxqtt.jobs.lattice.response import RealResponseJob, Spectra
    from jaxqtt.lattice.hoppings import Lattice

_of_lattice = partial(Option, rich_help_panel="The lattice: give one")
_of_loop = partial(Option, rich_help_panel=opt.ITERATION_PANEL)
_of_real = partial(Option, rich_help_panel="With --real")
_of_spectra = partial(Option, rich_help_panel="The spectra of a DMFT solution")


@dataclass(frozen=True)
class LatticeOptions(OptionGroup):
    """They are named like the settings of a `LatticeChoice`."""

    square: Annotated[float | None, _of_lattice(help="The square lattice with this t.")] = None
    t_prime: Annotated[float | None, _of_lattice(help="Its t′, along the diagonals.")] = None
    t_second: Annotated[float | None, _of_lattice(help="Its t″, over two sites.")] = None
    cubic: Annotated[float | None, _of_lattice(help="The cubic lattice with this t.")] = None
    triangular: Annotated[float | None, _of_lattice(help="The triangular lattice with this t.")] = None
    bethe: Annotated[float | None, _of_lattice(help="The Bethe lattice with this half width.")] = None
    hoppings: Annotated[str | None, _of_lattice(help="A Wannier90 _hr.dat or _tb.dat of one band.")] = None

    def choice(self, output: Path) -> "LatticeChoice":
        from jaxqtt.jobs.lattice.choice import LatticeChoice

        choice = LatticeChoice(**dataclasses.asdict(self))
        choice.require_apart(output)
        return choice


def dmft(
    output: opt.Output,
    lattice: LatticeOptions,
    interaction: Annotated[float, Option("--interaction", "-U", help="U.")],
    beta: Annotated[float | None, Option(help="1/T.")] = None,
    temperature: Annotated[float | None, Option("--temperature", "-T", help="T.")] = None,
    mu: Annotated[float | None, Option(help="The chemical potential.")] = None,
    filling: Annotated[float | None, Option(help="Of both spins, in place of μ; 1 by default.")] = None,
    start: Annotated[str, _of_loop(help="metal, insulator, or the file of an earlier solution.")] = "metal",
    tol: Annotated[float, _of_loop(help="The residual at which to stop.")] = defaults.DMFT_TOL,
    iterations: opt.Iterations = defaults.DMFT_ITERATIONS,
    memory: opt.Memory = defaults.DMFT_MEMORY,
    damping: opt.Damping = defaults.DMFT_DAMPING,
    keep: opt.Keep = None,
    ratio: opt.Ratio = defaults.DMFT_RATIO,
    shifts: opt.Shifts = defaults.DMFT_SHIFTS,
    resume: opt.Resume = False,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Solve a Hubbard model in paramagnetic DMFT, on the real axis."""
    from jaxqtt.files.lattice.dmft import read_dmft
    from jaxqtt.files.summary import summary
    from jaxqtt.jobs.lattice.dmft import DMFTJob
    from jaxqtt.jobs.model import required
    from jaxqtt.lattice.dmft.model import HubbardModel
    from jaxqtt.lattice.dmft.solver import GUESSES, loop_settings

    U, beta = required(interaction, opt.inverse_temperature(temperature, beta))
    model = HubbardModel(lattice.choice(output).lattice(), U, beta, mu, filling, keep, ratio, shifts)
    first = start.lower() if start.lower() in GUESSES else read_dmft(Path(start).expanduser())[1]
    job = DMFTJob(model, loop_settings(tol, iterations, memory, damping), first)
    with progress_bars() as listener:
        solution = job.to_file(output, overwrite, resume, listener)
    show({"file": str(output), **summary(solution)}, json)
    if not solution.report.converged:
        echo(f"not converged: {solution.report.reason}. The best state found is saved, and --resume goes on.", err=True)
        raise Exit(NOT_CONVERGED)
    solution.warn()


@dataclass(frozen=True)
class SpectraOptions(OptionGroup):
    """But for `psfs`, they are named like the settings of the NRG."""

    psfs: Annotated[Path | None, _of_spectra(help="Keep them in this file, or take them from it.")] = None
    keep: Annotated[int | None, _of_spectra(help="States kept per shell; by default enough for Σ to 1 %.")] = None
    ratio: Annotated[float | None, _of_spectra(help=f"Λ; {defaults.NRG_RATIO:g} by default.")] = None
    shifts: Annotated[int | None, _of_spectra(help=f"Discretisations; {defaults.NRG_SHIFTS} by default.")] = None
    per_decade: Annotated[int | None, _of_spectra(help="Energy bins; at most 8 by default.")] = None

    @property
    def settings(self) -> Facts:
        return {name: value for name, value in vars(self).items() if value is not None and name != "psfs"}


@dataclass(frozen=True)
class RealOptions(OptionGroup):
    """They are named like the settings of a `RealResponseJob` and of `retarded_susceptibility`."""

    momenta: Annotated[int | None, _of_real(help=f"On the path; {defaults.PATH_MOMENTA} by default.")] = None
    path: Annotated[str | None, _of_real(help='Its corners in units of π, as "G=0,0 X=1,0 K=2/3,2/3".')] = None
    reach: Annotated[float | None, _of_real(help="The highest frequency; by default half the band's width.")] = None
    gamma: Annotated[float | None, _of_real(help="Linear broadening; by default from the spectra.")] = None
    line_shape: Annotated[str | None, _of_real(help="thermal; with --gamma, fermi by default.")] = None
    sigma: Annotated[float | None, _of_real(help="Logarithmic broadening; by default from the shifts.")] = None
    omega_max: Annotated[float | None, _of_real(help="Half the width of the frequency box.")] = None
    resolution: Annotated[float | None, _of_real(help="Of the band at the Fermi level.")] = None
    order: Annotated[int | None, _of_real(help="Nodes in a panel of frequencies.")] = None
    conserving: Annotated[bool | None, _of_real(help="Enforce the Ward identities; on by default.")] = None

    def job(
        self, lattice: "Lattice", channel: str, mesh: int | tuple[int, ...] | None, **more: float | None
    ) -> "RealResponseJob":
        from jaxqtt.jobs.lattice.response import RealResponseJob
        from jaxqtt.lattice.retarded.settings import RealSettings

        given: Facts = {name: value for name, value in (vars(self) | more).items() if value is not None}
        of_path = {name: given.pop(name) for name in ("momenta", "frequencies", "reach") if name in given}
        corners = _corners(given.pop("path")) if "path" in given else None
        return RealResponseJob(lattice, channel, mesh, RealSettings(**given), path=corners, **of_path)


def _corners(text: str) -> tuple[tuple[str, tuple[float, ...]], ...]:
    try:
        named = [corner.split("=") for corner in re.sub(r"\s*([,=])\s*", r"\1", text).split()]
        return tuple((name, tuple(math.pi * Fraction(part) for part in parts.split(","))) for name, parts in named)
    except (ValueError, ZeroDivisionError):
        raise InputError(f'--path lists corners in units of π, as "G=0,0 X=1,0 K=2/3,2/3"; got {text!r}') from None


def _source(
    data: Path, lattice: LatticeOptions, spectra: SpectraOptions, output: Path, afresh: bool
) -> "tuple[Lattice, Spectra]":
    from jaxqtt.files.lattice import dmft as dmft_files
    from jaxqtt.files.storage import format_of
    from jaxqtt.jobs.job import Job
    from jaxqtt.jobs.lattice.response import Spectra

    for written in filter(None, (output, spectra.psfs)):
        Job(str(data.absolute())).require_outside_data(written)
    if data.is_dir() or format_of(data) != dmft_files.FORMAT:
        if spectra != SpectraOptions():
            raise InputError(f"--psfs and the settings of the NRG are for a DMFT solution, and {data} is none")
        return lattice.choice(output).lattice(), Spectra.given(Job(str(data.absolute())).psfs())
    if lattice != LatticeOptions():
        raise InputError(f"{data} has its own lattice; for another one, give spectra")
    if spectra.psfs is not None and spectra.psfs.resolve() == output.resolve():
        raise InputError("--psfs and --output must be different files")
    solution = dmft_files.read_dmft(data)[1]
    solution.warn()
    passing = output.with_name(f"{output.name}.spectra")
    problem = solution.impurity_problem(**spectra.settings)
    if spectra.psfs is not None:
        source = Spectra.solved(problem, spectra.psfs, False, "name another file with --psfs")
    else:
        source = Spectra.solved(problem, passing, afresh)._replace(passing=passing)
    return solution.lattice, source._replace(
        dmft_residual=None if solution.report.converged else solution.report.residual
    )


def response(
    data: Annotated[Path, Argument(help='A file from "jaxqtt dmft"; or spectra with their bath, and a lattice.')],
    output: opt.Output,
    lattice: LatticeOptions,
    spectra: SpectraOptions,
    real_axis: RealOptions,
    channel: Annotated[str | None, Option(help="magnetic (the default) or density.")] = None,
    real: Annotated[bool, Option("--real", help="χ and S(q, ω) at real frequencies, along a path.")] = False,
    ladder: Annotated[bool, Option("--ladder", help="Ladder DΓA: Σ(k, ν) and the corrected χ.")] = False,
    mesh: Annotated[
        list[int] | None, Option(help="Momenta per direction; once, or for each. By default from T.")
    ] = None,
    frequencies: Annotated[int | None, Option(help="To store; by default ω = 0 alone, or 40 with --real.")] = None,
    box: Annotated[int | None, Option(help="Fermionic frequencies; by default from the model.")] = None,
    tol: Annotated[
        float | None, Option(help=f"Of the train on a fine mesh; {defaults.RESPONSE_TOL:g} by default.")
    ] = None,
    accuracy: opt.Accuracy = None,
    foreign_bath: Annotated[bool, Option("--foreign-bath", help="Allow a bath that is not this lattice's.")] = False,
    device: opt.Device = None,
    resume: opt.Resume = False,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Compute the lattice susceptibility of a DMFT solution, at Matsubara or real frequencies, or its ladder DΓA."""
    from jaxqtt.files.summary import summary
    from jaxqtt.jobs.job import on_device
    from jaxqtt.jobs.lattice.response import ResponseJob
    from jaxqtt.lattice.response.crossing import SPIN_CHANNELS

    if real and (ladder or box is not None or tol is not None):
        raise InputError("--real takes none of --ladder, --box and --tol; its box is --omega-max")
    if not real and (given := [name for name, value in vars(real_axis).items() if value is not None]):
        raise InputError(f"--{given[0].replace('_', '-')} goes with --real")
    if ladder and channel is not None:
        raise InputError("--ladder gives both channels, and takes no --channel")
    started = time.perf_counter()
    kind = "ladder" if ladder else require_choice("channel", channel or "magnetic", SPIN_CHANNELS)
    band, source = _source(data, lattice, spectra, output, afresh=overwrite and not resume)
    sizes = None if not mesh else mesh[0] if len(mesh) == 1 else tuple(mesh)
    job = (
        real_axis.job(band, kind, sizes, frequencies=frequencies, accuracy=accuracy)
        if real
        else ResponseJob(band, kind, sizes, frequencies, box, tol, accuracy)
    )
    with on_device(device), progress_bars() as listener:
        result = job.to_file(source._replace(foreign_bath=foreign_bath), output, overwrite, resume, listener)
    show({"file": str(output), **summary(result), "seconds": time.perf_counter() - started}, json)
    result.warn()
    if source.dmft_residual is not None:
        echo(f"not converged: this response rests on a DMFT residual of {source.dmft_residual:.2g}", err=True)
        raise Exit(NOT_CONVERGED)
