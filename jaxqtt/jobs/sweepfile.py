"""Sweep files: TOML in which any setting of a job may be a list."""

import dataclasses
import itertools
import math
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxqtt.errors import InputError, require_positive
from jaxqtt.files.text import nearest, read_lines, require_decoded
from jaxqtt.jobs.job import BENCHMARK, Job
from jaxqtt.jobs.model import BATH_SETTINGS, MODEL_SETTINGS
from jaxqtt.storage import as_written

MAX_JOBS = 10_000
_SETTINGS = (*(field.name for field in dataclasses.fields(Job)), *MODEL_SETTINGS, "temperature")
# Their lists make one bath, and no combinations.
_VECTORS = ("energies", "couplings")


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path, self.lines = path, read_lines(path)
        # TOML knows only lower-case booleans.
        self.lines = [
            re.sub(r"(?i)^(\s*(?:native|sharpen)\s*=)(.*)", lambda m: m[1] + m[2].lower(), line) for line in self.lines
        ]

    def parse(self) -> dict[str, Any]:
        try:
            return tomllib.loads("\n".join(self.lines))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{self.path}: not valid TOML: {error}. Put Windows paths in 'single quotes'") from None

    def fault(self, key: str, cause: str) -> InputError:
        pattern = re.compile(rf"""[\s\["']*{re.escape(key)}["']?\s*[=\].]""")
        numbers = [str(number) for number, line in enumerate(self.lines, start=1) if pattern.match(line)]
        return InputError(f"{self.path}, line {' or '.join(numbers) or 'unknown'}: {cause}")

    def location(self, name: str, value: Any) -> str:
        if not isinstance(value, str) or any(ord(character) < 32 for character in value):
            raise InputError(f"{name} must be a path; got {value!r}. Put Windows paths in 'single quotes'")
        path = self.path.parent / Path(require_decoded(value)).expanduser()
        return BENCHMARK if (name, value.lower()) == ("data", BENCHMARK) else str(as_written(path))

    def choices(self, table: dict[str, Any], has_data: bool) -> dict[str, list[Any]]:
        """For each setting of a table, its values."""
        found: dict[str, list[Any]] = {}
        for key, given in table.items():
            name, values = key.lower().replace("-", "_"), given if isinstance(given, list) else [given]
            try:
                if key == "U" and not has_data:
                    name = "interaction"
                elif key == "U":
                    raise InputError("U is ambiguous; write interaction for U, or u for the benchmark model's U/(πΔ)")
                if name not in _SETTINGS:
                    raise InputError(f"unknown setting {key!r}; the nearest known one is {nearest(name, _SETTINGS)}")
                if not values or any(not isinstance(value, str | int | float) for value in values):
                    raise InputError(f"{key} must be text, a number, or a list of them that is not empty")
                if name == "temperature":
                    name, values = "beta", [1 / require_positive(key, value) for value in values]
                if name in found:
                    raise InputError(f"{key} sets {name} a second time")
                if name in ("data", "bath"):
                    values = [self.location(name, value) for value in values]
                found[name] = [tuple(values)] if name in _VECTORS else values
            except InputError as error:
                raise self.fault(key, str(error)) from None
        return found


def read_sweep_file(path: Path) -> list[dict[str, Any]]:
    """The settings of every job: all combinations of the top-level lists, once for each `[[job]]` table if any."""
    reader = _Reader(path)
    top, tables = reader.parse(), []
    for key in [key for key in top if key.lower() == "job"]:
        if not isinstance(top[key], list) or not all(isinstance(table, dict) for table in top[key]):
            raise reader.fault(key, "job must be written as [[job]] tables")
        tables += top.pop(key)
    groups = []
    for table in tables or [{}]:
        has_data = any(key.lower() == "data" for key in top | table)
        groups.append(group := reader.choices(top, has_data) | reader.choices(table, has_data))
        if not has_data and not any(name in group for name in BATH_SETTINGS):
            raise InputError(f"{path}: the setting data is missing, or in its place a bath: {', '.join(BATH_SETTINGS)}")
        for name in (name for name in MODEL_SETTINGS if has_data and name in group and not hasattr(Job, name)):
            raise reader.fault(name, f"{name} describes a model to solve, which goes in place of data and not with it")
    if (count := sum(math.prod(map(len, group.values())) for group in groups)) > MAX_JOBS:
        raise InputError(f"{path}: the lists make {count} jobs, and the limit is {MAX_JOBS}")
    return [dict(zip(group, values)) for group in groups for values in itertools.product(*group.values())]
