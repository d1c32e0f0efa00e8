"""The error bars of a real-frequency χ.

It is continued to the imaginary axis, which is well posed, and compared with Matsubara. That tests weights and
positions. It cannot see a width, so χ is also solved again with wider lines.
"""

import functools
import itertools
import math
import warnings
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.defaults import RESPONSE_TOL
from jaxqtt.errors import ConvergenceWarning, InstabilityWarning
from jaxqtt.lattice.mesh import Mesh, named
from jaxqtt.lattice.response import solver as matsubara
from jaxqtt.lattice.response.diagnosis import MESH_SHIFT
from jaxqtt.lattice.response.impurity_vertex import ImpurityVertex
from jaxqtt.lattice.retarded.bubbles import Weights
from jaxqtt.lattice.retarded.continuation import COMPARED, CheckedAxis
from jaxqtt.lattice.retarded.equation import RealEquation
from jaxqtt.lattice.retarded.settings import ORDERS
from jaxqtt.lattice.steps import Step, Steps

WORRYING_ERROR = 0.1
# Near q = 0 a dynamic χ vanishes. No error is taken over less than this share of the local χ at its frequency.
_LEAST_SHARE = 0.25
# One check is this share of the zone away from its centre, inverted.
_NEAR_CENTRE = 16
# From this enhancement of the local χ on, an error is blamed on the instability that magnifies it.
_NEAR_INSTABILITY = 3.0
# A default order is raised if the next one changes a static χ by more than this.
_ORDER_TOL = 0.01
# Of the continuation's first frequencies, wider lines are tried at every so many.
_WIDER_AT_EVERY = 2


@dataclass(frozen=True, kw_only=True)
class RetardedReport:
    """The checks are at the centres of the zone's faces, edges and corners, near its centre, and at `leading_q`, where
    the static χ peaks.

    `static_error` and `continuation_error` are the largest relative distances from `lattice_susceptibility`: at ω = 0,
    and of Im χ continued to the first two Matsubara frequencies. `error` is the larger. The result uses no Matsubara
    data.

    Over the `local` static χ: `uniform_dynamic` is the largest |χ(q = 0, ω ≠ 0)|, `uniform_plain` the same without
    `conserving`, and `most_negative` the least Im χ at ω > 0, or 0. `mesh_error` is the change with a shifted mesh,
    over the largest |χ|.

    A peak below the frequency `resolved_above` is not resolved: it has the width of the lines. Above it,
    `line_shape_error` is the largest change of χ with lines that are √2 wider, over the largest |χ| at that momentum.
    A file may lack these two. `stable` and the `enhancement` of the local χ at `leading_q` are those of Matsubara.
    """

    leading_q: tuple[float, ...]
    stable: bool
    enhancement: float
    local: float
    static_error: float
    continuation_error: float
    uniform_dynamic: float
    uniform_plain: float
    most_negative: float
    mesh_error: float
    unknowns: int
    line_shape_error: float | None = None
    resolved_above: float | None = None

    @property
    def error(self) -> float:
        return max(self.static_error, self.continuation_error)


def _reference_mesh(mesh: Mesh, impurity: ImpurityVertex) -> Mesh:
    """Matsubara sums need fewer momenta. It is a part of the given mesh that holds its corners."""
    sizes = list(mesh.shape)
    for axis, enough in enumerate(matsubara.default_mesh(mesh.lattice, impurity).shape):
        while sizes[axis] % 4 == 0 and sizes[axis] >= 4 * enough:
            sizes[axis] //= 2
    return Mesh(mesh.lattice, tuple(sizes))


