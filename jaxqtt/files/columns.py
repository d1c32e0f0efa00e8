"""Tables of numbers in text files, as programs, people and spreadsheets write them."""

import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError

MAX_BYTES = 2**27
# Fortran writes 1.0D-3, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+))(?:[eEdDqQ]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
# Thousands separators are certain only before a different decimal mark.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
# A spreadsheet's error, such as #DIV/0!, is no comment.
_COMMENT = re.compile(r"^\s*(%|//|```).*|(?<![^\s])[#!](?!N/A|[A-Z/0]+[!?]).*")
_MINUS_SIGNS = str.maketrans("−–", "--")

# NumPy writes a complex number as (1+2j), and Fortran as (1,2).
_PAIR = re.compile(r"\(\s*([+-]?\d*\.[^\s,()]*)\s*,\s*([+-]?\d*\.[^\s,()]*)\s*\)")
_COMPLEX = re.compile(r"\(?(?:(.*[\d.])(?=[+-])\+?)?([+-]?[\d.]+(?:[eEdD][+-]?\d+)?)[ij]\)?", re.ASCII)
# A table of up to so many rows, each longer than the second number, has its columns as rows.
_FEW_ROWS, _LONG_ROW = 5, 7


class _Row(NamedTuple):
    line: int
    fields: list[str]

    @property
    def numbers(self) -> int:
        return sum(_number(field) is not None for field in self.fields)

    @property
    def leading_numbers(self) -> list[float]:
        """Those before the first word."""
        return list(itertools.takewhile(lambda own: own is not None, map(_number, self.fields)))  # type: ignore[arg-type]


def _number(field: str) -> float | None:
    if match := _NUMBER.fullmatch(field):
        return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    return math.nan if _NOT_FINITE.fullmatch(field) else None


def _split(text: str, delimiter: str) -> list[str]:
    parts = text.split() if delimiter == " " else next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    fields = [part.strip(" \t\"'") for part in parts]
    plain = (field.replace(match[1], "") if (match := _GROUPED.fullmatch(field)) else field for field in fields)
    return [part for field in plain for part in _parts(field)]


def _parts(field: str) -> list[str]:
    return [match[1] or "0", match[2]] if (match := _COMPLEX.fullmatch(field)) else [field]


def _delimiter(lines: dict[int, str]) -> str:
    """The one that finds the most numbers side by side. No row reads as numbers in two ways."""
    sample = list(lines.values())[:: 1 + len(lines) // 100]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [_Row(0, _split(text[:1000], delimiter)) for text in sample]
        return sum(row.numbers > 1 for row in rows), -len({len(row.fields) for row in rows if row.numbers > 1})

    return max(";\t, |", key=score)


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


class Table(NamedTuple):
    """Rows of text. `preamble` has the lines above them, comments too, without their marks."""

    rows: list[_Row]
    preamble: list[str]
    delimiter: str
    has_complex_numbers: bool

    @property
    def width(self) -> int:
        return len(self.rows[0].fields)

    def fields_of(self, line: str) -> list[str]:
        return _split(line, self.delimiter)

    def without_gaps(self) -> "Table":
        """Tabs may only line the numbers up."""
        return self._replace(rows=[_Row(line, [field for field in fields if field]) for line, fields in self.rows])

    def columns(self, positions: Sequence[int]) -> Float[np.ndarray, "columns rows"]:
        """Anything in them but a number is an error with its line."""
        for line, fields in self.rows:
            if len(fields) != self.width:
                raise InputError(
                    f"line {line} has {len(fields)} columns, and line {self.rows[0].line} has {self.width}"
                )
        chosen = [_Row(line, [fields[position] for position in positions]) for line, fields in self.rows]
        values = [[_value(field, line) for field in fields] for line, fields in chosen]
        _require_one_decimal_mark(chosen)
        return np.array(values).T


def _upright(rows: list[_Row]) -> list[_Row]:
    if not 1 < len(rows) <= _FEW_ROWS or any(
        row.numbers <= _LONG_ROW or row.numbers != rows[0].numbers for row in rows
    ):
        return rows
    return [_Row(rows[0].line, list(fields)) for fields in zip(*([own for own in row.fields if own] for row in rows))]


def table_of(text_lines: Sequence[str]) -> Table:
    """Comments, empty rows and headings above the numbers are no rows."""
    texts = [unicodedata.normalize("NFKC", line).translate(_MINUS_SIGNS) for line in text_lines]
    bare = (_PAIR.sub(r"(\1+\2j)", _COMMENT.sub("", text)).replace("++", "+") for text in texts)
    lines = {number: text for number, text in enumerate(bare, start=1) if text.strip()}
    try:
        delimiter = _delimiter(lines)
        rows = [_Row(number, fields) for number, text in lines.items() if any(fields := _split(text, delimiter))]
    except csv.Error as error:
        raise InputError(str(error)) from None
    rows = rows[_first_data_row(rows) :]
    preamble = [re.sub(r"^\s*[#%!/]+", "", text)[:1000] for text in texts[: rows[0].line - 1] if text.strip()]
    return Table(_upright(rows), preamble[-100:], delimiter, bool(re.search(r"[\d.][ij]", lines[rows[-1].line])))
