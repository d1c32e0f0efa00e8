"""Tables of numbers in text files, as programs, people and spreadsheets write them."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError
from jaxqtt.files.text import read_lines

MAX_BYTES = 2**27
# Fortran writes 1.0D-3, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+))(?:[eEdDqQ]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_COMMENT = re.compile(r"^\s*(%|//).*|[#!].*")
_MINUS_SIGNS = str.maketrans("−–", "--")

Splitter = Callable[[str], list[str]]


class _Line(NamedTuple):
    number: int
    text: str


def _number(field: str) -> float | None:
    if match := _NUMBER.fullmatch(field):
        return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    return math.nan if _NOT_FINITE.fullmatch(field) else None


def _at_spaces(text: str) -> list[str]:
    return [field.strip("\"'") for field in text.split() if field != '""']


def _at(delimiter: str) -> Splitter:
    def split(text: str) -> list[str]:
        fields = next(csv.reader([text.strip(delimiter + " \t")], delimiter=delimiter, skipinitialspace=True), [])
        return [field.strip(" \t'") for field in fields]

    return split


def _splitter(lines: list[_Line]) -> Splitter:
    """The way of splitting that finds the most rows of numbers. No row reads as numbers in two ways."""
    sample = lines[:: 1 + len(lines) // 100]

    def rows_found(split: Splitter) -> int:
        rows = [split(line.text[:1000]) for line in sample]
        return sum(len(row) > 1 and all(_number(field) is not None for field in row) for row in rows)

    return max([_at_spaces, _at(","), _at(";"), _at("|")], key=rows_found)


def _is_heading(fields: list[str]) -> bool:
    """Mostly words. A damaged first row must not pass for one."""
    return (
        not fields
        or (_number(fields[0]) is None and not re.match(r"[+-]?[.,]?\d+[.,eE]", fields[0]))
        or (2 * sum(_number(field) is not None for field in fields) < len(fields))
    )


def _require_one_decimal_mark(rows: list[tuple[_Line, list[str]]]) -> None:
    point, comma = (next((line for line, row in rows if mark in "".join(row)), None) for mark in ".,")
    if point and comma:
        raise InputError(
            f"line {point.number} has a decimal point and line {comma.number} a comma within a number; "
            "save the file with one decimal mark and no thousands separator"
        )


def _table(lines: list[_Line]) -> Float[np.ndarray, "rows columns"]:
    split = _splitter(lines)
    rows = [(line, fields) for line in lines if any(fields := split(line.text))]
    rows = rows[next((i for i, (_, fields) in enumerate(rows) if not _is_heading(fields)), len(rows)) :]
    if rows and rows[0][1] == [str(len(rows) - 1)]:
        # Some programs write the number of rows first.
        rows = rows[1:]
    if not rows:
        raise InputError("the file is empty: it holds no rows of numbers")
    values = []
    for line, fields in rows:
        values.append([_number(field) for field in fields])
        for field, value in zip(fields, values[-1]):
            if value is None or not math.isfinite(value):
                cause = "is not a number" if value is None else "is NaN or infinite"
                raise InputError(f"line {line.number}: {field[:40]!r} {cause}")
        if len(fields) != len(values[0]):
            raise InputError(
                f"line {line.number} has {len(fields)} columns, and line {rows[0][0].number} has {len(values[0])}"
            )
    _require_one_decimal_mark(rows)
    return np.array(values)


def read_columns(path: Path) -> Float[np.ndarray, "columns rows"]:
    """Comments, empty rows and headings above the numbers are passed over. Anything else is an error with its line."""
    texts = (unicodedata.normalize("NFKC", line).translate(_MINUS_SIGNS) for line in read_lines(path, MAX_BYTES))
    lines = [_Line(number, _COMMENT.sub("", text).strip()) for number, text in enumerate(texts, start=1)]
    try:
        return _table([line for line in lines if line.text]).T
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
