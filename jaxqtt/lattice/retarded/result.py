"""A lattice susceptibility at real frequencies, and how it is read."""

import dataclasses
import math
import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.arrays import RealsLike, is_traced
from jaxqtt.defaults import PATH_FREQUENCIES, PATH_MOMENTA
from jaxqtt.errors import InputError, require_integer
from jaxqtt.lattice.mesh import Points
from jaxqtt.lattice.paths import Corners, Path
from jaxqtt.lattice.results import ResultOnMesh, reported
from jaxqtt.lattice.retarded.check import RetardedReport, warn_of
from jaxqtt.lattice.retarded.equation import RealEquation
from jaxqtt.lattice.retarded.settings import RealSettings
from jaxqtt.lattice.steps import Step, Steps
from jaxqtt.progress import activity

# The default frequencies of a path reach this share of the band's width.
_PATH_REACH = 0.5
# Over T. At ω = 0 the structure factor is the limit of a quotient, and is taken here.
_SLOWEST = 1e-3
_MOMENTA_AT_ONCE, MAX_PATH_POINTS = 256, 10**4


class Samples(NamedTuple):
    """χ and the bubble along a `path`, at the `points` of the mesh that are nearest to these `distances` on it."""

    path: Path
    distances: Float[np.ndarray, " momenta"]
    points: Points
    omega: Float[np.ndarray, " omega"]
    susceptibility: Complex[np.ndarray, "omega momenta"]
    bubble: Complex[np.ndarray, "omega momenta"]


def real_frequencies(omega: RealsLike, omega_max: float) -> Float[np.ndarray, "..."]:
    if is_traced(omega) or (given := np.asarray(omega)).dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise InputError("frequencies must be finite real numbers, which are not traced")
    if (largest := np.abs(given).max(initial=0)) > omega_max:
        raise InputError(f"ω = {largest:g} lies beyond the box, which ends at {omega_max:.4g}; raise omega_max")
    return given.astype(float)


