"""Reading job files of TCI4Keldysh, the paper's Julia code. `jobs.jobfile` turns them into tasks."""

import difflib
import math
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_choice, require_integer, require_positive, require_tolerance
from jaxqtt.files.storage import as_written
from jaxqtt.files.text import read_lines, require_decoded
from jaxqtt.kernels.formalism import MAX_BITS
from jaxqtt.quantics.grid import LAYOUTS
from jaxqtt.spectra.operators import SPINS
from jaxqtt.vertices.channels import require_channel

_VERTICES = {
    f"{formalism}{part}": (formalism, part) for formalism in ("matsubara", "keldysh") for part in ("core", "full")
}
JOB_TYPES = {
    **_VERTICES,
    **{f"conv_{name}": kind for name, kind in _VERTICES.items()},
    "corrmatsubara": ("matsubara", "correlator"),
    "corrkeldysh": ("keldysh", "correlator"),
    "nonlin_keldyshfull": ("keldysh", "full"),
    "matsubaraslice_conv": ("matsubara", "core"),
    "keldyshslice_conv": ("keldysh", "core"),
}
_PATH_KEYS = ("PSFpath", "frequencygrid")
_TUNING_KEYS = (
    *("KEV", "coreEvaluator_kwargs", "foreign_channels", "estep", "emin", "emax", "npivot", "pivot_steps"),
    *("add_pivots", "pivotsearch", "maxnglobalpivot", "nsearchglobalpivot", "tolmarginglobalsearch", "local"),
    *("verbosity", "batched", "dump_path", "resume_path", "k2cutoff", "PSFpath_id"),
)
# Keys that change the numbers of one job type, and of no other.
FULL_GRID_KEYS = ("bosgrid", "useFDR")


def _number(text: str) -> float:
    # A bracketed number is how that code's lists of one width are written.
    match = re.fullmatch(r"\[?\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?)\s*\]?", text.lower().replace("−", "-"))
    if not match:
        raise InputError(f"expected one number, written like 0.5 or 1.e-3; got {text!r}")
    return float(match[1].replace("d", "e"))


def _integer(name: str, text: str, high: float = math.inf, low: int = 1) -> int:
    number = _number(text)
    return require_integer(name, int(number) if number.is_integer() else number, low, high)


def _bit_range(text: str) -> range:
    if not re.fullmatch(r"\d{4}", text) or not 1 <= int(text[:2]) <= int(text[2:]) <= MAX_BITS:
        raise InputError(f"Rrange is two rising two-digit numbers, such as 0709 for R = 7, 8, 9; got {text!r}")
    return range(int(text[:2]), int(text[2:]) + 1)


def _component(text: str) -> str:
    """That code numbers the components from 1, with the first leg's index running fastest."""
    return "".join(str(1 + ((_integer("iK", text, 16) - 1) >> leg & 1)) for leg in range(4))


def _flag(name: str, text: str) -> bool:
    return require_choice(name, text, ("true", "false", "1", "0")) in ("true", "1")


_PARSERS: dict[str, Callable[[str], object]] = {
    "jobtype": lambda text: require_choice("jobtype", text, JOB_TYPES),
    "Rrange": _bit_range,
    "tolerance": lambda text: require_tolerance("tolerance", _number(text)),
    "channel": require_channel,
    "flavor_idx": lambda text: SPINS[_integer("flavor_idx", text, 2) - 1],
    "iK": _component,
    "ommax": lambda text: require_positive("ommax", _number(text)),
    "gamma": lambda text: require_positive("gamma", _number(text)),
    "γ": lambda text: require_positive("γ", _number(text)),
    "bosgrid": lambda text: _flag("bosgrid", text),
    "useFDR": lambda text: _flag("useFDR", text),
    "slicedim": lambda text: _integer("slicedim", text, 3),
    "sliceidx": lambda text: _integer("sliceidx", text),
    "sliceshift": lambda text: _integer("sliceshift", text, low=-(2**MAX_BITS)),
    "sigmak": lambda text: require_positive("sigmak", _number(text), or_zero=True),
    "unfoldingscheme": lambda text: require_choice("unfoldingscheme", text.removeprefix(":"), LAYOUTS),
}
_KEYS = {key.lower(): key for key in (*_PARSERS, *_PATH_KEYS, *_TUNING_KEYS)}
_DEFAULTS: Facts = {"channel": "p", "flavor_idx": "upup", "Rrange": range(5, 13), "ommax": 1 / math.pi}
_DEFAULTS |= dict.fromkeys(("gamma", "γ", "sigmak", "unfoldingscheme", *FULL_GRID_KEYS))


