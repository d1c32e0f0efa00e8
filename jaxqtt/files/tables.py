"""Tables of results, as CSV files."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxqtt.files.columns import MAX_BYTES
from jaxqtt.files.storage import atomic, reading
from jaxqtt.files.text import read_lines


def _as_text(value: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def write_rows(path: Path, columns: Sequence[str], rows: Sequence[Mapping[str, object]]) -> None:
    with atomic(path, overwrite=True) as temporary, open(temporary, "w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, columns)
        writer.writeheader()
        writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)


def read_column(path: Path, name: str) -> list[str]:
    """Its entries that are not empty."""
    lines = read_lines(path, MAX_BYTES)
    with reading(path):
        return [row[name] for row in csv.DictReader(lines) if row[name]]
