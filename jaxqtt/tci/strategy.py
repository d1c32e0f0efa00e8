"""The settings of an adaptive run, and the checks of its arguments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jax.sharding import Mesh

from jaxqtt.errors import InputError, require_choice, require_indices, require_integer
from jaxqtt.tci.report import Pivots, Progress, Start
from jaxqtt.tt.shapes import Points

SEARCHES = ("auto", "full", "rook")
ENGINES = ("auto", "host", "compiled")
# A strip shows only some rows of a block, so its columns are chosen for this share of the bond's threshold.
STRIP_SHARE = 0.5
DEFAULT_MAX_RANK = 1024
MAX_SITE_SIZE = 2**20


@dataclass(frozen=True)
class Strategy:
    """How the adaptive driver works.

    `search` is "full" (sample each two-site block whole), "rook" (only strips of it) or "auto" (rook where that is
    cheaper). `checks` is the least number of fresh points in a check: 4096, or for frequency functions 16384.
    `mesh` spreads the members of a batch over its devices, or the samples of a single function. `monitor` is called
    with the `Progress` after each sweep of each member. `engine` is "host", "compiled" (whole rounds on the default
    device) or "auto" (whichever should be faster).
    """

    search: str = "auto"
    max_sweeps: int = 40
    checks: int | None = None
    mesh: Mesh | None = None
    monitor: Callable[[Progress], None] | None = None
    engine: str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "engine", require_choice("engine", self.engine, ENGINES))
        object.__setattr__(self, "search", require_choice("search", self.search, SEARCHES))
        require_integer("max_sweeps", self.max_sweeps, 1)
        require_integer("checks", 16 if self.checks is None else self.checks, 16, 10**7)


def require_dims(dims: Sequence[int]) -> tuple[int, ...]:
    if np.ndim(dims) != 1 or not len(dims):
        raise InputError(f"dims must be a sequence with the size of each site; got {dims!r}")
    return tuple(require_integer("each of dims", size, 1, MAX_SITE_SIZE) for size in dims)


def require_max_rank(max_rank: int | None) -> int:
    return DEFAULT_MAX_RANK if max_rank is None else require_integer("max_rank", max_rank, 1, 2**30)


def require_pivots_for(pivots: Pivots, dims: tuple[int, ...]) -> Pivots:
    if pivots.dims != dims:
        raise InputError(f"the pivots belong to a tensor of dims {pivots.dims}, and this one has {dims}")
    return pivots


def given_points(start: Start, dims: tuple[int, ...]) -> Points:
    """The points that a user has named, if `start` is such a list."""
    if start is None or isinstance(start, Pivots | Progress) or not np.size(start):
        return np.zeros((0, len(dims)), np.int64)
    return np.asarray(require_indices(start, dims), np.int64).reshape(-1, len(dims))
