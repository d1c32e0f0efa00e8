"""Hybridisation functions in text files."""

import math
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError
from jaxqtt.files.bath_headings import Heading, heading_of, unread_heading
from jaxqtt.files.columns import MAX_BYTES, Table, table_of
from jaxqtt.files.text import read_lines
from jaxqtt.spectra.causal_fit import OnMatsubara, from_imaginary_time
from jaxqtt.spectra.impurity import (
    OTHER_FUNCTION,
    WEISS_FIELD,
    Impurity,
    Values,
    looks_like_a_propagator,
    matsubara_impurity,
    mean_of_spins,
    real_axis_impurity,
)

_SAY_WHICH = 'say which with axis="real" or "matsubara" (--bath-axis on the command line)'
_NAME_IT = "If it is Δ or G0, call the file or its columns so, as in Delta.dat or '# nu ReDelta ImDelta'"
_PARAMETERS = {"beta": "(?i:beta|β)", "level": "(?i:level|eps_?d|epsilon_?d|e_d)", "U": "U"}

Points = Float[np.ndarray, " points"]


class _Samples(NamedTuple):
    """Δ or G0 for each spin, and the axis as far as it is known."""

    variable: Points
    spins: list[Values]
    axis: str | None


def _axis_of(frequencies: Points, imaginary: Points) -> str:
    """Im Δ has one sign on the real axis, and is odd on the imaginary one. Frequencies of one sign cannot tell."""
    below, above = imaginary[frequencies < 0], imaginary[frequencies > 0]
    if not len(below) or not len(above):
        raise InputError(f"the frequencies have one sign, so they may be real or Matsubara ones; {_SAY_WHICH}")
    is_odd = below.sum() * above.sum() < 0 and min(abs(below.sum()), abs(above.sum())) > 1e-2 * np.abs(imaginary).sum()
    mirrored = len(below) == len(above) and np.allclose(frequencies, -frequencies[::-1], rtol=1e-4, atol=0)
    if is_odd and not mirrored:
        raise InputError(f"Im Δ changes sign as at Matsubara frequencies, but they are not symmetric; {_SAY_WHICH}")
    return "matsubara" if is_odd else "real"


def _of_imaginary_part(omega: Points, spins: list[Values], axis: str | None) -> _Samples:
    if axis == "matsubara":
        raise InputError("there are 2 columns for the matsubara axis, which needs the frequency, Re Δ and Im Δ")
    if axis is None and len(omega) > 1 and omega.min() >= 0:
        raise InputError(
            "there are no negative frequencies. If the band lies above the Fermi level, say so with "
            'axis="real" (--bath-axis on the command line); a symmetric band needs both halves'
        )
    return _Samples(omega, spins, axis or "real")


def _of_both_spins(frequencies: Points, spins: list[Values], axis: str | None) -> _Samples:
    """w2dynamics stores Δ(-iν), at positive ν."""
    if axis is None and frequencies.min() > 0:
        axis = "matsubara"
    is_conjugate = axis != "real" and spins[0].imag @ np.sign(frequencies) > 0.9 * np.abs(spins[0].imag).sum()
    return _Samples(frequencies, [own.conj() if is_conjugate else own for own in spins], axis)


def _by_position(table: Table, axis: str | None) -> _Samples:
    columns = table.columns(range(table.width))
    if table.has_complex_numbers and len(columns) in (4, 6) and not (columns[0].any() and columns[1].any()):
        columns, axis = np.vstack([columns[0] + columns[1], columns[2:]]), axis if columns[0].any() else "matsubara"
    if len(columns) == 2:
        return _of_imaginary_part(columns[0], [-1j * columns[1]], axis)
    if len(columns) in (3, 5):
        spins = list(columns[1::2] + 1j * columns[2::2])
        return (_Samples if len(spins) == 1 else _of_both_spins)(columns[0], spins, axis)
    raise InputError(
        f"there are {len(columns)} columns; expected ω and -Im Δ on the real axis, or the frequency with Re Δ and Im Δ "
        "for one spin or for both. A heading such as 'omega re im' can name them among others"
    )


def _by_name(table: Table, heading: Heading, axis: str | None) -> _Samples:
    variable, *columns = table.columns(heading.used)
    real, axis = columns[: len(heading.real)], axis or heading.axis
    imaginary = [own * factor for own, factor in zip(columns[len(real) :], heading.imaginary.values())]
    if heading.axis == "time":
        return _Samples(variable, [-np.sign(own.sum()) * own + 0j for own in real or imaginary], "time")
    if not real:
        # People write "Im" and "Delta" for either sign, which causality settles.
        return _of_imaginary_part(variable, [-1j * np.sign(own.sum()) * own for own in imaginary], axis)
    spins = [first + 1j * second for first, second in zip(real, imaginary)]
    return (_Samples if len(spins) == 1 else _of_both_spins)(variable, spins, axis)


