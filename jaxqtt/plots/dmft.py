"""Pictures of a solution of DMFT."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError, require_choice
from jaxqtt.lattice.dmft.solution import DMFTSolution
from jaxqtt.lattice.paths import Corners, Path
from jaxqtt.plots.figures import draw_residuals, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ("bands", "spectral", "self-energy", "convergence")
_MOMENTA, _FREQUENCIES = 400, 400
# The share of the spectral weight that a picture leaves out at either end.
_LEFT_OUT = 0.003


def _window(solution: DMFTSolution) -> Float[np.ndarray, " omega"]:
    """Those frequencies of the bath between which the spectral weight lies."""
    omega = solution.bath.energies
    below = np.cumsum(solution.spectral_function(omega) * np.gradient(omega))
    first, last = np.searchsorted(below / below[-1], (_LEFT_OUT, 1 - _LEFT_OUT))
    return omega[max(first - 2, 0) : last + 3]


def set_up_path(plot: Axes, path: Path) -> None:
    plot.set_xticks(path.distances, path.names)
    for distance in path.distances[1:-1]:
        plot.axvline(distance, color="white", linewidth=0.5, alpha=0.5)


def _draw_bands(plot: Axes, solution: DMFTSolution, path: Path) -> None:
    from matplotlib.colors import PowerNorm

    window = _window(solution)
    omega = np.linspace(window[0], window[-1], _FREQUENCIES)
    distances = np.linspace(0, path.distances[-1], _MOMENTA)
    energies = solution.lattice.dispersion(path.at(distances)) - solution.mu
    # A line that is narrower than a pixel would flicker.
    z = omega - solution.retarded_self_energy(omega) + 0.5j * (omega[1] - omega[0])
    weight = -(1 / (z[:, None] - energies)).imag / np.pi
    scale = PowerNorm(0.5, 0, float(np.quantile(weight, 0.998)))
    image = plot.pcolormesh(distances, omega, weight, norm=scale, cmap="magma", rasterized=True)
    plot.plot(distances, energies + solution.U * solution.filling / 2, "w--", linewidth=0.7, label="Hartree band")
    plot.axhline(0, color="white", linewidth=0.5, alpha=0.5)
    plot.set(title="A(k, ω)", ylabel="ω", ylim=omega[[0, -1]])
    plot.legend(loc="upper left", labelcolor="white", frameon=False)
    set_up_path(plot, path)
    plot.figure.colorbar(image, ax=plot)


def plot_dmft(solution: DMFTSolution, kind: str | None = None, *, path: Corners | None = None) -> Figure:
    """The "bands" A(k, ω), the local "spectral" function, the "self-energy" or the "convergence"; by default the first
    three, as far as the lattice has momenta. `path` lists pairs of a name and a momentum.
    """
    if not isinstance(solution, DMFTSolution):
        raise InputError(f"expected a result of solve_dmft; got {type(solution).__name__}")
    kinds = [require_choice("kind", kind, KINDS)] if kind else KINDS[:3] if solution.lattice.dimension else KINDS[1:]
    figure, omega = new_figure(1.4 + 3.9 * len(kinds)), _window(solution)
    for name, plot in zip(kinds, figure.subplots(1, len(kinds), squeeze=False)[0]):
        if name == "bands":
            _draw_bands(plot, solution, Path.of(solution.lattice, path))
        elif name == "spectral":
            plot.plot(omega, solution.spectral_function(omega))
            plot.set(title="spectral function", xlabel="ω", ylabel="A(ω)", ylim=(0, None))
        elif name == "self-energy":
            sigma = solution.retarded_self_energy(omega) - solution.U * solution.filling / 2
            plot.plot(omega, sigma.real, label="Re Σ − U⟨n⟩")
            plot.plot(omega, sigma.imag, label="Im Σ")
            plot.set(title="self-energy", xlabel="ω")
            plot.legend()
        else:
            draw_residuals(plot, solution.report.history, solution.report.tol, solution.report.converged)
            plot.legend()
    model = f"{solution.lattice}, U = {solution.U:.4g}, β = {solution.beta:.4g}, n = {solution.filling:.3g}"
    figure.suptitle(model + ("" if solution.report.converged else ", NOT converged"), parse_math=False)
    return figure
