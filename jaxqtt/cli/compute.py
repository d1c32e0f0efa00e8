"""Commands that compute: compress, dense, triqs, demo and model."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxqtt.compression.adaptive
from jaxqtt.cli import options as opt
from jaxqtt.cli.display import progress_bars, show, show_outcome
from jaxqtt.compression.targets import as_sampled
from jaxqtt.errors import InputError, require_choice
from jaxqtt.files.benchmark_cache import siam_psfs
from jaxqtt.files.dense import DenseForm, extent, read_frequency_grid
from jaxqtt.files.psfs import save_psfs
from jaxqtt.files.results import load, save
from jaxqtt.files.summary import summary
from jaxqtt.files.triqs.writing import require_mesh_sizes, save_triqs
from jaxqtt.jobs.execute import compress_to_file, dense_to_file
from jaxqtt.jobs.job import BENCHMARK, Job
from jaxqtt.plots.figures import save_figure
from jaxqtt.plots.trains import plot_slice
from jaxqtt.solving.exact.anderson import anderson_psfs
from jaxqtt.solving.exact.benchmark import PAPER_U, paper_bath
from jaxqtt.solving.nrg.solver import nrg_psfs
from jaxqtt.storage import require_writable
from jaxqtt.tci.adaptive import Strategy
from jaxqtt.vertices.constructors import own_variables, vertex


def compress(
    data: opt.VertexData,
    output: opt.Output,
    formalism: opt.FormalismName = "matsubara",
    part: opt.Part = None,
    channel: opt.Channel = None,
    spin: opt.Spin = "upup",
    bits: opt.VertexBits = None,
    bosonic_bits: opt.BosonicBits = None,
    native: opt.Native = False,
    tol: Annotated[float, Option(help="The largest error over the largest value.")] = 1e-3,
    accuracy: opt.Accuracy = None,
    layout: Annotated[str | None, Option(help="interleaved (Matsubara default) or fused (Keldysh default).")] = None,
    max_rank: Annotated[int | None, Option(help="Give up at this rank.")] = None,
    search: Annotated[str, Option(help="auto, full or rook.")] = "auto",
    seed: Annotated[int, Option(help="Of the random check points.")] = 0,
    component: opt.Component = None,
    omega_max: opt.OmegaMax = None,
    gamma: opt.Gamma = None,
    sigma: opt.Sigma = None,
    line_shape: opt.LineShape = None,
    temperature: opt.Temperature = None,
    beta: opt.Beta = None,
    interaction: opt.Interaction = None,
    u: opt.Coupling = None,
    group: opt.Group = None,
    green: opt.Green = None,
    noise: opt.Noise = None,
    device: opt.Device = None,
    resume: opt.Resume = False,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Compress a vertex into a checked quantics tensor train."""
    job = opt.job_from(locals())
    with job.on_device(), progress_bars() as listener:
        facts = compress_to_file(job, output, overwrite, resume, listener)
    show_outcome(facts, json)


