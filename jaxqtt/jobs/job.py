"""One compression, described by text and numbers."""

import dataclasses
import json
import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import jax

from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_choice, require_integer, require_positive, require_real, require_tolerance
from jaxqtt.files.benchmark_cache import siam_psfs
from jaxqtt.files.psfs import load_psfs
from jaxqtt.files.storage import as_written, require_writable
from jaxqtt.files.triqs.archive import is_archive
from jaxqtt.files.triqs.reading import load_triqs
from jaxqtt.kernels.formalism import Formalism
from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.quantics.grid import LAYOUTS
from jaxqtt.spectra.operators import LEGS, SPINS
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.tci.strategy import SEARCHES
from jaxqtt.vertices import constructors
from jaxqtt.vertices.channels import CHANNELS
from jaxqtt.vertices.estimator import ASYMPTOTIC, PARTS, SELF_ENERGIES
from jaxqtt.vertices.function import FrequencyFunction
from jaxqtt.vertices.measurement import Measurement

BENCHMARK = "benchmark"
FORMALISMS = ("matsubara", "keldysh")
SEVERAL_COMPONENTS = ("all", "combined")
KELDYSH_SETTINGS = ("component", "omega_max", "gamma", "sigma", "line_shape", "correction")
_CHOICES = {
    "formalism": FORMALISMS,
    "part": (*PARTS, "correlator"),
    "channel": tuple(CHANNELS),
    "spin": SPINS,
    "layout": LAYOUTS,
    "search": SEARCHES,
    "self_energy": SELF_ENERGIES,
}


def named_device(name: str) -> jax.Device:
    """From "cpu", "gpu", or one of several such as "gpu:1"."""
    kind, _, number = str(name).lower().partition(":")
    try:
        return jax.local_devices(backend=kind or "none")[int(number or 0)]
    except (RuntimeError, ValueError, IndexError):
        present = ", ".join(f"{device.platform}:{device.id}" for device in jax.local_devices())
        raise InputError(
            f"there is no device {name}; JAX sees {present}. A GPU needs the cuda13 or cuda extra"
        ) from None


def on_device(name: str | None) -> AbstractContextManager[object]:
    """A context in which JAX works on the chosen device."""
    return nullcontext() if name is None else jax.default_device(named_device(name))


