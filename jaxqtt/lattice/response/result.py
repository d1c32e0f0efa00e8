"""A lattice susceptibility, and how it is read."""

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int

from jaxqtt.alarms import alarm
from jaxqtt.arrays import Array, RealsLike, is_traced, namespace
from jaxqtt.errors import InputError, InstabilityWarning, require_real
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.lattice.mesh import Points
from jaxqtt.lattice.response.diagnosis import SusceptibilityReport, instability, warn_of_box_and_mesh, warn_of_physics
from jaxqtt.lattice.response.equation import Rung, bubbles, bubbles_between, ladders
from jaxqtt.lattice.response.impurity_vertex import ImpurityVertex
from jaxqtt.lattice.response.scan import OnMesh, dense, quantics_grid
from jaxqtt.lattice.results import ResultOnMesh, reported
from jaxqtt.lattice.series import between_points
from jaxqtt.quantics.train import QuanticsTrain

# At q = 0 a dynamic χ is zero up to errors of either sign. Below this share of the local static one it is negative.
_NEGLIGIBLE = 0.01
_TRACED_INSTABILITY = (
    "the paramagnet is unstable, or χ is negative, at a momentum that was asked for; the same call outside jit, vmap "
    "and grad reports where"
)


def matsubara_indices(frequencies: RealsLike, beta: float, fermionic: bool) -> Int[np.ndarray, "*points"]:
    """The n of 2nπT, or the m of (2m + 1)πT."""
    if is_traced(frequencies):
        raise InputError("Matsubara frequencies cannot be traced here; give many at once as an array")
    given = np.asarray(frequencies)
    if given.dtype.kind not in "iuf" or not (np.abs(given) * beta < 1e15).all():
        raise InputError("frequencies must be finite real numbers, below 1e15 T")
    return np.asarray(Matsubara(1, beta=beta).from_frequencies(given, fermionic)).astype(int) // 2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatticeSusceptibility(ResultOnMesh):
    """What `lattice_susceptibility` returns. Call it with momenta of shape (..., dimension) and bosonic Matsubara
    frequencies, which broadcast. It is real unless the hoppings are complex.

    `parameters` are U, beta, the level and the filling of the impurity. With traced hoppings `report` is None.
    """

    channel: str
    report: SusceptibilityReport | None
    # On the whole mesh, and the impurity's, at the first frequencies.
    stored: tuple[OnMesh, ...]
    local: tuple[float, ...]
    # For all other frequencies. A file does not hold it.
    impurity: ImpurityVertex | None = None

    def _rung(self, boson: int) -> Rung:
        if self.impurity is None:
            raise InputError(
                f"this χ was stored with {len(self.stored)} bosonic frequencies, and lacks the index {boson}; "
                "compute it with more frequencies"
            )
        return self.impurity.rung(self.channel, boson)[0]

    def _solved(self, boson: int, points: Points) -> Inexact[Array, " points"]:
        rung, (distinct, back) = self._rung(boson), np.unique(points, return_inverse=True)
        self.momenta.require_memory(2 * 16 * len(distinct) * len(rung.right))
        values, _, has_crossed = ladders(rung, bubbles(rung, self.momenta.energies(), distinct))
        if is_traced(values) and not boson:
            values *= alarm(jnp.any(has_crossed | (values.real < 0)), _TRACED_INSTABILITY, InstabilityWarning)
        return values[back].real if self.lattice.is_real else values[back].conj()

    def _between_points(
        self, boson: int, momenta: Float[np.ndarray, "points dimension"]
    ) -> Inexact[np.ndarray, " points"]:
        """Solved there, or for a χ from a file by the Fourier series of its values."""
        if self.impurity is None and boson < len(self.stored):
            return between_points(dense(self.stored[boson]), momenta, is_peaked=not boson)
        rung = self._rung(boson)
        values = np.asarray(ladders(rung, bubbles_between(rung, self.momenta, momenta)).susceptibility)
        return values.real if self.lattice.is_real or not boson else values.conj()

    def _at(self, boson: int, points: Points) -> Inexact[Array, " points"]:
        if boson >= len(self.stored):
            return self._solved(boson, points)
        if isinstance(stored := self.stored[boson], QuanticsTrain):
            return np.asarray(stored.evaluate(self.momenta.indices(points)))
        return stored.ravel()[points]

    def _warn_if_negative(self, boson: int, values: Inexact[Array, " points"]) -> None:
        if self.report is not None and values.real.min() < -_NEGLIGIBLE * abs(self.local[0]) * (boson > 0):
            cause = "the spectra or the bath are off" if self.report.stable else instability(self.channel, self.report)
            warnings.warn(f"χ is negative: {cause}", InstabilityWarning, stacklevel=3)

    def __call__(self, q: RealsLike, omega: RealsLike = 0.0) -> Inexact[jax.Array, "*points"]:
        """χ at any momenta, or with traced hoppings at those of the mesh. What is not stored is solved for now."""
        points, is_on_mesh = self.momenta.nearest(q)
        if is_traced(self.lattice):
            self.momenta.points_at(q)
        bosons = matsubara_indices(omega, self.parameters["beta"], fermionic=False)
        shape = np.broadcast_shapes(points.shape, bosons.shape)
        momenta = np.broadcast_to(self.lattice.momenta(q), (*shape, len(self.mesh))).reshape(-1, len(self.mesh))
        points, is_on_mesh, bosons = (np.broadcast_to(own, shape).ravel() for own in (points, is_on_mesh, bosons))
        # One group for each frequency on the mesh, and one off it.
        groups = 2 * np.abs(bosons) + is_on_mesh
        parts: list[Array] = [np.zeros(0)]
        for group in np.unique(groups).tolist():
            boson, chosen = group // 2, groups == group
            values = self._at(boson, points[chosen]) if group % 2 else self._between_points(boson, momenta[chosen])
            self._warn_if_negative(boson, values)
            parts.append(values)
        xp = namespace(parts)
        values = xp.concatenate(parts)[np.argsort(np.argsort(groups, kind="stable"))]
        return jax.device_put(xp.where(bosons < 0, values.conj(), values).reshape(shape))

    def on_mesh(self, omega: float = 0.0) -> Inexact[jax.Array, "*mesh"]:
        """At one frequency and all momenta, `q = 2π index / mesh`."""
        everywhere = self.momenta.momenta(np.arange(self.momenta.size).reshape(self.mesh))
        return self(everywhere, require_real("omega", omega))

    def train(self, omega: float = 0.0) -> QuanticsTrain:
        """At one frequency, as a quantics train of q from 0 to 2π. The mesh needs a power of two of points."""
        if (grid := quantics_grid(self.momenta)) is None:
            raise InputError(f"a train needs a power of two of momenta in each direction; the mesh has {self.momenta}")
        boson = int(matsubara_indices(require_real("omega", omega), self.parameters["beta"], fermionic=False))
        stored = self.stored[boson] if 0 <= boson < len(self.stored) else None
        train = stored if isinstance(stored, QuanticsTrain) else QuanticsTrain.from_dense(self.on_mesh(omega), grid)
        return train.with_parameters(quantity="susceptibility", spin=self.channel, omega=omega, **self.parameters)

    def warn(self) -> None:
        """Of all that the report has against this result."""
        if (report := self.report) is not None:
            warn_of_physics(self.channel, report, float(dense(self.stored[0]).min()), self.local[0])
            warn_of_box_and_mesh("χ", self.momenta, self.parameters["beta"], report.box_error, report.mesh_error)

    @property
    def facts(self) -> dict[str, object]:
        facts = {"channel": self.channel, **self.model_facts}
        if self.report is None:
            return facts
        ranks = [own.rank for own in self.stored if isinstance(own, QuanticsTrain)]
        facts |= {"frequencies": len(self.stored), "local": self.local[0]} | ({"rank": max(ranks)} if ranks else {})
        return facts | reported(self.report)

    def __repr__(self) -> str:
        stability = "" if self.report is None else f", stable={self.report.stable}"
        return f"LatticeSusceptibility({self.channel!r}, {self.lattice!r}, mesh={self.mesh}{stability})"
