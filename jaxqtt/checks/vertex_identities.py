"""The Ward identity and the Schwinger-Dyson equation, which both tie the full vertex to the self-energy.

The vertex is a sum of three terms, each a function of one bosonic frequency b and one leg of either pair. Each term is
summed in its own variables, in which its structure lies on the axes. Frequencies are multiples of πT.
"""

import math
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float, Integer

from jaxqtt.checks.quadrature import bosonic_half, fermionic_pair, joined
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.operators import MEAN
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.threads import in_threads
from jaxqtt.vertices.channels import SPLITS, Split
from jaxqtt.vertices.constructors import correlator, self_energy, vertex
from jaxqtt.vertices.estimator import Estimator
from jaxqtt.vertices.function import FrequencyFunction
from jaxqtt.vertices.scattered import row_chunks

# The 16 lowest fermionic frequencies, at which both identities are tested, and the bosonic one of the Ward identity.
LOWEST = np.arange(-15.0, 16.0, 2.0)
TRANSFER = 2.0
# Tails count as asymptotic from this many times the largest energy of the spectra.
_FAR = 1e3
# Where the terms of a sum cancel to less than this share, an error is measured against that share of them. Otherwise a
# vertex that is right to many digits could miss a left side that is nearly zero by any factor.
_LEAST_REMAINDER = 0.05


def relative_error(
    expected: Complex[np.ndarray, " frequencies"], found: Complex[np.ndarray, " frequencies"], noise: float
) -> float:
    """The largest difference over the largest expected value, or over `noise` if that vanishes."""
    difference = float(np.abs(found - expected).max())
    return difference / max(float(np.abs(expected).max()), noise) if difference else 0.0


