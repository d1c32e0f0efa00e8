"""An Anderson model and how to solve it, described by text and numbers."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path

from jaxqtt.defaults import NRG_RATIO, NRG_SHIFTS
from jaxqtt.errors import InputError, require_real
from jaxqtt.files.baths import load_impurity
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.impurity import Impurity

BATH_SETTINGS = ("flat", "semicircle", "bath", "energies")


def impurity_settings(impurity: Impurity) -> list[tuple[str, float | None]]:
    """Its parameters, under their names in a `Model`."""
    return [("interaction", impurity.U), ("beta", impurity.beta), ("level", impurity.level)]


def required(U: float | None, beta: float | None) -> tuple[float, float]:
    if U is None or beta is None:
        raise InputError(f"the model needs {'the interaction U' if U is None else 'beta or the temperature'}")
    return U, beta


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
    keep: int | None = None
    ratio: float = NRG_RATIO
    shifts: int = NRG_SHIFTS
    per_decade: int | None = None
    sharpen: bool | None = None

    def _given_bath(self) -> Impurity:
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
            return Impurity(bath=Bath.flat(self.flat, half_width))
        if self.semicircle is not None:
            return Impurity(bath=Bath.semicircle(self.semicircle, half_width))
        if self.bath is not None:
            return load_impurity(self.bath, axis=self.bath_axis, tol=self.fit_tol, group=self.bath_group)
        return Impurity(bath=Bath.levels(self.energies or (), self.couplings or ()))

    def impurity(self) -> Impurity:
        """With the bath read. What a file holds serves where the model says nothing, and its notes say so."""
        found = self._given_bath()
        for setting, stored in impurity_settings(found):
            name, given = setting.replace("interaction", "U"), getattr(self, setting)
            if given is not None and stored is not None and not math.isclose(given, stored, rel_tol=1e-4):
                found = found.noting(f"{name} = {given:g} is given, and replaces the file's")
            found = found if given is None else dataclasses.replace(found, **{name: given})
        return found

    def problem(self, impurity: Impurity) -> Problem:
        """With everything checked."""
        U, beta = required(impurity.U, impurity.beta)
        return Problem(
            U,
            -require_real("U", U) / 2 if impurity.level is None else impurity.level,
            beta,
            impurity.bath,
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
