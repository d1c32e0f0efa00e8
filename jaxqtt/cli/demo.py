"""The command that shows the whole way from a model to a picture."""

import contextlib
from pathlib import Path
from typing import Annotated

from typer import Option

from jaxqtt.cli import options as opt
from jaxqtt.cli.display import progress_bars, show_outcome
from jaxqtt.errors import InputError


def _is_demo_result(path: Path) -> bool:
    from jaxqtt.files.results import load
    from jaxqtt.quantics.train import QuanticsTrain

    with contextlib.suppress(InputError):
        result = load(path)
        return isinstance(result, QuanticsTrain) and result.parameters.get("made_by") == "demo"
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
    from jaxqtt.compression.adaptive import compress
    from jaxqtt.compression.request import EVALUATOR_SHARE
    from jaxqtt.compression.targets import as_sampled
    from jaxqtt.files.pictures import save_figure
    from jaxqtt.files.results import save
    from jaxqtt.files.storage import require_writable
    from jaxqtt.files.summary import summary
    from jaxqtt.jobs.job import BENCHMARK, Job
    from jaxqtt.plots.trains import plot_slice
    from jaxqtt.solving.exact.benchmark import PAPER_U, paper_bath
    from jaxqtt.solving.nrg.solver import nrg_psfs
    from jaxqtt.tci.strategy import Strategy
    from jaxqtt.vertices.constructors import vertex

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
            core = vertex(psfs, job.grid())
        else:
            core = job.function()
        listener.stage("compressing")
        core = core.tabulated(EVALUATOR_SHARE * job.tol)
        strategy = Strategy(monitor=lambda progress: listener.sweep(progress, job.tol))
        qtt, _ = compress(core, tol=job.tol, strategy=strategy)
        save(output, qtt.with_parameters(made_by="demo"), overwrite=overwrite)
        listener.stage("drawing")
        save_figure(plot_slice(qtt, as_sampled(core, qtt.grid, job.tol)), picture, overwrite)
    show_outcome({"file": str(output), "picture": str(picture), **summary(qtt)}, json)
