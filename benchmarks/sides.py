"""This checkout and a release, which is taken from the history of the clone, each in a fresh process."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.timing import Row

_ROOT = Path(__file__).parents[1]


class Sides:
    """Runs the workloads of one script. `folder` holds the release, and has room for their files."""

    def __init__(self, folder: Path, release: str, script: str) -> None:
        self.folder, self._script = folder, Path(__file__).with_name(script)
        archive = subprocess.run(["git", "archive", release, "jaxqtt"], cwd=_ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)

    def _run(self, package: Path, *arguments: object) -> Row:
        line, environment = (
            [sys.executable, self._script, *map(str, arguments)],
            os.environ | {"PYTHONPATH": str(package)},
        )
        return json.loads(
            subprocess.run(line, env=environment, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1]
        )

    def ours(self, *arguments: object) -> Row:
        return self._run(_ROOT, *arguments)

    def released(self, *arguments: object) -> Row:
        return self._run(self.folder, *arguments)

    def __call__(self, *arguments: object) -> dict[str, Row]:
        return {"ours": self.ours(*arguments), "released": self.released(*arguments)}

    def best_of(self, rounds: int, *arguments: object) -> dict[str, Row]:
        """The quickest run of each side. They take turns, so that a slow spell of the machine hits both."""
        runs = [self(*arguments) for _ in range(rounds)]
        return {side: min((run[side] for run in runs), key=lambda run: run["seconds"]) for side in runs[0]}


@contextmanager
def both_sides(release: str, script: str) -> Iterator[Sides]:
    with tempfile.TemporaryDirectory() as folder:
        yield Sides(Path(folder), release, script)
