"""One band from a `_hr.dat` of Wannier90, whole or cut down.

The file has a line of free text, the number of bands, the number of lattice vectors, and their degeneracies. Then come
rows of R, two band indices, and the real and imaginary part of H. `ε(k) = Σ exp(ik·R) H(R) / degeneracy`.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError
from jaxqtt.files.columns import MAX_BYTES, Table, table_of
from jaxqtt.files.storage import PathLike, reading
from jaxqtt.files.text import read_lines
from jaxqtt.lattice.hoppings import Lattice

_COLUMNS = 7


def _counts_and_rows(table: Table) -> tuple[list[int], Table]:
    """The positive integers above the hoppings. A row of hoppings always has some other number in it."""
    counts: list[int] = []
    for position, row in enumerate(table.rows):
        numbers = row.leading_numbers
        if len(numbers) >= _COLUMNS - 2 and not all(number > 0 and number % 1 == 0 for number in numbers):
            return counts, table._replace(rows=table.rows[position:])
        # Words may follow a count as a remark. The line of free text may begin with a number too, such as a date.
        if numbers and all(number > 0 and number % 1 == 0 for number in numbers):
            counts += map(int, numbers if position or len(numbers) == len(row.fields) or numbers == [1] else ())
    raise InputError(f"it has no hoppings, which are rows of {_COLUMNS} numbers: R1 R2 R3 m n Re Im")


def _degeneracies(counts: list[int], rows: int) -> Float[np.ndarray, " rows"]:
    """Those who cut a file often leave its counts as they were, or drop some of them."""
    listed = counts[2:]
    if len(counts) in (rows, rows + 1) and counts[-rows - 1 :][0] in (1, rows) and max(counts[-rows:]) < max(rows, 3):
        # The degeneracies stand alone, or after the number of vectors alone.
        listed = counts[-rows:] if counts[1:2] != [rows] else listed
    if len(listed) == rows:
        return np.array(listed, float)
    if set(listed) <= {1}:
        return np.ones(rows)
    raise InputError(
        f"it lists {len(listed)} degeneracies that are not all 1, and has {rows} rows, so they cannot be matched. If "
        "rows were cut, keep the degeneracies of those that are left; or delete them all, if each of those is 1"
    )


def _lattice(table: Table, name: str) -> Lattice:
    counts, rows = _counts_and_rows(table.without_gaps())
    if rows.width != _COLUMNS:
        raise InputError(f"line {rows.rows[0].line} has {rows.width} columns, and must have 7: R1 R2 R3 m n Re Im")
    columns = rows.columns(range(_COLUMNS))
    if len(bands := np.unique(columns[3:5])) > 1:
        raise InputError(f"it holds {len(bands)} bands, and only one is supported; make a Wannier function of one band")
    amplitudes, hoppings = (columns[5] + 1j * columns[6]) / _degeneracies(counts, len(rows.rows)), {}
    for row, vector, amplitude in zip(rows.rows, map(tuple, columns[:3].T.tolist()), amplitudes.tolist()):
        if vector in hoppings:
            raise InputError(f"line {row.line} repeats the vector ({', '.join(row.fields[:3])})")
        hoppings[vector] = amplitude
    try:
        return Lattice.from_hoppings({R: own for R, own in hoppings.items() if own} or hoppings, name)
    except InputError as error:
        is_short = "Hermitian" in str(error) and counts[1:2] > [len(hoppings)]
        raise InputError(f"{error}{'. The file has fewer rows than it declares' * is_short}") from None


def load_lattice(path: PathLike) -> Lattice:
    """One band from a Wannier90 `_hr.dat`. Its Fermi energy is not subtracted, and no symmetry is assumed."""
    lines = read_lines(path := Path(path).expanduser(), MAX_BYTES)
    with reading(path):
        return _lattice(table_of(lines), path.name)