def _locate(text: str, folders: Sequence[Path]) -> Path:
    """A path, as written or in another Unicode or Windows spelling, from one of the folders. Links stay in place."""
    spellings = [unicodedata.normalize(form, s) for s in (text, text.replace("\\", "/")) for form in ("NFC", "NFD")]
    for spelling in (require_decoded(text), *spellings):
        places = (folder / Path(spelling).expanduser() for folder in folders)
        found = sorted({place.resolve(): as_written(place) for place in places if place.exists()}.values())
        if len(found) > 1:
            raise InputError(f"{text} could be {found[0]} or {found[1]}; give the whole path")
        if found:
            return found[0]
    raise InputError(f"{text} does not exist, here or beside the job file")


@contextmanager
def _at(path: Path, number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}, line {number}: {error}") from None


def _block(path: Path) -> list[tuple[int, str]]:
    """The numbered lines between the two markers, without blank lines and comments."""
    lines = list(enumerate(map(str.strip, read_lines(path)), start=1))
    begins, ends = (
        [n for n, line in lines if re.fullmatch(rf"[#\s]*tci4keldysh\s+{word}\s*(#.*)?", line.lower())]
        for word in ("begin", "end")
    )
    if len(begins) > 1 or len(ends) > 1:
        raise InputError(f"{path}, line {(begins[1:] + ends[1:])[0]}: a second job; put each in a file of its own")
    if not begins or not ends or ends < begins:
        raise InputError(f"{path}: the line 'TCI4Keldysh {'END' if begins else 'BEGIN'}' is missing")
    return [(number, line) for number, line in lines[begins[0] : ends[0] - 1] if line and not line.startswith("#")]


class JobFile:
    """The keys of a job file. As in that code, the last line of a key counts, and only if the job uses the key."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines: dict[str, tuple[int, str]] = {}
        for number, line in _block(path):
            word, text = (*line.split(maxsplit=1), "")[:2]
            key = _KEYS.get(word.lower())
            if key is None:
                similar = difflib.get_close_matches(word.lower(), _KEYS, n=1, cutoff=0.7)
                advice = f"; the nearest known one is {_KEYS[similar[0]]}" if similar else ""
                self._warn_at(number, f"unknown key {word!r} is ignored{advice}")
            elif key in _TUNING_KEYS:
                self._warn_at(number, f"{key} tunes the Julia code, and has no effect here")
            else:
                self._lines[key] = number, text

    def _warn_at(self, number: int, cause: str) -> None:
        warnings.warn(f"{self.path}, line {number}: {cause}", stacklevel=2)

    def warn(self, key: str, cause: str) -> None:
        self._warn_at(self._lines[key][0], cause)

    def blaming(self, key: str) -> AbstractContextManager[None]:
        """A context whose errors name the line of this key."""
        return _at(self.path, self._lines[key][0])

    def __contains__(self, key: str) -> bool:
        return key in self._lines

    def __getitem__(self, key: str) -> Any:  # noqa: ANN401
        """The value of a key, in the type that its parser gives."""
        if key not in self._lines:
            if key not in _DEFAULTS:
                raise InputError(f"{self.path}: the key {key} is missing")
            return _DEFAULTS[key]
        number, text = self._lines[key]
        with _at(self.path, number):
            text = text if key in _PATH_KEYS else text.partition("#")[0].strip()
            if not (text := text[1:-1] if len(text) > 1 and text[0] + text[-1] in ('""', "''", "“”") else text):
                raise InputError(f"{key} has no value")
            if key not in _PATH_KEYS:
                return _PARSERS[key](text)
            results = [Path(os.environ["PWTCIDIR"])] if key == "frequencygrid" and os.environ.get("PWTCIDIR") else []
            return _locate(text, [Path(), self.path.parent, *results])
