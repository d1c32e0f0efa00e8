"""The dynamical structure factor along a path, with and without the vertex."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxqtt.errors import InputError
from jaxqtt.lattice.retarded.check import WORRYING_ERROR
from jaxqtt.lattice.retarded.result import RetardedSusceptibility, detailed_balance
from jaxqtt.plots.dmft import set_up_path
from jaxqtt.plots.figures import new_figure
from jaxqtt.plots.susceptibilities import described

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_structure_factor(chi: RetardedSusceptibility) -> Figure:
    """S(q, ω) along the path of `along`, or the default one, beside that of the bubble on the same scale."""
    from matplotlib.colors import PowerNorm

    if not isinstance(chi, RetardedSusceptibility):
        raise InputError(f"expected a result of retarded_susceptibility; got {type(chi).__name__}")
    samples, figure = chi.with_samples().samples, new_figure(10.0)
    assert samples is not None
    omega, is_positive = samples.omega[samples.omega > 0], samples.omega > 0
    factors = [
        detailed_balance(values[is_positive], omega[:, None], chi.parameters["beta"])
        for values in (samples.susceptibility, samples.bubble)
    ]
    # The diffusion peak near q = 0 would take the whole scale.
    scale, plots = (
        PowerNorm(0.5, 0, max(float(np.quantile(own, 0.997)) for own in factors)),
        figure.subplots(1, 2, sharey=True),
    )
    for plot, values, title in zip(plots, factors, (f"{chi.channel} S(q, ω)", "without the vertex")):
        image = plot.pcolormesh(
            samples.distances,
            omega,
            np.maximum(values, 0),
            norm=scale,
            cmap="magma",
            shading="gouraud",
            rasterized=True,
        )
        plot.set(title=title)
        set_up_path(plot, samples.path)
    plots[0].set(ylabel="ω")
    figure.colorbar(image, ax=plots)
    report = chi.report
    verdict = (
        "UNSTABLE"
        if not report.stable
        else f"{'OFF by' if report.error > WORRYING_ERROR else 'checked to'} {report.error:.0%}"
    )
    figure.suptitle(f"{described(chi)}; {verdict}", parse_math=False)
    return figure
