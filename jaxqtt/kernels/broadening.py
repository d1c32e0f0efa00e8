"""The retarded kernel of a broadened peak.

    k(ω, ε) = ∫ dt exp(-(t - σ²/4)² / σ²) / (√π σ) F(ω - ε eᵗ; γ)

`F` is the transform of the line shape. It is analytic in the upper half plane, so the integral is taken along a
line off the real `t` axis, where the integrand is smooth however large |ε|/γ is, by about 40 trapezoid nodes.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import cast

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Complex, Float, Inexact, Real

from jaxqtt.arrays import Array, RealScalar, is_traced, namespace
from jaxqtt.kernels.lagrange import NodeAxis
from jaxqtt.kernels.shapes import Values
from jaxqtt.kernels.thermal import Thermal

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_TRIGAMMA_SHIFT = 7
_QUADRATURE_RANGE = 6.0
# Enough for σ up to 2 at 1e-8, where its value is not known.
_TRACED_NODES = 72
_MAX_TABLE_NODES = 20_000


def _trigamma(z: Inexact[Array, "*points"]) -> Complex[Array, "*points"]:
    """For Re z >= 1/2: the recurrence, then the asymptotic series."""
    inverse = 1 / (z + _TRIGAMMA_SHIFT)
    square = inverse * inverse
    series = _BERNOULLI[-1] * square
    for number in _BERNOULLI[-2::-1]:
        series = (series + number) * square
    return inverse * (1 + series) + square / 2 + sum(1 / ((z + n) * (z + n)) for n in range(_TRIGAMMA_SHIFT))


def _fermi(x: Inexact[Array, "*points"]) -> Complex[Array, "*points"]:
    return _trigamma(0.5 - x * (0.5j / math.pi)) * (-0.5j / math.pi)


def _gaussian(x: Inexact[Array, "*points"]) -> Complex[Array, "*points"]:
    return -1j * math.sqrt(math.pi) * (scipy.special if namespace(x) is np else jax.scipy.special).wofz(x)


# Transforms of the unit-width shapes 1 / (2 + 2 cosh x), 1 / (π (1 + x²)) and exp(-x²) / √π.
LINE_SHAPES: dict[str, Callable[[Values], Values]] = {
    "fermi": _fermi,
    "lorentzian": lambda x: 1 / (x + 1j),
    "gaussian": _gaussian,
}


def retarded_kernel(
    omega: Real[Array, "*points"],
    energies: Float[Array, " energies"],
    gamma: RealScalar,
    sigma: RealScalar,
    line_shape: str,
    thermal: Thermal | None = None,
) -> Complex[Array, "*points energies"]:
    """The broadened retarded kernel of the paper's Sec. II C and App. A, for peaks at these `energies` ε:

        k(ω, ε) = ∫ dω' δ_b(ω', ε) / (ω - ω' + i0)

    The broadened peak δ_b is a log-Gaussian of width `sigma`, folded with the `line_shape` of width `gamma`. The
    integral over ω' is done in closed form. Differentiable in `omega`, `gamma` and `sigma`.

    If `thermal` is given, it is the line shape, and the log-Gaussian fades out at low energies.
    """
    xp = namespace(omega, gamma, sigma, thermal)
    transform = LINE_SHAPES[line_shape] if thermal is None else functools.partial(thermal.transform, gamma)
    if not is_traced(sigma) and sigma == 0:
        return transform((omega[..., None] - energies) / gamma) / gamma
    # In units of σ: the distance from the real axis, and a step that makes the error there about exp(-28).
    offset = 1 / xp.maximum(sigma, 2 / 3)
    count = _TRACED_NODES if is_traced(sigma) else math.ceil(28 * _QUADRATURE_RANGE / (math.pi * float(offset))) + 1
    nodes, step = np.linspace(-_QUADRATURE_RANGE, _QUADRATURE_RANGE, count, retstep=True)
    contour = nodes - 1j * offset * xp.where(energies < 0, -1, 1)[:, None]
    weights = xp.exp(-contour * contour) * (step / math.sqrt(math.pi))
    sigmas = sigma if thermal is None else sigma * thermal.fading(energies)[:, None]
    peaks = energies[:, None] * xp.exp(sigmas * contour + sigmas**2 / 4)
    return (transform((omega[..., None, None] - peaks) / gamma) * weights).sum(axis=-1) / gamma


class KernelTable:
    """The kernel on nodes even in `asinh(ω/γ)` up to `span`, interpolated to about 1e-11. Filled energy by energy."""

    def __init__(self, gamma: float, sigma: float, line_shape: str, thermal: Thermal | None, span: int) -> None:
        self.settings, self.is_even = (gamma, sigma, line_shape, thermal), thermal is None
        spacing = self.spacing(gamma, sigma, thermal, span)
        half = math.ceil(span / spacing) + 8
        self.axis = NodeAxis([np.arange(-half, half + 1) * spacing], 14)
        self.columns: dict[float, np.ndarray] = {}

    @staticmethod
    def spacing(gamma: float, sigma: float, thermal: Thermal | None, span: int) -> float:
        width = sigma if thermal is None else thermal.least_width(gamma, sigma, gamma, gamma * math.sinh(span))
        return min(width / 11, 0.05)

    def _column(self, energy: float) -> Complex[np.ndarray, " nodes"]:
        if energy < 0 and self.is_even:
            return -self._column(-energy)[::-1].conj()
        if energy not in self.columns:
            omega = self.settings[0] * np.sinh(self.axis.nodes)
            self.columns[energy] = np.ravel(retarded_kernel(omega, np.array([energy]), *self.settings))
        return self.columns[energy]

    def __call__(
        self, omega: Real[np.ndarray, "*points"], energies: Float[Array, " energies"]
    ) -> Complex[np.ndarray, "*points energies"]:
        table = np.stack([self._column(energy) for energy in energies.tolist()], axis=1)
        values = self.axis.matrix(np.arcsinh(omega.ravel() / self.settings[0])) @ table.view(float)
        return values.view(complex).reshape(*omega.shape, len(energies))


_table = functools.lru_cache(maxsize=24)(KernelTable)


def host_kernel(
    omega: Real[np.ndarray, "*points"],
    energies: Float[Array, " energies"],
    gamma: float,
    sigma: float,
    line_shape: str,
    thermal: Thermal | None = None,
) -> Complex[np.ndarray, "*points energies"]:
    """`retarded_kernel` for concrete arrays, through a cached table where the broadening allows one."""
    span = 12 * (1 + int(math.asinh(np.abs(omega).max() / gamma) / 12))
    # The span comes in steps, so that few tables serve all calls.
    if sigma > 0 and 2 * span / KernelTable.spacing(gamma, sigma, thermal, span) < _MAX_TABLE_NODES:
        return _table(gamma, sigma, line_shape, cast(Hashable, thermal), span)(omega, energies)
    pieces = np.array_split(omega.ravel(), 1 + (sigma > 0) * omega.size * len(energies) // 2**12)
    values = [retarded_kernel(piece, energies, gamma, sigma, line_shape, thermal) for piece in pieces]
    return np.concatenate(values).reshape(*omega.shape, len(energies))