def dense(
    data: opt.VertexData,
    output: opt.Output,
    omega: Annotated[float | None, Option(help="Only the slice at this ω.")] = None,
    nu: Annotated[float | None, Option(help="Only the slice at this ν.")] = None,
    nu_prime: Annotated[float | None, Option(help="Only the slice at this ν'.")] = None,
    grid: Annotated[Path | None, Option(help="An HDF5 file with the frequencies om1, om2, om3.")] = None,
    file_layout: Annotated[str, Option(help="jaxqtt or tci4keldysh.")] = "jaxqtt",
    formalism: opt.FormalismName = "matsubara",
    part: opt.Part = None,
    channel: opt.Channel = None,
    spin: opt.Spin = "upup",
    bits: opt.VertexBits = None,
    bosonic_bits: opt.BosonicBits = None,
    native: opt.Native = False,
    accuracy: opt.Accuracy = None,
    component: opt.Component = None,
    omega_max: opt.OmegaMax = None,
    gamma: opt.Gamma = None,
    sigma: opt.Sigma = None,
    line_shape: opt.LineShape = None,
    temperature: opt.Temperature = None,
    beta: opt.Beta = None,
    interaction: opt.Interaction = None,
    u: opt.Coupling = None,
    group: opt.Group = None,
    green: opt.Green = None,
    noise: opt.Noise = None,
    device: opt.Device = None,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Write a vertex uncompressed: on the whole grid, a slice or a grid of your own."""
    options = dict(locals())
    variables = own_variables(str(part).lower()) if native else (0, 1, 2)
    axes: list[Any] = read_frequency_grid(grid, len(variables)) if grid else [None] * len(variables)
    if grid and omega_max is None and formalism.lower() == "keldysh":
        options["omega_max"] = extent(axes)
    job, slices = opt.job_from(options), (omega, nu, nu_prime)
    if component == "combined" or any(value is not None for v, value in enumerate(slices) if v not in variables):
        raise InputError("dense takes one component or all, and slices only of the function's own variables")
    axes = [axis if slices[variable] is None else slices[variable] for variable, axis in zip(variables, axes)]
    with job.on_device(), progress_bars() as listener:
        facts = dense_to_file(job, output, axes, DenseForm(file_layout), overwrite, listener=listener)
    show(facts, json)


def triqs(
    data: opt.Data,
    output: opt.Output,
    bosonic: Annotated[int, Option(help="The number of frequencies ω of G2: odd, both signs counted.")] = 5,
    fermionic: Annotated[int, Option(help="The number of frequencies ν: even, both signs counted.")] = 30,
    accuracy: opt.Accuracy = None,
    temperature: opt.Temperature = None,
    beta: opt.Beta = None,
    interaction: opt.Interaction = None,
    u: opt.Coupling = None,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Write G and the particle-hole G2 of spectra into a TRIQS archive."""
    job = Job(data, channel="t", beta=opt.inverse_temperature(temperature, beta), interaction=interaction, u=u)
    sizes = require_mesh_sizes(bosonic, fermionic)
    job.require_output(output, overwrite)
    with progress_bars() as listener:
        listener.stage("reading the spectra")
        psfs = job.psfs()
        listener.stage("writing G2")
        save_triqs(
            output,
            psfs,
            bosonic=bosonic,
            fermionic=fermionic,
            accuracy=accuracy,
            overwrite=overwrite,
            monitor=listener.advance,
        )
    show({"file": str(output), "groups": ["G_iw", "G2_iw_ph"], "shape": list(sizes), "beta": psfs.beta}, json)


def _is_demo_result(path: Path) -> bool:
    with contextlib.suppress(InputError, AttributeError):
        return bool(load(path).parameters.get("made_by") == "demo")
    return False


def demo(
    output: opt.Output = Path("jaxqtt-demo.h5"),
    bits: opt.Bits = 8,
    nrg: Annotated[
        bool, Option("--nrg", help="Solve the paper's model by NRG, in place of the benchmark model.")
    ] = False,
    device: opt.Device = None,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Solve a model, compress its core vertex, and draw it beside the reference."""
    job, picture = Job(BENCHMARK, bits=bits, device=device), output.with_suffix(".png")
    if picture == output:
        raise InputError(f"{output} is the name that the picture takes; give one that ends in .h5")
    overwrite = overwrite or _is_demo_result(output)
    for path in (output, picture):
        require_writable(path, overwrite)
    with job.on_device(), progress_bars() as listener:
        listener.stage("solving the paper's model" if nrg else "solving the benchmark model")
        if nrg:
            psfs = nrg_psfs(
                U=PAPER_U, beta=2000.0, bath=paper_bath(0.5), keep=200, per_decade=6, monitor=listener.advance
            )
            gamma = vertex(psfs, job.grid())
        else:
            gamma = job.function()
        listener.stage("compressing")
        gamma = gamma.tabulated(job.tol / 100)
        strategy = Strategy(monitor=lambda progress: listener.sweep(progress, job.tol))
        qtt, _ = jaxqtt.compression.adaptive.compress(gamma, tol=job.tol, strategy=strategy)
        save(output, qtt.with_parameters(made_by="demo"), overwrite=overwrite)
        listener.stage("drawing")
        save_figure(plot_slice(qtt, as_sampled(gamma, qtt.grid)), picture, overwrite)
    show_outcome({"file": str(output), "picture": str(picture), **summary(qtt)}, json)


def model(
    output: Annotated[Path, Option("--output", "-o", help="The file or new folder to write.")],
    format: Annotated[str, Option(help="hdf5 (one file) or munrg (a folder).")] = "hdf5",
    beta: Annotated[float, Option(help="1/T.")] = 2000.0,
    u: Annotated[float | None, Option("--u", help="U/(πΔ) of the benchmark model; 0.5 by default.")] = None,
    interaction: Annotated[float | None, Option("--interaction", "-U", help="U of a model of your own.")] = None,
    level: Annotated[float | None, Option(help="Its impurity level; -U/2 by default.")] = None,
    energy: Annotated[list[float] | None, Option(help="A bath level. Repeat for more.")] = None,
    coupling: Annotated[list[float] | None, Option(help="That level's coupling. Repeat for more.")] = None,
    bins: Annotated[tuple[int, int, int] | None, Option(help="Lowest k, highest k and n of ±10^(k/n).")] = None,
    sigma: Annotated[float | None, Option(help="The logarithmic broadening to store with it.")] = None,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Write the spectra of the benchmark model, or of an Anderson model of your own."""
    require_choice("format", format, ("hdf5", "munrg"))
    require_writable(output, overwrite)
    own = any(value is not None for value in (interaction, level, energy, coupling, bins, sigma))
    if own and (interaction is None or u is not None):
        raise InputError("a model of your own needs --interaction and takes no --u, which is for the benchmark model")
    with progress_bars() as listener:
        listener.stage("solving the model")
        if interaction is None:
            psfs = siam_psfs(0.5 if u is None else u, beta)
        else:
            level = -interaction / 2 if level is None else level
            psfs = anderson_psfs(
                U=interaction,
                level=level,
                beta=beta,
                energies=energy or (),
                couplings=coupling or (),
                bins=bins,
                sigma=sigma,
            )
        listener.stage("writing")
        save_psfs(output, psfs, format=format, overwrite=overwrite)
    show({"file": str(output), **psfs.parameters}, json)
