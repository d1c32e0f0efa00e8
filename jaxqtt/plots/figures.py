"""Making figures."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxqtt.fixed_point.iteration import Iteration


def new_figure(width: float) -> Figure:
    # Matplotlib takes a while to import, and most runs draw nothing.
    from matplotlib.figure import Figure

    class Picture(Figure):
        """A figure that a notebook shows without pyplot."""

        def _repr_png_(self) -> bytes:
            stream = io.BytesIO()
            self.savefig(stream, format="png")
            return stream.getvalue()

    return Picture(figsize=(width, 3.7), dpi=110, layout="constrained")


def draw_residuals(plot: Axes, history: Sequence[Iteration], tol: float, has_converged: bool) -> None:
    plot.semilogy(range(1, len(history) + 1), [step.residual for step in history], ".-", label="residual")
    plot.axhline(tol, color="grey", linestyle="--", label="tol")
    plot.set(title="convergence" if has_converged else "NOT converged", xlabel="iteration")
    plot.locator_params(axis="x", integer=True)
