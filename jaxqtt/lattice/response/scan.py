"""χ at one ω over the whole zone: at every momentum, or on a fine mesh as a train from a part of them."""

import math
from contextlib import suppress

import numpy as np
from jaxtyping import Float, Inexact

from jaxqtt.lattice.mesh import Mesh, Points
from jaxqtt.lattice.response.equation import Rung, bubbles, bubbles_at, ladders
from jaxqtt.lattice.steps import Step
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.interpolate import interpolate
from jaxqtt.quantics.train import QuanticsTrain

# A cross interpolation looks at every point of a mesh up to this size anyway.
MOST_DENSE_POINTS = 2**16
# So many momenta are solved first, to find the peaks. More at a time would hold too many three-leg vertices.
_SURVEYED, _PEAKS, _AT_ONCE = 2**12, 16, 2**14

OnMesh = Inexact[np.ndarray, "*mesh"] | QuanticsTrain


class _Unstable(Exception):
    """χ has poles in the zone, and so no train."""


def quantics_grid(mesh: Mesh) -> QuanticsGrid | None:
    """None unless the mesh has a power of two of points in each direction."""
    bits = [size.bit_length() - 1 for size in mesh.shape]
    return QuanticsGrid(bits, 0.0, 2 * math.pi, "fused") if 2 ** sum(bits) == mesh.size > 1 else None


def dense(values: OnMesh) -> Inexact[np.ndarray, "*mesh"]:
    return np.asarray(values.dense()) if isinstance(values, QuanticsTrain) else values


def absorbing(values: OnMesh) -> OnMesh:
    """χ for a lattice that takes up q with ω, from that of the equation, which gives q off. It is the conjugate.

    They differ only without inversion symmetry.
    """
    if isinstance(values, QuanticsTrain):
        return QuanticsTrain(values.train.conj(), values.grid, values.parameters, values.report)
    return values.conj()


class _Solutions:
    """Solves each distinct momentum when it is first asked for."""

    def __init__(self, rung: Rung, mesh: Mesh, is_static: bool) -> None:
        count = len(mesh.distinct)
        mesh.require_memory(2 * 16 * count * len(rung.right))
        self._rung, self._mesh, self._is_static = rung, mesh, is_static
        self._bubbles = bubbles(rung, mesh.energies(), mesh.distinct)
        self._values, self._has_crossed = np.full(count, np.nan, complex), np.zeros(count, bool)

    def __call__(self, points: Points) -> Inexact[np.ndarray, " points"]:
        classes = self._mesh.class_of[points]
        new = np.unique(classes[np.isnan(self._values[classes])])
        for start in range(0, len(new), _AT_ONCE):
            own = new[start : start + _AT_ONCE]
            self._values[own], _, self._has_crossed[own] = ladders(self._rung, bubbles_at(self._bubbles, own))
        return self._values[classes].real if self._is_static or self._mesh.lattice.is_real else self._values[classes]

    @property
    def crossed(self) -> Points:
        """Those found so far at which an eigenvalue has passed 1."""
        return self._mesh.distinct[self._has_crossed & self._is_static]


def _train(solutions: _Solutions, mesh: Mesh, grid: QuanticsGrid, tol: float) -> QuanticsTrain:
    def stable(points: Points) -> Inexact[np.ndarray, " points"]:
        values = solutions(points)
        if len(solutions.crossed):
            raise _Unstable
        return values

    def at_momenta(*components: Float[np.ndarray, " points"]) -> Inexact[np.ndarray, " points"]:
        return stable(mesh.points_at(np.stack(components, axis=-1)))

    stride = 2 ** max(0, math.ceil(math.log2(mesh.size / _SURVEYED) / len(mesh.shape)))
    survey = np.arange(mesh.size).reshape(mesh.shape)[(slice(None, None, stride),) * len(mesh.shape)].ravel()
    peaks = survey[np.argsort(-np.abs(stable(survey)))[:_PEAKS]]
    train, _ = interpolate(at_momenta, grid, tol=tol, pivots=mesh.momenta(np.append(peaks, 0)), batched=True)
    assert isinstance(train, QuanticsTrain)
    return train


def scan(rung: Rung, mesh: Mesh, is_static: bool, tol: float) -> Step:
    """The `values`, the impurity's `local` one, and the points where an eigenvalue has `crossed` 1."""
    solutions, grid = _Solutions(rung, mesh, is_static), quantics_grid(mesh)
    values: OnMesh | None = None
    if grid is not None and mesh.size > MOST_DENSE_POINTS:
        with suppress(_Unstable):
            values = _train(solutions, mesh, grid, tol)
    if values is None:
        values = solutions(np.arange(mesh.size)).reshape(mesh.shape)
    return {"values": values, "local": np.asarray(rung.local), "crossed": solutions.crossed}
