"""Products and parquet steps under jit and to a tolerance, beside the release that came before `rank`."""

import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.sides import both_sides
from benchmarks.timing import Row, row

RELEASE, WORKLOADS = "295481a", "product_workloads.py"
DATA = Path(__file__).parents[2] / "shared" / "data" / "product"


def _has_data() -> bool:
    if not DATA.is_dir():
        print(f"skipped: the full vertex and its bubble are not in {DATA}", file=sys.stderr)
    return DATA.is_dir()


def traced_products(full: bool) -> Iterator[Row]:
    if not (full and _has_data()):
        return
    with both_sides(RELEASE, WORKLOADS) as sides:
        for kind in ("real", "complex"):
            ours = sides.ours("traced_product", DATA, kind, "rank")
            released = sides.released("traced_product", DATA, kind, "max_rank")
            gain = released["seconds"] / ours["seconds"]
            yield row(f"rank=100 against max_rank=100, {kind} cores", gain, at_least=8, ours=ours, released=released)
            yield row("its error on all scales", ours["error"], at_most=2e-3)
        for bits in (8, 20):
            yield row(f"its seconds of compiling, R = {bits}", sides.ours("compilation", bits)["compiling"], at_most=10)


def product_gradient(full: bool) -> Iterator[Row]:
    if not (full and _has_data()):
        return
    with both_sides(RELEASE, WORKLOADS) as sides:
        run = sides.ours("gradient", DATA)
    yield row("the gradient of a product over the call", run["seconds"] / run["call_seconds"], at_most=4, **run)
    yield row("its gigabytes", run["gigabytes"], at_most=4)
    yield row("its relative distance from a finite difference", run["slope_error"], at_most=1e-3)


def tolerances(full: bool) -> Iterator[Row]:
    if not (full and _has_data()):
        return
    with both_sides(RELEASE, WORKLOADS) as sides:
        runs = sides.ours("contraction", DATA, "1e-3", "3e-4", "1e-4")
        growth = runs["1e-4"]["seconds"] / runs["1e-3"]["seconds"]
        yield row("a product's time from tol 1e-3 to 1e-4", growth, at_most=10, **runs)
        yield row("its error over tol", max(run["error"] / float(tol) for tol, run in runs.items()), at_most=1)
        rounds = [sides("to_tolerance", DATA) for _ in range(2)]
        for name in rounds[0]["ours"]:
            seconds, released = (min(own[side][name] for own in rounds) for side in ("ours", "released"))
            yield row(f"{name} with tol, against the release", released / seconds, at_least=1, seconds=seconds)


def parquet_steps(full: bool) -> Iterator[Row]:
    if not full:
        return
    with both_sides(RELEASE, WORKLOADS) as sides:
        solution = sides.ours("parquet_solution", path := sides.folder / "parquet.h5")
        ours, released = sides.ours("step_at_rank", path), sides.released("step_to_tolerance", path)
        yield row("seconds of compiling a parquet step at rank 64", ours["compiling"], at_most=20, **ours)
        for tol, run in released.items():
            yield row(f"that step against one with tol = {tol}", run["seconds"] / ours["seconds"], at_least=1, **run)
        yield row("its Σ after twelve steps against solve_parquet", ours["distance"], at_most=0.01, **solution)
        mapped = sides.ours("steps_over_U", path)
        yield row("the same after one step, mapped over eight U", mapped["distance"], at_most=0.01, **mapped)


def tight_parquet(full: bool) -> Iterator[Row]:
    if full:
        with both_sides(RELEASE, WORKLOADS) as sides:
            run = sides.ours("tight_parquet")
        minutes = run["seconds"] / 60 if run["converged"] else float("inf")
        yield row("minutes of parquet at tol 1e-4, R = 12, away from half filling", minutes, at_most=5, **run)
