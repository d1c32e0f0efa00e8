"""Wannier90 files, as people save and cut them."""

import json

import numpy as np
import pytest

import jaxqtt as jq
from jaxqtt.lattice.paths import Path

TITLE, COUNTS, DEGENERACIES = [" written on 22Sep2022 at 15:52:56"], ["  1", "  7"], ["  2  1  1  1  1  1  2"]
ROWS = [
    f"{x:5d}{y:5d}    0    1    1{value.real:12.6f}{value.imag:12.6f}"
    for x, y, value in [
        (-1, -1, 0.2 + 0.04j),
        (-1, 0, -0.5),
        (0, -1, -0.25),
        (0, 0, 3),
        (0, 1, -0.25),
        (1, 0, -0.5),
        (1, 1, 0.2 - 0.04j),
    ]
]
WHOLE = TITLE + COUNTS + DEGENERACIES + ROWS
X, Y = (K := np.random.default_rng(0).uniform(-4, 4, (9, 2))).T
NEAREST = 3 - np.cos(X) - 0.5 * np.cos(Y)
BAND = NEAREST + 0.2 * np.cos(X + Y) + 0.04 * np.sin(X + Y)


def loaded(tmp_path, lines, end="\n", encoding="utf-8"):
    (tmp_path / "w_hr.dat").write_bytes(end.join(lines).encode(encoding))
    return jq.load_lattice(tmp_path / "w_hr.dat")


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (WHOLE, BAND),
        (WHOLE[1:], BAND),
        (WHOLE[2:], BAND),
        (WHOLE[3:], BAND),
        (["", *WHOLE[1:], "", "# the end"], BAND),
        (["1 band of 2 layers", "1 ! bands", "7 ! vectors", *WHOLE[3:]], BAND),
        (TITLE + COUNTS + DEGENERACIES[0].split() + ROWS, BAND),
        ([";".join(line.replace(".", ",").split()) + ";;" for line in WHOLE], BAND),
        ([" ".join(f"{float(field):g}" for field in line.split()) for line in WHOLE[1:]], BAND),
        ([line[:15] + "    3    3" + line[25:] if line in ROWS else line for line in WHOLE], BAND),
        (TITLE + COUNTS + ["1 1 1 1 1"] + ROWS[1:-1], NEAREST),
        (TITLE + COUNTS + ["1 1 1 1 1 1 1"] + ROWS[1:3] + ROWS[4:-1], NEAREST - 3),
        (TITLE + COUNTS + ROWS[1:-1], NEAREST),
        (ROWS[1:-1], NEAREST),
    ],
)
def test_every_ordinary_form_gives_the_band(tmp_path, lines, expected):
    for end, encoding in (("\n", "utf-8"), ("\r\n", "utf-16")):
        lattice = loaded(tmp_path, lines, end, encoding)
        assert lattice.dimension == 2 and lattice.dispersion(K) == pytest.approx(expected)
        assert lattice.dispersion(np.column_stack([K, X])) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (WHOLE + [row.replace("1    1  ", "1    2  ", 1) for row in ROWS[2:5]], "2 bands"),
        (TITLE + COUNTS + DEGENERACIES + ROWS[1:-1], "7 degeneracies that are not all 1, and has 5 rows"),
        (TITLE + COUNTS + DEGENERACIES + ROWS[3:] + ROWS[:3], "sorted anew"),
        (ROWS[3:], "not Hermitian"),
        (ROWS + ROWS[:1], "line 8 repeats the lattice vector of line 1"),
        (WHOLE[:-1] + [ROWS[-1][:-12]], "line 11 has 6 columns"),
        (WHOLE[:4], "no hoppings"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, lines, cause):
    with pytest.raises(jq.InputError, match=f"w_hr.dat: .*{cause}"):
        loaded(tmp_path, lines)


def test_real_files(shared_data):
    nickelate, cut = (
        jq.load_lattice(shared_data / "lattice" / f"{name}_hr.dat") for name in ("LaSr2NiO3", "1Band_t_tp_tpp")
    )
    k = 2 * np.pi * np.array([(0, 0, 0), (0.5, 0, 0), (0.1, 0.2, 0.3)])
    assert nickelate.dispersion(k) == pytest.approx([-0.465786, 0.988872, 1.071106], abs=1e-6)
    assert cut.dispersion(K) == pytest.approx(jq.Lattice.square(0.389093, -0.097869, 0.046592).dispersion(K))


@pytest.mark.parametrize("title", ["7 7 7 k-mesh", "1 2 3 4 5 6 7", "0.5 0.5", "2022"])
def test_the_first_line_is_free_text(tmp_path, title):
    assert loaded(tmp_path, [title, *WHOLE[1:]]).dispersion(K) == pytest.approx(BAND)


def test_the_last_printed_digit_may_be_off(tmp_path):
    rows = ["-1 0 0 1 1 -0.005001 0", "0 0 0 1 1 0.100000 0.000001", "1 0 0 1 1 -0.005000 0"]
    assert loaded(tmp_path, rows).dispersion(0.0) == pytest.approx(0.09, abs=2e-6)


def test_a_tb_file_gives_the_band_and_its_cell(tmp_path, jaxqtt):
    cell = ["3.8 0.0 0.0", "0.0 7.6 0.0", "0.0 0.0 13.2"]
    blocks = [line for row in ROWS for line in ("", row[:15], row[15:])]
    positions = [line for row in ROWS for line in ("", row[:15], "1 1 0.1 0 0.2 0 0.3 0")]
    (tmp_path / "w_tb.dat").write_text("\n".join(TITLE + cell + COUNTS + DEGENERACIES + blocks + positions))
    lattice = jq.load_lattice(tmp_path / "w_tb.dat")
    assert lattice.dispersion(K) == pytest.approx(BAND) and np.diag(lattice.cell).tolist() == [3.8, 7.6, 13.2]
    assert Path.of(lattice).distances[:3] == pytest.approx([0, np.pi / 3.8, np.pi / 3.8 + np.pi / 7.6])
    facts = json.loads(jaxqtt("info w_tb.dat --json")[1])
    assert facts["nearest_hoppings"] == {"(1, 0)": -0.5, "(0, 1)": -0.25} and facts["mean_energy"] == 3
