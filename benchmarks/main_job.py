"""The main job as users run it: the README's commands on NRG spectra, beside the release."""

import os
import statistics
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np

import jaxqtt as jq
from benchmarks.sides import Sides, both_sides
from benchmarks.timing import Row, best_of, row
from benchmarks.workloads import TOL, core_vertex
from jaxqtt.compression.request import prepared
from jaxqtt.compression.ridges import structured_points

RELEASE = "295481a"
# The paper's model. Its level at half filling, and one that gives the occupation 0.82.
_SOLVE = "solve -U 0.05 --beta 2000 --flat 0.0318 --overwrite"
_LEVELS = {"half filling": -0.025, "n = 0.82": -0.01}
_KELDYSH = "--formalism keldysh --component 2121 --omega-max 0.65 --tol 1e-2"
_COMPRESS = {"matsubara": "--bits 10 --tol 1e-3", "keldysh": f"{_KELDYSH} --bits 12 --sigma 0.4 --line-shape fermi"}


@cache
def _folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


def _file_of(filling: str) -> Path:
    return Path(_folder().name) / f"psfs{_LEVELS[filling]}.h5"


def _spectra(full: bool) -> dict[str, Path]:
    """The files of the fillings. They are solved once for all groups."""
    files = {filling: _file_of(filling) for filling in list(_LEVELS)[0 if full else 1 :]}
    for filling, path in files.items():
        if not path.exists():
            jq.save_psfs(path, jq.nrg_psfs(U=0.05, level=_LEVELS[filling], beta=2000, bath=jq.Bath.flat(0.0318)))
    return files


def _gain(name: str, rounds: list[dict[str, Row]], at_least: float, clock: str = "wall") -> Row:
    """The median over rounds, in each of which the two sides ran one after the other. More memory is a miss."""
    ratio = statistics.median(runs["released"][clock] / runs["ours"][clock] for runs in rounds)
    result = row(f"{name}, against the release", ratio, at_least, rounds=rounds)
    is_no_larger = all(runs["ours"]["gigabytes"] <= runs["released"]["gigabytes"] for runs in rounds)
    return result | {"met": result["met"] and is_no_larger}


def solve(full: bool) -> Iterator[Row]:
    with both_sides(RELEASE, "command.py") as sides:
        for filling in _LEVELS if full else ():
            line = (*_SOLVE.split(), "--level", _LEVELS[filling], "-o")
            runs = {"released": sides.released(*line, sides.folder / "out.h5")}
            yield _gain(f"solve, {filling}", [runs | {"ours": sides.ours(*line, _file_of(filling))}], 1.5)


def _compressed(sides: Sides, data: Path, formalism: str) -> dict[str, Row]:
    output, runs = sides.folder / "out.h5", {}
    for name, side in (("released", sides.released), ("ours", sides.ours)):
        runs[name] = side("compress", data, *_COMPRESS[formalism].split(), "-o", output, "--overwrite")
        runs[name]["rank"] = jq.load(output).rank
    return runs


def compress(full: bool) -> Iterator[Row]:
    with both_sides(RELEASE, "command.py") as sides:
        for filling, data in _spectra(full).items():
            for formalism, count in (("matsubara", 3), ("keldysh", 1))[: 1 + full]:
                rounds = [_compressed(sides, data, formalism) for _ in range(count)]
                yield _gain(f"compress, {formalism}, {filling}", rounds, 2.5)
        for line in (["--help"], ["info", sides.folder / "out.h5"]):
            yield row(
                f"seconds of {line[0]}", statistics.median(sides.ours(*line)["wall"] for _ in range(3)), at_most=1
            )


