"""The work behind one line of a sweep on a lattice: DMFT, the spectra of its impurity, and a response."""

from functools import partial
from pathlib import Path

from jaxqtt import defaults
from jaxqtt.description import Facts
from jaxqtt.errors import require_choice
from jaxqtt.files.lattice.dmft import read_dmft
from jaxqtt.files.psfs import load_psfs
from jaxqtt.jobs.cluster import Row
from jaxqtt.jobs.job import on_device
from jaxqtt.jobs.lattice.choice import LATTICE_SETTINGS, LatticeChoice
from jaxqtt.jobs.lattice.dmft import DMFTJob
from jaxqtt.jobs.lattice.response import RESPONSE_SETTINGS, ResponseJob, Spectra
from jaxqtt.jobs.listener import Listener
from jaxqtt.jobs.model import required
from jaxqtt.jobs.plan import Plan, Work, name_digest
from jaxqtt.jobs.solving import solve_to_file
from jaxqtt.lattice.dmft.model import HubbardModel
from jaxqtt.lattice.dmft.solver import GUESSES, loop_settings
from jaxqtt.spectra.bath import Bath

_LOOP = {
    "dmft_tol": defaults.DMFT_TOL,
    "iterations": defaults.DMFT_ITERATIONS,
    "memory": defaults.DMFT_MEMORY,
    "damping": defaults.DMFT_DAMPING,
}
_LOOP_NRG = ("dmft_keep", "dmft_ratio", "dmft_shifts")
DMFT_SETTINGS = (*LATTICE_SETTINGS, "interaction", "beta", "mu", "filling", "start", *_LOOP, *_LOOP_NRG)
SPECTRA_SETTINGS = ("keep", "ratio", "shifts", "per_decade", "sharpen")
# Of a result's facts, those that the table shows.
COLUMNS = (
    *("mu", "filling", "double_occupancy", "quasiparticle_weight", "self_consistency", "stable", "leading_q_over_pi"),
    *(
        "leading_value",
        "lambda_magnetic",
        "correlation_length",
        "correlation_length_error",
        "box_error",
        "mesh_error",
        "uniform_dynamic",
    ),
)


def _among(settings: Row, names: tuple[str, ...]) -> Facts:
    return {name: settings[name] for name in names if name in settings}


def _dmft_row(job: DMFTJob, output: Path, overwrite: bool, listener: Listener) -> Row:
    solution = job.to_file(output, overwrite, True, listener)
    row = _among(solution.facts, COLUMNS)
    if not solution.report.converged:
        return row | {"status": "not converged", "message": f"DMFT: {solution.report.reason}"}
    solution.warn()
    return row


def _spectra_row(dmft: Path, nrg: Facts, output: Path, overwrite: bool, listener: Listener) -> Row:
    solve_to_file(read_dmft(dmft)[1].impurity_problem(**nrg), output, overwrite, True, listener)
    return {}


def _response_row(
    job: ResponseJob, spectra: Path, device: str | None, output: Path, overwrite: bool, listener: Listener
) -> Row:
    with on_device(device):
        result = job.to_file(Spectra.given(load_psfs(spectra)), output, overwrite, True, listener)
    result.warn()
    mu = float(job.lattice.mean_energy) - result.parameters["level"]
    row = _among({"mu": mu} | result.facts, COLUMNS)
    return row | {"leading_q_over_pi": " ".join(f"{component:.6g}" for component in row["leading_q_over_pi"])}


def dmft_job(settings: Row) -> DMFTJob:
    U, beta = required(settings.get("interaction"), settings.get("beta"))
    nrg = {name.removeprefix("dmft_"): value for name, value in _among(settings, _LOOP_NRG).items()}
    lattice = LatticeChoice(**_among(settings, LATTICE_SETTINGS)).lattice()
    model = HubbardModel(lattice, U, beta, settings.get("mu"), settings.get("filling"), **nrg)
    loop = loop_settings(*(settings.get(name, default) for name, default in _LOOP.items()))
    return DMFTJob(model, loop, require_choice("start", settings.get("start", GUESSES[0]), GUESSES))


def plan_dmft(plan: Plan, job: DMFTJob) -> Path:
    name = f"dmft_U{job.model.U:g}_beta{job.model.beta:g}_{name_digest(job.stamp)}.h5"
    return plan.add(name, Work(partial(_dmft_row, job)))


def plan_spectra(plan: Plan, job: DMFTJob, settings: Row) -> Path:
    nrg, model = _among(settings, SPECTRA_SETTINGS), job.model
    # This checks the settings, before DMFT gives the bath.
    model.vertex_problem(Bath.flat(model.half_width, model.half_width), 0.0, **nrg)
    name = f"psfs_U{model.U:g}_beta{model.beta:g}_{name_digest([job.stamp, sorted(nrg.items())])}.h5"
    return plan.add(name, Work(partial(_spectra_row, dmft := plan_dmft(plan, job), nrg), dmft, resumes_exactly=True))


def plan_response(plan: Plan, dmft: DMFTJob, settings: Row) -> Path:
    job = ResponseJob(dmft.model.lattice, **_among(settings, RESPONSE_SETTINGS))
    spectra = plan_spectra(plan, dmft, settings)
    name = f"{job.response}_U{dmft.model.U:g}_beta{dmft.model.beta:g}_{name_digest([spectra.name, job.settings])}.h5"
    return plan.add(name, Work(partial(_response_row, job, spectra, settings.get("device")), spectra, True))