def _probes(mesh: Mesh, leading_q: tuple[float, ...]) -> Float[np.ndarray, "probes dimension"]:
    """One of each that symmetry makes equal, and not q = 0, where the static limits differ."""
    corners = mesh.points(np.array(list(np.ndindex((2,) * len(mesh.shape)))) * mesh.shape // 2)
    near_centre = mesh.points(np.eye(1, len(mesh.shape), dtype=int) * math.ceil(mesh.shape[0] / _NEAR_CENTRE))
    points = np.unique(mesh.distinct[mesh.class_of[[*corners, *near_centre, mesh.nearest(leading_q)[0]]]])
    return mesh.momenta(points[points > 0] if points.any() else points)


class Check:
    """Solves an equation at the probes, for which the Matsubara χ is known."""

    def __init__(self, mesh: Mesh, impurity: ImpurityVertex, channel: str, steps: Steps) -> None:
        self._mesh, self._beta, self._steps = mesh, impurity.beta, steps
        reference = matsubara.solve(impurity, channel, _reference_mesh(mesh, impurity), 1, RESPONSE_TOL, steps)
        assert reference.report is not None
        self._reference = reference.report
        self._q, bosons = _probes(reference.momenta, reference.report.leading_q), np.arange(COMPARED)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InstabilityWarning)
            self._expected = np.asarray(reference(self._q, 2 * math.pi / self._beta * bosons[:, None])).real
        local = np.array([float(impurity.rung(channel, boson)[0].local) for boson in bosons.tolist()])
        self._local = float(local[0])
        self._scale = np.maximum(np.abs(self._expected), _LEAST_SHARE * np.abs(local[:, None]))

    def with_enough_nodes(self, equation: RealEquation) -> RealEquation:
        """At the first order that the next one confirms. Where Σ has a peak, the density channel cancels digits."""
        weights = equation.joint_weights(self._mesh.points_at(self._q))

        def static(order: int) -> Step:
            own = equation if order == equation.settings.order else equation.with_order(order)
            return {"susceptibility": own.solved(0.0, weights).susceptibility}

        for order, finer in itertools.pairwise(ORDERS):
            found, better = (own["susceptibility"] for own in self._steps.each("order", static, [order, finer]))
            if np.abs((found - better) / self._scale[0]).max() <= _ORDER_TOL or not self._reference.stable:
                return equation.with_order(order)
        return equation.with_order(ORDERS[-1])

    def _solved(
        self, name: str, equation: RealEquation, weights: Weights, axis: CheckedAxis
    ) -> dict[str, Complex[np.ndarray, "omega points"]]:
        def at(place: int) -> Step:
            return equation.solved(axis.frequency(place), weights)._asdict()

        found = self._steps.each(name, at, axis.places.tolist(), side_by_side=True)
        return {kind: np.stack([own[kind] for own in found]) for kind in ("susceptibility", "plain")}

    def _line_shape_error(
        self, equation: RealEquation, axis: CheckedAxis, values: Complex[np.ndarray, "omega probes"]
    ) -> float:
        is_first = np.isin(axis.places, CheckedAxis.up_to(equation.omega_max / 2, self._beta).places[::_WIDER_AT_EVERY])
        is_compared = is_first & (axis.frequencies >= equation.settings.resolved_above)
        if not is_compared.any():
            return 0.0
        wider = equation.with_wider_lines()
        weights = wider.joint_weights(self._mesh.points_at(self._q))
        found = self._solved("wider lines", wider, weights, axis._replace(places=axis.places[is_compared]))
        return float((np.abs(found["susceptibility"] - values[is_compared]) / np.abs(values).max(axis=0)).max())

    def report(self, equation: RealEquation) -> RetardedReport:
        mesh, count = self._mesh, len(self._q)
        # The columns are q = 0, the probes, their opposites if those differ, and the probes on a shifted mesh.
        points = mesh.points_at(self._q)
        opposite = points[:0] if mesh.lattice.is_real else mesh.points_at(-self._q)
        on_the_mesh = equation.joint_weights(np.concatenate([[0], points, opposite]))
        weights = [*on_the_mesh, *equation.joint_weights(points, MESH_SHIFT[: len(mesh.shape)])]
        solved = functools.partial(self._solved, "checking", equation, weights)

        def to_continue(axis: CheckedAxis) -> Complex[np.ndarray, "omega probes"]:
            """The mean of q and -q. An elastic peak has no weight at iΩ ≠ 0."""
            values = solved(axis)["susceptibility"]
            mean = (values[:, 1 : 1 + count] + values[:, -2 * count : -count]) / 2
            return np.where(axis.frequencies[:, None] < equation.elastic_below, mean.real, mean)

        axis = CheckedAxis.up_to(equation.omega_max, self._beta).resolving(to_continue, self._scale[1:])
        values, plain = solved(axis).values()
        at_q, shifted = values[:, 1 : 1 + count], values[:, -count:]
        errors = np.abs(axis.continued(to_continue(axis)) - self._expected) / self._scale
        is_dynamic = axis.frequencies > equation.elastic_below
        return RetardedReport(
            leading_q=self._reference.leading_q,
            stable=self._reference.stable,
            enhancement=self._reference.leading_value / self._local,
            local=self._local,
            static_error=float(errors[0].max()),
            continuation_error=float(errors[1:].max()),
            uniform_dynamic=float(np.abs(values[is_dynamic, 0]).max() / self._local),
            uniform_plain=float(np.abs(plain[is_dynamic, 0]).max() / self._local),
            most_negative=float(min(values[1:, 1:-count].imag.min(), 0) / self._local),
            mesh_error=float(np.abs(shifted - at_q).max() / np.abs(at_q).max()),
            unknowns=3 * len(equation.panels(equation.omega_max).nodes),
            line_shape_error=self._line_shape_error(equation, axis, at_q),
            resolved_above=equation.settings.resolved_above,
        )


def _cause_and_remedy(report: RetardedReport, line_shape: str | None) -> str:
    if report.mesh_error > report.error / 2:
        return "the mesh is too coarse for the lines; take a finer one"
    if report.enhancement > _NEAR_INSTABILITY:
        return (
            f"the instability at q = {named(report.leading_q)} is near, and magnifies the bias of the broadening. "
            "Take the static value from lattice_susceptibility"
        )
    if report.static_error > report.continuation_error and line_shape != "thermal":
        return "the broadening loses the weight below T, as of a local moment; lower gamma, or take a lower temperature"
    return (
        "the broadening moves weight, or the bath is not that of this lattice; lower sigma, with spectra of more "
        "shifts and a larger keep"
    )


def warn_of(report: RetardedReport, mesh: Mesh, line_shape: str | None) -> None:
    messages = []
    if not report.stable:
        message = (
            f"the paramagnet is unstable at q = {named(report.leading_q)}, so it has no causal response around there"
        )
        warnings.warn(message, InstabilityWarning, stacklevel=4)
    elif not report.error <= WORRYING_ERROR:
        cause = _cause_and_remedy(report, line_shape)
        messages.append(f"χ is off by {report.error:.0%} from its Matsubara values: {cause}")
    if not report.mesh_error <= WORRYING_ERROR / 2:
        messages.append(
            f"the mesh of {mesh} momenta is too coarse for the lines: χ may be off by {report.mesh_error:.0%}"
        )
    if report.stable and report.most_negative < -WORRYING_ERROR:
        messages.append(
            f"Im χ falls to {report.most_negative:.0%} of the local χ at ω > 0; lower sigma, with more shifts"
        )
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
