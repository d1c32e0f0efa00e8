"""Commands about the spectra themselves: solve and check."""

import dataclasses
import time
from typing import Annotated

from typer import Option

from jaxqtt.checks.identities import check_identities, occupation, quasiparticle_weight
from jaxqtt.cli import options as opt
from jaxqtt.cli.display import progress_bars, show
from jaxqtt.files.summary import summary
from jaxqtt.jobs.execute import Listener
from jaxqtt.jobs.job import Job
from jaxqtt.jobs.model import Model
from jaxqtt.jobs.solving import solve_to_file
from jaxqtt.solving.nrg.problem import KEEP, RATIO, SHIFTS
from jaxqtt.spectra.psfs import MissingSpectrum, PSFs

_NRG = "NRG"
_SHARPEN = "Remove the bias of binning; on by default below 8 bins per decade."


def _physics(psfs: PSFs, listener: Listener) -> dict[str, object]:
    listener.stage("checking the identities")
    checks = dataclasses.asdict(check_identities(psfs))
    identities = {name: value for name, value in checks.items() if name != "skipped"}
    try:
        observables = {"occupation": occupation(psfs), "quasiparticle_weight": quasiparticle_weight(psfs)}
    except MissingSpectrum as missing:
        observables, checks["skipped"]["quasiparticle_weight"] = {}, str(missing)
    return {**observables, "identities": identities, "skipped": checks["skipped"]}


def solve(
    output: opt.Output,
    interaction: opt.ModelInteraction,
    beta: opt.ModelBeta = None,
    temperature: opt.ModelTemperature = None,
    level: opt.Level = None,
    flat: opt.Flat = None,
    semicircle: opt.Semicircle = None,
    half_width: opt.HalfWidth = None,
    bath: opt.BathFile = None,
    bath_axis: opt.BathAxis = None,
    bath_group: opt.BathGroup = None,
    fit_tol: opt.FitTol = None,
    energies: opt.Energies = None,
    couplings: opt.Couplings = None,
    keep: Annotated[int, Option(help="States kept per shell.", rich_help_panel=_NRG)] = KEEP,
    ratio: Annotated[float, Option(help="Λ, the ratio between the cuts of the band.", rich_help_panel=_NRG)] = RATIO,
    shifts: Annotated[int, Option(help="Discretisations to average over.", rich_help_panel=_NRG)] = SHIFTS,
    per_decade: Annotated[int | None, Option(help="Energy bins; at most 8 by default.", rich_help_panel=_NRG)] = None,
    sharpen: Annotated[bool | None, Option(help=_SHARPEN, rich_help_panel=_NRG)] = None,
    resume: opt.Resume = False,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Solve an Anderson model by NRG, write its spectra, and check them."""
    model = opt.model_from(dict(locals()), beta=opt.inverse_temperature(temperature, beta))
    model.require_apart_from_bath(output)
    started = time.perf_counter()
    with progress_bars() as listener:
        psfs = solve_to_file(model.problem(), output, overwrite, resume, listener)
        facts = {name: value for name, value in summary(psfs).items() if name not in ("kind", "origin", "spectra")}
        facts |= _physics(psfs, listener)
    show({"file": str(output), **facts, "seconds": time.perf_counter() - started}, json)


def check(
    data: opt.Data,
    flat: opt.Flat = None,
    semicircle: opt.Semicircle = None,
    half_width: opt.HalfWidth = None,
    bath: opt.BathFile = None,
    bath_axis: opt.BathAxis = None,
    bath_group: opt.BathGroup = None,
    fit_tol: opt.FitTol = None,
    energies: opt.Energies = None,
    couplings: opt.Couplings = None,
    temperature: opt.Temperature = None,
    beta: opt.Beta = None,
    interaction: opt.Interaction = None,
    u: opt.Coupling = None,
    json: opt.Json = False,
) -> None:
    """Measure how well spectra meet the Ward identity, Schwinger-Dyson and the sum rules.

    The Ward identity needs a bath, unless the spectra remember theirs.
    """
    described = opt.model_from(dict(locals()), beta=None, interaction=None)
    given = None if described == Model() else described.hybridisation()
    with progress_bars() as listener:
        listener.stage("reading the spectra")
        psfs = Job(data, beta=opt.inverse_temperature(temperature, beta), interaction=interaction, u=u).psfs()
        facts = _physics(psfs.replace(bath=given or psfs.bath), listener)
    show({"file": data, **facts}, json)
