"""An Anderson model and how to solve it, described by text and numbers."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from jaxqtt.errors import InputError, require_real
from jaxqtt.files.baths import load_bath
from jaxqtt.solving.nrg.problem import KEEP, RATIO, SHIFTS, Problem
from jaxqtt.spectra.bath import FIT_TOLERANCE, Bath

BATH_SETTINGS = ("flat", "semicircle", "bath", "energies")


@dataclass(frozen=True)
class Model:
    """The bath is one of: `flat` or `semicircle` with `half_width`; the file `bath`; `energies` with `couplings`."""

    interaction: float | None = None
    beta: float | None = None
    level: float | None = None
    flat: float | None = None
    semicircle: float | None = None
    half_width: float | None = None
    bath: str | None = None
    bath_axis: str | None = None
    bath_group: str | None = None
    fit_tol: float | None = None
    energies: tuple[float, ...] | None = None
    couplings: tuple[float, ...] | None = None
    keep: int = KEEP
    ratio: float = RATIO
    shifts: int = SHIFTS
    per_decade: int | None = None
    sharpen: bool | None = None

    def hybridisation(self) -> Bath:
        given = [name for name in BATH_SETTINGS if getattr(self, name) is not None]
        if len(given) != 1:
            raise InputError(
                f"give one bath: flat, semicircle, a bath file or levels; got {' and '.join(given) or 'none'}"
            )
        owners = {
            "half_width": ("flat", "semicircle"),
            "bath_axis": ("bath",),
            "bath_group": ("bath",),
            "fit_tol": ("bath",),
            "couplings": ("energies",),
        }
        for name, kinds in owners.items():
            if getattr(self, name) is not None and given[0] not in kinds:
                raise InputError(f"{name} goes with {' or '.join(kinds)}, and not with {given[0]}")
        half_width = 1.0 if self.half_width is None else self.half_width
        if self.flat is not None:
            return Bath.flat(self.flat, half_width)
        if self.semicircle is not None:
            return Bath.semicircle(self.semicircle, half_width)
        if self.bath is not None:
            tol = FIT_TOLERANCE if self.fit_tol is None else self.fit_tol
            return load_bath(self.bath, axis=self.bath_axis, tol=tol, group=self.bath_group)
        return Bath.levels(self.energies or (), self.couplings or ())

    def problem(self) -> Problem:
        """With the bath read and everything checked."""
        if self.interaction is None or self.beta is None:
            raise InputError(
                f"the model needs {'the interaction U' if self.interaction is None else 'beta or the temperature'}"
            )
        level = -require_real("U", self.interaction) / 2 if self.level is None else self.level
        return Problem(
            self.interaction,
            level,
            self.beta,
            self.hybridisation(),
            self.keep,
            self.ratio,
            self.shifts,
            self.per_decade,
            self.sharpen,
        )

    def require_apart_from_bath(self, output: Path) -> None:
        if self.bath is not None and output.resolve() == Path(self.bath).expanduser().resolve():
            raise InputError(f"{output} is the bath file, which is never written; choose another name")


MODEL_SETTINGS = tuple(field.name for field in dataclasses.fields(Model))
