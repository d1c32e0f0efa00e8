"""What the heading of a table says about the columns of a hybridisation function."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxqtt.errors import InputError
from jaxqtt.files.columns import Table

_VARIABLE = r"i?(omega|nu|w|ω|ν)(_?n)?|freq\w*|energy|e|matsubara\w*|tau|τ"
_MATSUBARA = r"i(omega|nu|w|ω|ν)(_?n)?|\w+_n|(omega|nu|w|ω|ν)n|matsubara\w*"
_OF = r"(delta|δ|hyb|gamma|g|f|sigma|σ|part)"
_REAL, _IMAGINARY = (rf"^{part}({_OF}|\W|_|$)|[._]{part}$" for part in ("re(al)?", "im(ag(inary)?)?"))
_HYBRIDISATION, _WEISS_FIELD = r"delta|δ|hyb|gamma|γ", r"g_?0|weiss"
_ANY_NAME = "|".join([rf"^({_VARIABLE})$", _REAL, _IMAGINARY, "^-im"])
_OVER_PI = r"(1?/(pi|π)\*?)"
# What is no part of a name: markup, units in brackets, and the number of its column.
_ORNAMENTS = (
    r"^\s*(columns?|cols?)\s*[:=]|\\math(rm|sf)|[$\\{}]|[(\[]\s*(in )?(m?ev|t|d|ha|ry|\d+)\s*[)\]]|(?<!\w)\d+[:)]"
)
# Spaces within a name.
_SPACES = (
    rf"(?<![a-z._])(re|real|im|imag|imaginary|i)\s+(?=[(\[]?({_OF}(?![a-z]{{2}})|hyb|omega|nu|ω|ν))|(-|part|of)\s+"
)


class Heading(NamedTuple):
    """The positions of the columns. `imaginary` has the factor that makes Im Δ of each, with one entry for each spin.

    `axis` is "matsubara", "time", or None if the name of the variable does not tell.
    """

    variable: int
    real: list[int]
    imaginary: dict[int, float]
    axis: str | None
    names: Sequence[str]

    @property
    def used(self) -> list[int]:
        return [self.variable, *self.real, *self.imaginary]

    def mentions(self, pattern: str) -> bool:
        return any(re.search(pattern, self.names[position]) for position in self.imaginary)

    @property
    def is_hybridisation(self) -> bool:
        return self.mentions(_HYBRIDISATION)

    @property
    def is_weiss_field(self) -> bool:
        return self.mentions(_WEISS_FIELD)


def _readings(table: Table) -> Iterator[list[str]]:
    """Each way to split a line above the numbers into as many names as there are columns, from the nearest line on."""
    for line in table.preamble[::-1]:
        text = re.sub(_ORNAMENTS, "", line.lower())
        joined = re.sub(r"\s*([/*])\s*|\s+(?=\(|(up|dn|down)\b)", r"\1", re.sub(_SPACES, r"\1\4", text))
        joined = re.sub(r"(1/(pi|π))\s+", r"\1", joined)
        words = [word for word in re.split(r"[\s,;|]+", joined) if re.search(_ANY_NAME, word)]
        spaced = re.split(r"\s\s+|\t", text.strip())
        # In "re im omega" no space lies within a name.
        apart = re.split(r"[\s,;|]+", text.strip())
        for names in (table.fields_of(joined), joined.split(), re.split(r"[,;|]", joined), spaced, words, apart):
            if len(names) == table.width:
                yield [re.sub(r"[\s\"']", "", name) for name in names]


def _heading(names: Sequence[str]) -> Heading | None:
    def called(pattern: str) -> list[int]:
        return [position for position, name in enumerate(plain) if re.search(pattern, name)]

    plain = [re.sub(rf"{_OVER_PI}|^-|\(i?(omega|nu|w|ω|ν|tau|τ)(_?n)?\)", "", name) for name in names]
    real, imaginary = called(_REAL), called(_IMAGINARY)
    # Δ without "Re" or "Im" is -Im Δ on the real axis, and itself in imaginary time.
    bare = [own for own in called(rf"^({_HYBRIDISATION}|{_WEISS_FIELD})") if own not in real + imaginary]
    for preferred in map(called, (_HYBRIDISATION, _WEISS_FIELD)):
        if set(preferred) & set(imaginary or bare):
            real, imaginary, bare = ([own for own in group if own in preferred] for group in (real, imaginary, bare))
            break
    values = imaginary or bare
    variables = called(rf"^({_VARIABLE})$") or [own for own in range(len(names)) if own not in real + values]
    if len(variables) != 1 or len(values) not in (1, 2) or len(real) not in (0, len(values)):
        if len(variables) == 1 and real and len(real) == len(names) - 1:
            raise InputError("the heading names only Re Δ, and a bath needs Im Δ")
        return None
    factors = {
        own: (-1 if names[own].startswith("-") or own in bare else 1)
        * (math.pi if re.search(_OVER_PI, names[own]) else 1)
        for own in values
    }
    name = plain[variables[0]]
    axis = "time" if name in ("tau", "τ") else "matsubara" if re.fullmatch(_MATSUBARA, name) else None
    return Heading(variables[0], real, factors, axis, names)


def heading_of(table: Table) -> Heading | None:
    """The columns may stand in any order, and among others."""
    return next(filter(None, map(_heading, _readings(table))), None)


def unread_heading(table: Table) -> str | None:
    """A line that looks like a heading, for a table in which `heading_of` has found none."""
    for names in _readings(table):
        if any(re.search(_ANY_NAME, name) for name in names):
            return " ".join(names)
    words = (re.findall(r"(?<![a-z])(re|im)(?:al|ag)?(?![a-z])", line.lower()) for line in table.preamble)
    return next((line.strip() for line, own in zip(table.preamble, words) if own[:2] == ["im", "re"]), None)
