"""The entry point: the list of commands, and the one place where errors become messages and exit codes."""

import gc
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from jaxqtt.cli import batch, compute, demo, inspect, lattice, parquet, selftest, solve
from jaxqtt.cli.display import printable
from jaxqtt.cli.groups import with_groups
from jaxqtt.errors import InputError
from jaxqtt.jobs.signals import Interrupted, interruptible
from jaxqtt.process_settings import leave_the_gpu_alone, share_the_gpu, tune_process
from jaxqtt.startup import once_jax_is_imported

_HOST_COMMANDS = ("solve", "check", "model", "dmft", "info", "plot")

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    demo.demo,
    solve.solve,
    solve.check,
    compute.compress,
    compute.dense,
    compute.triqs,
    compute.tprf,
    solve.model,
    parquet.parquet,
    lattice.dmft,
    lattice.response,
    inspect.info,
    inspect.plot,
    batch.run,
    batch.sweep,
    batch.study,
    batch.paper,
    selftest.selftest,
):
    app.command()(with_groups(command))


def _show_version(asked: bool | None) -> None:
    if asked:
        from importlib.metadata import version

        print(version("jaxqtt"))
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    _: Annotated[bool | None, typer.Option("--version", callback=_show_version, help="Show the version.")] = None,
) -> None:
    """Four-point vertices of impurity models as quantics tensor trains."""
    if context.invoked_subcommand in _HOST_COMMANDS:
        leave_the_gpu_alone()


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {printable(message)}", file=sys.stderr)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    try:
        with warnings.catch_warnings(), interruptible():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="jaxqtt")
    except (InputError, OSError, MemoryError) as error:
        print(f"error: {printable(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except Interrupted as interruption:
        print(printable(f"{interruption}{interruption.advice}"), file=sys.stderr)
        return 128 + interruption.number
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def _prepare_for_work() -> None:
    from jaxqtt.files.compilation_cache import enable_compilation_cache
    from jaxqtt.threads import blas, blas_threads

    enable_compilation_cache()
    # BLAS counts the cores of the machine, and does not know the quota of a container.
    blas().limit(limits=blas_threads())


def main() -> None:
    # A pipe on Windows has no Greek letters.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    tune_process()
    share_the_gpu()
    once_jax_is_imported(_prepare_for_work)
    code = run()
    # Otherwise the interpreter searches all of JAX for garbage before it ends.
    gc.freeze()
    sys.exit(code)
