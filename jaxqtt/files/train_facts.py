"""What a train holds, as plain data, and a look into a file of trains that needs no JAX."""

import math
from collections.abc import Sequence

import h5py
import numpy as np
from jaxtyping import Inexact

from jaxqtt.description import Facts
from jaxqtt.errors import InputError
from jaxqtt.files.storage import PathLike, plain, read_array, read_hdf5

FORMAT = "jaxqtt-train"
VERSION = 3
REPORTED = ("converged", "error", "tol", "reason", "evaluations", "max_abs", "seconds")


def read_cores(group: h5py.Group) -> list[Inexact[np.ndarray, "..."]]:
    cores = [read_array(group["cores"][str(site + 1)]) for site in range(int(group["cores"].attrs["count"]))]
    if not all(np.isfinite(core).all() for core in cores):
        raise InputError("the cores hold NaN or infinity")
    return cores


def cores_summary(shapes: Sequence[tuple[int, ...]], dtype: np.dtype) -> Facts:
    ranks, batch_shape = [1, *(shape[-1] for shape in shapes)], list(shapes[0][:-3])
    facts: Facts = {"rank": max(ranks), "ranks": ranks, "dtype": str(dtype)}
    facts |= {"batch_shape": batch_shape} if batch_shape else {}
    dense = math.prod(batch_shape + [shape[-2] for shape in shapes])
    return facts | {"bytes": sum(map(math.prod, shapes)) * dtype.itemsize, "dense_bytes": dense * dtype.itemsize}


def components_summary(members: dict[str, Facts]) -> Facts:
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


def _require(is_ordinary: bool) -> None:
    if not is_ordinary:
        raise InputError("this is no ordinary train")


def _stored_grid(grid: h5py.AttributeManager) -> Facts:
    facts: Facts = {name: plain(np.asarray(grid[name]).tolist()) for name in ("bits", "layout", "lower", "upper")}
    bits = np.broadcast_to(facts["bits"], len(facts["lower"])).tolist()
    _require(facts["layout"] in ("interleaved", "fused") and np.less(facts["lower"], facts["upper"]).all())
    if "include_upper" in grid:
        facts["include_upper"] = np.broadcast_to(grid["include_upper"], len(bits)).astype(bool).tolist()
    if "margins" in grid:
        facts["known_points"] = [2**own - int(sum(ends)) for own, ends in zip(bits, grid["margins"], strict=True)]
        _require(min(facts["known_points"]) > 0)
    return facts


def _stored_summary(group: h5py.Group) -> Facts:
    kind = plain(group.attrs["kind"])
    if kind == "components":
        return components_summary({name: _stored_summary(member) for name, member in group["components"].items()})
    _require("members" not in group)
    cores = read_cores(group)
    of_cores = cores_summary([core.shape for core in cores], cores[0].dtype)
    _require([core.shape[-3] for core in cores] + [1] == of_cores["ranks"])
    _require(all(core.dtype == cores[0].dtype and core.dtype.kind in "fc" for core in cores))
    if kind == "train":
        return {"kind": "train", **of_cores}
    _require(kind in ("quantics", "combined"))
    grid = _stored_grid(group["grid"].attrs)
    facts = {name: plain(value) for name, value in sorted(group["parameters"].attrs.items())}
    _require(all(isinstance(value, str | int | float) for value in facts.values()))
    facts |= {"kind": f"{kind} train", **grid}
    dims, bits = [core.shape[-2] for core in cores], np.broadcast_to(grid["bits"], len(grid["lower"]))
    if kind == "combined":
        facts["components"] = plain(group.attrs["components"]).split(",")
        _require(dims.pop(0) == len(facts["components"]) == len(group.attrs["scales"]))
    sites = bits.max() if grid["layout"] == "fused" else bits.sum()
    _require(len(dims) == sites and math.prod(dims) == 2 ** int(bits.sum()))
    if "report" not in group:
        return facts | of_cores
    report = {name: plain(group["report"].attrs[name]) for name in REPORTED}
    return facts | of_cores | report | {"converged": bool(report["converged"])}


def quick_summary(path: PathLike) -> Facts | None:
    """The `summary` of the trains in a file. None if it holds anything else, or a fault, which loading it will name."""
    try:
        with read_hdf5(path, FORMAT, VERSION) as file:
            return _stored_summary(file)
    except InputError:
        return None
