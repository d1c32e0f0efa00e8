"""The propagators of the lattice and of the impurity at real frequencies, tabulated once for all bubbles."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.kernels.line_shape import has_pole_in_self_energy
from jaxqtt.lattice.retarded.band_pairs import Hats
from jaxqtt.lattice.retarded.panels import RealPanels
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import causal_estimator, completed_by

_SAMPLES = 2001
# A fine panel is this many times as wide as the structure of a line there. So many nodes then interpolate it to 1e-6.
_FINE_WIDTH, _ORDER = 1.5, 12
_BASIS_ERROR = 3e-5
# Over U. From this peak of Im Σ on, correlators do better than vertices. The channel without moments needs its
# conservation for longer.
_HIGHEST_PEAK_WITH_MOMENTS, _HIGHEST_PEAK = 1.0, 4.0

Values = Complex[np.ndarray, " points"]
# Of a function of the band's energy, for each frequency.
Coefficients = Complex[np.ndarray, "points basis"]


class Lines:
    """Σ^R is the symmetric estimator with this `broadening`. The poles of a discrete bath get its γ as their width,
    and so do the lines of the lattice.
    """

    def __init__(self, psfs: PSFs, broadening: Keldysh) -> None:
        assert psfs.bath is not None
        self.psfs, self.broadening, self.beta = psfs, completed_by(psfs, broadening), float(psfs.beta)
        self._bath, self._width = psfs.bath, float(self.broadening.widths[0]) * psfs.bath.is_discrete
        self._self_energy = causal_estimator(psfs, self.broadening)

    def shifted(self, x: Float[np.ndarray, " points"]) -> Values:
        """`x - level - Σ^R`, so that `G^R(k, x) = 1 / (shifted - ε + <ε>)`."""
        sigma = np.asarray(self._self_energy.at_leg_frequencies([x, -x]))
        return x - self.psfs.level - sigma.real + 1j * (self._width + np.maximum(-sigma.imag, 0))

    def local(self, x: Float[np.ndarray, " points"], shifted: Values) -> Values:
        """The impurity's G^R."""
        return 1 / (shifted - self._bath(x + 1j * self._width))

    @property
    def width_at_fermi_level(self) -> float:
        return float(self.shifted(np.zeros(1)).imag[0])

    def have_a_gap(self, channel: str) -> bool:
        """Whether this is a Mott insulator, or so near one that Σ peaks too high to dress the legs of this channel.

        The paper's line shapes widen that peak, and keep the dressing.
        """
        if self.broadening.line_shape != "thermal":
            return False
        if has_pole_in_self_energy(self.psfs, self.broadening):
            return True
        U, zero = float(self.psfs.U or 0), np.zeros(1)
        x = abs(U) * np.linspace(-1, 1, _SAMPLES)
        peak = np.abs(np.imag(self.shifted(x))).max()
        weight_at_fermi_level = -self.local(zero, self.shifted(zero)).imag[0]
        has_moments = (channel == "magnetic") == (U > 0)
        highest = _HIGHEST_PEAK_WITH_MOMENTS if has_moments else _HIGHEST_PEAK
        return bool(peak > highest * abs(U) > 0 and abs(U) * weight_at_fermi_level < 1 and not self._bath.is_discrete)


def _fine_edges(lines: Lines, hats: Hats, reach: float, has_gap: bool) -> Float[np.ndarray, " edges"]:
    """In x, as close as one line needs them."""
    x = np.sinh(np.linspace(-1, 1, _SAMPLES) * math.asinh(2 * reach * lines.beta)) / (2 * lines.beta)
    z = lines.shifted(x)
    distances = np.abs(z - np.clip(z.real, *hats.energies[[0, -1]])) + hats.lacking_width(z)
    # Far from the band a line is a smooth function of 1/z, also where Σ has a pole.
    widths = distances * (1 + np.abs(z) / np.ptp(hats.energies) * has_gap) / np.abs(np.gradient(z, x))
    widths = np.minimum(widths, np.hypot(2 / lines.beta, x / 3))
    counted = np.append(0, np.cumsum(np.diff(x) / (_FINE_WIDTH * np.minimum(widths[1:], widths[:-1]))))
    return np.interp(np.linspace(0, counted[-1], math.ceil(counted[-1]) + 1), counted, x)


class LinesAt(NamedTuple):
    """G^R of the `lattice`, and of the `impurity`. In a gap there are also the `t_matrices` (G - g) / g²."""

    lattice: Coefficients
    impurity: Values
    t_matrices: Coefficients | None


class LineTable:
    """For frequencies up to `reach`. `density` is the mean of each hat over the mesh.

    Away from the Fermi level the lines are broad, so all of them together need far fewer functions of the band's
    energy than there are hats. The `basis` holds those.
    """

    def __init__(
        self, lines: Lines, hats: Hats, density: Float[np.ndarray, " hats"], reach: float, has_gap: bool
    ) -> None:
        self.beta, self.edges = lines.beta, _fine_edges(lines, hats, reach, has_gap)
        self._panels = RealPanels(self.edges, _ORDER, np.empty(0))
        shifted = lines.shifted(self._panels.nodes)
        self._impurity = lines.local(self._panels.nodes, shifted)
        tabulated = [hats.propagators(shifted)]
        if has_gap:
            # Only the mean of these very lines cancels well enough where g vanishes.
            local = (tabulated[0] @ density)[:, None]
            tabulated.append((tabulated[0] - local) / local**2)
        rows = np.concatenate(tabulated)
        rows /= np.abs(rows).max(axis=1, keepdims=True)
        _, singular_values, vectors = np.linalg.svd(np.concatenate([rows.real, rows.imag]), full_matrices=False)
        self.basis = vectors[singular_values > _BASIS_ERROR * singular_values[0]].T
        self._coefficients = [own @ self.basis for own in tabulated]

    def __call__(self, x: Float[np.ndarray, " points"]) -> LinesAt:
        interpolation = self._panels.interpolation(x)
        lattice, *t_matrices = ((interpolation @ own.view(float)).view(complex) for own in self._coefficients)
        return LinesAt(lattice, interpolation @ self._impurity, t_matrices[0] if t_matrices else None)
