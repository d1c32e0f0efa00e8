"""Reading sweep files, which are TOML. `jobs.sweepfile` turns them into jobs."""

import re
import tomllib
from pathlib import Path

from jaxqtt.description import Facts
from jaxqtt.errors import InputError
from jaxqtt.files.storage import as_written
from jaxqtt.files.text import read_lines, require_decoded


def _with_lower_case_booleans(line: str) -> str:
    """TOML knows no others."""
    return re.sub(r"(?i)^(\s*(?:native|sharpen)\s*=)(.*)", lambda match: match[1] + match[2].lower(), line)


class SweepFile:
    """`common` has the settings at the top of the file, and `jobs` those of each `[[job]]` table."""

    def __init__(self, path: Path) -> None:
        self.path, self._lines = path, list(map(_with_lower_case_booleans, read_lines(path)))
        try:
            self.common: Facts = tomllib.loads("\n".join(self._lines))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: not valid TOML: {error}. Put Windows paths in 'single quotes'") from None
        self.jobs: list[Facts] = []
        for key in [key for key in self.common if key.lower() == "job"]:
            tables = self.common.pop(key)
            if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
                raise self.fault(key, "job must be written as [[job]] tables")
            self.jobs += tables

    def fault(self, key: str, cause: str) -> InputError:
        """An error that names the lines on which this key stands."""
        pattern = re.compile(rf"""[\s\["']*{re.escape(key)}["']?\s*[=\].]""")
        numbers = [str(number) for number, line in enumerate(self._lines, start=1) if pattern.match(line)]
        return InputError(f"{self.path}, line {' or '.join(numbers) or 'unknown'}: {cause}")

    def location(self, name: str, value: object) -> str:
        """The absolute form of a path that is relative to this file."""
        if not isinstance(value, str) or any(ord(character) < 32 for character in value):
            raise InputError(f"{name} must be a path; got {value!r}. Put Windows paths in 'single quotes'")
        return str(as_written(self.path.parent / Path(require_decoded(value)).expanduser()))
