"""Commands about the spectra themselves: solve, check and model."""

import dataclasses
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxqtt.cli import options as opt
from jaxqtt.cli.display import progress_bars, show, show_notes
from jaxqtt.defaults import NRG_RATIO, NRG_SHIFTS
from jaxqtt.errors import InputError, require_choice
from jaxqtt.jobs.listener import Listener

if TYPE_CHECKING:
    from jaxqtt.kernels.keldysh import Keldysh
    from jaxqtt.spectra.psfs import PSFs

_NRG = opt.NRG_PANEL
_SHARPEN = "Remove the bias of binning; on by default."


def _physics(psfs: "PSFs", listener: Listener, broadening: "Keldysh | None" = None) -> dict[str, object]:
    from jaxqtt.checks.identities import check_identities, occupation, quasiparticle_weight
    from jaxqtt.spectra.psfs import MissingSpectrum

    listener.stage("checking the identities")
    checks = dataclasses.asdict(check_identities(psfs, broadening=broadening))
    names = list(checks)
    identities = {name: checks[name] for name in names[: names.index("skipped")]}
    real = {name: checks[name] for name in names[names.index("skipped") + 1 :] if checks[name] is not None}
    try:
        observables = {"occupation": occupation(psfs), "quasiparticle_weight": quasiparticle_weight(psfs)}
    except MissingSpectrum as missing:
        observables, checks["skipped"]["quasiparticle_weight"] = {}, str(missing)
    return {**observables, "identities": identities, "real_frequencies": real, "skipped": checks["skipped"]}


def solve(
    output: opt.Output,
    impurity: opt.ImpurityOptions,
    bath: opt.BathOptions,
    keep: opt.Keep = None,
    ratio: opt.Ratio = NRG_RATIO,
    shifts: opt.Shifts = NRG_SHIFTS,
    per_decade: Annotated[int | None, Option(help="Energy bins; at most 8 by default.", rich_help_panel=_NRG)] = None,
    sharpen: Annotated[bool | None, Option(help=_SHARPEN, rich_help_panel=_NRG)] = None,
    resume: opt.Resume = False,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Solve an Anderson model by NRG, write its spectra, and check them."""
    from jaxqtt.jobs.solving import solve_to_file

    nrg = {"keep": keep, "ratio": ratio, "shifts": shifts, "per_decade": per_decade, "sharpen": sharpen}
    model = bath.model(**impurity.settings(), **nrg)
    model.require_apart_from_bath(output)
    started, found = time.perf_counter(), model.impurity()
    show_notes(model.bath, found.notes)
    with progress_bars() as listener:
        psfs = solve_to_file(model.problem(found), output, overwrite, resume, listener)
        facts = psfs.facts | _physics(psfs, listener)
    show({"file": str(output), **facts, "seconds": time.perf_counter() - started}, json)


def check(
    data: opt.Data,
    bath: opt.BathOptions,
    overrides: opt.Overrides,
    u: opt.BenchmarkCoupling = None,
    gamma: opt.Gamma = None,
    sigma: opt.Sigma = None,
    line_shape: opt.LineShape = None,
    json: opt.Json = False,
) -> None:
    """Measure how well spectra meet the Ward identity, Schwinger-Dyson and the sum rules, and what a broadening costs.

    The Ward identity needs a bath, unless the spectra remember theirs.
    """
    from jaxqtt.jobs.job import Job
    from jaxqtt.kernels.keldysh import Keldysh

    given = bath.model().impurity().bath if bath.is_given else None
    is_chosen = any(option is not None for option in (gamma, sigma, line_shape))
    broadening = Keldysh(1, 1.0, gamma=gamma, sigma=sigma, line_shape=line_shape) if is_chosen else None
    with progress_bars() as listener:
        listener.stage("reading the spectra")
        psfs = Job(data, u=u, **overrides.settings()).psfs()
        facts = _physics(psfs.replace(bath=given or psfs.bath), listener, broadening)
    show({"file": data, **facts}, json)


def model(
    output: Annotated[Path, Option("--output", "-o", help="The file or new folder to write.")],
    format: Annotated[str, Option(help="hdf5 (one file) or munrg (a folder).")] = "hdf5",
    beta: Annotated[float, Option(help="1/T.")] = 2000.0,
    u: Annotated[float | None, Option("--u", help="U/(πΔ) of the benchmark model; 0.5 by default.")] = None,
    interaction: Annotated[float | None, Option("--interaction", "-U", help="U of a model of your own.")] = None,
    level: Annotated[float | None, Option(help="Its impurity level; -U/2 by default.")] = None,
    energy: Annotated[list[float] | None, Option(help="A bath level. Repeat for more.")] = None,
    coupling: Annotated[list[float] | None, Option(help="That level's coupling. Repeat for more.")] = None,
    bins: Annotated[tuple[int, int, int] | None, Option(help="Lowest k, highest k and n of ±10^(k/n).")] = None,
    sigma: Annotated[float | None, Option(help="The logarithmic broadening to store with it.")] = None,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Write the spectra of the benchmark model, or of an Anderson model of your own."""
    from jaxqtt.files.benchmark_cache import siam_psfs
    from jaxqtt.files.psfs import save_psfs
    from jaxqtt.files.storage import require_writable
    from jaxqtt.solving.exact.anderson import anderson_psfs

    require_choice("format", format, ("hdf5", "munrg"))
    require_writable(output, overwrite)
    own = any(value is not None for value in (interaction, level, energy, coupling, bins, sigma))
    if own and (interaction is None or u is not None):
        raise InputError("a model of your own needs --interaction and takes no --u, which is for the benchmark model")
    with progress_bars() as listener:
        listener.stage("solving the model")
        if interaction is None:
            psfs = siam_psfs(0.5 if u is None else u, beta)
        else:
            level = -interaction / 2 if level is None else level
            psfs = anderson_psfs(
                U=interaction,
                level=level,
                beta=beta,
                energies=energy or (),
                couplings=coupling or (),
                bins=bins,
                sigma=sigma,
            )
        listener.stage("writing")
        save_psfs(output, psfs, format=format, overwrite=overwrite)
    show({"file": str(output), **psfs.parameters}, json)
