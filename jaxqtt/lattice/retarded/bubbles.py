"""The bubbles of the lattice and of the impurity at real frequencies, integrated against the polynomials of the nodes.

Their lines are G[21] = G^R, G[12] = G^A and G[22] = tanh(x/2T) (G^R - G^A), at x = -ν and at x = -ν - ω. A bubble has
edges and peaks wherever the band has, so it is not sampled at the nodes, but on finer panels that follow its lines.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.sparse import diags_array

from jaxqtt.lattice.mesh import Mesh
from jaxqtt.lattice.retarded.band_pairs import Hats
from jaxqtt.lattice.retarded.keldysh_vertex import OF_PROPAGATOR, OF_SELF_ENERGY
from jaxqtt.lattice.retarded.ladder import Blocks
from jaxqtt.lattice.retarded.lines import Coefficients, LineTable
from jaxqtt.lattice.retarded.panels import RealPanels

_LEAST_FINE_ORDER = 4
# In a Hubbard band particles diffuse at each energy on their own, which magnifies any drive. So an insulator drops one
# that is below the error of detailed balance.
_LEAST_DRIVE = 0.01

# For each momentum, the joint density of ε(k) and ε(k - q) in the basis of a `LineTable`.
Weights = Sequence[Float[np.ndarray, "basis basis"]]
# The means of G^R G^R and of G^R G^A over the mesh.
_Sums = Complex[np.ndarray, "2 points momenta"]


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


def _sums(first: Coefficients, second: Coefficients, weights: Weights) -> _Sums:
    parts = np.concatenate([first.real, first.imag])
    partners = np.stack([second.real, second.imag])
    # Of each part of the first line with each part of the second.
    products = np.stack([np.vecdot((parts @ own).reshape(2, 1, *first.shape), partners) for own in weights], axis=-1)
    with_real, with_imaginary = products[0] + 1j * products[1]
    return np.stack([with_real + 1j * with_imaginary, with_real - 1j * with_imaginary])


class BubblesAt:
    """At one ω. A bubble is a matrix in the pairs of indices of G and of Σ, for each node."""

    def __init__(self, lines: LineTable, omega: float, panels: RealPanels) -> None:
        inner = np.clip(np.concatenate([-lines.edges, -lines.edges - omega]), *panels.edges[[0, -1]])
        # Near the Fermi level a fine panel is nearly a whole one, and has to integrate the polynomials of that.
        order = max(_LEAST_FINE_ORDER, panels.order - 1)
        fine = dataclasses.replace(panels, edges=np.union1d(panels.edges, inner), order=order)
        x = np.stack([-fine.nodes, -fine.nodes - omega])
        self._first, self._second = map(lines, x)
        self._projection = (
            diags_array(1 / panels.weights) @ panels.interpolation(fine.nodes).T @ diags_array(fine.weights)
        )
        self._factors = _keldysh_factors(lines.beta, x)
        # G^R G^A carries the departure from equilibrium, which a field drives in proportion to this.
        drive = np.subtract(*np.tanh(lines.beta * x / 2))
        self._is_driven = drive**2 / (drive**2 + _LEAST_DRIVE**2)

    def _projected(self, sums: _Sums, factors: Float[np.ndarray, "points entries 4"]) -> Blocks:
        both_retarded, mixed = sums
        four = np.stack([both_retarded, mixed, mixed.conj(), both_retarded.conj()], axis=1)
        entries = self._projection @ (factors @ four.view(float)).reshape(len(four), -1)
        by_node = entries.view(complex).reshape(len(entries), -1, 3, sums.shape[-1])
        return np.ascontiguousarray(by_node.transpose(3, 1, 2, 0))

    def of_lattice(self, weights: Weights) -> LatticeBubble:
        first, second = self._first, self._second
        sums = _sums(first.lattice, second.lattice, weights)
        whole = self._projected(sums, self._factors)
        anomalous = self._projected(sums, self._factors[:, -3:] * [0, 1, 1, 0])[:, 0]
        if first.t_matrices is not None and second.t_matrices is not None:
            of_t_matrices = _sums(first.t_matrices, second.t_matrices, weights)
            of_t_matrices[1] *= self._is_driven[:, None]
            return LatticeBubble(whole, anomalous, self._projected(of_t_matrices, self._factors))
        local = first.impurity * np.stack([second.impurity, second.impurity.conj()])
        return LatticeBubble(whole, anomalous, whole - self._projected(local[..., None], self._factors))
