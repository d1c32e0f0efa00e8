"""The paper's studies as a sweep: each parameter varied alone around a common point."""

from collections.abc import Sequence

from jaxqtt.compression.symmetry import INDEPENDENT
from jaxqtt.defaults import STUDIED_SETTINGS
from jaxqtt.description import Facts
from jaxqtt.errors import require_choice
from jaxqtt.jobs.job import BENCHMARK, FORMALISMS
from jaxqtt.vertices.estimator import ASYMPTOTIC

_CENTRES: dict[str, Facts] = {
    "matsubara": {"bits": 10, "tol": 1e-3},
    "keldysh": {"bits": 12, "tol": 1e-2, "omega_max": 0.65, "component": "2121"},
}
_TOLERANCES = {"matsubara": (1e-2, 1e-3, 1e-4, 1e-5), "keldysh": (1e-1, 3e-2, 1e-2, 3e-3, 1e-3)}


def study_settings(
    data: Sequence[str], formalism: str, parts: Sequence[str], varied: Sequence[str], **centre: float | None
) -> list[Facts]:
    """Spectra belong to one β and u, so only the benchmark model varies those; for other data, give several sets."""
    formalism = require_choice("formalism", formalism, FORMALISMS)
    values: dict[str, Sequence[str | float]] = {
        "bits": range(5, 13),
        "tol": _TOLERANCES[formalism],
        "beta": (200.0, 2000.0, 20000.0),
        "u": (0.5, 1.0, 1.5, 3.0, 5.0),
        "channel": "pta",
        "spin": ("upup", "updown"),
        "component": INDEPENDENT,
    }
    varied, jobs = [require_choice("vary", name, STUDIED_SETTINGS) for name in varied], []
    for source in data:
        for part in parts:
            base = {"data": source, "formalism": formalism, "part": part, "native": part in ASYMPTOTIC, "spin": "upup"}
            base |= {} if base["native"] else {"channel": "p"}
            base |= {"beta": 2000.0, "u": 0.5} if source == BENCHMARK else {}
            base |= _CENTRES[formalism] | {name: value for name, value in centre.items() if value is not None}
            candidates = [base, *(base | {name: value} for name in varied if name in base for value in values[name])]
            jobs += [job for position, job in enumerate(candidates) if job not in candidates[:position]]
    return jobs
