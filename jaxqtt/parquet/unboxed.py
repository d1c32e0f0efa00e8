"""The sums over G alone without any box, by quadrature to infinity, at the lowest frequencies."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxqtt.checks.quadrature import bosonic_half, fermionic_pair
from jaxqtt.parquet.box import Box
from jaxqtt.parquet.propagator import OnBox
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.dyson import dyson

# Tails count as asymptotic from this many times the largest energy on. G is tabulated this many times further still.
_FAR, _BEYOND_FAR = 1e3, 1e4
_NODES_PER_DECADE = 40

Multiples = Float[np.ndarray, "*points"]


class SumsOverG(NamedTuple):
    """`<n_σ> - ½`; the second order of Σ over U², at ν > 0; and the bubbles of the channels t and p, at ω ≥ 0."""

    excess_occupation: float
    second_order: Complex[np.ndarray, " lowest"]
    bubbles: Complex[np.ndarray, "2 lowest"]


class Unboxed:
    """Frequencies are multiples of πT. Beyond its box, Σ goes on as in `continued`."""

    def __init__(self, box: Box, self_energy: OnBox, level: float, bath: Bath | None) -> None:
        self._beta, unit, known = box.beta, math.pi / box.beta, np.asarray(self_energy)[box.size // 2 :]
        of_bath = [] if bath is None else [np.abs(bath.energies).max(initial=0), abs(bath(1j * unit))]
        self._far = _FAR * float(np.max([box.size * unit, abs(level), np.abs(known).max(), *of_bath])) / unit
        decades = math.log10(_BEYOND_FAR * self._far)
        nodes = np.unique(2 * (np.logspace(0, decades, round(_NODES_PER_DECADE * decades)) // 2) + 1)
        beyond = known[-1].real + 1j * known[-1].imag * (box.size - 1) / nodes
        sigma = np.where(nodes < box.size, known[np.minimum(nodes // 2, len(known) - 1).astype(int)], beyond)
        green = dyson(1j * unit * nodes, level, 0j * nodes if bath is None else bath(1j * unit * nodes), sigma)
        # Both parts tend to constants in this form.
        self._scaled = scipy.interpolate.CubicSpline(np.log(nodes), nodes**2 * green.real + 1j * nodes * green.imag)

    def _green(self, nu: Multiples) -> Complex[np.ndarray, "*points"]:
        scaled = self._scaled(np.minimum(np.log(np.abs(nu)), self._scaled.x[-1]))
        return scaled.real / nu**2 + 1j * scaled.imag / nu

    def _bubbles(self, omega: float) -> tuple[complex, complex]:
        y, weights = fermionic_pair(omega, self._far)
        first, second = weights * self._green(-y) / self._beta, self._green(-y - omega)
        return first @ second, first.conj() @ second

    def sums(self, count: int) -> SumsOverG:
        nu, (y, weights) = np.arange(1.0, 2 * count, 2), fermionic_pair(0, self._far)
        b, b_weights = bosonic_half(2 * count, self._far)
        bubbles = np.array([self._bubbles(omega) for omega in b]).T
        # Σ(ν) = -T Σ_ω G(ν + ω) Π(ω) in the channel t, whose bubble is even.
        lines = self._green(nu[:, None] + b) + self._green(nu[:, None] - b)
        occupation = float(weights @ self._green(y).real) / self._beta
        return SumsOverG(occupation, -lines @ (b_weights * bubbles[0]) / self._beta, bubbles[:, :count])