def _beta_of(nu: Points) -> float | None:
    """If the frequencies are the odd multiples of one πT: its β, with no more digits than they have."""
    positive = np.sort(nu[nu > 0])
    betas = math.pi * np.arange(1, 2 * len(positive), 2) / positive
    if len(betas) < 2 or np.ptp(betas) > 1e-3 * betas[0]:
        return None
    rounded = (float(f"{betas[-1]:.{digits}g}") for digits in range(1, 18))
    return next(own for own in rounded if abs(own - betas[-1]) <= np.ptp(betas))


def _impurity_of(samples: _Samples, tol: float | None, is_weiss_field: bool) -> Impurity:
    variable, values = samples.variable, mean_of_spins("the table", samples.spins, tol, "raise tol")
    if len(variable) > 1 and (np.diff(variable) < 0).all():
        variable, values = variable[::-1], values[::-1]
    if samples.axis == "time":
        impurity = matsubara_impurity(from_imaginary_time(variable, values, is_weiss_field), tol, is_weiss_field)
        return impurity.with_stored("beta", variable[-1], "the last time")
    if (samples.axis or _axis_of(variable, values.imag)) == "real":
        return real_axis_impurity(variable, values, is_weiss_field)
    impurity = matsubara_impurity(OnMatsubara(variable, values), tol, is_weiss_field)
    return impurity.with_stored("beta", _beta_of(variable), "the frequencies")


def _with_comments(impurity: Impurity, table: Table) -> Impurity:
    for name, pattern in _PARAMETERS.items():
        number = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
        found = re.findall(rf"(?<![\w/]){pattern}\s*[=:]\s*({number})(?![\w/*]|[.,]\d)", "\n".join(table.preamble))
        if len(set(found)) == 1 and (name != "beta" or impurity.beta is None):
            impurity = impurity.with_stored(name, float(found[0]), "the lines above the table")
    return impurity


def _read(table: Table, stem: str, axis: str | None, tol: float | None) -> Impurity:
    heading = heading_of(table)
    if heading is None:
        table = table.without_gaps()
        heading = heading_of(table)
    if heading is None and (unread := unread_heading(table)):
        warnings.warn(f"the heading {unread!r} is not understood, so columns are taken by their position", stacklevel=4)
    samples = _by_position(table, axis) if heading is None else _by_name(table, heading, axis)
    is_named = heading is not None and (heading.is_hybridisation or heading.is_weiss_field)
    is_hybridisation = heading.is_hybridisation if heading and is_named else bool(re.search("(?i)delta|hyb", stem))
    is_weiss_field = not is_hybridisation and (is_named or bool(re.fullmatch(f"(?i){WEISS_FIELD}", stem)))
    if is_weiss_field and samples.axis == "real" and not samples.spins[0].real.any():
        raise InputError("this is called like G0, of which a bath needs both the real and the imaginary part")
    is_unnamed = not is_hybridisation and not is_weiss_field
    mentions_other = heading is not None and heading.mentions(r"im(ag)?\W?(g\b|sigma|σ)")
    if is_unnamed and (mentions_other or re.fullmatch(f"(?i){OTHER_FUNCTION}", stem)):
        raise InputError(f"the table is called like G or Σ, and neither gives the bath. {_NAME_IT}")
    impurity = _impurity_of(samples, tol, is_weiss_field)
    # Two columns on the real axis are -Im Δ by convention.
    if (
        is_unnamed
        and (impurity.bath.is_discrete or samples.spins[0].real.any())
        and looks_like_a_propagator(impurity.bath)
    ):
        raise InputError(f"the table has the weight 1 of a propagator, and may be G, G0 or Δ. {_NAME_IT}")
    if heading and (others := [name for at, name in enumerate(heading.names) if name and at not in heading.used]):
        impurity = impurity.noting(f"the columns {', '.join(others)} are not used")
    return _with_comments(impurity, table)


def read_bath_text(path: Path, axis: str | None, tol: float | None) -> Impurity:
    lines = read_lines(path, MAX_BYTES)
    try:
        return _read(table_of(lines), path.stem, axis, tol)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