class VertexIdentities:
    """`estimator` is the `self_energy` option of `vertex`."""

    def __init__(self, psfs: PSFs, estimator: str) -> None:
        self.psfs, self.estimator, self.formalism = psfs, estimator, Matsubara(4, beta=psfs.beta)
        self.unit = math.pi / psfs.beta
        self.far = _FAR * max(1.0, np.abs(psfs.spectrum(("F1", "F1dag")).energies[0]).max() / self.unit)
        self._green = correlator(psfs, self.formalism)
        self._sigma = self_energy(psfs, self.formalism)
        self._U = float(psfs.U or 0.0)
        self._noise = 1e-12 * abs(self._U)

    def _two_point(
        self, function: FrequencyFunction, frequencies: Float[np.ndarray, "*points"]
    ) -> Complex[np.ndarray, "*points"]:
        flat = frequencies.ravel()
        values = [function.at_leg_frequencies([part, -part]) for part in np.array_split(flat, 16)]
        return np.concatenate(values).reshape(frequencies.shape)

    def _line(self, leg: int, frequencies: Float[np.ndarray, "*points"]) -> Complex[np.ndarray, "*points"]:
        """The propagator on a leg, counted from 0: G(ω) for an annihilator and G(-ω) for a creator."""
        return self._two_point(self._green, -frequencies if leg % 2 else frequencies)

    def _full(self, spin: str) -> Estimator:
        full = vertex(self.psfs, self.formalism, part="full", spin=spin, self_energy=self.estimator)
        return full.four_point.estimator

    @cached_property
    def _updown(self) -> Estimator:
        return self._full("updown")

    def _term(
        self,
        full: Estimator,
        split: Split,
        b: Float[np.ndarray, " rows"],
        x: Float[np.ndarray, "*_rows _legs"],
        y: Float[np.ndarray, "*_rows _legs"],
        all_pairs: bool,
    ) -> Complex[np.ndarray, "rows *legs"]:
        """The term of one split for the pairs (x, b - x) and (y, -b - y). That of t includes the bare vertex."""
        selectors = self.formalism.selectors(None, 4)
        x, y = (np.broadcast_to(leg, (len(b), leg.shape[-1])) for leg in (x, y))
        values = np.empty(x.shape + y.shape[1:] if all_pairs else x.shape, complex)

        def fill(rows: Integer[np.ndarray, " own"]) -> None:
            values[rows] = full.split_term(self.formalism, selectors, split, b[rows, None], x[rows], y[rows], all_pairs)

        list(in_threads(fill, list(row_chunks(full, self.formalism, b, y.shape[1]))))
        return values + (full.constant(self.formalism, selectors) if split == SPLITS["t"] else 0)

    def _ward_terms(self, full: Estimator, hybridisation: Bath) -> Complex[np.ndarray, "16 terms"]:
        """The terms of `-T Σ Γ G(ω₃) G(-ω₄) [iω - Δ(-ω₄) + Δ(ω₃)]` for ω₁ in `LOWEST` and ω₁ + ω₂ = ω."""

        def weight(third: Float[np.ndarray, "..."]) -> Complex[np.ndarray, "..."]:
            fourth = -TRANSFER - third
            bracket = 1j * self.unit * TRANSFER + hybridisation(1j * self.unit * third)
            return self._line(2, third) * self._line(3, fourth) * (bracket - hybridisation(-1j * self.unit * fourth))

        third, weights = fermionic_pair(TRANSFER, self.far)
        terms = [self._term(full, SPLITS["t"], np.array([TRANSFER]), LOWEST, third, True)[0] * weights * weight(third)]
        half = bosonic_half(int(LOWEST.max() + TRANSFER), self.far)
        b, weights = joined(half, half.mirrored())
        partner = b[:, None] - LOWEST
        for name, third in (("p", partner), ("a", -TRANSFER - partner)):
            terms.append(
                weights * (self._term(full, SPLITS[name], b, LOWEST, TRANSFER - LOWEST, False) * weight(third)).T
            )
        return -np.hstack(terms) / self.psfs.beta

    def ward(self, hybridisation: Bath) -> tuple[float, float]:
        """The errors of `Σ(ω₁) - Σ(ω₁ - ω)` from the density vertex Γ↑↑ + Γ↑↓ and the magnetic one Γ↑↑ - Γ↑↓."""
        expected = self._two_point(self._sigma, LOWEST) - self._two_point(self._sigma, LOWEST - TRANSFER)
        parallel = self._ward_terms(self._full("upup"), hybridisation)
        opposite = self._ward_terms(self._updown, hybridisation)
        density, magnetic = (
            relative_error(expected, terms.sum(axis=1), _LEAST_REMAINDER * float(np.abs(terms).sum(axis=1).max()))
            for terms in (parallel + opposite, parallel - opposite)
        )
        return density, magnetic

    def schwinger_dyson(self) -> float:
        """The error of `Σ(ω₁) - U <n> = -U T² Σ G(-ω₂) G(ω₃) G(-ω₄) Γ↑↓`."""
        b, b_weights = bosonic_half(int(LOWEST.max()), self.far)
        rules = [fermionic_pair(total, self.far) for total in b]
        terms = max(len(rule.nodes) for rule in rules)
        y, y_weights = map(np.stack, zip(*(rule.padded(terms) for rule in rules)))
        half = np.zeros(len(LOWEST), complex)
        for split in SPLITS.values():
            (_, partner), (third, fourth) = split
            loop = y_weights * self._line(third, y) * self._line(fourth, -b[:, None] - y)
            values = self._term(self._updown, split, b, LOWEST, y, True)
            half += np.einsum("b,bx,bxy,by->x", b_weights, self._line(partner, b[:, None] - LOWEST), values, loop)
        # Reversing all frequencies conjugates a term, which gives the negative b.
        found = -self._U / self.psfs.beta**2 * (half + half[::-1].conj())
        expected = self._two_point(self._sigma, LOWEST) - float(self.psfs.spectrum(MEAN).weights)
        return relative_error(expected, np.asarray(found), self._noise)
