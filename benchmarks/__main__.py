"""Run benchmarks, print a line for each ratio, and write all details as JSON."""

import argparse
import json
import os
import platform
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks import (
    batches,
    diagrams,
    engine,
    kernels,
    lattice,
    main_job,
    nrg,
    parquet,
    processes,
    products,
    retarded,
    traced,
)
from benchmarks.gpu.schedule import gpu
from benchmarks.timing import line_of

GROUPS = (
    *(main_job.solve, main_job.compress, main_job.line_shapes, main_job.components),
    *(main_job.second_vertex, main_job.seeds, main_job.points),
    *(processes.demo, processes.growth, processes.large, nrg.solver, nrg.convergence),
    *(engine.table, engine.functions, engine.batch, kernels.scattered),
    *(batches.vertex_batch, batches.batch_errors, batches.small_functions, gpu),
    *(traced.gradient, traced.families, products.traced_products, products.product_gradient, products.tolerances),
    *(diagrams.ladder, products.parquet_steps, products.tight_parquet),
    *(parquet.reference_values, parquet.round_trip, parquet.low_temperature),
    *(
        lattice.dmft,
        lattice.lattice_references,
        lattice.ladder_convergence,
        lattice.lattice_point,
        lattice.lattice_runs,
    ),
    *(
        retarded.retarded_rpa,
        retarded.retarded_dense,
        retarded.retarded_convergence,
        retarded.retarded_random,
        retarded.retarded_runs,
    ),
)


def main() -> None:
    groups = {group.__name__: group for group in GROUPS}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--full", action="store_true", help="all sizes and both formalisms, instead of the quick set")
    parser.add_argument("--only", nargs="+", choices=groups, default=list(groups), help="run only these groups")
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results/latest.json"))
    options = parser.parse_args()
    machine = {"platform": platform.platform(), "cores": os.cpu_count(), "device": jax.devices()[0].device_kind}
    machine |= {name: version(name) for name in ("jax", "numpy", "seemps", "teneva")}
    results: list[dict] = []
    options.output.parent.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        for result in groups[name](options.full):
            results.append(result)
            print(line_of(result), flush=True)
            options.output.write_text(
                json.dumps({"machine": machine, "full": options.full, "results": results}, indent=1)
            )


if __name__ == "__main__":
    main()
