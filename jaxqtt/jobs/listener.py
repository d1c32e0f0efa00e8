"""How a job tells of its progress."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxqtt.tci.report import Progress


class Listener:
    """Hears how a job is getting on. This one ignores it."""

    def stage(self, name: str) -> None:
        pass

    def advance(self, fraction: float) -> None:
        pass

    def sweep(self, progress: "Progress", tol: float) -> None:
        pass

    def iteration(self, number: int, rank: int, residual: float, tol: float) -> None:
        pass
