"""Commands that look at files."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from jaxqtt.cli import options as opt
from jaxqtt.cli.display import show
from jaxqtt.files.summary import summary
from jaxqtt.files.trains import load
from jaxqtt.spectra import files as spectra_files
from jaxqtt.storage import format_of


def info(
    path: Annotated[Path, Argument(help="A result, or spectra in either format.")], json: opt.Json = False
) -> None:
    """Show what a file or data folder holds."""
    is_spectra = path.is_dir() or format_of(path) == spectra_files.FORMAT
    show({"file": str(path), **summary(spectra_files.load_psfs(path) if is_spectra else load(path))}, json)
