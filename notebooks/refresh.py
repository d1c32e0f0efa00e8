"""Runs notebooks and stores their results in them: `python notebooks/refresh.py [NOTEBOOK ...]`, by default all."""

import base64
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

from jaxqtt.files.storage import atomic

FOLDER = Path(__file__).resolve().parent
# The README shows the first picture of this notebook.
_FOR_THE_README = {"9-paramagnon": FOLDER.parent / "docs" / "response.png"}
_WIDEST, _COLOURS = 900, 200


def executed(path: Path) -> nbformat.NotebookNode:
    """In a folder of its own, and without progress lines, which would be stored."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=300, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder, env=os.environ | {"JAXQTT_PROGRESS": "0"})
    return notebook


def pictures(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    outputs = (output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
    return [data for data in outputs if "image/png" in data]


def _shrunk(encoded: str) -> str:
    picture, stored = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB"), io.BytesIO()
    picture.thumbnail((_WIDEST, _WIDEST), Image.Resampling.LANCZOS)
    picture.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=3).save(stored, "png", optimize=True)
    return base64.b64encode(stored.getvalue()).decode()


def _replace(path: Path, content: bytes) -> None:
    with atomic(path, overwrite=True) as temporary:
        temporary.write_bytes(content)


def refresh(path: Path) -> None:
    notebook = executed(path)
    for data in pictures(notebook):
        data["image/png"] = _shrunk(data["image/png"])
    notebook.metadata.language_info = {"name": "python"}
    _replace(path, (nbformat.writes(notebook) + "\n").encode())
    if path.stem in _FOR_THE_README:
        _replace(_FOR_THE_README[path.stem], base64.b64decode(pictures(notebook)[0]["image/png"]))


if __name__ == "__main__":
    for own in [*map(Path, sys.argv[1:])] or sorted(FOLDER.glob("*.ipynb")):
        start = time.perf_counter()
        refresh(own)
        print(f"{own.name}: {time.perf_counter() - start:.0f} s, {own.stat().st_size / 1000:.0f} kB", flush=True)
