"""Ranks and sizes against the settings of a study. A row is one compression, as `jaxqtt paper` lists them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxqtt.description import Facts
from jaxqtt.plots.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Rows = Sequence[Facts]
_SYMBOLS = {"bits": "R", "tol": "τ", "beta": "β"}
_COLUMNS = 4


def _grouped(rows: Rows, *names: str) -> dict[tuple[str, ...], Rows]:
    keys = [tuple(row[name] for name in names) for row in rows]
    return {key: [row for row, own in zip(rows, keys) if own == key] for key in keys}


def _draw_study(plot: Axes, study: str, rows: Rows) -> None:
    is_categorical = isinstance(rows[0][study], str)
    for (label,), curve in _grouped(rows, "curve").items():
        style = "o" if is_categorical else "o-"
        plot.plot([row[study] for row in curve], [row["rank"] for row in curve], style, markersize=4, label=label)
    for column, marker, label in (("paper", "kx", "paper"), ("paper_at_most", "k_", "paper, at most")):
        if stated := [(row[study], row[column]) for row in rows if row[column]]:
            plot.plot(*zip(*stated), marker, markersize=8, label=label)
    if study in ("tol", "beta"):
        plot.set_xscale("log")
    plot.tick_params(axis="x", labelsize=8, labelrotation=30 if study == "component" else 0)
    plot.set(xlabel=_SYMBOLS.get(study, study), ylabel="rank", ylim=(0, 1.4 * plot.get_ylim()[1]))
    plot.legend(fontsize=7, ncols=3, loc="upper center", columnspacing=0.8, handletextpad=0.3)


def plot_studies(rows: Rows) -> Figure:
    """One panel for each formalism and study."""
    panels = _grouped(rows, "formalism", "study")
    columns = min(_COLUMNS, len(panels))
    lines = -(-len(panels) // columns)
    figure = new_figure(3.3 * columns)
    figure.set_figheight(2.6 * lines)
    for position, ((formalism, study), own) in enumerate(panels.items(), start=1):
        _draw_study(figure.add_subplot(lines, columns, position, title=formalism.capitalize()), study, own)
    return figure


def plot_sizes(rows: Rows) -> Figure:
    """Memory against the number of bits, beside that of the dense grid."""
    panels, figure = _grouped(rows, "formalism"), new_figure(9)
    for plot, ((formalism,), own) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items()):
        for (label,), curve in _grouped(own, "curve").items():
            plot.semilogy([row["bits"] for row in curve], [row["bytes"] / 1e6 for row in curve], "o-", label=label)
        dense = sorted({(row["bits"], row["dense_bytes"] / 1e6) for row in own})
        plot.semilogy(*zip(*dense), ":", color="grey", label="dense")
        plot.set(xlabel="R", ylabel="MB", title=formalism.capitalize())
        plot.legend()
    return figure