def detailed_balance(
    values: Complex[np.ndarray, "..."], omega: Float[np.ndarray, "..."], beta: float
) -> Float[np.ndarray, "..."]:
    """`Im χ / [π (1 - exp(-βω))]`, in a form that cannot overflow."""
    return (
        values.imag
        * np.sign(omega)
        * np.exp(beta * np.minimum(omega, 0))
        / (-math.pi * np.expm1(-beta * np.abs(omega)))
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RetardedSusceptibility(ResultOnMesh):
    """What `retarded_susceptibility` returns. Momenta have the shape (..., dimension), lie on the mesh, and broadcast
    with the real frequencies. Each new frequency takes about a second, and each momentum there a hundredth.

    `parameters` are U, beta, the level and the filling of the impurity, and `settings` the options as chosen.
    """

    channel: str
    settings: RealSettings
    report: RetardedReport
    samples: Samples | None = None
    # For all that the samples lack. A file does not hold it.
    equation: RealEquation | None = None

    def _stored(
        self, name: str, points: Points, omega: Float[np.ndarray, " points"]
    ) -> Complex[np.ndarray, " points"] | None:
        if (samples := self.samples) is None:
            return None
        classes = self.momenta.class_of
        is_here = classes[points, None] == classes[samples.points]
        is_now = np.isclose(omega[:, None], samples.omega, 1e-9, 1e-12 / self.parameters["beta"])
        if not (is_here.any(axis=1) & is_now.any(axis=1)).all():
            return None
        return getattr(samples, name)[is_now.argmax(axis=1), is_here.argmax(axis=1)]

    def _solved(self, name: str, points: Points, omega: Float[np.ndarray, " points"]) -> Complex[np.ndarray, " points"]:
        if self.equation is None:
            raise InputError(
                "a stored χ holds only the momenta and frequencies of its path, which are its q and omega; compute it "
                "anew for others"
            )
        values, (distinct, back) = (
            np.empty(len(points), complex),
            np.unique(self.momenta.class_of[points], return_inverse=True),
        )
        with activity("real frequencies") as shown:
            for start in range(0, len(distinct), _MOMENTA_AT_ONCE):
                weights = self.equation.joint_weights(self.momenta.distinct[distinct[start : start + _MOMENTA_AT_ONCE]])
                is_in = (back >= start) & (back < start + len(weights))
                for frequency in shown.counting(np.unique(omega[is_in]).tolist()):
                    own, places = np.unique(back[is_now := is_in & (omega == frequency)] - start, return_inverse=True)
                    values[is_now] = getattr(self.equation.solved(frequency, [weights[n] for n in own]), name)[places]
        return values

    def _at(self, name: str, q: RealsLike, omega: RealsLike) -> Complex[np.ndarray, "..."]:
        """χ at -q and -ω is the conjugate."""
        assert self.settings.omega_max is not None
        mesh, frequencies = self.momenta, real_frequencies(omega, self.settings.omega_max)
        points, frequencies = np.broadcast_arrays(mesh.points_at(q), frequencies)
        points = np.where(frequencies < 0, mesh.points(-mesh.indices(points)), points)
        wanted = name, points.ravel(), np.abs(frequencies).ravel()
        values = self._solved(*wanted) if (stored := self._stored(*wanted)) is None else stored
        return np.where(frequencies.ravel() < 0, values.conj(), values).reshape(points.shape)[()]

    def __call__(self, q: RealsLike, omega: RealsLike = 0.0) -> Complex[np.ndarray, "..."]:
        """The retarded χ. At q = 0 it vanishes also at ω = 0, where Matsubara has the other order of the limits."""
        return self._at("susceptibility", q, omega)

    def bubble(self, q: RealsLike, omega: RealsLike = 0.0) -> Complex[np.ndarray, "..."]:
        """The same lines without the vertex."""
        return self._at("bubble", q, omega)

    def structure_factor(self, q: RealsLike, omega: RealsLike) -> Float[np.ndarray, "..."]:
        """S(q, ω) = Im χ / [π (1 - exp(-βω))]."""
        beta, frequencies = self.parameters["beta"], real_frequencies(omega, math.inf)
        frequencies = np.where(np.abs(frequencies) < _SLOWEST / beta, _SLOWEST / beta, frequencies)
        return detailed_balance(np.asarray(self(q, frequencies)), frequencies, beta)[()]

    def sampled(
        self, omega: RealsLike | None, path: Corners | None, momenta: int, steps: Steps
    ) -> "RetardedSusceptibility":
        assert self.settings.omega_max is not None
        if (equation := self.equation) is None:
            raise InputError("a stored χ holds only its own path; compute it anew for another")
        route, mesh = Path.of(self.lattice, path), self.momenta
        distances = route.spread(require_integer("momenta", momenta, 2, MAX_PATH_POINTS))
        points = np.asarray(mesh.points(np.rint(route.at(distances) * mesh.shape / (2 * math.pi)).astype(int)))
        omega = np.linspace(0, self.default_reach, PATH_FREQUENCIES) if omega is None else omega
        frequencies = np.unique(np.abs(real_frequencies(omega, self.settings.omega_max)))
        if not len(frequencies):
            raise InputError("a path needs at least one frequency")
        weights = equation.joint_weights(points)
        # The structure factor at ω = 0 needs a slope.
        frequencies = np.union1d(frequencies, [_SLOWEST / self.parameters["beta"]] if not frequencies[0] else [])

        def at(position: int) -> Step:
            return equation.solved(float(frequencies[position]), weights)._asdict()

        found = steps.each(
            "path", at, range(len(frequencies)), f" at {zlib.crc32(points.tobytes())}", side_by_side=True
        )
        values, bubble = (np.stack([own[name] for own in found]) for name in ("susceptibility", "bubble"))
        return dataclasses.replace(self, samples=Samples(route, distances, points, frequencies, values, bubble))

    @property
    def default_reach(self) -> float:
        return min(
            _PATH_REACH * float(np.ptp(np.asarray(self.momenta.energies()))), self.settings.omega_max or math.inf
        )

    def along(
        self, omega: RealsLike | None = None, *, path: Corners | None = None, momenta: int = PATH_MOMENTA
    ) -> "RetardedSusceptibility":
        """This χ with its values at so many `momenta` of a path, which `save` stores and `plot_structure_factor` draws.

        `path` lists pairs of a name and a momentum. By default 40 frequencies reach half the width of the band.
        """
        return self.sampled(omega, path, momenta, Steps())

    def with_samples(self) -> "RetardedSusceptibility":
        return self.along() if self.samples is None else self

    @property
    def q(self) -> Float[np.ndarray, "momenta dimension"]:
        """The momenta of the path; none before `along`."""
        return self.momenta.momenta(np.zeros(0, int) if self.samples is None else self.samples.points)

    @property
    def omega(self) -> Float[np.ndarray, " omega"]:
        """The frequencies of the path."""
        return np.zeros(0) if self.samples is None else self.samples.omega

    def warn(self) -> None:
        """Of all that the report has against this result."""
        warn_of(self.report, self.momenta, self.settings.line_shape)

    @property
    def facts(self) -> dict[str, object]:
        facts = {"channel": self.channel, **self.model_facts}
        sizes = {} if self.samples is None else {"momenta": len(self.q), "frequencies": len(self.omega)}
        return facts | sizes | self.settings.facts | reported(self.report)

    def __repr__(self) -> str:
        return f"RetardedSusceptibility({self.channel!r}, {self.lattice!r}, error={self.report.error:.2g})"
