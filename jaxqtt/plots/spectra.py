"""Pictures of a solved model: its spectral function, its self-energy and the flow of the NRG."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError, require_choice
from jaxqtt.plots.figures import new_figure
from jaxqtt.spectra.operators import MEAN
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.retarded import retarded_self_energy, spectral_function

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ("spectral", "self-energy", "flow")
_POINTS = 601


class RealAxis:
    """Frequencies that cover the spectra, and are logarithmic above the temperature."""

    def __init__(self, psfs: PSFs) -> None:
        spectrum = psfs.spectrum(("F1", "F1dag"))
        energies = spectrum.energies[0] if spectrum.indices is None else spectrum.energies[0][spectrum.indices[:, 0]]
        weights, self.linear_below = np.abs(spectrum.weights), 10 / psfs.beta
        reach = max(4 * np.abs(energies[weights >= 1e-3 * weights.max()]).max(), 2 * self.linear_below)
        self.omega: Float[np.ndarray, " points"] = (
            np.sinh(np.linspace(-1, 1, _POINTS) * np.arcsinh(reach * psfs.beta)) / psfs.beta
        )

    def set_up(self, plot: Axes, **labels: str) -> None:
        plot.set(xlabel="ω", **labels)
        if self.omega[-1] > 30 * self.linear_below:
            linear = 10.0 ** round(math.log10(self.linear_below))
            plot.set_xscale("symlog", linthresh=linear)
            decades = np.arange(math.log10(linear), math.log10(self.omega[-1]))
            ticks = 10.0 ** decades[:: -math.ceil(len(decades) / 3)]
            plot.set_xticks(np.concatenate([-ticks, [0], ticks]))


def _draw_flow(plot: Axes, flow: Float[np.ndarray, "shells levels"]) -> None:
    sites = np.arange(1, len(flow) + 1)
    for first, name in enumerate(("odd", "even")):
        lines = plot.plot(sites[first::2], flow[first::2], ".-", color=f"C{first}", linewidth=0.7, markersize=3)
        lines[0].set_label(f"{name} sites")
    plot.set(title="energy flow", xlabel="bath sites", ylabel="energy / last hopping", ylim=(0, None))
    plot.locator_params(axis="x", integer=True)
    plot.legend(loc="upper right")


def plot_spectra(psfs: PSFs, kind: str | None = None) -> Figure:
    """The "spectral" function, the "self-energy" or the energy "flow" of the NRG; by default all that there are.

    The first two are broadened with the spectra's `gamma` and `sigma`.
    """
    if not isinstance(psfs, PSFs):
        raise InputError(f"expected spectra; got {type(psfs).__name__}")
    # A bath that was fitted at Matsubara frequencies has no real ones.
    present = KINDS[2 if psfs.has_fitted_bath else 0 : 2 if psfs.flow is None else 3]
    kinds = [require_choice("kind", kind, KINDS)] if kind else present or KINDS
    figure, axis = new_figure(0.9 + 3.9 * len(kinds)), RealAxis(psfs)
    for name, plot in zip(kinds, figure.subplots(1, len(kinds), squeeze=False)[0]):
        if name == "spectral":
            plot.plot(axis.omega, spectral_function(psfs, axis.omega))
            axis.set_up(plot, title="spectral function", ylabel="A(ω)")
        elif name == "self-energy":
            sigma = retarded_self_energy(psfs, axis.omega) - psfs.spectrum(MEAN).weights
            plot.plot(axis.omega, sigma.real, label="Re Σ − U⟨n⟩")
            plot.plot(axis.omega, sigma.imag, label="Im Σ")
            axis.set_up(plot, title="self-energy")
            plot.legend()
        elif psfs.flow is None:
            raise InputError("these spectra have no energy flow: only nrg_psfs and jaxqtt solve record one")
        else:
            _draw_flow(plot, psfs.flow)
    shown = {name: value for name, value in psfs.parameters.items() if name in ("U", "level", "beta")}
    figure.suptitle(", ".join(f"{name} = {value:.4g}" for name, value in shown.items()))
    return figure
