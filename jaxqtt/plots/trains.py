"""Pictures of trains and of how they converged."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Inexact, Integer, Num
from numpy.typing import ArrayLike

from jaxqtt.description import STAMPS, Facts
from jaxqtt.errors import InputError, require_choice, require_integer
from jaxqtt.plots.figures import new_figure
from jaxqtt.quantics.combined import CombinedTrain
from jaxqtt.quantics.train import QuanticsTrain, require_same_grid
from jaxqtt.tci.report import Report
from jaxqtt.tt.train import TensorTrain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Train = TensorTrain | QuanticsTrain | CombinedTrain
_LETTERS_PER_INCH, _LONGEST_LEGEND = 10, 16
_ERROR = "error / largest value"
_VIEWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {"real": np.real, "imag": np.imag, "abs": np.abs}
_VIEW_NAMES = {"real": "real part", "imag": "imaginary part", "abs": "magnitude"}


def _peak(values: Inexact[np.ndarray, "*pixels"]) -> float:
    """The largest known magnitude."""
    return float(np.nanmax(np.abs(values), initial=0))


def _variable_names(qtt: QuanticsTrain) -> Sequence[str]:
    if qtt.description.formalism is None or qtt.grid.ndim > 3:
        return "xyz" if qtt.grid.ndim <= 3 else [f"x{variable}" for variable in range(qtt.grid.ndim)]
    if qtt.grid.ndim == 1 and qtt.grid.lower[0] + qtt.grid.upper[0] > qtt.grid.steps[0] / 2:
        return ["ν"]
    return ["ω", "ν′"] if qtt.grid.ndim == 2 and "prime" in str(qtt.description.part) else ["ω", "ν", "ν′"]


def _pixel_indices(
    qtt: QuanticsTrain, variable: int, window: Sequence[float] | None, pixels: int
) -> Integer[np.ndarray, " pixels"]:
    """At most `pixels` grid indices, evenly over the part of the window that lies on the grid."""
    low, step, last = qtt.grid.lower[variable], qtt.grid.steps[variable], qtt.grid.shape[variable] - 1
    first, final = (
        (0, last) if window is None else (np.ceil((window[0] - low) / step), np.floor((window[1] - low) / step))
    )
    first, final = max(first, 0), min(final, last)
    if not final > first:
        raise InputError(f"the window {window} holds fewer than two grid points of [{low}, {qtt.grid.upper[variable]})")
    return np.linspace(first, final, int(min(pixels, final - first + 1))).round().astype(np.int64)


def _reference_values(
    reference: Callable[..., ArrayLike], qtt: QuanticsTrain, indices: Integer[np.ndarray, "*pixels ndim"]
) -> Num[np.ndarray, "*pixels"]:
    if isinstance(reference, QuanticsTrain):
        require_same_grid(qtt.grid.with_layout(reference.grid.layout), reference.grid)
        return np.asarray(reference.evaluate(indices))
    return np.asarray(reference(*np.moveaxis(np.asarray(qtt.grid.index_to_coordinate(indices)), -1, 0)))


def _draw_panels(
    figure: Figure,
    panels: Mapping[str, Float[np.ndarray, "*pixels"]],
    coordinates: Mapping[str, Float[np.ndarray, " _pixels"]],
    is_signed: bool,
) -> None:
    """Curves or colour maps, by their titles. All but the error share the colour scale of the first."""
    names, limit = list(coordinates), _peak(next(iter(panels.values()))) or 1.0
    for plot, (title, data) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items()):
        plot.set(title=title, xlabel=names[0])
        plot.locator_params(nbins=5)
        if len(names) == 1:
            plot.plot(coordinates[names[0]], data)
            continue
        style: Facts = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        if title == _ERROR or not is_signed:
            style = {"cmap": "magma", "vmin": 0, "vmax": None if title == _ERROR else limit}
        # Unknown values leave the background bare, and white would pass for zero.
        plot.set_facecolor("grey")
        mesh = plot.pcolormesh(*coordinates.values(), data.T, shading="nearest", rasterized=True, **style)
        figure.colorbar(mesh, ax=plot).formatter.set_powerlimits((-2, 3))  # type: ignore[attr-defined]
        plot.set(ylabel=names[1])


def _described(qtt: QuanticsTrain) -> list[str]:
    about = qtt.description
    words = (about.formalism, about.part or about.quantity, about.spin, about.component)
    channel = [] if about.channel is None else [f"channel {about.channel}"]
    return [str(word) for word in words if word is not None] + channel


def _set_title(figure: Figure, phrases: Sequence[str]) -> None:
    """Lines end between phrases. Matplotlib's own wrapping would parse names from files as formulas."""
    tie, width = "\N{NO-BREAK SPACE}", int(_LETTERS_PER_INCH * figure.get_figwidth())
    title = textwrap.fill(", ".join(phrase.replace(" ", tie) for phrase in phrases), width)
    figure.suptitle(title.replace(tie, " "), parse_math=False)


