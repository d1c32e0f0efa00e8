"""Commands that compute a vertex from data: compress, dense and triqs."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxqtt.cli import options as opt
from jaxqtt.cli.display import progress_bars, show, show_outcome
from jaxqtt.description import Facts
from jaxqtt.errors import InputError


def compress(
    data: Annotated[list[str], Argument(help=f"{opt.VERTEX_DATA} Several give one batch.")],
    output: opt.Output,
    vertex: opt.VertexOptions,
    overrides: opt.Overrides,
    tol: Annotated[float, Option(help="The largest error over the largest value.")] = 1e-3,
    layout: Annotated[str | None, Option(help="interleaved (Matsubara default) or fused (Keldysh default).")] = None,
    max_rank: Annotated[int | None, Option(help="Give up at this rank.")] = None,
    search: Annotated[str, Option(help="auto, full or rook.")] = "auto",
    seed: Annotated[int, Option(help="Of the random check points.")] = 0,
    resume: opt.Resume = False,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Compress a vertex into a checked quantics tensor train, or those of several models into a batch."""
    from jaxqtt.jobs.batches import compress_family_to_file
    from jaxqtt.jobs.execute import compress_to_file

    settings = {"tol": tol, "layout": layout, "max_rank": max_rank, "search": search, "seed": seed}
    jobs = [vertex.job(source, overrides, **settings) for source in data]
    with jobs[0].on_device(), progress_bars() as listener:
        if len(jobs) == 1:
            facts = compress_to_file(jobs[0], output, overwrite, resume, listener)
        else:
            facts = compress_family_to_file(jobs, output, overwrite, resume, listener)
    show_outcome(facts, json)


def dense(
    data: opt.VertexData,
    output: opt.Output,
    vertex: opt.VertexOptions,
    overrides: opt.Overrides,
    omega: Annotated[float | None, Option(help="Only the slice at this ω.")] = None,
    nu: Annotated[float | None, Option(help="Only the slice at this ν.")] = None,
    nu_prime: Annotated[float | None, Option(help="Only the slice at this ν'.")] = None,
    grid: Annotated[Path | None, Option(help="An HDF5 file with the frequencies om1, om2, om3.")] = None,
    file_layout: Annotated[str, Option(help="jaxqtt or tci4keldysh.")] = "jaxqtt",
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Write a vertex uncompressed: on the whole grid, a slice or a grid of your own."""
    from jaxqtt.files.dense import DenseForm, extent, read_frequency_grid
    from jaxqtt.jobs.execute import dense_to_file
    from jaxqtt.vertices.constructors import own_variables

    variables = own_variables(str(vertex.part).lower()) if vertex.native else (0, 1, 2)
    own_grid = read_frequency_grid(grid, len(variables)) if grid else None
    if own_grid and vertex.omega_max is None and vertex.formalism.lower() == "keldysh":
        vertex = dataclasses.replace(vertex, omega_max=extent(own_grid))
    job, slices = vertex.job(data, overrides), (omega, nu, nu_prime)
    sliced = {variable for variable, value in enumerate(slices) if value is not None}
    if vertex.component == "combined" or not sliced.issubset(variables):
        raise InputError("dense takes one component or all, and slices only of the function's own variables")
    axes = [
        slices[variable] if variable in sliced or not own_grid else own_grid[position]
        for position, variable in enumerate(variables)
    ]
    with job.on_device(), progress_bars() as listener:
        facts = dense_to_file(job, output, axes, DenseForm(file_layout), overwrite, listener=listener)
    show(facts, json)


Bosonic = Annotated[int, Option(help="The number of frequencies ω: odd, both signs counted.")]
Fermionic = Annotated[int, Option(help="The number of frequencies ν: even, both signs counted.")]


def _archive_command(name: str, groups: list[str], default_sizes: tuple[int, int], summary: str) -> Callable[..., None]:
    def command(
        data: opt.Data,
        output: opt.Output,
        overrides: opt.Overrides,
        bosonic: Bosonic = default_sizes[0],
        fermionic: Fermionic = default_sizes[1],
        accuracy: opt.Accuracy = None,
        u: opt.BenchmarkCoupling = None,
        overwrite: opt.Overwrite = False,
        json: opt.Json = False,
    ) -> None:
        from jaxqtt.files.triqs.new_functions import require_mesh_sizes
        from jaxqtt.files.triqs.tprf import save_tprf
        from jaxqtt.files.triqs.writing import save_triqs
        from jaxqtt.jobs.job import Job

        job, sizes = Job(data, channel="t", u=u, **overrides.settings()), require_mesh_sizes(bosonic, fermionic)
        job.require_output(output, overwrite)
        with progress_bars() as listener:
            listener.stage("reading the spectra")
            psfs = job.psfs()
            listener.stage("writing")
            meshes: Facts = {"bosonic": bosonic, "fermionic": fermionic}
            save = save_triqs if name == "triqs" else save_tprf
            save(output, psfs, **meshes, accuracy=accuracy, overwrite=overwrite, monitor=listener.advance)
        show({"file": str(output), "groups": groups, "shape": list(sizes), "beta": psfs.beta}, json)

    command.__name__, command.__doc__ = name, summary
    return command


triqs = _archive_command(
    "triqs", ["G_iw", "G2_iw_ph"], (5, 30), "Write G and the particle-hole G2 of spectra into a TRIQS archive."
)
tprf = _archive_command(
    "tprf",
    ["Sigma_w", "G_w", "magnetic", "density"],
    (1, 60),
    "Write what TPRF's dual Bethe-Salpeter equation needs into a TRIQS archive.",
)
