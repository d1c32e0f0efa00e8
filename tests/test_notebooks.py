"""The notebooks can be read as they are stored, and they run. Each asserts its own check."""

import re

import nbformat
import pytest

from notebooks.refresh import FOLDER, executed, pictures

NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
IN_CI = ("1-first-quantics-function", "4-batches-and-gradients")


def assert_readable(notebook):
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [output for cell in code for output in cell.outputs]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1)), "run make notebooks"
    assert pictures(notebook) and any(re.search("^ *assert ", cell.source, re.M) for cell in code)
    assert not any(output.output_type == "error" or output.get("name") == "stderr" for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_small_results_and_is_in_the_gallery(path):
    notebook = nbformat.read(path, as_version=4)
    assert_readable(notebook)
    title = notebook.cells[0].source.splitlines()[0].removeprefix("# ")
    assert f"[{title}](../notebooks/{path.name})" in (FOLDER.parent / "docs" / "notebooks.md").read_text()
    assert path.stat().st_size < 200_000


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [pytest.param(own, id=own.stem, marks=() if own.stem in IN_CI else pytest.mark.long) for own in NOTEBOOKS]
)
def test_a_notebook_runs(path):
    assert_readable(executed(path))
