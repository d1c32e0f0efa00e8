"""A result of ladder DΓA, and its report."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize
import scipy.sparse
from jaxtyping import Complex, Inexact, Int

from jaxqtt.arrays import RealsLike
from jaxqtt.errors import ConvergenceWarning, InstabilityWarning, require_choice
from jaxqtt.lattice.geometry import Geometry
from jaxqtt.lattice.ladder.peak import correlation_length
from jaxqtt.lattice.mesh import named
from jaxqtt.lattice.response.diagnosis import warn_of_box_and_mesh
from jaxqtt.lattice.response.panels import Panels
from jaxqtt.lattice.response.result import matsubara_indices
from jaxqtt.lattice.results import ResultOnMesh, reported
from jaxqtt.lattice.series import FourierSeries, between_points

# A tail is fitted to the last node, and to the one at this share of its frequency.
_TAIL_FROM = 0.7
# ξ grows exponentially as T falls, and so magnifies every error.
WORRYING_LENGTH_ERROR = 0.05
# The sum for the filling reaches so many times beyond the box, where it has left out 1e-7.
_FAR, _SAME_FILLING = 10**6, 1e-6


@dataclass(frozen=True, kw_only=True)
class LadderReport:
    """`box_error` and `mesh_error` are the changes of Σ at the lowest frequencies with half the `box` and with a
    coarser mesh, over the largest Σ less its Hartree term. The corrected magnetic χ peaks at `leading_q`. `dmft_stable`
    is false below the Néel temperature of DMFT, where the result rests on the λ correction. If DΓA itself
    `is_ordered`, or ξ is too long to tell, χ has no finite peak.

    `susceptibility_error` and `correlation_length_error` are the relative changes of that peak and of ξ, with box and
    mesh together. A file may lack them.
    """

    leading_q: tuple[float, ...]
    dmft_stable: bool
    box_error: float
    mesh_error: float
    box: int
    is_ordered: bool = False
    susceptibility_error: float | None = None
    correlation_length_error: float | None = None


def _weights(panels: Panels, at: Int[np.ndarray, " points"], offset: float, power: int) -> scipy.sparse.csr_array:
    """From the nodes to indices from 0 on, of frequencies x = index + `offset`.

    Beyond the box the function is (a + b / x²) / x^`power`.
    """
    nodes, x = (np.maximum(own + offset, 0.5) for own in (panels.nodes, at))
    inner = int(np.abs(nodes[:-1] - _TAIL_FROM * nodes[-1]).argmin())
    share = np.minimum((nodes[-1] / x) ** 2 - 1, 0) / ((nodes[-1] / nodes[inner]) ** 2 - 1)
    slope = scipy.sparse.csr_array(np.eye(1, len(nodes), inner) - np.eye(1, len(nodes), len(nodes) - 1))
    scaled = panels.interpolation(np.minimum(at, panels.nodes[-1])) + scipy.sparse.csr_array(share[:, None]) @ slope
    return scipy.sparse.csr_array(scaled * nodes**power / x[:, None] ** power)


def _combined(
    weights: scipy.sparse.csr_array, values: Inexact[np.ndarray, "nodes momenta"], columns: Int[np.ndarray, " points"]
) -> Inexact[np.ndarray, " points"]:
    """Each row of the weights with its own column of the values."""
    terms = weights.data * values[weights.indices, np.repeat(columns, np.diff(weights.indptr))]
    return scipy.sparse.csr_array((terms, weights.indices, weights.indptr), weights.shape).sum(axis=1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LadderDGA(ResultOnMesh):
    """What `ladder_dga` returns. `parameters` are U, beta, the level and the filling of the impurity.

    Momenta have the shape (..., dimension), and broadcast with the Matsubara frequencies. Between the points of the
    mesh, values come from their Fourier series.
    """

    lambda_magnetic: float
    report: LadderReport
    fermions: Panels
    bosons: Panels
    self_energies: Complex[np.ndarray, "fermions *mesh"]
    susceptibilities: Mapping[str, Inexact[np.ndarray, "bosons *mesh"]]

    @property
    def correlation_length(self) -> float:
        """Of the corrected magnetic χ, from the curvature of 1/χ at its peak. It counts nearest neighbours."""
        if self.report.is_ordered:
            return math.inf
        inverse, peak = FourierSeries(1 / self.susceptibilities["magnetic"][0].real), np.array(self.report.leading_q)
        return correlation_length(Geometry.of(self.lattice), inverse.curvature(peak), float(inverse(peak[None])[0]))

    def _at_momenta(
        self, stored: Inexact[np.ndarray, "nodes *mesh"], k: RealsLike, is_peaked: bool = False
    ) -> tuple[Inexact[np.ndarray, "nodes momenta"], Int[np.ndarray, "*points"]]:
        """Values at all nodes, and the column of each momentum. The first row may be a static χ that `is_peaked`."""
        points, is_on_mesh = self.momenta.nearest(k)
        if is_on_mesh.all():
            return stored.reshape(len(stored), -1), points
        momenta = np.reshape(self.lattice.momenta(k), (-1, len(self.mesh)))
        rows = [between_points(row, momenta, is_peaked and not node) for node, row in enumerate(stored)]
        return np.stack(rows), np.arange(points.size).reshape(points.shape)

    def self_energy(self, k: RealsLike, nu: RealsLike) -> Complex[np.ndarray, "..."]:
        """Σ(k, ν), with its Hartree term. Beyond the box it follows its tail."""
        values, columns = self._at_momenta(self.self_energies, k)
        columns, fermions = np.broadcast_arrays(columns, matsubara_indices(nu, self.parameters["beta"], fermionic=True))
        sizes, hartree = np.maximum(fermions, -fermions - 1).ravel(), self._hartree
        real = _combined(_weights(self.fermions, sizes, 0.5, power=2), values.real - hartree, columns.ravel())
        imaginary = _combined(_weights(self.fermions, sizes, 0.5, power=1), values.imag, columns.ravel())
        return (hartree + real + 1j * np.sign(fermions.ravel() + 0.5) * imaginary).reshape(columns.shape)[()]

    def susceptibility(self, channel: str, q: RealsLike, omega: RealsLike = 0.0) -> Inexact[np.ndarray, "..."]:
        """The "magnetic" χ with its correction, or the "density" one of DMFT."""
        channel = require_choice("channel", channel, self.susceptibilities)
        values, columns = self._at_momenta(self.susceptibilities[channel], q, is_peaked=channel == "magnetic")
        columns, bosons = np.broadcast_arrays(columns, matsubara_indices(omega, self.parameters["beta"], False))
        found = _combined(_weights(self.bosons, np.abs(bosons).ravel(), 0.0, power=2), values, columns.ravel())
        return np.where(bosons.ravel() < 0, found.conj(), found).reshape(columns.shape)[()]

    @property
    def _hartree(self) -> float:
        return self.parameters["U"] * self.parameters["filling"] / 2

    @cached_property
    def mu(self) -> float:
        """The chemical potential at which this Σ gives the filling. Away from half filling it is not that of DMFT."""
        mesh, beta = self.momenta, self.parameters["beta"]
        fermions = Panels.from_zero(_FAR * int(self.fermions.edges[-1]), order=8)
        nu = math.pi / beta * (2 * fermions.nodes + 1)
        stored = self.self_energies.reshape(len(self.self_energies), -1)[:, mesh.distinct] - self._hartree
        real = _weights(self.fermions, fermions.nodes, 0.5, power=2) @ stored.real + self._hartree
        widths = nu[:, None] - _weights(self.fermions, fermions.nodes, 0.5, power=1) @ stored.imag
        energies = real + np.ravel(mesh.energies())[mesh.distinct] + float(self.lattice.mean_energy)
        shares = np.bincount(mesh.class_of) / mesh.size

        def excess(mu: float) -> float:
            # Each spin has n = 1/2 + 2 T Σ Re G, over ν > 0.
            real_part = (mu - energies) / ((mu - energies) ** 2 + widths**2)
            return 1 + 4 / beta * fermions.weights @ real_part @ shares - self.parameters["filling"]

        reach = 100 * (np.ptp(energies) + abs(self.parameters["U"]) + 1 / beta)
        of_dmft = float(self.lattice.mean_energy) - self.parameters["level"]
        # In a gap any μ gives the filling, and that of DMFT stays.
        if abs(excess(of_dmft)) < _SAME_FILLING:
            return of_dmft
        return scipy.optimize.brentq(excess, of_dmft - reach, of_dmft + reach, xtol=1e-12 * reach)

    def propagator(self, k: RealsLike, nu: RealsLike) -> Complex[np.ndarray, "..."]:
        """G(k, ν) = 1 / (iν + μ - ε - Σ), with this Σ and its `mu`."""
        sigma = self.self_energy(k, nu)
        return 1 / (1j * np.asarray(nu) + self.mu - np.asarray(self.lattice.dispersion(k)) - sigma)

    def warn(self) -> None:
        """Of all that speaks against this result."""
        if (least := self.susceptibilities["density"][0].real.min()) < 0:
            message = f"the static density χ falls to {least:.2g}, and λ corrects only the magnetic one"
            warnings.warn(f"{message}; lattice_susceptibility says why", InstabilityWarning, stacklevel=3)
        if (highest := self.self_energies.imag.max()) > 0:
            message = f"Im Σ rises to {highest:.2g}, which is not causal: ladder DΓA does not hold here"
            warnings.warn(message, stacklevel=3)
        report = self.report
        if report.is_ordered:
            message = f"the magnet orders at q = {named(report.leading_q)}, or its ξ is beyond some ten thousand sites"
            warnings.warn(f"{message}: χ has no finite peak", InstabilityWarning, stacklevel=3)
        elif (error := report.correlation_length_error or 0.0) > 2 * WORRYING_LENGTH_ERROR:
            message = f"ξ changes by {error:.0%} with the mesh and the box, and the peak of χ by about twice that"
            warnings.warn(f"{message}; raise mesh or box", ConvergenceWarning, stacklevel=3)
        warn_of_box_and_mesh("Σ", self.momenta, self.parameters["beta"], report.box_error, report.mesh_error)

    @property
    def facts(self) -> dict[str, object]:
        peak = self.susceptibility("magnetic", self.report.leading_q)
        return {
            **self.model_facts,
            "mu": self.mu,
            "lambda_magnetic": self.lambda_magnetic,
            "correlation_length": self.correlation_length,
            "leading_value": math.inf if self.report.is_ordered else float(peak.real),
            **reported(self.report),
        }

    def __repr__(self) -> str:
        return f"LadderDGA({self.lattice!r}, mesh={self.mesh}, lambda_magnetic={self.lambda_magnetic:.4g})"
