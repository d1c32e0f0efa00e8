"""The command that solves the parquet equations."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option, echo

from jaxqtt.cli import options as opt
from jaxqtt.cli.display import NOT_CONVERGED, progress_bars, show, show_notes
from jaxqtt.defaults import PARQUET_DAMPING, PARQUET_ITERATIONS, PARQUET_MAX_RANK, PARQUET_MEMORY, PARQUET_TOL
from jaxqtt.errors import InputError

_ITERATION = opt.ITERATION_PANEL
Irreducible = Annotated[Path | None, Option(help="A saved fully irreducible vertex; by default the bare one.")]
Start = Annotated[Path | None, Option(help="An earlier result to start from.", rich_help_panel=_ITERATION)]
MaxRank = Annotated[int, Option(help="Stop if a train needs more.", rich_help_panel=_ITERATION)]


def parquet(
    output: opt.Output,
    impurity: opt.ImpurityOptions,
    bits: opt.Bits,
    bath: opt.BathOptions,
    atom: Annotated[bool, Option("--atom", help="No bath.", rich_help_panel=opt.BATH_PANEL)] = False,
    tol: Annotated[float, Option(help="The residual at which to stop.")] = PARQUET_TOL,
    irreducible: Irreducible = None,
    start: Start = None,
    max_rank: MaxRank = PARQUET_MAX_RANK,
    iterations: opt.Iterations = PARQUET_ITERATIONS,
    memory: opt.Memory = PARQUET_MEMORY,
    damping: opt.Damping = PARQUET_DAMPING,
    resume: opt.Resume = False,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
) -> None:
    """Solve the parquet equations of an Anderson model, for Σ, the vertices and the susceptibilities."""
    from jaxqtt.files.parquet import load_parquet
    from jaxqtt.files.results import load
    from jaxqtt.files.summary import summary
    from jaxqtt.fixed_point.iteration import Settings
    from jaxqtt.jobs.model import required
    from jaxqtt.jobs.parquet import parquet_to_file
    from jaxqtt.parquet import solver
    from jaxqtt.parquet.equations import ParquetEquations
    from jaxqtt.parquet.problem import require_residual
    from jaxqtt.quantics.layout import require_single

    model = bath.model(**impurity.settings())
    settings = Settings(require_residual(tol), max_rank, iterations, memory, damping)
    if atom and bath.is_given:
        raise InputError("give --atom or a bath, not both")
    model.require_apart_from_bath(output)
    if irreducible is not None and irreducible.resolve() == output.resolve():
        raise InputError(f"{output} is the irreducible vertex, which is never written; choose another name")
    if atom:
        hybridisation, level, (U, beta) = None, model.level, required(model.interaction, model.beta)
    else:
        found = model.impurity()
        show_notes(model.bath, found.notes)
        hybridisation, level, (U, beta) = found.bath, found.level, required(found.U, found.beta)
    given = None if irreducible is None else require_single(load(irreducible))
    equations = ParquetEquations(U=U, level=level, beta=beta, bath=hybridisation, bits=bits, irreducible=given)
    earlier = None if start is None else load_parquet(start)
    with progress_bars() as listener:
        result = parquet_to_file(equations, hybridisation, settings, earlier, output, overwrite, resume, listener)
    show({"file": str(output), **summary(result)}, json)
    solver.warn_of_box(result.report)
    if not result.report.converged:
        echo(f"not converged: {result.report.reason}. The best state found is saved.", err=True)
        raise Exit(NOT_CONVERGED)
