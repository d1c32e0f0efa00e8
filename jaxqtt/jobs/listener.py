"""How a job tells of its progress."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxqtt.tci.report import Progress


class Listener:
    """Hears how a job is getting on. This one ignores it."""

    def job(self, number: int, count: int) -> None:
        """The following stages belong to this one of several jobs, counted from 1."""

    def stage(self, name: str) -> None:
        pass

    def advance(self, fraction: float) -> None:
        pass

    def sweep(self, progress: "Progress", tol: float) -> None:
        pass

    def iteration(self, number: int, rank: int, residual: float, tol: float) -> None:
        pass
