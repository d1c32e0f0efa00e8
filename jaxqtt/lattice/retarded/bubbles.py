"""The bubbles of the lattice and of the impurity at real frequencies, integrated against the polynomials of the nodes.

Their lines are G[21] = G^R, G[12] = G^A and G[22] = tanh(x/2T) (G^R - G^A), at x = -ν and at x = -ν - ω. A bubble has
edges and peaks wherever the band has, so it is not sampled at the nodes, but on finer panels that follow its lines.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.sparse import diags_array

from jaxqtt.arrays import times_real
from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.kernels.line_shape import has_pole_in_self_energy
from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.retarded.band_pairs import Hats
from jaxqtt.lattice.retarded.keldysh_vertex import OF_PROPAGATOR, OF_SELF_ENERGY
from jaxqtt.lattice.retarded.panels import RealPanels
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import causal_estimator
from jaxqtt.vertices.function import FrequencyFunction

_LEAST_FINE_ORDER, _SAMPLES = 4, 2001
# A fine panel is this many times as wide as the structure of a line there.
_FINE_WIDTH = 1.5

Values = Complex[np.ndarray, " points"]


@dataclasses.dataclass(frozen=True)
class Lines:
    """Σ^R is the symmetric estimator with this `broadening`. The poles of a discrete bath get its γ as their width,
    and so do the lines of the lattice.
    """

    psfs: PSFs
    broadening: Keldysh

    @property
    def beta(self) -> float:
        return float(self.psfs.beta)

    @property
    def _width(self) -> float:
        assert self.psfs.bath is not None and self.broadening.gamma is not None
        return float(self.broadening.gamma) * self.psfs.bath.is_discrete

    @functools.cached_property
    def _self_energy(self) -> FrequencyFunction:
        return causal_estimator(self.psfs, self.broadening)

    @functools.cached_property
    def have_a_gap(self) -> bool:
        """A Mott gap, in which Σ has a pole. The paper's line shapes widen that."""
        return self.broadening.line_shape == "thermal" and has_pole_in_self_energy(self.psfs, self._completed)

    @property
    def _completed(self) -> Keldysh:
        return self.broadening.completed(self.psfs.parameters)

    def shifted(self, x: Float[np.ndarray, " points"]) -> Values:
        """`x - level - Σ^R`, so that `G^R(k, x) = 1 / (shifted - ε + <ε>)`."""
        sigma = np.asarray(self._self_energy.at_leg_frequencies([x, -x]))
        return x - self.psfs.level - sigma.real + 1j * (self._width + np.maximum(-sigma.imag, 0))

    def local(self, x: Float[np.ndarray, " points"], shifted: Values) -> Values:
        """The impurity's G^R."""
        assert self.psfs.bath is not None
        return 1 / (shifted - self.psfs.bath(x + 1j * self._width))


def fine_edges(lines: Lines, hats: Hats, reach: float) -> Float[np.ndarray, " edges"]:
    """In x, as close as one line needs them."""
    x = np.sinh(np.linspace(-1, 1, _SAMPLES) * math.asinh(2 * reach * lines.beta)) / (2 * lines.beta)
    z = lines.shifted(x)
    widths = np.abs(z - np.clip(z.real, *hats.energies[[0, -1]])) + hats.lacking_width(z)
    widths = np.minimum(widths / np.abs(np.gradient(z, x)), np.hypot(2 / lines.beta, x / 3))
    counted = np.append(0, np.cumsum(np.diff(x) / (_FINE_WIDTH * np.minimum(widths[1:], widths[:-1]))))
    return np.interp(np.arange(counted[-1]), counted, x)


def joint_weights(
    hats: Hats, mesh: Mesh, places: Float[np.ndarray, "*mesh"], point: int
) -> Float[np.ndarray, "hats hats"]:
    """Of ε(k) and ε(k - q). The second line has the lower frequency, so the lattice takes up q with ω."""
    moved = np.roll(places, np.asarray(mesh.indices(np.array(point))), tuple(range(places.ndim)))
    return hats.joint_weights(places.ravel(), moved.ravel())


