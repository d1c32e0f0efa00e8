"""Tables of numbers in text files, as programs, people and spreadsheets write them."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError
from jaxqtt.files.text import read_lines

MAX_BYTES = 2**27
# Fortran writes 1.0D-3, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+))(?:[eEdDqQ]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
# Thousands separators are certain only before a different decimal mark.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
# A spreadsheet's error, such as #DIV/0!, is no comment.
_COMMENT = re.compile(r"^\s*(%|//|```).*|(?<![^\s])[#!](?!N/A|[A-Z/0]+[!?]).*")
_MINUS_SIGNS = str.maketrans("−–", "--")

# From the names above the columns, the positions of the wanted ones in their order; None if they do not tell.
Chooser = Callable[[Sequence[str]], list[int] | None]


class _Row(NamedTuple):
    line: int
    fields: list[str]

    @property
    def numbers(self) -> int:
        return sum(_number(field) is not None for field in self.fields)


def _number(field: str) -> float | None:
    if match := _NUMBER.fullmatch(field):
        return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    return math.nan if _NOT_FINITE.fullmatch(field) else None


def _split(text: str, delimiter: str) -> list[str]:
    parts = text.split() if delimiter == " " else next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    fields = [part.strip(" \t\"'") for part in parts]
    return [field.replace(match[1], "") if (match := _GROUPED.fullmatch(field)) else field for field in fields]


def _rows(lines: dict[int, str]) -> list[_Row]:
    """Split in the way that finds the most numbers side by side. No row reads as numbers in two ways."""
    sample = list(lines.values())[:: 1 + len(lines) // 100]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [_Row(0, _split(text[:1000], delimiter)) for text in sample]
        return sum(row.numbers > 1 for row in rows), -len({len(row.fields) for row in rows if row.numbers > 1})

    split = partial(_split, delimiter=max(";\t, |", key=score))
    return [_Row(number, fields) for number, text in lines.items() if any(fields := split(text))]


def _first_data_row(rows: list[_Row]) -> int:
    """Headings are mostly words. A first row with one damaged field must not pass for one."""
    if len(rows) > 1 and rows[0].fields == [str(len(rows) - 1)]:
        # Some programs write the number of rows first.
        return 1
    for position, row in enumerate(rows):
        words = [field for field in row.fields if field and _number(field) is None]
        if row.numbers and len(words) <= row.numbers and not re.search("[=:]", "".join(words)):
            return position
    raise InputError("the file is empty: it holds no rows of numbers")


def _require_one_decimal_mark(rows: list[_Row]) -> None:
    point, comma = (next((row.line for row in rows if mark in "".join(row.fields)), None) for mark in ".,")
    if point and comma:
        raise InputError(
            f"line {point} has a decimal point and line {comma} a comma within a number; "
            "save the file with one decimal mark and no thousands separator"
        )


def _value(field: str, line: int) -> float:
    value = _number(field)
    if value is None or not math.isfinite(value):
        raise InputError(f"line {line}: {field[:40]!r} {'is not a number' if value is None else 'is NaN or infinite'}")
    return value


def _table(rows: list[_Row], choose: Chooser) -> Float[np.ndarray, "rows columns"]:
    start = _first_data_row(rows)
    names, data, width = rows[start - 1].fields if start else [], rows[start:], len(rows[start].fields)
    wanted = choose(names) if len(names) == width else None
    if wanted is None:
        # Tabs may only line the numbers up.
        data = [_Row(line, [field for field in fields if field]) for line, fields in data]
        wanted = list(range(width := len(data[0].fields)))
    for line, fields in data:
        if len(fields) != width:
            raise InputError(f"line {line} has {len(fields)} columns, and line {data[0].line} has {width}")
    data = [_Row(line, [fields[position] for position in wanted]) for line, fields in data]
    values = [[_value(field, line) for field in fields] for line, fields in data]
    _require_one_decimal_mark(data)
    return np.array(values)


def read_columns(path: Path, choose: Chooser) -> Float[np.ndarray, "columns rows"]:
    """Comments, empty rows and headings above the numbers are passed over. Anything else is an error with its line."""
    texts = (unicodedata.normalize("NFKC", line).translate(_MINUS_SIGNS) for line in read_lines(path, MAX_BYTES))
    lines = {number: _COMMENT.sub("", text) for number, text in enumerate(texts, start=1)}
    try:
        return _table(_rows({number: text for number, text in lines.items() if text.strip()}), choose).T
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
