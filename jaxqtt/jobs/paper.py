"""The rank studies of Frankenbach et al., arXiv:2506.13359, from their seven models on."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxqtt.compression.symmetry import INDEPENDENT
from jaxqtt.defaults import STUDIED_SETTINGS
from jaxqtt.description import Facts
from jaxqtt.errors import require_choice, require_integer
from jaxqtt.files.pictures import save_figure
from jaxqtt.files.tables import write_rows
from jaxqtt.jobs.cluster import Row
from jaxqtt.jobs.job import FORMALISMS
from jaxqtt.plots.studies import plot_sizes, plot_studies
from jaxqtt.solving.exact.benchmark import PAPER_U

COMPARISON, RANK_FIGURE, SIZE_FIGURE = "paper.csv", "ranks.png", "sizes.png"
_STRONGER = (1.0, 1.5, 3.0, 5.0)
# The vertex shrinks at strong coupling, and the paper's box with it.
_OMEGA_MAX = {3.0: 0.08, 5.0: 0.04}


class Case(NamedTuple):
    """One compression. The defaults are the centre of the Matsubara studies."""

    formalism: str = "matsubara"
    part: str = "core"
    bits: int = 10
    tol: float = 1e-3
    beta: float = 2000.0
    u: float = 0.5
    channel: str = "p"
    spin: str = "upup"
    component: str | None = None

    def settings(self) -> Row:
        """Those of a sweep."""
        settings: Row = {"interaction": PAPER_U, "flat": PAPER_U / (math.pi * self.u)}
        settings |= {name: value for name, value in self._asdict().items() if name != "u" and value is not None}
        if self.part not in ("core", "full"):
            settings |= {"native": True, "channel": "t"}
        if self.formalism == "keldysh":
            settings |= {"omega_max": _OMEGA_MAX.get(self.u, 0.65), "sigma": 0.4 if self.beta == 2000 else 0.693}
            settings["line_shape"] = "fermi"
        return settings


_MATSUBARA, _KELDYSH = Case(), Case("keldysh", tol=1e-2, component="2121")

# The ranks that the paper's text and tables state, and those of which they state only an upper bound.
_STATED = {
    _MATSUBARA._replace(bits=8): 107,
    _MATSUBARA._replace(bits=8, spin="updown"): 106,
    _MATSUBARA._replace(bits=12): 96,
    _KELDYSH: 184,
    _KELDYSH._replace(u=1.5): 187,
    _KELDYSH._replace(bits=12): 198,
    _KELDYSH._replace(bits=12, spin="updown"): 154,
    _KELDYSH._replace(tol=1e-3): 450,
} | {
    _KELDYSH._replace(bits=8, component=name): rank
    for name, rank in zip((*INDEPENDENT, "combined"), (130, 136, 159, 126, 95, 344))
}
_BOUNDS = (
    {Case(part=part, u=u): 110 for part in ("core", "full") for u in (0.5, *_STRONGER)}
    | {Case(part=part, u=u): 20 for part in ("k1t", "k2t") for u in (0.5, *_STRONGER)}
    | {Case(tol=1e-5): 250}
)


class Curve(NamedTuple):
    """Cases that differ from `base` in the setting `study` alone."""

    study: str
    label: str
    base: Case
    values: Sequence[str | float]

    def cases(self, max_bits: int) -> list[Case]:
        changes: list[Facts] = [{self.study: value} for value in self.values]
        cases = [self.base._replace(**change) for change in changes]
        return list(dict.fromkeys(case._replace(bits=min(case.bits, max_bits)) for case in cases))


def _curves(centre: Case) -> Iterator[Curve]:
    is_keldysh = centre.formalism == "keldysh"
    for beta in (2000.0, 200.0):
        yield Curve("bits", f"β = {beta:g}", centre._replace(beta=beta), (6, 8, 10, 12) if is_keldysh else range(5, 13))
    for part in ("core", "full", "k1t", "k2t"):
        base, is_dear = centre._replace(part=part), is_keldysh and part == "full"
        tolerances = (1e-1, 3e-2, 1e-2, 1e-3) if is_keldysh else (1e-2, 1e-3, 1e-4, 1e-5)
        yield Curve("tol", part, base, tolerances[:3] if is_dear else tolerances)
        yield Curve("beta", part, base, (20.0, 200.0, 2000.0))
        yield Curve("u", part, base, (0.5, *_STRONGER))
    for part in ("core",) if is_keldysh else ("core", "full"):
        base = centre._replace(part=part, bits=12 if is_keldysh else 10)
        yield Curve("channel", part, base, "pta")
        yield Curve("spin", part, base, ("upup", "updown"))
    if is_keldysh:
        yield Curve("component", "core, R = 8", centre._replace(bits=8), (*INDEPENDENT, "combined"))
    else:
        yield Curve("spin", "core, R = 8", centre._replace(bits=8), ("upup", "updown"))


class Reproduction:
    """The chosen `studies` in the chosen `formalisms`, on grids of at most `max_bits`, with these NRG settings."""

    def __init__(
        self, formalisms: Sequence[str], studies: Sequence[str], max_bits: int, nrg: Mapping[str, object]
    ) -> None:
        formalisms = [require_choice("formalism", name, FORMALISMS) for name in formalisms]
        studies = [require_choice("study", name, STUDIED_SETTINGS) for name in studies]
        require_integer("max_bits", max_bits, 1)
        self._points = [
            (curve, case)
            for centre in (_MATSUBARA, _KELDYSH)
            for curve in _curves(centre)
            for case in curve.cases(max_bits)
            if centre.formalism in formalisms and curve.study in studies
        ]
        self._cases = list(dict.fromkeys(case for _, case in self._points))
        self.settings = [case.settings() | dict(nrg) for case in self._cases]

    def compared(self, results: Sequence[Row]) -> list[Row]:
        """One row per point of a study, from the sweep's result for each of `settings`."""
        by_case = dict(zip(self._cases, results, strict=True))
        return [
            {"study": curve.study, "curve": curve.label, **case._asdict()}
            | {"rank": by_case[case].get("rank"), "paper": _STATED.get(case), "paper_at_most": _BOUNDS.get(case)}
            | {name: by_case[case].get(name) for name in ("status", "error", "seconds", "bytes", "dense_bytes")}
            for curve, case in self._points
        ]


def write_comparison(rows: Sequence[Row], folder: Path) -> list[Path]:
    """The table and the figures, which show only what converged."""
    write_rows(folder / COMPARISON, list(rows[0]), rows)
    written, converged = [folder / COMPARISON], [row for row in rows if row["status"] in ("done", "skipped")]
    for name, plot, shown in (
        (RANK_FIGURE, plot_studies, converged),
        (SIZE_FIGURE, plot_sizes, [row for row in converged if row["study"] == "bits"]),
    ):
        if shown:
            save_figure(plot(shown), folder / name, overwrite=True)
            written.append(folder / name)
    return written
