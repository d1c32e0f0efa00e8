"""From a sweep file to the settings of its jobs. Any setting may be a list, and every combination is a job."""

import dataclasses
import itertools
import math
from collections.abc import Collection
from pathlib import Path

from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_positive
from jaxqtt.files.sweep_files import SweepFile
from jaxqtt.files.text import nearest
from jaxqtt.jobs.job import BENCHMARK, Job
from jaxqtt.jobs.lattice.choice import LATTICES
from jaxqtt.jobs.lattice.planning import DMFT_SETTINGS, SPECTRA_SETTINGS
from jaxqtt.jobs.lattice.response import RESPONSE_SETTINGS
from jaxqtt.jobs.model import BATH_SETTINGS, MODEL_SETTINGS

MAX_JOBS = 10_000
_JOB_SETTINGS = tuple(field.name for field in dataclasses.fields(Job))
_SETTINGS = (*_JOB_SETTINGS, *MODEL_SETTINGS, *DMFT_SETTINGS, *RESPONSE_SETTINGS, "temperature")
# Their lists make one bath, and no combinations.
_VECTORS = ("energies", "couplings")


def _setting_called(key: str, has_data: bool) -> str:
    if key == "U" and has_data:
        raise InputError("U is ambiguous; write interaction for U, or u for the benchmark model's U/(πΔ)")
    name = "interaction" if key == "U" else key.lower().replace("-", "_")
    if name not in _SETTINGS:
        raise InputError(f"unknown setting {key!r}; the nearest known one is {nearest(name, _SETTINGS)}")
    return name


def _choices_of(file: SweepFile, key: str, given: object, has_data: bool) -> tuple[str, list[object]]:
    """The setting that one line of the file is for, and its values."""
    name = _setting_called(key, has_data)
    values: list = given if isinstance(given, list) else [given]
    if not values or any(not isinstance(value, str | int | float) for value in values):
        raise InputError(f"{key} must be text, a number, or a list of them that is not empty")
    if name == "temperature":
        return "beta", [1 / require_positive(key, value) for value in values]
    if name in ("data", "bath", "hoppings"):
        is_benchmark = [(name, str(value).lower()) == ("data", BENCHMARK) for value in values]
        return name, [BENCHMARK if own else file.location(name, value) for own, value in zip(is_benchmark, values)]
    return name, [tuple(values)] if name in _VECTORS else values


def _choices(file: SweepFile, table: Facts, has_data: bool) -> dict[str, list[object]]:
    found: dict[str, list[object]] = {}
    for key, given in table.items():
        try:
            name, values = _choices_of(file, key, given, has_data)
        except InputError as error:
            raise file.fault(key, str(error)) from None
        if name in found:
            raise file.fault(key, f"{key} sets {name} a second time")
        found[name] = values
    return found


def _require_one_kind(file: SweepFile, given: Collection[str]) -> None:
    """A job starts from data, from a bath or from a lattice, and each has settings of its own."""
    allowed: tuple[str, ...]
    if "data" in given:
        allowed, cause = _JOB_SETTINGS, "describes a model to solve, which goes in place of data and not with it"
    elif any(name in given for name in BATH_SETTINGS):
        allowed, cause = (
            (*_JOB_SETTINGS, *MODEL_SETTINGS),
            "is for a lattice, which goes in place of a bath and not with it",
        )
    elif not any(name in given for name in LATTICES):
        raise InputError(
            f"{file.path}: the setting data is missing, or in its place a bath: {', '.join(BATH_SETTINGS)}; "
            f"or a lattice: {', '.join(LATTICES)}"
        )
    elif "response" in given:
        allowed, cause = (
            (*DMFT_SETTINGS, *SPECTRA_SETTINGS, *RESPONSE_SETTINGS, "device"),
            "is no setting of a response",
        )
    elif not set(given) & set(_JOB_SETTINGS) - set(DMFT_SETTINGS):
        allowed, cause = DMFT_SETTINGS, "is no setting of DMFT; give a response, or for its NRG dmft_keep and the like"
    else:
        allowed, cause = (
            (*DMFT_SETTINGS, *SPECTRA_SETTINGS, *_JOB_SETTINGS),
            "needs a response, or does not suit a lattice",
        )
    for name in (name for name in given if name not in allowed):
        raise file.fault(name, f"{name} {cause}")


def read_sweep_file(path: Path) -> list[Facts]:
    """The settings of every job: all combinations of the top-level lists, once for each `[[job]]` table if any."""
    file, groups = SweepFile(path), []
    for table in file.jobs or [{}]:
        has_data = any(key.lower() == "data" for key in file.common | table)
        groups.append(group := _choices(file, file.common, has_data) | _choices(file, table, has_data))
        _require_one_kind(file, group)
    if (count := sum(math.prod(map(len, group.values())) for group in groups)) > MAX_JOBS:
        raise InputError(f"{path}: the lists make {count} jobs, and the limit is {MAX_JOBS}")
    return [dict(zip(group, values)) for group in groups for values in itertools.product(*group.values())]
