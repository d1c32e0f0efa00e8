"""This checkout and a release, which is taken from the history of the clone, each in a fresh process."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.timing import Row

_ROOT = Path(__file__).parents[1]


class Sides:
    """Runs the workloads of one script. `folder` holds the release, and has room for their files.

    Each run starts with Python's bytecode, as after an installation, and without compiled kernels.
    """

    def __init__(self, folder: Path, release: str, script: str) -> None:
        self.folder, self._script = folder, Path(__file__).with_name(script)
        archive = subprocess.run(["git", "archive", release, "jaxqtt"], cwd=_ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        for package in (_ROOT, folder):
            compileall.compile_dir(package / "jaxqtt", quiet=1)

    def _run(self, package: Path, *arguments: object) -> Row:
        """What the script reports, and its `wall` time from start to exit."""
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"PYTHONPATH": str(package), "JAXQTT_CACHE": cache}
            line, start = [sys.executable, self._script, *map(str, arguments)], time.perf_counter()
            done = subprocess.run(line, env=environment, stdout=subprocess.PIPE, check=True)
            return json.loads(done.stdout.splitlines()[-1]) | {"wall": time.perf_counter() - start}

    def ours(self, *arguments: object) -> Row:
        return self._run(_ROOT, *arguments)

    def released(self, *arguments: object) -> Row:
        return self._run(self.folder, *arguments)

    def __call__(self, *arguments: object) -> dict[str, Row]:
        return {"ours": self.ours(*arguments), "released": self.released(*arguments)}


@contextmanager
def both_sides(release: str, script: str) -> Iterator[Sides]:
    with tempfile.TemporaryDirectory() as folder:
        yield Sides(Path(folder), release, script)
