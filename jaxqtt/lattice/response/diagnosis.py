"""Whether the paramagnet is stable, and how far a static susceptibility can be trusted."""

import itertools
import warnings
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import ConvergenceWarning, InstabilityWarning
from jaxqtt.lattice.mesh import Mesh, Points, named
from jaxqtt.lattice.response.equation import Rung, bubbles, ladders, leading_eigenvalue
from jaxqtt.lattice.response.impurity_vertex import ImpurityVertex
from jaxqtt.lattice.response.scan import dense
from jaxqtt.lattice.steps import Step

WORRYING_ERROR = 0.01
# Of the local static χ.
_WORRYING_VIOLATION = 0.1
# The error of a mesh comes from the images of a site one period away. This shift of the momenta, in steps, turns the
# phases of those along the axes and the diagonals.
MESH_SHIFT = (1 / 2, 1 / 4, 3 / 8)
_PROBES, _CANDIDATES = 96, 24


@dataclass(frozen=True, kw_only=True)
class SusceptibilityReport:
    """Of the static χ. The errors are estimates, relative to its largest magnitude.

    The paramagnet is `stable` if `eigenvalue`, the largest real part of the ladder's at `leading_q`, is below 1; χ then
    peaks there, with the value `leading_value`. `box_error` is the change with twice the `box` and more than its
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


def _probes(mesh: Mesh, leading: int) -> Points:
    """That point, the centre and corners of the zone, the neighbours of the first two, and random ones."""
    corners = mesh.points(np.array(list(itertools.product((0, 1), repeat=len(mesh.shape)))) * mesh.shape // 2)
    chosen = np.concatenate([[leading], corners, mesh.neighbourhood(leading), mesh.neighbourhood(0)])
    return np.append(chosen, np.random.default_rng(0).integers(mesh.size, size=_PROBES - len(chosen)))


def diagnosed(impurity: ImpurityVertex, channel: str, mesh: Mesh, static: Step) -> SusceptibilityReport:
    def solved(rung: Rung, points: Points, shift: tuple[float, ...] | None = None) -> Float[np.ndarray, " points"]:
        return np.asarray(ladders(rung, bubbles(rung, mesh.energies(shift), points)).susceptibility).real

    (rung, placement), train = impurity.rung(channel, 0), getattr(static["values"], "report", None)
    leading, eigenvalue = _leading(rung, mesh, dense(static["values"]).ravel(), static["crossed"])
    probes = _probes(mesh, leading)
    values = solved(rung, probes)
    finer = solved(impurity.rung(channel, 0, impurity.resolution.finer())[0], probes)
    shifted = solved(rung, probes, MESH_SHIFT[: len(mesh.shape)])
    box_error, mesh_error = (float(np.abs(own - values).max() / np.abs(values).max()) for own in (finer, shifted))
    return SusceptibilityReport(
        stable=eigenvalue < 1,
        leading_q=tuple(mesh.momenta(np.array(leading)).tolist()),
        leading_value=float(values[0]),
        eigenvalue=eigenvalue,
        box_error=box_error,
        mesh_error=mesh_error,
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
