"""Job files of TCI4Keldysh, the paper's Julia code."""

import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from jaxqtt.errors import InputError, require_choice, require_integer, require_positive, require_tolerance
from jaxqtt.files.dense import extent, read_frequency_grid
from jaxqtt.files.text import nearest, read_lines, require_decoded
from jaxqtt.jobs.job import Job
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
}
_PATH_KEYS = ("PSFpath", "frequencygrid")
_TUNING_KEYS = ("KEV", "coreEvaluator_kwargs", "foreign_channels", "estep", "emin", "emax")


class Task(NamedTuple):
    """One result of a job file. `frequencies` is None for a compression, and else as for `save_dense`."""

    job: Job
    name: str
    frequencies: list[Any] | None


def _number(text: str) -> float:
    # A bracketed number is how that code's lists of one width are written.
    match = re.fullmatch(r"\[?\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?)\s*\]?", text.lower().replace("−", "-"))
    if not match:
        raise InputError(f"expected one number, written like 0.5 or 1.e-3; got {text!r}")
    return float(match[1].replace("d", "e"))


def _integer(name: str, text: str, high: int) -> int:
    number = _number(text)
    return require_integer(name, int(number) if number.is_integer() else number, 1, high)


def _bit_range(text: str) -> range:
    if not re.fullmatch(r"\d{4}", text) or not 1 <= int(text[:2]) <= int(text[2:]) <= MAX_BITS:
        raise InputError(f"Rrange is two rising two-digit numbers, such as 0709 for R = 7, 8, 9; got {text!r}")
    return range(int(text[:2]), int(text[2:]) + 1)


def _component(text: str) -> str:
    return "".join(str(1 + ((_integer("iK", text, 16) - 1) >> leg & 1)) for leg in range(4))


_PARSERS: dict[str, Callable[[str], Any]] = {
    "jobtype": lambda text: require_choice("jobtype", text, JOB_TYPES),
    "Rrange": _bit_range,
    "tolerance": lambda text: require_tolerance("tolerance", _number(text)),
    "channel": require_channel,
    "flavor_idx": lambda text: SPINS[_integer("flavor_idx", text, 2) - 1],
    "iK": _component,
    "ommax": lambda text: require_positive("ommax", _number(text)),
    "gamma": lambda text: require_positive("gamma", _number(text)),
    "sigmak": lambda text: require_positive("sigmak", _number(text), or_zero=True),
    "unfoldingscheme": lambda text: require_choice("unfoldingscheme", text.removeprefix(":"), LAYOUTS),
}
_KEYS = {key.lower(): key for key in (*_PARSERS, *_PATH_KEYS, *_TUNING_KEYS)}
_DEFAULTS = {"channel": "p", "flavor_idx": "upup", "Rrange": range(5, 13), "ommax": 1 / math.pi}


def _locate(text: str, job_file: Path) -> Path:
    """A path, as written or in another Unicode or Windows spelling, from the current folder or the job file's."""
    spellings = [unicodedata.normalize(form, s) for s in (text, text.replace("\\", "/")) for form in ("NFC", "NFD")]
    for spelling in (require_decoded(text), *spellings):
        places = (folder / Path(spelling).expanduser() for folder in (Path(), job_file.parent))
        found = sorted({place.resolve() for place in places if place.exists()})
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


def _read_values(path: Path) -> dict[str, Any]:
    values: dict[str, tuple[Any, int]] = {}
    for number, line in _block(path):
        word, text = (*line.split(maxsplit=1), "")[:2]
        key = _KEYS.get(word.lower())
        if key is None or key in _TUNING_KEYS:
            cause = (
                f"{key} tunes the Julia code, and has no effect here"
                if key
                else f"unknown key {word!r} is ignored; the nearest known one is {nearest(word, _KEYS.values())}"
            )
            warnings.warn(f"{path}, line {number}: {cause}", stacklevel=2)
            continue
        with _at(path, number):
            text = text if key in _PATH_KEYS else text.partition("#")[0].strip()
            if not (text := text[1:-1] if len(text) > 1 and text[0] + text[-1] in ('""', "''", "“”") else text):
                raise InputError(f"{key} has no value")
            value = _locate(text, path) if key in _PATH_KEYS else _PARSERS[key](text)
            if values.setdefault(key, (value, number))[0] != value:
                raise InputError(f"{key} was given another value on line {values[key][1]}")
    return _DEFAULTS | {key: value for key, (value, _) in values.items()}


def read_job_file(path: Path, **overrides: Any) -> list[Task]:
    """The tasks of a job file, all checked. `overrides` are settings of `Job` that the format has no key for."""
    values = _read_values(path)

    def required(key: str) -> Any:
        if key not in values:
            raise InputError(f"{path}: the key {key} is missing")
        return values[key]

    kind = required("jobtype")
    (formalism, part), is_dense = JOB_TYPES[kind], kind.startswith(("conv_", "nonlin_"))
    settings: dict[str, Any] = dict(
        data=str(required("PSFpath")),
        formalism=formalism,
        part=part,
        channel=values["channel"],
        spin=values["flavor_idx"],
    )
    if formalism == "keldysh":
        settings |= dict(omega_max=values["ommax"], gamma=values.get("gamma"), sigma=values.get("sigmak"))
        settings |= dict(component="all" if is_dense else required("iK"))
    if not is_dense:
        settings |= dict(tol=required("tolerance"), layout=values.get("unfoldingscheme"))
    if kind.startswith("nonlin_"):
        axes = read_frequency_grid(required("frequencygrid"))
        settings["omega_max"] = extent(axes)
        return [Task(Job(**settings | overrides), f"{path.stem}_{kind}.h5", axes)]
    frequencies = [None] * 3 if is_dense else None
    return [
        Task(Job(**settings | overrides, bits=bits), f"{path.stem}_{kind}_R{bits}.h5", frequencies)
        for bits in values["Rrange"]
    ]
