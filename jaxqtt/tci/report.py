"""What an adaptive run tells about itself."""

import math
from dataclasses import dataclass, field, fields
from typing import NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from jaxqtt.notebook import html_summary
from jaxqtt.tci.keys import Keys, Packing
from jaxqtt.tt.shapes import HostCore, Points
from jaxqtt.tt.train import TensorTrain

CONVERGED = "the checked error is within tol"


@dataclass(frozen=True, eq=False)
class Pivots:
    """The pivots of a cross interpolation, for warm starts and for `rebuild`.

    `points[b]` has shape (rank, sites): on bond `b`, each point's digits up to site `b` are a pivot row and the rest
    a pivot column. Rows are nested from the left, or with `backward` the columns from the right.
    """

    dims: tuple[int, ...]
    points: tuple[Points, ...]
    backward: bool = False

    def keys(self, packing: Packing, backward: bool) -> tuple[list[Keys], list[Keys]]:
        """Per bond in the order of a sweep, the packed halves behind it and ahead of it."""
        left = [
            points[:, : b + 1].astype(packing.dtype) @ packing.strides[: b + 1] for b, points in enumerate(self.points)
        ]
        right = [packing.pack(points) - rows for points, rows in zip(self.points, left)]
        return (right[::-1], left[::-1]) if backward else (left, right)

    def __repr__(self) -> str:
        return f"Pivots(sites={len(self.dims)}, rank={max(map(len, self.points), default=1)})"


@dataclass(frozen=True)
class Progress:
    """The state after a sweep. Passed as `pivots`, it resumes the run.

    `history` has the rank and the error on the check points after each sweep so far, and `threshold` is the error
    allowed on a single bond.
    """

    history: tuple[tuple[int, float], ...]
    evaluations: int
    threshold: float
    pivots: Pivots


# What a run may start from: points that are known to matter, or an earlier run.
Start: TypeAlias = ArrayLike | Pivots | Progress | None


@dataclass(frozen=True)
class Report:
    """How an adaptive compression went.

    `error` is the largest error over the largest value, on points drawn after the train was built and along a greedy
    search from the worst of them. `converged` says that it is within `tol`, and `reason` why the run stopped.
    `evaluations` counts calls of the function. `history` has rank and error after each sweep, before rounding.
    """

    converged: bool
    error: float
    tol: float
    reason: str
    rank: int
    evaluations: int
    max_abs: float
    seconds: float
    history: tuple[tuple[int, float], ...] = field(default=(), repr=False)
    pivots: Pivots | None = field(default=None, repr=False, compare=False)

    @property
    def has_failed(self) -> bool:
        """Of a member of a batch: whether it has no train at all. `reason` then names the fault."""
        return self.rank == 0

    def _repr_html_(self) -> str:
        facts = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.repr}
        return html_summary("Report", facts | {"sweeps": len(self.history)})


class Outcome(NamedTuple):
    """Of one member of a batch. One that failed has no `cores`, and its report names the cause."""

    cores: list[HostCore] | None
    report: Report

    @classmethod
    def of(cls, train: TensorTrain, report: Report) -> "Outcome":
        return cls(train.host_cores(), report)

    @classmethod
    def failed(cls, reason: str, tol: float, evaluations: int = 0) -> "Outcome":
        return cls(None, Report(False, math.inf, tol, reason, 0, evaluations, max_abs=math.nan, seconds=0.0))
