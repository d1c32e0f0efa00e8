"""Sweep files: TOML in which any setting of a job may be a list."""

import dataclasses
import itertools
import math
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxqtt.errors import InputError, require_positive
from jaxqtt.jobs.job import BENCHMARK, Job
from jaxqtt.jobs.text import nearest, read_lines, require_decoded

MAX_JOBS = 10_000
_SETTINGS = (*(field.name for field in dataclasses.fields(Job)), "temperature")


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path, self.lines = path, read_lines(path)
        # TOML knows only lower-case booleans.
        self.lines = [re.sub(r"(?i)^(\s*native\s*=)(.*)", lambda m: m[1] + m[2].lower(), line) for line in self.lines]

    def parse(self) -> dict[str, Any]:
        try:
            return tomllib.loads("\n".join(self.lines))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{self.path}: not valid TOML: {error}. Put Windows paths in 'single quotes'") from None

    def fault(self, key: str, cause: str) -> InputError:
        pattern = re.compile(rf"""[\s\["']*{re.escape(key)}["']?\s*[=\].]""")
        numbers = [str(number) for number, line in enumerate(self.lines, start=1) if pattern.match(line)]
        return InputError(f"{self.path}, line {' or '.join(numbers) or 'unknown'}: {cause}")

    def data(self, value: Any) -> str:
        if not isinstance(value, str) or any(ord(character) < 32 for character in value):
            raise InputError(f"data must be a path; got {value!r}. Put Windows paths in 'single quotes'")
        path = self.path.parent / Path(require_decoded(value)).expanduser()
        return BENCHMARK if value.lower() == BENCHMARK else str(path.resolve())

    def choices(self, table: dict[str, Any]) -> dict[str, list[Any]]:
        """For each setting of a table, its values."""
        found: dict[str, list[Any]] = {}
        for key, given in table.items():
            name, values = key.lower().replace("-", "_"), given if isinstance(given, list) else [given]
            try:
                if key == "U":
                    raise InputError("U is ambiguous; write interaction for U, or u for the benchmark model's U/(πΔ)")
                if name not in _SETTINGS:
                    raise InputError(f"unknown setting {key!r}; the nearest known one is {nearest(name, _SETTINGS)}")
                if not values or any(not isinstance(value, str | int | float) for value in values):
                    raise InputError(f"{key} must be text, a number, or a list of them that is not empty")
                if name == "temperature":
                    name, values = "beta", [1 / require_positive(key, value) for value in values]
                if name in found:
                    raise InputError(f"{key} sets {name} a second time")
                found[name] = [self.data(value) for value in values] if name == "data" else values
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
    groups = [reader.choices(top) | reader.choices(table) for table in tables or [{}]]
    if any("data" not in group for group in groups):
        raise InputError(f"{path}: the setting data is missing")
    if (count := sum(math.prod(map(len, group.values())) for group in groups)) > MAX_JOBS:
        raise InputError(f"{path}: the lists make {count} jobs, and the limit is {MAX_JOBS}")
    return [dict(zip(group, values)) for group in groups for values in itertools.product(*group.values())]
