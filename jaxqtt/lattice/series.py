"""A smooth function between the points of its mesh, as a Fourier series, and the search for its minima."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import scipy.optimize
from jaxtyping import Complex, Float, Inexact

# Minima are looked for on a grid that is up to so many times finer than the mesh, and has at most so many points.
_FINER, _MOST_POINTS = 4, 2**18
# The symmetry of a cube makes up to so many equal.
_MOST_MINIMA = 24
# A minimum rivals the lowest if it lies within that one's rise over so many steps of the mesh.
_RIVAL_STEPS = 2
# Entries of one intermediate array.
_WORK = 2**22


def waves(size: int, momenta: Float[np.ndarray, " points"], order: int = 0) -> Complex[np.ndarray, "points size"]:
    """`exp(ikR)`, or its derivative of this order, for the distances R that a mesh of this size tells apart."""
    distances = np.fft.fftfreq(size, 1 / size)
    values = (1j * distances) ** order * np.exp(1j * np.outer(momenta, distances))
    # On an even mesh, half of the farthest term belongs to the opposite distance.
    return np.where(2 * np.abs(distances) == size, values.real, values)


def along_each_axis(
    values: Inexact[np.ndarray, "*old"], matrices: Sequence[Inexact[np.ndarray, "_new _old"]]
) -> Inexact[np.ndarray, "*new"]:
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values


class FourierSeries:
    """Through `values` on the mesh `k = 2π index / shape`."""

    def __init__(self, values: Inexact[np.ndarray, "*mesh"]) -> None:
        self._values, self._coefficients = values, np.fft.fftn(values, norm="forward")
        self.shape = values.shape

    def _like_the_values(self, values: Complex[np.ndarray, "*shape"]) -> Inexact[np.ndarray, "*shape"]:
        return values if np.iscomplexobj(self._values) else values.real

    def on_grid(self, axes: Sequence[Float[np.ndarray, " _points"]]) -> Inexact[np.ndarray, "*grid"]:
        """At all combinations of these components."""
        from_mesh = [np.fft.fft(waves(size, axis), norm="forward") for size, axis in zip(self.shape, axes)]
        return along_each_axis(self._values, [matrix.real for matrix in from_mesh])

    def __call__(
        self, momenta: Float[np.ndarray, "points dimension"], orders: Sequence[int] | None = None
    ) -> Inexact[np.ndarray, " points"]:
        """The values, or the derivative of these `orders` in each direction."""
        orders, found = orders or (0,) * len(self.shape), []
        for piece in np.array_split(momenta, 1 + len(momenta) * math.prod(self.shape[1:]) // _WORK):
            first, *others = map(waves, self.shape, piece.T, orders)
            values = np.tensordot(first, self._coefficients, 1)
            for matrix in others:
                values = np.einsum("pr...,pr->p...", values, matrix)
            found.append(values)
        return self._like_the_values(np.concatenate(found))

    def _derivatives(self, momentum: Float[np.ndarray, " dimension"], order: int) -> Float[np.ndarray, "..."]:
        count = len(self.shape)
        axes = itertools.product(range(count), repeat=order)
        values = [self(momentum[None], [own.count(axis) for axis in range(count)])[0] for own in axes]
        return np.reshape(values, (count,) * order)

    def curvature(self, momentum: Float[np.ndarray, " dimension"]) -> Float[np.ndarray, "dimension dimension"]:
        """The matrix of second derivatives."""
        return self._derivatives(momentum, 2)

    def _minimum_near(self, start: Float[np.ndarray, " dimension"]) -> Float[np.ndarray, " dimension"]:
        scale, step = float(np.ptp(self._values)) or 1.0, 2 * math.pi / max(self.shape)
        found = scipy.optimize.minimize(
            lambda k: self._derivatives(k, 0) / scale,
            start,
            method="trust-exact",
            jac=lambda k: self._derivatives(k, 1) / scale,
            hess=lambda k: self.curvature(k) / scale,
            options={"gtol": 1e-10, "initial_trust_radius": step / 4, "max_trust_radius": step, "maxiter": 30},
        )
        return found.x % (2 * math.pi)

    def minima(self) -> Float[np.ndarray, "minima dimension"]:
        """Of a real function: the lowest, and after it those that are nearly as low."""
        finer = max(1, min(_FINER, int((_MOST_POINTS / self._values.size) ** (1 / len(self.shape)))))
        axes = [2 * math.pi * np.arange(finer * size) / (finer * size) for size in self.shape]
        values = self.on_grid(axes) if finer > 1 else self._values
        is_lowest = values <= scipy.ndimage.minimum_filter(values, size=3, mode="wrap")
        lowest = 2 * math.pi * np.array(np.unravel_index(values.argmin(), values.shape)) / values.shape
        rise = np.abs(np.diag(self.curvature(lowest))) @ (_RIVAL_STEPS * 2 * math.pi / np.array(self.shape)) ** 2 / 2
        candidates = np.argwhere(is_lowest & (values <= values.min() + rise))
        # Of equal ones the first comes first, whatever their rounding errors.
        heights = values[tuple(candidates.T)] / (np.ptp(values) or 1.0)
        candidates = candidates[np.argsort(heights.round(10), kind="stable")[:_MOST_MINIMA]]
        found = np.array([self._minimum_near(2 * math.pi * own / values.shape) for own in candidates])
        return found[np.argsort((self(found) / (np.ptp(values) or 1.0)).round(12), kind="stable")]


def between_points(
    values: Inexact[np.ndarray, "*mesh"], momenta: Float[np.ndarray, "points dimension"], is_peaked: bool
) -> Inexact[np.ndarray, " points"]:
    """A function at any momenta. If it `is_peaked`, as a static χ is, its inverse is the smoother one."""
    return 1 / FourierSeries(1 / values)(momenta) if is_peaked and values.all() else FourierSeries(values)(momenta)
