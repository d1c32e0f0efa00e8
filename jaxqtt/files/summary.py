"""What a result or a set of spectra holds, as plain data for tables and JSON."""

import math
from typing import Any

from jaxqtt.spectra.psfs import PSFs
from jaxqtt.tci.report import Report
from jaxqtt.tt.train import TensorTrain


def report_summary(report: Report) -> dict[str, Any]:
    names = ("converged", "error", "tol", "reason", "evaluations", "max_abs", "seconds")
    return {name: getattr(report, name) for name in names}


def summary(content: Any) -> dict[str, Any]:
    if isinstance(content, PSFs):
        return {"kind": "spectra", "origin": content.origin, "spectra": len(content.spectra), **content.parameters}
    train = content if isinstance(content, TensorTrain) else content.train
    facts: dict[str, Any] = {"kind": "train"}
    if train is not content:
        grid = content.grid
        facts = {**content.parameters, "kind": "quantics train", "bits": grid.bits, "layout": grid.layout}
        facts |= {"lower": list(grid.lower), "upper": list(grid.upper)}
    dense = math.prod(train.batch_shape + train.dims) * train.dtype.itemsize
    facts |= {"rank": train.rank, "ranks": list(train.ranks), "dtype": str(train.dtype)}
    facts |= {"batch_shape": list(train.batch_shape)} if train.batch_shape else {}
    facts |= {"bytes": train.nbytes, "dense_bytes": dense}
    return facts | (report_summary(content.report) if getattr(content, "report", None) else {})
