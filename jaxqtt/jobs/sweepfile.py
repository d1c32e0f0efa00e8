"""From a sweep file to the settings of its jobs. Any setting may be a list, and every combination is a job."""

import dataclasses
import itertools
import math
from pathlib import Path

from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_positive
from jaxqtt.files.sweep_files import SweepFile
from jaxqtt.files.text import nearest
from jaxqtt.jobs.job import BENCHMARK, Job
from jaxqtt.jobs.model import BATH_SETTINGS, MODEL_SETTINGS

MAX_JOBS = 10_000
_SETTINGS = (*(field.name for field in dataclasses.fields(Job)), *MODEL_SETTINGS, "temperature")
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
    if name in ("data", "bath"):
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


def read_sweep_file(path: Path) -> list[Facts]:
    """The settings of every job: all combinations of the top-level lists, once for each `[[job]]` table if any."""
    file, groups = SweepFile(path), []
    for table in file.jobs or [{}]:
        has_data = any(key.lower() == "data" for key in file.common | table)
        groups.append(group := _choices(file, file.common, has_data) | _choices(file, table, has_data))
        if not has_data and not any(name in group for name in BATH_SETTINGS):
            raise InputError(f"{path}: the setting data is missing, or in its place a bath: {', '.join(BATH_SETTINGS)}")
        for name in (name for name in MODEL_SETTINGS if has_data and name in group and not hasattr(Job, name)):
            raise file.fault(name, f"{name} describes a model to solve, which goes in place of data and not with it")
    if (count := sum(math.prod(map(len, group.values())) for group in groups)) > MAX_JOBS:
        raise InputError(f"{path}: the lists make {count} jobs, and the limit is {MAX_JOBS}")
    return [dict(zip(group, values)) for group in groups for values in itertools.product(*group.values())]
