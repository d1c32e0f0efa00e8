"""From a job file of TCI4Keldysh, the paper's Julia code, to the tasks that it asks for."""

from pathlib import Path

from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_integer
from jaxqtt.files.dense import extent, read_frequency_grid
from jaxqtt.files.job_files import FULL_GRID_KEYS, JOB_TYPES, JobFile
from jaxqtt.jobs.job import Job
from jaxqtt.jobs.tasks import Task


def _linear_width(values: JobFile, kind: str) -> float | None:
    if kind in ("keldyshcore", "keldyshfull"):
        if "γ" in values:
            return values["γ"]
        if "gamma" in values:
            values.warn("gamma", f"gamma is used here, but the Julia code's {kind} heeds only γ")
    elif len({values["gamma"], values["γ"]} - {None}) > 1:
        with values.blaming("γ"):
            raise InputError("γ and gamma are the same width, and have different values")
    return values["gamma"] or values["γ"]


def _settings(values: JobFile, kind: str) -> Facts:
    """Of the job, apart from its bits."""
    (formalism, part), is_train = JOB_TYPES[kind], "_" not in kind
    settings: Facts = dict(data=str(values["PSFpath"]), formalism=formalism, part=part)
    settings |= dict(channel=values["channel"], spin=values["flavor_idx"])
    if formalism == "keldysh":
        settings |= dict(gamma=_linear_width(values, kind), sigma=values["sigmak"], line_shape="fermi")
        settings["component"] = values["iK"] if is_train or "slice" in kind else "all"
        settings["omega_max"] = None if kind.startswith("nonlin_") else values["ommax"]
    if is_train:
        # No layout stands for that of the formalism, which for the two Matsubara vertices is not that code's.
        default = "fused" if kind in ("matsubaracore", "matsubarafull") else None
        settings |= dict(tol=values["tolerance"], layout=values["unfoldingscheme"] or default)
    if kind == "conv_keldyshfull":
        settings["self_energy"] = "retarded" if values["useFDR"] else None
    else:
        for key in (key for key in FULL_GRID_KEYS if key in values):
            values.warn(key, f"{key} has an effect only in conv_keldyshfull, here as in the Julia code")
    return settings


def _slice_task(values: JobFile, job: Job) -> Task:
    variable, size = values["slicedim"], 2**job.bits
    if job.formalism == "matsubara":
        key, first = "sliceshift", 1 - size // 2
        name = f"V_MF_dim{variable}_slice{values[key]}_R{job.bits}.h5"
    else:
        key, first = "sliceidx", 1
        number = 1 + sum((int(index) - 1) << leg for leg, index in enumerate(job.component or ""))
        name = f"V_KF_dim{variable}_slice{values[key]}_R{job.bits}_iK{number}.h5"
    index = values[key]
    with values.blaming(key):
        # The bosonic axis has its upper end too.
        require_integer(f"{key} at R = {job.bits}", index, first, first + size - (variable > 1))
    return Task(job, name, "slice", cut=(variable - 1, index - first))


def read_job_file(path: Path, **overrides: object) -> list[Task]:
    """The tasks of a job file, all checked. `overrides` are settings of `Job` that the format has no key for."""
    values = JobFile(path)
    kind = values["jobtype"]
    settings: Facts = {**_settings(values, kind), **overrides}
    if kind.startswith("nonlin_"):
        axes = read_frequency_grid(values["frequencygrid"])
        settings["omega_max"] = extent(axes)
        return [Task(Job(**settings), f"{path.stem}_{kind}.h5", "parts", "V_KF.h5", frequencies=axes)]
    jobs = [Job(**settings, bits=bits) for bits in values["Rrange"]]
    if "slice" in kind:
        return [_slice_task(values, job) for job in jobs]
    if not kind.startswith("conv_"):
        return [Task(job, f"{path.stem}_{kind}_R{job.bits}.h5") for job in jobs]
    form = "bosonic" if kind == "conv_keldyshfull" and values["bosgrid"] else "grid"
    prefix = f"V_{'MF' if 'matsubara' in kind else 'KF'}_{jobs[0].channel}"
    return [Task(job, f"{path.stem}_{kind}_R{job.bits}.h5", form, f"{prefix}_R={job.bits}.h5") for job in jobs]
