"""Pictures of a solution of the parquet equations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError, require_choice
from jaxqtt.parquet.result import ParquetResult
from jaxqtt.plots.figures import draw_residuals, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ("self-energy", "susceptibilities", "convergence")
_POINTS = 60


def _spread(frequencies: Float[np.ndarray, " size"]) -> Float[np.ndarray, " points"]:
    """Some of those that are not negative, evenly on a logarithmic scale."""
    upper = frequencies[len(frequencies) // 2 :]
    return upper[np.unique(np.geomspace(1, len(upper), _POINTS).round().astype(int)) - 1]


def _draw_self_energy(plot: Axes, result: ParquetResult) -> None:
    nu = _spread(result.nu)
    sigma = np.asarray(result.self_energy(nu)) - result.parameters["U"] * result.occupation / 2
    plot.semilogx(nu, sigma.real, ".-", label="Re Σ − U⟨n⟩")
    plot.semilogx(nu, sigma.imag, ".-", label="Im Σ")
    plot.set(title="self-energy", xlabel="ν")


def _draw_susceptibilities(plot: Axes, result: ParquetResult) -> None:
    omega = _spread(result.omega)
    # At half filling the pairing curve lies on that of the density.
    for name, style in zip(result.susceptibilities, (".-", ".-", "--")):
        plot.plot(omega, np.real(result.susceptibility(name, omega)), style, label=name)
    plot.set_xscale("symlog", linthresh=omega[1], linscale=0.4)
    plot.set_xticks([tick for tick in plot.get_xticks() if tick == 0 or omega[1] <= tick <= omega[-1]])
    plot.set(title="susceptibilities", xlabel="ω", ylabel="Re χ", xlim=(0, None))


def _draw_convergence(plot: Axes, result: ParquetResult) -> None:
    draw_residuals(plot, result.report.history, result.report.tol, result.report.converged)


def plot_parquet(result: ParquetResult, kind: str | None = None) -> Figure:
    """The "self-energy", the "susceptibilities" or the "convergence" of a solution; by default all three."""
    if not isinstance(result, ParquetResult):
        raise InputError(f"expected a result of solve_parquet; got {type(result).__name__}")
    kinds = [require_choice("kind", kind, KINDS)] if kind else KINDS
    figure = new_figure(0.9 + 3.9 * len(kinds))
    drawers = dict(zip(KINDS, (_draw_self_energy, _draw_susceptibilities, _draw_convergence)))
    for name, plot in zip(kinds, figure.subplots(1, len(kinds), squeeze=False)[0]):
        drawers[name](plot, result)
        plot.legend()
    outcome = "" if result.report.converged else ", NOT converged"
    figure.suptitle(", ".join(f"{name} = {value:.4g}" for name, value in result.parameters.items()) + outcome)
    return figure