@dataclass(frozen=True)
class Job:
    """`data` is a path, or "benchmark" for the benchmark model at `u` and `beta`. Settings are checked at once.

    `part` may also be "correlator", the connected four-point one. With `native`, an asymptotic class is taken in its
    own one or two frequencies. `component` may also be "all" (separate trains) or "combined".

    If `data` is a TRIQS archive, `group`, `green` and `noise` are those of `load_triqs`.
    """

    data: str
    formalism: str = "matsubara"
    part: str = "core"
    channel: str = "p"
    spin: str = "upup"
    bits: int = 8
    native: bool = False
    component: str | None = None
    omega_max: float | None = None
    gamma: float | None = None
    sigma: float | None = None
    line_shape: str | None = None
    beta: float | None = None
    interaction: float | None = None
    u: float | None = None
    tol: float = 1e-3
    accuracy: float | None = None
    layout: str | None = None
    max_rank: int | None = None
    search: str = "auto"
    seed: int = 0
    device: str | None = None
    self_energy: str | None = None
    bosonic_bits: int | None = None
    group: str | None = None
    green: str | None = None
    noise: float | None = None
    correction: float | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, require_choice(name, getattr(self, name), choices))
        for name, check in (
            ("tol", require_tolerance),
            ("accuracy", require_tolerance),
            ("beta", require_positive),
            ("u", require_positive),
            ("interaction", require_real),
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name)))
        require_integer("seed", self.seed, 0)
        require_integer("max_rank", 1 if self.max_rank is None else self.max_rank, 1)
        if not isinstance(self.native, bool) or (self.native and self.part not in ASYMPTOTIC):
            raise InputError(
                f"native is true or false, and true only for K1 and K2; got {self.native!r} for {self.part}"
            )
        if self.u is not None and self.data != BENCHMARK:
            raise InputError(f"u is a parameter of the benchmark model, and the data is {self.data}")
        self._check_formalism()

    def _check_formalism(self) -> None:
        for name in KELDYSH_SETTINGS if self.formalism == "matsubara" else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name} is a Keldysh setting, and the formalism is matsubara")
        if self.formalism == "keldysh" and self.omega_max is None:
            raise InputError("the Keldysh formalism needs omega_max, the half-width of the frequency box")
        grid = self.grid()
        if self.formalism == "keldysh":
            for name in KELDYSH_SETTINGS[1:]:
                object.__setattr__(self, name, getattr(grid, name))
            object.__setattr__(self, "component", str("all" if self.component is None else self.component).lower())
            if self.component not in SEVERAL_COMPONENTS:
                grid.selectors(self.component, 4)

    def grid(self) -> Formalism:
        bits = self.bits if self.bosonic_bits is None else (self.bosonic_bits, self.bits)
        if self.omega_max is None:
            return Matsubara(bits)
        return Keldysh(bits, **{name: getattr(self, name) for name in KELDYSH_SETTINGS[1:]})

    def on_device(self) -> AbstractContextManager[object]:
        return on_device(self.device)

    @property
    def is_measured(self) -> bool:
        return self.data != BENCHMARK and is_archive(Path(self.data).expanduser())

    def measurement(self) -> Measurement:
        return load_triqs(self.data, group=self.group, green=self.green, U=self.interaction, noise=self.noise)

    def _measured_vertex(self) -> FrequencyFunction:
        for name, wanted in (("formalism", "matsubara"), ("part", "full"), ("self_energy", None)):
            if getattr(self, name) != wanted:
                raise InputError(f"{self.data} gives only the full Matsubara vertex; {name} is {getattr(self, name)}")
        measured = self.measurement()
        if self.beta is not None and not math.isclose(self.beta, measured.beta, rel_tol=1e-6):
            raise InputError(f"{self.data} was measured at beta = {measured.beta:g}, and beta is {self.beta:g}")
        return measured.vertex(self.spin, self.grid().bits, channel=self.channel)

    def psfs(self) -> PSFs:
        if self.is_measured:
            raise InputError(f"{self.data} is a TRIQS archive, which holds no spectra; compress and dense take it")
        for name in ("group", "green", "noise"):
            if getattr(self, name) is not None:
                raise InputError(f"{name} is for TRIQS archives, and {self.data} is none")
        if self.data != BENCHMARK:
            return load_psfs(
                self.data, beta=self.beta, U=self.interaction, gamma=self.gamma, sigma=self.sigma, channel=self.channel
            )
        if self.interaction is not None:
            raise InputError("the benchmark model has U = 0.05; set u instead")
        return siam_psfs(self.u or 0.5, self.beta or 2000.0)

    def function(self) -> FrequencyFunction:
        if self.is_measured:
            return self._measured_vertex()
        psfs, formalism = self.psfs(), self.grid()
        options: Facts = {
            "spin": self.spin,
            "component": None if self.component in SEVERAL_COMPONENTS else self.component,
        }
        if self.part != "correlator":
            options["self_energy"] = self.self_energy or "asymmetric"
        if self.native:
            return constructors.asymptotic(psfs, formalism, part=self.part, **options)
        options |= {"channel": self.channel, "accuracy": self.accuracy}
        if self.part == "correlator":
            return constructors.correlator(psfs, formalism, [leg[0] for leg in LEGS], **options)
        return constructors.vertex(psfs, formalism, part=self.part, **options)

    def identity(self) -> str:
        """The settings that decide the result, as JSON. Where the data lies and where the job runs do not."""
        settings = {name: value for name, value in dataclasses.asdict(self).items() if value is not None}
        return json.dumps({name: value for name, value in settings.items() if name not in ("data", "device")})

    def require_outside_data(self, output: Path) -> None:
        """Refuse to write over the data or into its folder."""
        given = as_written(self.data)
        for data in () if self.data == BENCHMARK else (given, given.resolve()):
            if data.is_dir() and any(data.glob("PSF_*.mat")) and any(data.parent.glob("mpNRG*.mat")):
                data = data.parent
            if output.resolve().is_relative_to(data.resolve()):
                raise InputError(f"{output} is inside the data {data}, where nothing is written; choose another place")

    def require_output(self, output: Path, overwrite: bool) -> None:
        self.require_outside_data(output)
        require_writable(output, overwrite)
