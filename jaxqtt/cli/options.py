"""Options that several commands share."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxqtt.errors import InputError, require_positive
from jaxqtt.jobs.job import Job
from jaxqtt.jobs.model import MODEL_SETTINGS, Model

Data = Annotated[str, Argument(help='A MuNRG folder, a file from "jaxqtt solve" or "model", or "benchmark".')]
VertexData = Annotated[
    str, Argument(help='A MuNRG folder, a file from "jaxqtt solve" or "model", a TRIQS archive, or "benchmark".')
]
Output = Annotated[Path, Option("--output", "-o", help="The file to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing result.")]
Resume = Annotated[bool, Option("--resume", help="Continue from the last checkpoint, and keep finished results.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]

Device = Annotated[str | None, Option(help="cpu, gpu, or one of several such as gpu:1.")]

FormalismName = Annotated[str, Option(help="matsubara or keldysh.")]
Part = Annotated[
    str | None, Option(help="core (the default), full, bare, correlator, or a class such as k1t, k2p, k2a_prime.")
]
Channel = Annotated[str | None, Option(help="t, p (the default), a, pNRG or pQFT.")]
Spin = Annotated[str, Option(help="upup or updown.")]
VertexBits = Annotated[int | None, Option(help="R: the grid has 2^R points per frequency; 8 by default.")]
BosonicBits = Annotated[int | None, Option(help="Those of ω, if it should have others than ν and ν'.")]
Bits = Annotated[int, Option(help="R: the grid has 2^R points per frequency.")]
Native = Annotated[bool, Option("--native", help="K1 or K2 in its own one or two frequencies.")]
Accuracy = Annotated[float | None, Option(help="Of the evaluator, relative to the largest value.")]

_KELDYSH = "Keldysh"
Component = Annotated[
    str | None, Option(help='Such as 2121; "all" (the default) or "combined".', rich_help_panel=_KELDYSH)
]
OmegaMax = Annotated[float | None, Option(help="Half the width of the frequency box.", rich_help_panel=_KELDYSH)]
Gamma = Annotated[float | None, Option(help="Linear broadening; from the data by default.", rich_help_panel=_KELDYSH)]
Sigma = Annotated[
    float | None, Option(help="Logarithmic broadening; from the data by default.", rich_help_panel=_KELDYSH)
]
LineShape = Annotated[str | None, Option(help="fermi (the default), lorentzian or gaussian.", rich_help_panel=_KELDYSH)]

_TRIQS = "TRIQS archives: the full vertex, by default in the channel t and on the bits that hold it"
Group = Annotated[str | None, Option(help="That of G2, if there are several.", rich_help_panel=_TRIQS)]
Green = Annotated[str | None, Option(help="That of G, if it is not G_iw.", rich_help_panel=_TRIQS)]
Noise = Annotated[float | None, Option(help="Of symmetrised data, over the largest value.", rich_help_panel=_TRIQS)]

_DATA = "Overriding the data"
Temperature = Annotated[float | None, Option("--temperature", "-T", help="T.", rich_help_panel=_DATA)]
Beta = Annotated[float | None, Option(help="1/T.", rich_help_panel=_DATA)]
Interaction = Annotated[float | None, Option("--interaction", "-U", help="U.", rich_help_panel=_DATA)]
Coupling = Annotated[float | None, Option("--u", help="U/(πΔ) of the benchmark model.", rich_help_panel=_DATA)]

ModelInteraction = Annotated[float, Option("--interaction", "-U", help="U.")]
ModelBeta = Annotated[float | None, Option(help="1/T.")]
ModelTemperature = Annotated[float | None, Option("--temperature", "-T", help="T.")]
Level = Annotated[float | None, Option(help="The impurity level; -U/2 by default.")]

BATH_PANEL = "The bath: give one"
Flat = Annotated[float | None, Option(help="A flat band with this -Im Δ.", rich_help_panel=BATH_PANEL)]
Semicircle = Annotated[float | None, Option(help="A semicircular band with this -Im Δ(0).", rich_help_panel=BATH_PANEL)]
HalfWidth = Annotated[float | None, Option(help="Of either band; 1 by default.", rich_help_panel=BATH_PANEL)]
BathFile = Annotated[
    str | None, Option(help="A text file or TRIQS archive with the hybridisation.", rich_help_panel=BATH_PANEL)
]
BathAxis = Annotated[
    str | None, Option(help="real or matsubara, if the file does not tell.", rich_help_panel=BATH_PANEL)
]
BathGroup = Annotated[
    str | None, Option(help="Its group in the archive, if there is a choice.", rich_help_panel=BATH_PANEL)
]
FitTol = Annotated[
    float | None, Option(help="Of the fit to Matsubara values; 1e-3 by default.", rich_help_panel=BATH_PANEL)
]
Energies = Annotated[
    list[float] | None, Option("--energy", help="A bath level. Repeat for more.", rich_help_panel=BATH_PANEL)
]
Couplings = Annotated[
    list[float] | None, Option("--coupling", help="That level's coupling.", rich_help_panel=BATH_PANEL)
]


def model_from(options: dict[str, object], **changes: object) -> Model:
    """The model for a command's arguments, which are named like its settings."""
    given = {name: options[name] for name in MODEL_SETTINGS if name in options} | changes
    return Model(**{name: tuple(value) if isinstance(value, list) else value for name, value in given.items()})  # type: ignore[arg-type]


def inverse_temperature(temperature: float | None, beta: float | None) -> float | None:
    if temperature is not None and beta is not None:
        raise InputError("give --temperature or --beta, not both")
    return beta if temperature is None else 1 / require_positive("the temperature", temperature)


def job_from(options: Mapping[str, Any]) -> Job:
    """The job for a command's arguments, which are named like its settings."""
    settings = {field.name: options[field.name] for field in dataclasses.fields(Job) if field.name in options}
    settings["beta"] = inverse_temperature(options["temperature"], options["beta"])
    given = {name: value for name, value in settings.items() if value is not None}
    job = Job(**given)
    if not job.is_measured:
        return job
    bosonic, fermionic = job.measurement().bits if "bits" not in given else (None, None)
    defaults: dict[str, Any] = {"part": "full", "channel": "t", "bits": fermionic, "bosonic_bits": bosonic}
    return Job(**defaults | given)
