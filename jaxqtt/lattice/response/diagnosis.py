"""Whether the paramagnet is stable, and how far a static susceptibility can be trusted."""

import itertools
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import ConvergenceWarning, InstabilityWarning
from jaxqtt.lattice.mesh import Mesh, Points, named
from jaxqtt.lattice.response.equation import Rung, bubbles, bubbles_between, ladders, leading_eigenvalue
from jaxqtt.lattice.response.impurity_vertex import ImpurityVertex
from jaxqtt.lattice.response.scan import dense
from jaxqtt.lattice.series import FourierSeries
from jaxqtt.lattice.steps import Step

WORRYING_ERROR = 0.01
# Of the local static χ.
_WORRYING_VIOLATION = 0.1
# The error of a mesh comes from the images of a site one period away. This shift of the momenta, in steps, turns the
# phases of those along the axes and the diagonals.
MESH_SHIFT = (1 / 2, 1 / 4, 3 / 8)
_PROBES, _CANDIDATES = 96, 24
# A peak is looked for between the points of the mesh if it promises to be higher by this share.
_WORTHWHILE_RISE = 5e-4


@dataclass(frozen=True, kw_only=True)
class SusceptibilityReport:
    """Of the static χ. The errors are estimates, relative to its largest magnitude.

    The paramagnet is `stable` if `eigenvalue`, the largest real part of the ladder's at `leading_q`, is below 1; χ then
    peaks there, with the value `leading_value`. That momentum need not lie on the mesh.

    `box_error` is the change with twice the `box` and more than its
    `unknowns`, `mesh_error` that with a shifted mesh, and `train_error` that of the train, if there is one.
    `uniform_dynamic` is χ(q = 0, ω = 2πT), which conservation makes 0 if the bath is that of the lattice. It shows the
    errors of the spectra.
    """

    stable: bool
    leading_q: tuple[float, ...]
    leading_value: float
    eigenvalue: float
    box_error: float
    mesh_error: float
    train_error: float
    uniform_dynamic: float
    box: int
    unknowns: int


class _Peak(NamedTuple):
    momentum: Float[np.ndarray, " dimension"]
    value: float
    eigenvalue: float