def plot_slice(
    qtt: QuanticsTrain,
    reference: Callable[..., ArrayLike] | None = None,
    *,
    at: Mapping[int, float] | None = None,
    window: Sequence[float] | Sequence[Sequence[float]] | None = None,
    pixels: int = 256,
    show: str | None = None,
) -> Figure:
    """The train on a line or plane; with a `reference` function or train, also that and the error.

    `at` fixes variables by position, by default all but the last two at the middle of the box (ω = 0 for a vertex).
    `window` zooms to (low, high), for all shown variables or for each; only the pixels shown are evaluated. `show`
    is "real", "imag" or "abs"; by default the larger of the first two.
    """
    if not isinstance(qtt, QuanticsTrain):
        raise InputError(f"plot_slice takes a QuanticsTrain, such as one component; got {type(qtt).__name__}")
    grid, names = qtt.grid, _variable_names(qtt)
    if qtt.is_stack:
        raise InputError("this is a stack of trains; plot one of them, taken with member")
    middle = grid.index_to_coordinate(np.array(grid.shape) // 2).tolist()
    at = {variable: middle[variable] for variable in range(grid.ndim - 2)} if at is None else at
    shown = [variable for variable in range(grid.ndim) if variable not in at]
    if len(shown) not in (1, 2) or len(shown) + len(at) != grid.ndim:
        raise InputError(f"at must fix all but one or two of the variables 0 to {grid.ndim - 1}; got {dict(at)}")
    if window is not None and np.shape(window) not in ((2,), (len(shown), 2)):
        raise InputError(f"window must be (low, high), or one such pair per shown variable; got {window}")
    windows = [None] * len(shown) if window is None else np.broadcast_to(window, (len(shown), 2)).tolist()
    axes = [_pixel_indices(qtt, v, w, require_integer("pixels", pixels, 2, 4096)) for v, w in zip(shown, windows)]
    fixed = grid.coordinate_to_index([at.get(variable, middle[variable]) for variable in range(grid.ndim)])
    indices = np.tile(fixed, (*map(len, axes), 1))
    indices[..., shown] = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    values = np.asarray(qtt.evaluate(indices))
    if np.isnan(values).all():
        raise InputError("the train is unknown on this slice, which lies outside its measured box")
    larger = "imag" if _peak(values.imag) > _peak(values.real) else "real"
    view = require_choice("show", show or larger, _VIEWS)
    panels = {f"train, rank {qtt.rank}": _VIEWS[view](values)}
    if reference is not None:
        exact = _reference_values(reference, qtt, indices)
        peak = (qtt.report.max_abs if qtt.report else _peak(exact)) or 1.0
        panels = {"reference": _VIEWS[view](exact), **panels, _ERROR: np.abs(values - exact) / peak}

    figure = new_figure(0.9 + 3.9 * len(panels))
    coordinates = {names[v]: grid.lower[v] + axis * grid.steps[v] for v, axis in zip(shown, axes)}
    _draw_panels(figure, panels, coordinates, is_signed=view != "abs")
    place = [f"{names[v]} = {grid.lower[v] + fixed[v] * grid.steps[v]:.4g}" for v in at]
    part = [_VIEW_NAMES[view]] if np.iscomplexobj(values) or view != "real" else []
    _set_title(figure, [*_described(qtt), *place, *part])
    return figure


def _distinguishing_labels(trains: Sequence[Train]) -> list[str]:
    """For each train, the parameters in which it differs from others, or else its position."""
    parameters = [getattr(train, "parameters", {}) for train in trains]
    names = [name for name in dict.fromkeys(name for own in parameters for name in own) if name not in STAMPS]
    differing = [name for name in names if len({str(own.get(name)) for own in parameters}) > 1]

    def label(own: Mapping[str, object]) -> str:
        values = {
            name: f"{own[name]:.3g}" if isinstance(own[name], float) else own[name] for name in differing if name in own
        }
        return ", ".join(f"{name} {value}" for name, value in values.items())

    return [label(own) or f"member {position}" for position, own in enumerate(parameters)]


def _family_of(result: Train | Sequence[Train]) -> list[Train]:
    """Single trains. The members of a batch that have failed are left out."""
    if isinstance(result, list | tuple) and result:
        return [train for own in result for train in _family_of(own)]
    if not isinstance(result, TensorTrain | QuanticsTrain | CombinedTrain):
        raise InputError(f"expected a train, a stack or a list of trains; got {result!r:.60}")
    if isinstance(result, CombinedTrain) or not result.is_stack:
        return [result]
    if isinstance(result, TensorTrain):
        return [member.without_padding() for member in result.members()]
    reports = result.reports or [None] * len(result.train.cores[0])
    return [result.member(position) for position, own in enumerate(reports) if not (own and own.has_failed)]


def plot_ranks(result: Train | Sequence[Train]) -> Figure:
    """The rank of each bond, under the largest that it could be. A stack or a list gets one curve for each member."""
    family = _family_of(result)
    trains = [own if isinstance(own, TensorTrain) else own.train for own in family]
    has_legend = len(family) <= _LONGEST_LEGEND
    figure, longest = (
        new_figure(9 if 1 < len(family) <= _LONGEST_LEGEND else 5.6),
        max(trains, key=lambda own: len(own.dims)),
    )
    plot, bits, rank = figure.subplots(), np.cumsum(np.log2(longest.dims)), max(train.rank for train in trains)
    widest = 2 ** np.minimum(np.minimum(bits, bits[-1] - bits)[:-1], 60)
    plot.semilogy(np.arange(1, len(bits)), widest, ":", color="grey", label="uncompressed")
    for train, label in zip(trains, _distinguishing_labels(family) if len(family) > 1 else ["train"]):
        plot.semilogy(
            np.arange(1, len(train.dims)), train.ranks[1:-1], "o-", markersize=4, label=label if has_legend else None
        )
    plot.set(xlabel="bond", ylabel="rank", ylim=(0.8, 4 * rank), title=f"largest rank {rank}")
    plot.locator_params(axis="x", integer=True)
    legend = (
        figure.legend(loc="outside right upper", fontsize="small") if len(family) > 1 and has_legend else plot.legend()
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def plot_convergence(result: Report | TensorTrain | QuanticsTrain | CombinedTrain) -> Figure:
    """Error and rank after each sweep, and after rounding, from a report or a train that has one."""
    report = result if isinstance(result, Report) else getattr(result, "report", None)
    if report is None or not report.history:
        raise InputError("there is no convergence history: only an adaptive compression records one")
    (ranks, errors), sweeps = zip(*report.history), np.arange(1, len(report.history) + 1)
    figure = new_figure(9)
    left, right = figure.subplots(1, 2)
    left.axhline(report.tol, color="grey", linestyle=":", label="tol")
    for plot, series, final, name in (
        (left, errors, report.error, _ERROR),
        (right, ranks, report.rank, "rank"),
    ):
        plot.plot(sweeps, series, "o-", label="after the sweep")
        plot.plot(sweeps[-1:], [final], "*", markersize=12, label="result, checked")
        plot.set(xlabel="sweep", ylabel=name, xticks=sweeps[:: 1 + len(sweeps) // 12])
    left.set_yscale("log")
    right.set_ylim(bottom=0)
    left.legend()
    return figure
