"""What a result or a set of spectra holds, as plain data for tables and JSON."""

import math
from collections.abc import Mapping
from typing import Any

from jaxqtt.parquet.result import ParquetResult
from jaxqtt.quantics.combined import CombinedTrain
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.tci.report import Report
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.measurement import Measurement


def report_summary(report: Report) -> dict[str, Any]:
    names = ("converged", "error", "tol", "reason", "evaluations", "max_abs", "seconds")
    return {name: getattr(report, name) for name in names}


def _components_summary(members: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The worst and the total over all members, and the main facts of each."""

    def column(name: str) -> list[Any]:
        return [facts[name] for facts in members.values() if name in facts]

    totals: dict[str, Any] = {"kind": "components"}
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


def _parquet_summary(result: ParquetResult) -> dict[str, Any]:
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


def summary(content: Any) -> dict[str, Any]:
    if isinstance(content, ParquetResult):
        return _parquet_summary(content)
    if isinstance(content, Measurement):
        return {"kind": "measured vertex", **content.description}
    if isinstance(content, PSFs):
        return {"kind": "spectra", "origin": content.origin, "spectra": len(content.spectra), **content.description}
    if isinstance(content, Mapping):
        return _components_summary({name: summary(member) for name, member in content.items()})
    train = content if isinstance(content, TensorTrain) else content.train
    facts: dict[str, Any] = {"kind": "train"}
    if train is not content:
        grid = content.grid
        bits = grid.bits if isinstance(grid.bits, int) else list(grid.bits)
        facts = {**content.parameters, "kind": "quantics train", "bits": bits, "layout": grid.layout}
        facts |= {"lower": list(grid.lower), "upper": list(grid.upper)}
        facts |= {"include_upper": [axis.include_upper for axis in grid.axes]} if grid.include_upper else {}
        facts |= {"known_points": [len(own) for own in grid.known]} if grid.margins else {}
    if isinstance(content, CombinedTrain):
        facts |= {"kind": "combined train", "components": list(content.components)}
    dense = math.prod(train.batch_shape + train.dims) * train.dtype.itemsize
    facts |= {"rank": train.rank, "ranks": list(train.ranks), "dtype": str(train.dtype)}
    facts |= {"batch_shape": list(train.batch_shape)} if train.batch_shape else {}
    facts |= {"bytes": train.nbytes, "dense_bytes": dense}
    return facts | (report_summary(content.report) if getattr(content, "report", None) else {})
