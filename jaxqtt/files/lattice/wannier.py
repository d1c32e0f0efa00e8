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


def _lattice(table: Table, name: str) -> Lattice:
    header, rows = _header_and_rows(table.without_gaps())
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
    amplitudes = ((columns[5] + 1j * columns[6]) / degeneracies).tolist()
    hoppings = {R: amplitude for R, amplitude in zip(vectors, amplitudes) if amplitude}
    return Lattice.from_hoppings(hoppings or {vectors[0]: 0.0}, name)


def load_lattice(path: PathLike) -> Lattice:
    """One band from a Wannier90 `_hr.dat`. Its Fermi energy is not subtracted, and no symmetry is assumed."""
    lines = read_lines(path := Path(path).expanduser(), MAX_BYTES)
    with reading(path):
        return _lattice(table_of(lines), path.name)
