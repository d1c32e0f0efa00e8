"""What a result or a set of spectra holds, as plain data for tables and JSON."""

import math
from collections.abc import Mapping

from jaxqtt.description import Facts
from jaxqtt.files.trains import Trains
from jaxqtt.parquet.result import ParquetResult
from jaxqtt.quantics.combined import CombinedTrain
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.spectra.impurity import Impurity
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.tci.report import Report
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.measurement import Measurement


def report_summary(report: Report) -> Facts:
    names = ("converged", "error", "tol", "reason", "evaluations", "max_abs", "seconds")
    return {name: getattr(report, name) for name in names}


def _components_summary(members: dict[str, Facts]) -> Facts:
    """The worst and the total over all members, and the main facts of each."""

    def column(name: str) -> list[float]:
        return [facts[name] for facts in members.values() if name in facts]

    totals: Facts = {"kind": "components"}
    for names, combine in (
        (("rank", "error", "tol"), max),
        (("evaluations", "seconds", "bytes", "dense_bytes"), sum),
        (("converged",), all),
    ):
        totals |= {name: combine(column(name)) for name in names if column(name)}
    failures = [f"{name}: {facts['reason']}" for name, facts in members.items() if not facts.get("converged", True)]
    brief = {
        name: {key: facts[key] for key in ("rank", "error", "reason") if key in facts}
        for name, facts in members.items()
    }
    return totals | ({"reason": failures[0]} if failures else {}) | {"components": brief}


def _parquet_summary(result: ParquetResult) -> Facts:
    lowest = math.pi / result.parameters["beta"]
    names = ("converged", "reason", "residual", "tol", "box_error", "edge_error", "iterations", "rank", "seconds")
    return {
        "kind": "parquet solution",
        **result.parameters,
        "bath": str(result.bath or "none"),
        "irreducible": "bare" if result.equations.beyond_bare is None else "given",
        "occupation": result.occupation,
        "quasiparticle_weight": 1 / (1 - float(result.self_energy(lowest).imag) / lowest),
        "susceptibilities": {name: float(result.susceptibility(name, 0).real) for name in result.susceptibilities},
        **{name: getattr(result.report, name) for name in names},
    }


def _train_summary(train: TensorTrain) -> Facts:
    facts: Facts = {"rank": train.rank, "ranks": list(train.ranks), "dtype": str(train.dtype)}
    facts |= {"batch_shape": list(train.batch_shape)} if train.batch_shape else {}
    dense = math.prod(train.batch_shape + train.dims) * train.dtype.itemsize
    return facts | {"bytes": train.nbytes, "dense_bytes": dense}


def _grid_summary(grid: QuanticsGrid) -> Facts:
    facts: Facts = {"bits": grid.bits if isinstance(grid.bits, int) else list(grid.bits), "layout": grid.layout}
    facts |= {"lower": list(grid.lower), "upper": list(grid.upper)}
    facts |= {"include_upper": [axis.include_upper for axis in grid.axes]} if grid.include_upper else {}
    return facts | ({"known_points": [len(own) for own in grid.known]} if grid.margins else {})


def summary(content: Trains | ParquetResult | Measurement | Impurity | PSFs) -> Facts:
    if isinstance(content, Impurity):
        return {"kind": "bath", **content.facts}
    if isinstance(content, ParquetResult):
        return _parquet_summary(content)
    if isinstance(content, Measurement):
        return {"kind": "measured vertex", **content.facts}
    if isinstance(content, PSFs):
        return {"kind": "spectra", "origin": content.origin, "spectra": len(content.spectra), **content.facts}
    if isinstance(content, Mapping):
        return _components_summary({name: summary(member) for name, member in content.items()})
    if isinstance(content, TensorTrain):
        return {"kind": "train", **_train_summary(content)}
    facts = {**content.parameters, "kind": "quantics train", **_grid_summary(content.grid)}
    if isinstance(content, CombinedTrain):
        facts |= {"kind": "combined train", "components": list(content.components)}
    return facts | _train_summary(content.train) | (report_summary(content.report) if content.report else {})
