"""Running to a file in a way that can be stopped and taken up again.

A result and its checkpoint carry a *stamp*: the `settings` of its run as JSON, and a `data_digest`, which is a hash
of its input.
"""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
from jaxtyping import Shaped

from jaxqtt.description import Facts
from jaxqtt.errors import InputError
from jaxqtt.files.storage import require_writable
from jaxqtt.jobs.signals import Interrupted, uninterrupted

START_AFRESH = "use --overwrite to start afresh"
Stored = TypeVar("Stored")
# From a file: its stamp, and what it holds.
Reader = Callable[[Path], tuple[Mapping[str, object], Stored]]


def digest_of(*parts: str | Shaped[np.ndarray, "..."]) -> str:
    return hashlib.sha256(
        b"".join(own.encode() if isinstance(own, str) else own.tobytes() for own in parts)
    ).hexdigest()


def checkpoint_of(output: Path) -> Path:
    return output.with_name(output.name + ".checkpoint")


def require_same_job(path: Path, stored: Mapping[str, object], stamp: Mapping[str, str]) -> None:
    if stored.get("settings") != stamp["settings"]:
        try:
            old, new = dict(json.loads(str(stored["settings"]))), json.loads(stamp["settings"])
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path} was not made by such a job; {START_AFRESH}") from None
        changes = [
            f"{name} was {old.get(name)} and is {new.get(name)}" for name in old | new if old.get(name) != new.get(name)
        ]
        if changes:
            raise InputError(f"{path} was made with other settings: {', '.join(changes)}; {START_AFRESH}")
    if stored.get("data_digest") != stamp["data_digest"]:
        raise InputError(f"{path} was made from other data; {START_AFRESH}")


@dataclass(frozen=True)
class ResumableRun:
    """A run that ends in the file `output`, and keeps a checkpoint beside it until then."""

    output: Path
    overwrite: bool
    resume: bool

    def __post_init__(self) -> None:
        require_writable(self.output, self.overwrite or self.resume)
        if self.checkpoint.exists() and not (self.overwrite or self.resume):
            raise InputError(
                f"{self.checkpoint} holds an unfinished run; use --resume to continue it or --overwrite to start afresh"
            )

    @property
    def checkpoint(self) -> Path:
        return checkpoint_of(self.output)

    @property
    def _takes_up_result(self) -> bool:
        """A checkpoint beside a result is that of a later run, which was told to overwrite it."""
        return self.output.exists() and not (self.overwrite or self.checkpoint.exists())

    @property
    def replaces_output(self) -> bool:
        """Whether this run may write over a result that is there."""
        return self.overwrite or self.resume

    def settings_taken_up(self, read_result: Reader[object], read_checkpoint: Reader[object]) -> Facts:
        """Those of the file from which this run goes on. A new run has none."""
        if self._takes_up_result:
            stamp = read_result(self.output)[0]
        else:
            stamp = read_checkpoint(self.checkpoint)[0] if self.resume and self.checkpoint.exists() else {}
        return json.loads(str(stamp.get("settings", "{}")))

    def finished(self, read: Reader[Stored], stamp: Mapping[str, str]) -> Stored | None:
        """The result of an earlier run, if there is one to accept."""
        return _stamped(self.output, read, stamp) if self._takes_up_result else None

    def unfinished(self, read: Reader[Stored], stamp: Mapping[str, str]) -> Stored | None:
        """The checkpoint of an earlier run, if there is one to continue."""
        return _stamped(self.checkpoint, read, stamp) if self.resume and self.checkpoint.exists() else None

    @contextmanager
    def advising(self, kept: str) -> Iterator[None]:
        """If the block is stopped, tell the user where its work is. `kept` is, for example, "the state is"."""
        try:
            yield
        except Interrupted as stop:
            if self.checkpoint.exists():
                stop.advice = f"; {kept} in {self.checkpoint}, and --resume continues from there"
            raise

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """For the block that writes the result, after which the checkpoint goes."""
        with uninterrupted():
            yield
            self.checkpoint.unlink(missing_ok=True)


def _stamped(path: Path, read: Reader[Stored], stamp: Mapping[str, str]) -> Stored:
    stored, content = read(path)
    require_same_job(path, stored, stamp)
    return content
