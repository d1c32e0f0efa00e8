"""Pictures of lattice susceptibilities: over the zone, and against the temperature."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError
from jaxqtt.lattice.ladder.result import LadderDGA
from jaxqtt.lattice.mesh import Mesh, named
from jaxqtt.lattice.response.result import LatticeSusceptibility
from jaxqtt.lattice.response.scan import dense
from jaxqtt.lattice.retarded.result import RetardedSusceptibility
from jaxqtt.plots.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Response = LatticeSusceptibility | LadderDGA
# Fillings that differ by less are the same.
_SAME_FILLING = 3e-3


def _require_response(result: Response) -> Response:
    if not isinstance(result, Response) or result.report is None:
        raise InputError(f"expected a result of lattice_susceptibility or ladder_dga; got {type(result).__name__}")
    return result


def _leading_q(result: Response) -> tuple[float, ...]:
    assert result.report is not None
    return result.report.leading_q


def _draw_zone(
    plot: Axes, mesh: Mesh, values: Float[np.ndarray, "*mesh"], through: Sequence[float], letter: str, is_signed: bool
) -> None:
    """Of three directions, the finest two, through that momentum. The zone's edge is drawn on both sides."""
    from matplotlib.colors import CenteredNorm

    names = [letter + index for index in "₁₂₃"]
    if values.ndim == 3:
        cut = 2 - int(np.argmin(mesh.shape[::-1]))
        values = values.take(mesh.indices(mesh.nearest(through)[0])[cut], axis=cut)
        plot.set_title(f"{plot.get_title()}, {names.pop(cut)} = {through[cut] / math.pi:.3g} π")
    values, axes = np.pad(values, (0, 1), mode="wrap"), [np.linspace(0, 2, size + 1) for size in values.shape]
    plot.set(xlabel=f"{names[0]} / π", xlim=(0, 2))
    if values.ndim == 1:
        plot.plot(axes[0], values)
        return
    scale, colours = (CenteredNorm(), "RdBu") if is_signed else (None, "viridis")
    image = plot.pcolormesh(*axes, values.T, norm=scale, cmap=colours, rasterized=True)
    plot.set(ylabel=f"{names[1]} / π", ylim=(0, 2), aspect="equal", xticks=(0, 1, 2), yticks=(0, 1, 2))
    plot.figure.colorbar(image, ax=plot)


def plot_susceptibility(result: Response) -> Figure:
    """The static χ over the zone, or 1/χ where the paramagnet is unstable. For ladder DΓA, also Im Σ(k, πT)."""
    mesh, through, unstable = _require_response(result).momenta, _leading_q(result), False
    if isinstance(result, LadderDGA):
        static = result.susceptibilities["magnetic"][0].real
        panels = [("corrected magnetic χ(q, 0)", "q", static), ("Im Σ(k, πT)", "k", result.self_energies[0].imag)]
    else:
        static, unstable = dense(result.stored[0]), not (result.report and result.report.stable)
        title = f"{result.channel} 1/χ(q, 0): UNSTABLE" if unstable else f"{result.channel} χ(q, 0)"
        panels = [(title, "q", 1 / static if unstable else static)]
    figure = new_figure(1.2 + 4.0 * len(panels))
    for plot, (title, letter, values) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels):
        plot.set_title(title)
        _draw_zone(plot, mesh, values, through, letter, unstable)
    figure.suptitle(described(result), parse_math=False, wrap=True)
    return figure


def described(result: Response | RetardedSusceptibility) -> str:
    model = result.parameters
    return f"{result.lattice}, U = {model['U']:.4g}, β = {model['beta']:.4g}, n = {model['filling']:.3g}"


def _curves(results: Sequence[Response]) -> dict[str, list[Response]]:
    """Results that differ in T alone, at a fixed filling or at a fixed μ, whichever makes fewer curves."""

    def family(own: Response) -> str:
        return f"{getattr(own, 'channel', 'ladder DΓA')}, {own.lattice}, U = {own.parameters['U']:g}"

    curves: dict[str, list[Response]] = {}
    for name, members in itertools.groupby(sorted(results, key=family), family):
        by_filling: dict[str, list[Response]] = {}
        by_mu: dict[str, list[Response]] = {}
        first = -1.0
        for own in sorted(members, key=lambda own: own.parameters["filling"]):
            first = own.parameters["filling"] if own.parameters["filling"] > first + _SAME_FILLING else first
            by_filling.setdefault(f"{name}, n = {round(first, 3):g}", []).append(own)
            by_mu.setdefault(f"{name}, μ = {own.lattice.mean_energy - own.parameters['level']:.6g}", []).append(own)
        curves |= by_mu if len(by_mu) < len(by_filling) else by_filling
    return curves


def plot_inverse_susceptibility(results: Sequence[Response]) -> Figure:
    """1/χ at the leading momentum against T, from results at several temperatures. A change of sign is marked."""
    if not isinstance(results, Sequence) or not results:
        raise InputError("expected a list of results of lattice_susceptibility or ladder_dga")
    figure = new_figure(6.5)
    plot = figure.subplots()
    for name, curve in _curves(list(map(_require_response, results))).items():
        curve.sort(key=lambda own: -own.parameters["beta"])
        T, inverse = 1 / np.array([(own.parameters["beta"], own.facts["leading_value"]) for own in curve], float).T
        momenta = {named(_leading_q(own)) for own in curve}
        label = f"{name}, q = {momenta.pop()}" if len(momenta) == 1 else f"{name}, leading q"
        [line] = plot.plot(T, inverse, "o-", label=label.replace("$", ""))
        for below in np.flatnonzero((inverse[:-1] < 0) & (inverse[1:] > 0)):
            crossing = float(np.interp(0, inverse[below : below + 2], T[below : below + 2]))
            plot.annotate(
                f"T = {crossing:.3g}", (crossing, 0), (6, -14), textcoords="offset points", color=line.get_color()
            )
    plot.axhline(0, color="grey", linewidth=0.7)
    plot.set(xlabel="T", ylabel="1/χ")
    plot.legend(fontsize=8)
    return figure