def line_shapes(full: bool) -> Iterator[Row]:
    """What detailed balance costs a Keldysh `compress`, at the default σ and at the paper's."""
    if not full:
        return
    data = _file_of("half filling")
    with both_sides(RELEASE, "command.py") as sides:
        sides.ours(*_SOLVE.split(), "-o", data)
        output = sides.folder / "out.h5"
        for options, target in (("", 1.5), ("--sigma 0.4", None)):
            runs = {}
            for name in ("fermi", "thermal"):
                line = f"{_KELDYSH} --bits 10 {options} --line-shape {name} --overwrite".split()
                runs[name] = sides.ours("compress", data, *line, "-o", output) | {"rank": jq.load(output).rank}
            ratio = runs["thermal"]["wall"] / runs["fermi"]["wall"]
            yield row(f"compress {options}: thermal over fermi", ratio, at_most=target, **runs)


def components(full: bool) -> Iterator[Row]:
    """Each run has one core. The two fillings run at the same time."""
    if not full:
        return
    files, cores = _spectra(full), sorted(os.sched_getaffinity(0)) * 2
    with both_sides(RELEASE, "workloads.py") as sides, ThreadPoolExecutor(len(set(cores[:2]))) as pool:
        ours, released = (
            list(pool.map(partial(side, "tables"), files.values(), cores)) for side in (sides.ours, sides.released)
        )
    for filling, own, other in zip(files, ours, released):
        if own["error"] > 1e-4:
            raise RuntimeError(f"a table misses its accuracy: {own}")
        yield _gain(f"32 Keldysh tables, {filling}", [{"ours": own, "released": other}], 3, clock="seconds")


def second_vertex(full: bool) -> Iterator[Row]:
    with both_sides(RELEASE, "workloads.py") as sides:
        for formalism, bits in (("matsubara", 10), ("keldysh", 8))[: 1 + full]:
            seconds = sides.ours("in_a_row", _spectra(full)["n = 0.82"], formalism, bits)
            for name in (name for name in seconds if name not in ("first", "wall", "gigabytes")):
                ratio, details = seconds[name] / seconds["first"], {"seconds": seconds[name], "first": seconds["first"]}
                yield row(f"{name} over the first vertex, {formalism}", ratio, at_most=0.333, **details)


def _whole_grid_error(gamma: jq.FrequencyFunction, exact: np.ndarray, tol: float, seed: int) -> float:
    """Over `tol`. Where it is largest, the defining sum has its say too."""
    values = np.asarray(jq.compress(gamma, tol=tol, seed=seed)[0].dense())
    errors = np.abs(values - exact)
    worst = np.unravel_index(errors.argmax(), errors.shape)
    return float(max(errors[worst], abs(values[worst] - gamma.reference(worst))) / np.abs(exact).max() / tol)


def seeds(full: bool) -> Iterator[Row]:
    """The errors of `compress` at R = 8, against a table of the release, which uses no symmetry."""
    with both_sides(RELEASE, "workloads.py") as sides:
        for filling, data in _spectra(full).items():
            for formalism, count in (("matsubara", 10), ("keldysh", 3))[: 1 + full]:
                sides.released("dense", data, formalism, stored := sides.folder / "values.npy")
                gamma, exact = core_vertex(jq.load_psfs(data), formalism, 8), np.load(stored)
                errors = [_whole_grid_error(gamma, exact, TOL[formalism], seed) for seed in range(count)]
                name = f"error over tol, worst of {count} seeds, {formalism}, {filling}"
                yield row(name, max(errors), at_most=1, each=errors)


def points(full: bool) -> Iterator[Row]:
    """A look-up in the table that `compress` would build, against the defining sum, at points on all scales."""
    for formalism in ("matsubara", "keldysh")[: 1 + full]:
        gamma = core_vertex(jq.load_psfs(_spectra(False)["n = 0.82"]), formalism, 8)
        fast, many = prepared(gamma, TOL[formalism])[0], structured_points(gamma, np.random.default_rng(0), 2**20)
        look_up, summed = (
            best_of(3, partial(fast.evaluate, many))[0],
            best_of(1, partial(gamma.reference, many[:64]))[0],
        )
        each = {"look_up_seconds": look_up / len(many), "sum_seconds": summed / 64}
        yield row(
            f"a look-up against the defining sum, {formalism}", each["sum_seconds"] / each["look_up_seconds"], **each
        )
