"""Whether an earlier result or checkpoint belongs to the present run.

Each carries a *stamp*: the `settings` of its run as JSON, and a `data_digest`, which is a hash of its input.
"""

import json
from collections.abc import Mapping
from pathlib import Path

from jaxqtt.errors import InputError


def checkpoint_of(output: Path) -> Path:
    return output.with_name(output.name + ".checkpoint")


def require_no_checkpoint(path: Path, allowed: bool) -> None:
    if path.exists() and not allowed:
        raise InputError(f"{path} holds an unfinished run; use --resume to continue it or --overwrite to start afresh")


def require_same_job(path: Path, stored: Mapping[str, object], stamp: Mapping[str, str]) -> None:
    if stored.get("settings") != stamp["settings"]:
        try:
            old, new = dict(json.loads(str(stored["settings"]))), json.loads(stamp["settings"])
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path} was not made by such a job; use --overwrite to start afresh") from None
        changes = [
            f"{name} was {old.get(name)} and is {new.get(name)}" for name in old | new if old.get(name) != new.get(name)
        ]
        if changes:
            raise InputError(
                f"{path} was made with other settings: {', '.join(changes)}; use --overwrite to start afresh"
            )
    if stored.get("data_digest") != stamp["data_digest"]:
        raise InputError(f"{path} was made from other data; use --overwrite to start afresh")
