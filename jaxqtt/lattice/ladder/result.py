"""A result of ladder DΓA, and its report."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Inexact, Int

from jaxqtt.arrays import RealsLike
from jaxqtt.errors import InstabilityWarning, require_choice
from jaxqtt.lattice.ladder.correction import correlation_length
from jaxqtt.lattice.response.diagnosis import warn_of_box_and_mesh
from jaxqtt.lattice.response.panels import Panels
from jaxqtt.lattice.response.result import matsubara_indices
from jaxqtt.lattice.results import ResultOnMesh, reported

# A tail is fitted to the last node, and to the one at this share of its frequency.
_TAIL_FROM = 0.7


@dataclass(frozen=True, kw_only=True)
class LadderReport:
    """`box_error` and `mesh_error` are the changes of Σ at the lowest frequencies with half the `box` and with a
    coarser mesh, over the largest Σ less its Hartree term. The corrected magnetic χ peaks at `leading_q`. `dmft_stable`
    is false below the Néel temperature of DMFT, where the result rests on the λ correction.
    """

    leading_q: tuple[float, ...]
    dmft_stable: bool
    box_error: float
    mesh_error: float
    box: int


def _interpolated(
    panels: Panels,
    values: Inexact[np.ndarray, "nodes *mesh"],
    points: Int[np.ndarray, "..."],
    at: Int[np.ndarray, "..."],
    offset: float,
    power: int,
) -> Inexact[np.ndarray, "..."]:
    """At indices from 0 on, of frequencies x = index + `offset`. Beyond the box it is (a + b / x²) / x^`power`."""
    points, at = np.broadcast_arrays(points, at)
    nodes, x = (np.maximum(own + offset, 0.5) for own in (panels.nodes, at))
    by_node = values.reshape(len(values), -1)

    def scaled(node: Int[np.ndarray, "..."] | int, point: Int[np.ndarray, "..."]) -> Inexact[np.ndarray, "..."]:
        return nodes[node] ** power * by_node[node, point]

    weights = panels.interpolation(np.minimum(at, panels.nodes[-1]).ravel())
    terms = weights.data * scaled(weights.indices, np.repeat(points, panels.order))
    inner = int(np.abs(nodes[:-1] - _TAIL_FROM * nodes[-1]).argmin())
    share = np.minimum((nodes[-1] / x) ** 2 - 1, 0) / ((nodes[-1] / nodes[inner]) ** 2 - 1)
    beyond = share * (scaled(inner, points) - scaled(-1, points))
    return (terms.reshape(*points.shape, panels.order).sum(axis=-1) + beyond) / x**power


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LadderDGA(ResultOnMesh):
    """What `ladder_dga` returns. Momenta have the shape (..., dimension), lie on the mesh, and broadcast with the
    Matsubara frequencies. `parameters` are U, beta, the level and the filling of the impurity.
    """

    lambda_magnetic: float
    report: LadderReport
    fermions: Panels
    bosons: Panels
    self_energies: Complex[np.ndarray, "fermions *mesh"]
    susceptibilities: Mapping[str, Inexact[np.ndarray, "bosons *mesh"]]

    @property
    def correlation_length(self) -> float:
        """Of the corrected magnetic χ, in primitive vectors, from the curvature of 1/χ at its peak."""
        peak = int(self.momenta.points_at(self.report.leading_q))
        return correlation_length(self.momenta, self.susceptibilities["magnetic"][0].real.ravel(), peak)

    def self_energy(self, k: RealsLike, nu: RealsLike) -> Complex[np.ndarray, "..."]:
        """Σ(k, ν), with its Hartree term. Beyond the box it follows its tail."""
        fermions = matsubara_indices(nu, self.parameters["beta"], fermionic=True)
        sizes, hartree = np.maximum(fermions, -fermions - 1), self.parameters["U"] * self.parameters["filling"] / 2
        points = self.momenta.points_at(k)
        real = _interpolated(self.fermions, self.self_energies.real - hartree, points, sizes, 0.5, power=2)
        imaginary = _interpolated(self.fermions, self.self_energies.imag, points, sizes, 0.5, power=1)
        return (hartree + real + 1j * np.where(fermions < 0, -imaginary, imaginary))[()]

    def susceptibility(self, channel: str, q: RealsLike, omega: RealsLike = 0.0) -> Inexact[np.ndarray, "..."]:
        """The "magnetic" χ with its correction, or the "density" one of DMFT."""
        stored = self.susceptibilities[require_choice("channel", channel, self.susceptibilities)]
        bosons = matsubara_indices(omega, self.parameters["beta"], fermionic=False)
        points = self.momenta.points_at(q)
        values = _interpolated(self.bosons, stored, points, np.abs(bosons), 0.0, power=2)
        return np.where(bosons < 0, values.conj(), values)[()]

    def warn(self) -> None:
        """Of all that speaks against this result."""
        if (least := self.susceptibilities["density"][0].real.min()) < 0:
            message = f"the static density χ falls to {least:.2g}, and λ corrects only the magnetic one"
            warnings.warn(f"{message}; lattice_susceptibility says why", InstabilityWarning, stacklevel=3)
        if (highest := self.self_energies.imag.max()) > 0:
            message = f"Im Σ rises to {highest:.2g}, which is not causal: ladder DΓA does not hold here"
            warnings.warn(message, stacklevel=3)
        report = self.report
        warn_of_box_and_mesh("Σ", self.momenta, self.parameters["beta"], report.box_error, report.mesh_error)

    @property
    def facts(self) -> dict[str, object]:
        return {
            **self.model_facts,
            "lambda_magnetic": self.lambda_magnetic,
            "correlation_length": self.correlation_length,
            "leading_value": float(self.susceptibility("magnetic", self.report.leading_q).real),
            **reported(self.report),
        }

    def __repr__(self) -> str:
        return f"LadderDGA({self.lattice!r}, mesh={self.mesh}, lambda_magnetic={self.lambda_magnetic:.4g})"