def _leading(rung: Rung, mesh: Mesh, values: Float[np.ndarray, " points"], crossed: Points) -> tuple[int, float]:
    """The point and its eigenvalue. Beyond an instability χ has poles all around it, so there the eigenvalue
    decides.
    """
    energies = mesh.energies()

    def best_of(points: Points) -> tuple[int, float]:
        eigenvalues = [leading_eigenvalue(rung, bubble) for bubble in bubbles(rung, energies, points)]
        return int(points[np.argmax(eigenvalues)]), max(eigenvalues)

    point, eigenvalue = best_of(mesh.distinct[values[mesh.distinct].argmax(keepdims=True)])
    if eigenvalue < 1 and not len(crossed):
        return point, eigenvalue
    # Beyond its pole, χ comes back from -∞, and so is highest where the eigenvalue is.
    beyond = crossed[np.argsort(-values[crossed])]
    point, eigenvalue = best_of(
        np.concatenate([[point], beyond[:_CANDIDATES], beyond[:: 1 + len(beyond) // _CANDIDATES]])
    )
    while (step := best_of(mesh.neighbourhood(point)))[1] > eigenvalue * (1 + 1e-9):
        point, eigenvalue = step
    return int(mesh.distinct[mesh.class_of[point]]), eigenvalue


def _between_points(rung: Rung, mesh: Mesh, values: Float[np.ndarray, "*mesh"], on_mesh: _Peak) -> tuple[_Peak, float]:
    """A higher peak off the mesh, if there is one, and the relative error with which the mesh foretold it.

    1/χ is smooth also where χ is sharp or has passed its pole, so its Fourier series shows where to look.
    """
    if not values.all():
        return on_mesh, 0.0
    inverse = FourierSeries(1 / values)
    momenta = inverse.minima()[:1]
    foretold, least = float(inverse(momenta)[0]), float((1 / values).min())
    if foretold > least - _WORTHWHILE_RISE * abs(least):
        return on_mesh, 0.0
    bubble = bubbles_between(rung, mesh, momenta)
    value = float(np.asarray(ladders(rung, bubble).susceptibility)[0].real)
    peak = _Peak(momenta[0], value, leading_eigenvalue(rung, bubble[0]))
    is_stable = max(peak.eigenvalue, on_mesh.eigenvalue) < 1
    is_higher = peak.value > on_mesh.value if is_stable else peak.eigenvalue > on_mesh.eigenvalue
    # Far beyond an instability, or where rounding errors turn it negative, χ passes through 0 and 1/χ is not smooth.
    is_smooth = is_higher or (is_stable and values.min() > 0)
    return peak if is_higher else on_mesh, abs(foretold * value - 1) if is_smooth else 0.0


def _probes(mesh: Mesh, leading: int) -> Points:
    """That point, the centre and corners of the zone, the neighbours of the first two, and random ones."""
    corners = mesh.points(np.array(list(itertools.product((0, 1), repeat=len(mesh.shape)))) * mesh.shape // 2)
    chosen = np.concatenate([[leading], corners, mesh.neighbourhood(leading), mesh.neighbourhood(0)])
    return np.append(chosen, np.random.default_rng(0).integers(mesh.size, size=_PROBES - len(chosen)))


def diagnosed(impurity: ImpurityVertex, channel: str, mesh: Mesh, static: Step) -> SusceptibilityReport:
    def solved(rung: Rung, points: Points, shift: tuple[float, ...] | None = None) -> Float[np.ndarray, " points"]:
        return np.asarray(ladders(rung, bubbles(rung, mesh.energies(shift), points)).susceptibility).real

    (rung, placement), train = impurity.rung(channel, 0), getattr(static["values"], "report", None)
    everywhere, finer_rung = dense(static["values"]), impurity.rung(channel, 0, impurity.resolution.finer())[0]
    leading, eigenvalue = _leading(rung, mesh, everywhere.ravel(), static["crossed"])
    probes, shift = _probes(mesh, leading), MESH_SHIFT[: len(mesh.shape)]
    values, finer, shifted = solved(rung, probes), solved(finer_rung, probes), solved(rung, probes, shift)
    on_mesh = _Peak(mesh.momenta(np.array(leading)), float(values[0]), eigenvalue)
    peak, search_error = _between_points(rung, mesh, everywhere, on_mesh)
    if peak is not on_mesh:

        def at_peak(rung: Rung, shift: tuple[float, ...] | None = None) -> Float[np.ndarray, " 1"]:
            return np.asarray(
                ladders(rung, bubbles_between(rung, mesh, peak.momentum[None], shift)).susceptibility
            ).real

        values = np.append(values, peak.value)
        finer, shifted = np.append(finer, at_peak(finer_rung)), np.append(shifted, at_peak(rung, shift))
    box_error, mesh_error = (float(np.abs(own - values).max() / np.abs(values).max()) for own in (finer, shifted))
    return SusceptibilityReport(
        stable=peak.eigenvalue < 1,
        leading_q=tuple(peak.momentum.tolist()),
        leading_value=peak.value,
        eigenvalue=peak.eigenvalue,
        box_error=box_error,
        mesh_error=max(mesh_error, search_error),
        train_error=0.0 if train is None else train.error,
        uniform_dynamic=float(solved(impurity.rung(channel, 1)[0], np.zeros(1, int))[0]),
        box=2 * impurity.resolution.half_box,
        unknowns=placement.shape[0],
    )


def warn_of_box_and_mesh(what: str, mesh: Mesh, beta: float, box_error: float, mesh_error: float) -> None:
    if not mesh_error <= WORRYING_ERROR:
        message = (
            f"the mesh of {mesh} momenta is too coarse for T = {1 / beta:.3g}: {what} may be off by {mesh_error:.2g}"
        )
        warnings.warn(f"{message} of its largest value; take a finer mesh", ConvergenceWarning, stacklevel=4)
    if not box_error <= WORRYING_ERROR:
        message = f"{what} changes by {box_error:.2g} of its largest value with the box of frequencies"
        warnings.warn(f"{message}; raise box, or ask for a finer accuracy", ConvergenceWarning, stacklevel=4)


def instability(channel: str, report: SusceptibilityReport) -> str:
    return (
        f"the paramagnet is unstable in the {channel} channel at q = {named(report.leading_q)}, where the ladder's "
        f"eigenvalue is {report.eigenvalue:.4g}. Around there χ has passed a pole, and only 1/χ has a meaning"
    )


def warn_of_physics(channel: str, report: SusceptibilityReport, least: float, local: float) -> None:
    """`least` is the smallest static χ of the lattice, and `local` that of the impurity."""
    if not report.stable:
        warnings.warn(instability(channel, report), InstabilityWarning, stacklevel=4)
    elif least < 0:
        message = f"the static χ falls to {least:.2g} without an instability, so the errors of the spectra exceed it"
        warnings.warn(message, InstabilityWarning, stacklevel=4)
    if abs(report.uniform_dynamic) > _WORRYING_VIOLATION * abs(local):
        warnings.warn(
            f"χ(q = 0, ω = 2πT) is {report.uniform_dynamic:.2g} and should vanish, beside a local static χ of "
            f"{local:.2g}: the bath is not that of this lattice, or the spectra or the mesh are too coarse",
            stacklevel=4,
        )
