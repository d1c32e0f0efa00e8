"""Options that several commands share: single ones, and groups that know what they describe."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxqtt.cli.groups import OptionGroup
from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_positive
from jaxqtt.process_settings import leave_the_gpu_alone

if TYPE_CHECKING:
    from jaxqtt.jobs.job import Job
    from jaxqtt.jobs.model import Model


def _device_chosen(name: str | None) -> str | None:
    if str(name).lower().startswith("cpu"):
        leave_the_gpu_alone()
    return name


BATH_PANEL = "The bath: give one"
_of_bath = partial(Option, rich_help_panel=BATH_PANEL)
_of_keldysh = partial(Option, rich_help_panel="Keldysh")
_of_data = partial(Option, rich_help_panel="Overriding the data")
_of_triqs = partial(Option, rich_help_panel="TRIQS archives: the full vertex, by default in t and on all its points")

Data = Annotated[str, Argument(help='A MuNRG folder, a file from "jaxqtt solve" or "model", or "benchmark".')]
VERTEX_DATA = 'A MuNRG folder, a file from "jaxqtt solve" or "model", a TRIQS archive, or "benchmark".'
VertexData = Annotated[str, Argument(help=VERTEX_DATA)]
Output = Annotated[Path, Option("--output", "-o", help="The file to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing result.")]
Resume = Annotated[bool, Option("--resume", help="Continue from the last checkpoint, and keep finished results.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]
Device = Annotated[str | None, Option(help="cpu, gpu, or one of several such as gpu:1.", callback=_device_chosen)]

FormalismName = Annotated[str, Option(help="matsubara or keldysh.")]
Bits = Annotated[int, Option(help="R: the grid has 2^R points per frequency.")]
Accuracy = Annotated[float | None, Option(help="Of the evaluator, relative to the largest value.")]
OmegaMax = Annotated[float | None, _of_keldysh(help="Half the width of the frequency box.")]
Gamma = Annotated[float | None, _of_keldysh(help="Linear broadening; from the data by default.")]
Sigma = Annotated[float | None, _of_keldysh(help="Logarithmic broadening; from the data by default.")]
LineShape = Annotated[str | None, _of_keldysh(help="thermal, fermi, lorentzian or gaussian; from the data.")]
BenchmarkCoupling = Annotated[float | None, _of_data("--u", help="U/(πΔ) of the benchmark model.")]
Group = Annotated[str | None, _of_triqs(help="That of G2, if there are several.")]
Green = Annotated[str | None, _of_triqs(help="That of G, if it is not G_iw.")]
Level = Annotated[float | None, Option(help="The impurity level; by default that of the bath's file, or -U/2.")]

ITERATION_PANEL, NRG_PANEL = "The iteration", "NRG"
Iterations = Annotated[int, Option(help="At most this many.", rich_help_panel=ITERATION_PANEL)]
Memory = Annotated[int, Option(help="Iterations that Anderson mixing combines.", rich_help_panel=ITERATION_PANEL)]
Damping = Annotated[float, Option(help="The share of the old state that is kept.", rich_help_panel=ITERATION_PANEL)]
Keep = Annotated[
    int | None, Option(help="States kept per shell; by default enough for Σ to 1 %.", rich_help_panel=NRG_PANEL)
]
Ratio = Annotated[float, Option(help="Λ, the ratio between the cuts of the band.", rich_help_panel=NRG_PANEL)]
Shifts = Annotated[int, Option(help="Discretisations to average over.", rich_help_panel=NRG_PANEL)]

_PARTS = "core (the default), full, bare, correlator, or a class such as k1t, k2p, k2a_prime."


def inverse_temperature(temperature: float | None, beta: float | None) -> float | None:
    if temperature is not None and beta is not None:
        raise InputError("give --temperature or --beta, not both")
    return beta if temperature is None else 1 / require_positive("the temperature", temperature)


@dataclass(frozen=True)
class Overrides(OptionGroup):
    """Parameters that replace those stored with the data."""

    temperature: Annotated[float | None, _of_data("--temperature", "-T", help="T.")] = None
    beta: Annotated[float | None, _of_data(help="1/T.")] = None
    interaction: Annotated[float | None, _of_data("--interaction", "-U", help="U.")] = None

    def settings(self) -> Facts:
        """As those of a `Job`."""
        return {"beta": inverse_temperature(self.temperature, self.beta), "interaction": self.interaction}


@dataclass(frozen=True)
class VertexOptions(OptionGroup):
    """Which function of the data to take, and on which grid. They are named like the settings of a `Job`."""

    formalism: FormalismName = "matsubara"
    part: Annotated[str | None, Option(help=_PARTS)] = None
    channel: Annotated[str | None, Option(help="t, p (the default), a, pNRG or pQFT.")] = None
    spin: Annotated[str, Option(help="upup or updown.")] = "upup"
    bits: Annotated[int | None, Option(help="R: the grid has 2^R points per frequency; 8 by default.")] = None
    bosonic_bits: Annotated[int | None, Option(help="Those of ω, if it should have others than ν and ν'.")] = None
    native: Annotated[bool, Option("--native", help="K1 or K2 in its own one or two frequencies.")] = False
    accuracy: Accuracy = None
    device: Device = None
    component: Annotated[str | None, _of_keldysh(help='Such as 2121; "all" (the default) or "combined".')] = None
    omega_max: OmegaMax = None
    gamma: Gamma = None
    sigma: Sigma = None
    line_shape: LineShape = None
    correction: Annotated[float | None, _of_keldysh(help="Of a thermal line shape with --gamma, from 0 to 1.")] = None
    u: BenchmarkCoupling = None
    group: Group = None
    green: Green = None
    noise: Annotated[float | None, _of_triqs(help="Of symmetrised data, over the largest value.")] = None

    def job(self, data: str, overrides: Overrides, **more: object) -> "Job":
        """What is not given takes the default of `Job`, or for a TRIQS archive what that holds."""
        from jaxqtt.jobs.job import Job

        settings: Facts = dataclasses.asdict(self) | overrides.settings() | more
        given = {name: value for name, value in settings.items() if value is not None}
        job = Job(data, **given)
        if not job.is_measured:
            return job
        defaults: Facts = {"part": "full", "channel": "t"}
        if self.bits is None:
            defaults["bosonic_bits"], defaults["bits"] = job.measurement().bits
        return Job(data, **defaults | given)


@dataclass(frozen=True)
class ImpurityOptions(OptionGroup):
    """An Anderson model without its bath."""

    interaction: Annotated[float | None, Option("--interaction", "-U", help="U, unless the bath's file has it.")] = None
    beta: Annotated[float | None, Option(help="1/T, unless the bath's file has it.")] = None
    temperature: Annotated[float | None, Option("--temperature", "-T", help="T.")] = None
    level: Level = None

    def settings(self) -> Facts:
        """As those of a `Model`."""
        beta = inverse_temperature(self.temperature, self.beta)
        return {"interaction": self.interaction, "beta": beta, "level": self.level}


@dataclass(frozen=True)
class BathOptions(OptionGroup):
    """They are named like the settings of a `Model`."""

    flat: Annotated[float | None, _of_bath(help="A flat band with this -Im Δ.")] = None
    semicircle: Annotated[float | None, _of_bath(help="A semicircular band with this -Im Δ(0).")] = None
    half_width: Annotated[float | None, _of_bath(help="Of either band; 1 by default.")] = None
    bath: Annotated[str | None, _of_bath(help="A text file or a solver's archive with Δ or G0.")] = None
    bath_axis: Annotated[str | None, _of_bath(help="real or matsubara, if the file does not tell.")] = None
    bath_group: Annotated[str | None, _of_bath(help="Its group in the archive, if there is a choice.")] = None
    fit_tol: Annotated[float | None, _of_bath(help="Of the fit to Matsubara values; 1e-3, or their noise.")] = None
    energies: Annotated[list[float] | None, _of_bath("--energy", help="A bath level. Repeat for more.")] = None
    couplings: Annotated[list[float] | None, _of_bath("--coupling", help="That level's coupling.")] = None

    @property
    def is_given(self) -> bool:
        return self != BathOptions()

    def model(self, **more: object) -> "Model":
        """With this bath and `more` of its settings."""
        from jaxqtt.jobs.model import Model

        settings: Facts = dataclasses.asdict(self) | more
        settings |= {name: tuple(value) for name, value in settings.items() if isinstance(value, list)}
        return Model(**settings)
