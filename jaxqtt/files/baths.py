"""Hybridisation functions in text files and TRIQS archives."""

import re
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError, require_choice, require_tolerance
from jaxqtt.files.columns import read_columns
from jaxqtt.files.storage import PathLike
from jaxqtt.files.triqs.hybridisation import read_hybridisation
from jaxqtt.spectra.bath import FIT_TOLERANCE, Bath

AXES = ("real", "matsubara")
# Of the frequency, Re Δ, Im Δ and -Im Δ.
_HEADINGS = (
    r"i?(omega|nu|w|ω|ν)(_?n)?|freq\w*|energy",
    r"re(al)?(\W?.*(delta|Δ).*)?",
    r"im(ag)?(\W?.*(delta|Δ).*)?",
    r"-im.*|delta|gamma|Δ",
)
_SAY_WHICH = 'say which with axis="real" or "matsubara" (--bath-axis on the command line)'


def _by_name(names: Sequence[str]) -> list[int] | None:
    """The columns of a table whose headings say what they hold, in any order and among others."""
    frequency, real, imaginary, delta = (
        [position for position, name in enumerate(names) if re.fullmatch(pattern, name, re.IGNORECASE)]
        for pattern in _HEADINGS
    )
    for groups in ((frequency, real, imaginary), (frequency, delta)):
        if all(len(group) == 1 for group in groups):
            return [group[0] for group in groups]
    return None


def _axis_of(frequencies: Float[np.ndarray, " rows"], imaginary: Float[np.ndarray, " rows"]) -> str:
    """Im Δ has one sign on the real axis, and is odd on the imaginary one. Frequencies of one sign cannot tell."""
    below, above = imaginary[frequencies < 0], imaginary[frequencies > 0]
    if not len(below) or not len(above):
        raise InputError(f"the frequencies have one sign, so they may be real or Matsubara ones; {_SAY_WHICH}")
    is_odd = below.sum() * above.sum() < 0 and min(abs(below.sum()), abs(above.sum())) > 1e-6 * np.abs(imaginary).sum()
    mirrored = len(below) == len(above) and np.allclose(frequencies, -frequencies[::-1], rtol=1e-4, atol=0)
    if is_odd and not mirrored:
        raise InputError(f"Im Δ changes sign as at Matsubara frequencies, but they are not symmetric; {_SAY_WHICH}")
    return "matsubara" if is_odd else "real"


def _from_w2dynamics(columns: Float[np.ndarray, "5 rows"], tol: float) -> Bath:
    """It stores Δ(-iν), for either spin."""
    down, up = columns[1] - 1j * columns[2], columns[3] - 1j * columns[4]
    difference = np.abs(up - down).max() / max(np.abs(up + down).max(), 1e-300)
    if difference > tol:
        raise InputError(
            f"the two spins differ from their mean by {difference:.2g}, and tol is {tol:g}. "
            "A magnetic bath is not supported; if this is noise, raise tol"
        )
    return Bath.fit(columns[0], (up + down) / 2, tol=tol)


def _bath(columns: Float[np.ndarray, "columns rows"], axis: str | None, tol: float) -> Bath:
    if len(columns) == 2 and axis != "matsubara":
        if axis is None and len(columns[0]) > 1 and columns[0].min() >= 0:
            raise InputError(
                "there are no negative frequencies. If the band lies above the Fermi level, say so with "
                'axis="real" (--bath-axis on the command line); a symmetric band needs both halves'
            )
        return Bath.tabulated(*columns)
    if len(columns) == 3:
        if (axis or _axis_of(columns[0], columns[2])) == "real":
            return Bath.tabulated(columns[0], -columns[2])
        return Bath.fit(columns[0], columns[1] + 1j * columns[2], tol=tol)
    if len(columns) == 5 and axis != "real":
        return _from_w2dynamics(columns, tol)
    raise InputError(
        f"there are {len(columns)} columns{f' for the {axis} axis' if axis else ''}; expected ω and -Im Δ on the real "
        "axis, frequency, Re Δ and Im Δ on either axis, or the five of w2dynamics"
    )


def load_bath(path: PathLike, *, axis: str | None = None, tol: float = FIT_TOLERANCE, group: str | None = None) -> Bath:
    """A bath from a TRIQS archive, or from a text file.

    The columns of text are ω and -Im Δ; frequency, Re Δ and Im Δ; or those of `deltaiw` in w2dynamics.
    `axis` is "real" or "matsubara", for files that do not tell. Matsubara values are fitted to `tol`; see `Bath.fit`.
    `group` names the hybridisation in an archive, if that has several or none called like `Delta`.
    """
    path, tol = Path(path).expanduser(), require_tolerance("tol", tol)
    axis = None if axis is None else require_choice("axis", axis, AXES)
    if path.is_file() and h5py.is_hdf5(path):
        return read_hybridisation(path, group, axis, tol)
    if group is not None and path.is_file():
        raise InputError(f"{path}: group is for TRIQS archives, and this is no HDF5 file")
    columns = read_columns(path, _by_name)
    try:
        return _bath(columns, axis, tol)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
