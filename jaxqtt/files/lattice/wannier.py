"""One band from a `_hr.dat` of Wannier90, whole or cut down, or from a `_tb.dat`.

The file has a line of free text, the number of bands, the number of lattice vectors, and their degeneracies. Then come
rows of R, two band indices, and the real and imaginary part of H. `ε(k) = Σ exp(ik·R) H(R) / degeneracy`.

A `_tb.dat` has the three primitive vectors below its free line. Each R stands on a line of its own, above its rows, and
blocks with the positions of the Wannier functions follow.
"""

import itertools
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError
from jaxqtt.files.columns import MAX_BYTES, Table, table_of
from jaxqtt.files.storage import PathLike, reading
from jaxqtt.files.text import read_lines
from jaxqtt.lattice.hoppings import Lattice

_COLUMNS = 7
# Wannier90 prints six decimals, so H(R) and H(-R) may be rounded apart by this much.
_LAST_DIGITS = 2.5e-6


def _header_and_rows(table: Table) -> tuple[list[list[float]], Table]:
    """The lines of positive integers above the hoppings. A row of hoppings always has some other number in it."""
    header = []
    for position, row in enumerate(table.rows):
        numbers = row.leading_numbers
        if all(number > 0 and number % 1 == 0 for number in numbers):
            header.append(numbers)
        elif len(numbers) >= _COLUMNS - 2:
            return [line for line in header if line], table._replace(rows=table.rows[position:])
    raise InputError(f"it has no hoppings, which are rows of {_COLUMNS} numbers: R1 R2 R3 m n Re Im")


def _degeneracies(header: list[list[float]], rows: int) -> Float[np.ndarray, " rows"]:
    """The two counts are passed over, since those who cut a file often leave them as they were, or drop them."""
    first = next((position for position, line in enumerate(header) if len(line) > 1), 2)
    listed = [number for line in header[first:] for number in line]
    if len(listed) == rows:
        return np.array(listed)
    if set(listed) <= {1}:
        return np.ones(rows)
    raise InputError(
        f"it lists {len(listed)} degeneracies that are not all 1, and has {rows} rows, so they cannot be matched. If "
        "rows were cut, keep the degeneracies of those that are left; or delete them all, if each of those is 1"
    )


def _without_free_line(lines: list[str]) -> list[str]:
    """It may hold numbers, so it is told by what follows: the two counts, or the cell and then those."""
    widths = [len(line.split()) for line in lines[:6]]
    has_it = widths[:1] != [1] and (widths[1:3] == [1, 1] or widths[1:] == [3, 3, 3, 1, 1])
    return ["", *lines[1:]] if has_it else lines


def _cell_and_rest(table: Table) -> tuple[Float[np.ndarray, "3 3"] | None, Table]:
    """Of a `_tb.dat`, whose rows get their R in front. A `_hr.dat` has no cell, and stays as it is."""
    if [len(row.fields) for row in table.rows[:5]] != [3, 3, 3, 1, 1]:
        return None, table
    cell, rest, rows = table._replace(rows=table.rows[:3]).columns(range(3)).T, table.rows[5:], table.rows[3:5]
    vectors = int(table._replace(rows=table.rows[4:5]).columns([0]).item())
    while rest and sum(len(row.fields) for row in rows[2:]) < vectors:
        rows, rest = [*rows, rest[0]], rest[1:]
    vector: list[str] = []
    for row in itertools.takewhile(lambda own: len(own.fields) != 8, rest):
        if len(row.fields) == 3:
            vector = row.fields
        else:
            rows.append(row._replace(fields=vector + row.fields))
    return cell, table._replace(rows=rows)


def _lattice(table: Table, name: str) -> Lattice:
    cell, table = _cell_and_rest(table.without_gaps())
    header, rows = _header_and_rows(table)
    if rows.width != _COLUMNS:
        raise InputError(f"line {rows.rows[0].line} has {rows.width} columns, and must have 7: R1 R2 R3 m n Re Im")
    columns, lines = rows.columns(range(_COLUMNS)), [row.line for row in rows.rows]
    if len(bands := np.unique(columns[3:5])) > 1:
        raise InputError(f"it holds {len(bands)} bands, and only one is supported; make a Wannier function of one band")
    vectors = list(map(tuple, columns[:3].T.tolist()))
    positions, degeneracies = {R: position for position, R in enumerate(vectors)}, _degeneracies(header, len(lines))
    for position, R in enumerate(vectors):
        if positions[R] != position:
            raise InputError(f"line {lines[positions[R]]} repeats the lattice vector of line {lines[position]}")
        if degeneracies[position] != degeneracies[positions.get(tuple(-step for step in R), position)]:
            raise InputError(f"line {lines[position]} has another degeneracy than its -R; were the rows sorted anew?")
    amplitudes = (columns[5] + 1j * columns[6]) / degeneracies
    opposite = [positions.get(tuple(-step for step in R), -1) for R in vectors]
    partners = np.append(amplitudes, 0)[opposite].conj()
    is_rounded_apart = (np.abs(amplitudes - partners) <= _LAST_DIGITS) & (np.array(opposite) >= 0)
    amplitudes = np.where(is_rounded_apart, (amplitudes + partners) / 2, amplitudes)
    hoppings = {R: amplitude for R, amplitude in zip(vectors, amplitudes.tolist()) if amplitude}
    return Lattice.from_hoppings(hoppings or {vectors[0]: 0.0}, name, cell)


def is_wannier_file(path: Path) -> bool:
    """By its name."""
    return path.is_file() and bool(re.search(r"(?i)(^|[_.-])(hr|tb)\.(dat|txt)$", path.name))


def load_lattice(path: PathLike) -> Lattice:
    """One band from a `_hr.dat` of Wannier90, or from a `_tb.dat`, which also gives the `cell`.

    The Fermi energy is not subtracted, and no symmetry is assumed.
    """
    lines = read_lines(path := Path(path).expanduser(), MAX_BYTES)
    with reading(path):
        return _lattice(table_of(_without_free_line(lines)), path.name)
