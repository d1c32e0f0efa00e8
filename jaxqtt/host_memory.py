"""How much memory this process may still take: the machine's, within the limits of its shell and its batch job."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

# For each kind of control group, by its controller: its folder, the files of its limit and its use, and the entry of
# its statistics that counts the file cache which it can give back.
_CONTROL_GROUPS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
_supervised_limits: list[int] = []


def _left_in_shell() -> Iterator[int]:
    """`ulimit -v` and `ulimit -d`, on systems that enforce them."""
    process = psutil.Process()
    for name, counter in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY:
            yield limit - getattr(process.memory_info(), counter)


def left_in_control_groups(root: Path = Path("/")) -> list[int]:
    """Slurm and containers limit a group of processes, and may set that limit on any group above it."""
    found: list[int] = []
    memberships = root / "proc/self/cgroup"
    for line in memberships.read_text().splitlines() if memberships.is_file() else []:
        _, controllers, path = line.split(":", 2)
        for kind in _CONTROL_GROUPS.keys() & controllers.split(","):
            (top, limit, used, cache), own = _CONTROL_GROUPS[kind], Path(path.lstrip("/"))
            for folder in (root / "sys/fs/cgroup" / top / group for group in (own, *own.parents)):
                # A group without a limit lacks the file, or has the word "max" in it.
                with suppress(OSError, ValueError):
                    left = int((folder / limit).read_text()) - int((folder / used).read_text())
                    statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    found.append(left + int(statistics.get(cache, 0)))
    return found


@contextmanager
def limited_to(limit: int | None) -> Iterator[None]:
    """For a process that a supervisor stops if it grows beyond so many bytes, as Dask does."""
    added = [limit] if limit else []
    _supervised_limits.extend(added)
    try:
        yield
    finally:
        for own in added:
            _supervised_limits.remove(own)


def free_host_memory() -> int:
    supervised = [limit - psutil.Process().memory_info().rss for limit in _supervised_limits]
    left = [int(psutil.virtual_memory().available), *_left_in_shell(), *left_in_control_groups(), *supervised]
    return max(0, min(left))
