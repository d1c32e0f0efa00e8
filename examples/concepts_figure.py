"""Draws the picture of the manual's page of concepts: python examples/concepts_figure.py docs/concepts.png"""

import sys

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxqtt as jq

BITS = (1, 0, 1, 0)


def green(omega: ArrayLike, width: float) -> ArrayLike:
    return 1 / (omega - 0.3 + 1j * width)


def draw_scales(axes: Axes) -> None:
    omega = np.linspace(-1, 1, 500)
    axes.plot(omega, -0.25 * np.imag(green(omega, 0.06)), color="C0")
    start, width = -1.0, 2.0
    for scale, bit in enumerate(BITS, 1):
        width /= 2
        for left in np.arange(-1, 1, width):
            axes.barh(-0.7 * scale, width, 0.55, left, color="0.92", edgecolor="white")
        start += bit * width
        axes.barh(-0.7 * scale, width, 0.55, start, color="C1")
        axes.text(-1.05, -0.7 * scale, f"$b_{scale}$ = {bit}", ha="right", va="center")
    axes.text(0.42, 3, r"$-\mathrm{Im}\,G(\omega)$", color="C0")
    axes.set(title="Each bit halves the interval", xlim=(-1.5, 1))
    axes.axis("off")


def draw_train(axes: Axes) -> None:
    sites = np.arange(1, len(BITS) + 1)
    axes.plot(sites, 0 * sites, "-o", color="0.3", linewidth=4, markersize=32, markerfacecolor="lightsteelblue")
    for site in sites:
        axes.plot([site, site], [0, -0.6], color="C1", zorder=0)
        axes.text(site, 0, f"$A_{site}$", ha="center", va="center")
        axes.text(site, -0.68, f"$b_{site}$", ha="center", va="top")
    for label, point, place in (("core", (1, 0.25), (1, 0.9)), ("bond of rank χ", (2.5, 0.05), (2.5, 0.9))):
        axes.annotate(label, point, place, ha="center", arrowprops={"arrowstyle": "->"})
    axes.text(1, -1.2, "coarse", ha="center")
    axes.text(sites[-1], -1.2, "fine", ha="center")
    axes.set(title="Each bit picks a matrix", xlim=(0.4, 4.6), ylim=(-1.5, 1.5))
    axes.axis("off")


def draw_sizes(axes: Axes) -> None:
    bits = np.arange(6, 31, 4)
    grids = [jq.QuanticsGrid(int(count), -1.0, 1.0) for count in bits]
    trains = [jq.interpolate(lambda omega: green(omega, 1e-4), grid, tol=1e-6)[0] for grid in grids]
    axes.semilogy(bits, 2.0**bits, color="0.5", label="grid")
    axes.semilogy(bits, [sum(core.size for core in qtt.train.cores) for qtt in trains], "o-", label="train")
    axes.set(title="A peak of width $10^{-4}$, to $10^{-6}$", xlabel="bits R", ylabel="numbers stored")
    axes.legend(frameon=False)


if __name__ == "__main__":
    figure = Figure(figsize=(9.5, 2.9), layout="constrained")
    for draw, axes in zip((draw_scales, draw_train, draw_sizes), figure.subplots(1, 3)):
        draw(axes)
    figure.savefig(sys.argv[1], dpi=150)
