"""What a result or a set of spectra holds, as plain data for tables and JSON."""

import math
from collections.abc import Mapping

import numpy as np

from jaxqtt.description import STAMPS, Facts
from jaxqtt.files.members import describes_members
from jaxqtt.files.results import LATTICE_FORMATS, LatticeResult, Result
from jaxqtt.files.train_facts import REPORTED, components_summary, cores_summary
from jaxqtt.lattice.geometry import Geometry
from jaxqtt.lattice.hoppings import Lattice
from jaxqtt.parquet.result import ParquetResult
from jaxqtt.quantics.combined import CombinedTrain
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.parameters import checked_parameters, is_varying, of_member
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.spectra.impurity import Impurity
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.tci.report import Report
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.measurement import Measurement


def report_summary(report: Report) -> Facts:
    return {name: getattr(report, name) for name in REPORTED}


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
    return cores_summary([core.shape for core in train.cores], train.dtype)


def _grid_summary(grid: QuanticsGrid) -> Facts:
    facts: Facts = {"bits": grid.bits if isinstance(grid.bits, int) else list(grid.bits), "layout": grid.layout}
    facts |= {"lower": list(grid.lower), "upper": list(grid.upper)}
    facts |= {"include_upper": [axis.include_upper for axis in grid.axes]} if grid.include_upper else {}
    return facts | ({"known_points": [len(own) for own in grid.known]} if grid.margins else {})


def _batch_summary(batch: QuanticsTrain) -> Facts:
    """What all members share, the worst and the total of their reports, and what tells each from the others."""
    varying = {name: value for name, value in batch.parameters.items() if is_varying(value) and name not in STAMPS}
    reports = batch.reports or [None] * batch.train.batch_shape[0]
    reported = {str(position): report_summary(own) | {"rank": own.rank} for position, own in enumerate(reports) if own}
    totals = components_summary(reported)
    briefs = totals.pop("components")
    members = {
        str(position): {name: of_member(value, position) for name, value in varying.items()}
        | briefs.get(str(position), {})
        for position in range(len(reports))
    }
    shared = {name: value for name, value in batch.parameters.items() if not is_varying(value)}
    facts = {**shared, **totals, "kind": "batch", **_grid_summary(batch.grid), **_train_summary(batch.train)}
    return facts | {"members": members}


def _lattice_summary(lattice: Lattice) -> Facts:
    hops = Geometry.of(lattice).hops
    amplitudes = dict(zip(map(tuple, lattice.steps.tolist()), np.asarray(lattice.amplitudes).real.tolist()))
    return {
        "kind": "hoppings",
        "lattice": str(lattice),
        "mean_energy": float(lattice.mean_energy),
        "band_edges": (lattice.band.energies[[0, -1]] + lattice.mean_energy).tolist(),
        "nearest_hoppings": {str(hop): amplitudes[hop] for hop in map(tuple, hops.tolist())},
        "cell": None if lattice.cell is None else lattice.cell.tolist(),
    }


def summary(content: Result | Measurement | Impurity | PSFs | Lattice) -> Facts:
    if isinstance(content, Lattice):
        return _lattice_summary(content)
    if isinstance(content, LatticeResult):
        return {"kind": LATTICE_FORMATS[type(content)].kind, **content.facts}
    if isinstance(content, Impurity):
        return {"kind": "bath", **content.facts}
    if isinstance(content, ParquetResult):
        return _parquet_summary(content)
    if isinstance(content, Measurement):
        return {"kind": "measured vertex", **content.facts}
    if isinstance(content, PSFs):
        return {"kind": "spectra", "origin": content.origin, "spectra": len(content.spectra), **content.facts}
    if isinstance(content, Mapping):
        return components_summary({name: summary(member) for name, member in content.items()})
    if isinstance(content, TensorTrain):
        return {"kind": "train", **_train_summary(content)}
    if isinstance(content, QuanticsTrain) and describes_members(content):
        return _batch_summary(content)
    facts = {**checked_parameters(content.parameters, ()), "kind": "quantics train", **_grid_summary(content.grid)}
    if isinstance(content, CombinedTrain):
        facts |= {"kind": "combined train", "components": list(content.components)}
    return facts | _train_summary(content.train) | (report_summary(content.report) if content.report else {})