class LatticeBubble(NamedTuple):
    """The `whole`, and of its row 22 the `anomalous` part, in G^R G^A, which gives the departure from equilibrium.

    The `dual` bubble stands between two rungs. It is the whole less the impurity's, or in a gap that of T-matrices.
    """

    whole: Complex[np.ndarray, "*points 3 3 nodes"]
    anomalous: Complex[np.ndarray, "*points 3 nodes"]
    dual: Complex[np.ndarray, "*points 3 3 nodes"]


def _keldysh_factors(beta: float, x: Float[np.ndarray, "2 points"]) -> Float[np.ndarray, "points 9 4"]:
    """Of G^R G^R, G^R G^A, G^A G^R and G^A G^A, in each entry of a bubble."""
    zero, one = np.zeros(x.shape[1]), np.ones(x.shape[1])
    first, second = (
        {"11": (zero, zero), "21": (one, zero), "12": (zero, one), "22": (own, -own)} for own in np.tanh(beta * x / 2)
    )
    entries = [(first[zw[1] + xy[0]], second[xy[1] + zw[0]]) for zw in OF_PROPAGATOR for xy in OF_SELF_ENERGY]
    return np.stack([np.einsum("ap,bp->pab", *lines).reshape(-1, 4) for lines in entries], axis=1)


class BubblesAt:
    """At one ω. A bubble is a matrix in the pairs of indices of G and of Σ, for each node."""

    def __init__(
        self, lines: Lines, hats: Hats, edges: Float[np.ndarray, " edges"], omega: float, panels: RealPanels
    ) -> None:
        inner = np.clip(np.concatenate([-edges, -edges - omega]), *panels.edges[[0, -1]])
        # Near the Fermi level a fine panel is nearly a whole one, and has to integrate the polynomials of that.
        order = max(_LEAST_FINE_ORDER, panels.order - 1)
        fine = dataclasses.replace(panels, edges=np.union1d(panels.edges, inner), order=order)
        x = np.stack([-fine.nodes, -fine.nodes - omega])
        shifted = lines.shifted(x.ravel())
        self._first, self._second = np.split(hats.propagators(shifted), 2)
        self._projection = (
            diags_array(1 / panels.weights) @ panels.interpolation(fine.nodes).T @ diags_array(fine.weights)
        )
        self._factors = _keldysh_factors(lines.beta, x)
        g, partner = np.split(lines.local(x.ravel(), shifted), 2)
        self._local = None if lines.have_a_gap else self._from_sums(g * partner, g * partner.conj())

    def _from_sums(self, both_retarded: Values, mixed: Values) -> Complex[np.ndarray, "3 3 nodes"]:
        sums = np.stack([both_retarded, mixed, mixed.conj(), both_retarded.conj()], axis=1)
        entries = (self._factors @ sums.view(float).reshape(-1, 4, 2)).view(complex)[..., 0]
        return (self._projection @ entries).T.reshape(3, 3, -1)

    def of_lattice(self, weights: Float[np.ndarray, "hats hats"]) -> LatticeBubble:
        half = times_real(self._first, weights)
        both_retarded, mixed = np.einsum("ph,ph->p", half, self._second), np.vecdot(self._second, half)
        whole, anomalous = self._from_sums(both_retarded, mixed), self._from_sums(0 * mixed, mixed)[2]
        if self._local is not None:
            return LatticeBubble(whole, anomalous, whole - self._local)
        # T = (G - g) / g². Only the mean of these very lines cancels well enough where g vanishes.
        g, partner = half.sum(axis=1), self._second @ weights.sum(axis=0)
        sums = [(own - local) / local**2 for own, local in ((both_retarded, g * partner), (mixed, g * partner.conj()))]
        return LatticeBubble(whole, anomalous, self._from_sums(*sums))
