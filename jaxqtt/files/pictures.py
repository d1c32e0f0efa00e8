"""Saving figures."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jaxqtt.errors import require_choice
from jaxqtt.files.storage import PathLike, atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save_figure(figure: Figure, path: PathLike, overwrite: bool) -> None:
    """Atomically, in the format that the name's ending gives."""
    ending = require_choice("the picture's ending", str(path).rpartition(".")[2], ("png", "pdf", "svg"))
    with atomic(path, overwrite) as temporary:
        figure.savefig(temporary, format=ending)
