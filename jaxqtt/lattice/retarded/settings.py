"""The broadening, the box and the resolution of a real-frequency response: as given, or from the model."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_integer, require_positive, require_tolerance
from jaxqtt.kernels.keldysh import MAX_SIGMA, Keldysh
from jaxqtt.lattice.retarded.lines import Lines
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import completed_by

# γ over T, for the paper's line shapes. Narrower lines show the last levels of the chain.
_GAMMA = 0.5
# σ over the logarithmic spacing of the NRG's levels, at which these leave ripples of 1 %; and the least σ, from which
# on the tables of the vertex grow as 1/σ³.
_SIGMA, _LEAST_SIGMA, _SIGMA_OF_LEVELS = 0.72, 0.4, 0.5
# The box over the energies of the impurity.
_BOX = 4.0
# In a Mott insulator: γ over T, and σ over that of a metal. Correlators lack the correction that the estimators give,
# but their tables are cheap enough for narrow lines.
_GAMMA_IN_A_GAP, _SIGMA_IN_A_GAP = 0.2, 0.6
# The default order is the first of these that the next one confirms.
ORDERS = (8, 12, 16)
_MOST_PANELS = 40
# Errors of a table oscillate, and the integrals over ν leave a tenth of them or less.
_ACCURACY, _ACCURACY_OF_AN_ERROR = 2e-2, 0.1
# The first panel ends at this many γ, or at this many T.
_FIRST_PANEL = {"fermi": 6.0, "lorentzian": 2.0, "gaussian": 3.0, "thermal": 3.0}
_THERMAL_PANEL = 3.0
# Over γ. The paper's line shapes give a boson four times that width.
_PEAK_REACH = {"fermi": 16.0, "lorentzian": 12.0, "gaussian": 8.0, "thermal": 2.0}
# A panel is at most this many σ long in the logarithm, which resolves the peaks of Σ beside the Hubbard bands. Beyond
# the spectra too, it ends at most so much further out than it begins.
_PANEL_OVER_SIGMA, _GROWTH = 1.4, 3.0
# What is left of the box joins the last panel, if it is shorter than this share of that.
_SLIVER = 0.01


@dataclass(frozen=True)
class RealSettings:
    """The options of `retarded_susceptibility`, checked at once. None is left to the model."""

    gamma: float | None = None
    sigma: float | None = None
    line_shape: str | None = None
    omega_max: float | None = None
    resolution: float | None = None
    order: int | None = None
    accuracy: float | None = None
    conserving: bool = True
    correction: float | None = None

    def __post_init__(self) -> None:
        checked = Keldysh(1, 1.0 if self.omega_max is None else self.omega_max, **self._broadening)
        object.__setattr__(self, "line_shape", self.line_shape and checked.line_shape)
        require_positive("resolution", 1.0 if self.resolution is None else self.resolution)
        require_integer("order", ORDERS[0] if self.order is None else self.order, 2, ORDERS[-1])
        require_tolerance("accuracy", _ACCURACY if self.accuracy is None else self.accuracy)
        if not isinstance(self.conserving, bool):
            raise InputError(f"conserving must be true or false; got {self.conserving!r}")

    @property
    def _broadening(self) -> Facts:
        given = {name: getattr(self, name) for name in ("gamma", "sigma", "line_shape", "correction")}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def facts(self) -> Facts:
        return {name: value for name, value in vars(self).items() if value is not None}

    def completed(self, psfs: PSFs, channel: str, energy: float, reach: float) -> "RealSettings":
        """But for the resolution, which follows from the lines. `energy` is that of the impurity."""
        is_band = psfs.bath is not None and not psfs.bath.is_discrete and psfs.sigma is not None
        sigma = max(_LEAST_SIGMA, round(_SIGMA * float(psfs.sigma or 0), 2)) if is_band else _SIGMA_OF_LEVELS
        own = self.filled(omega_max=max(_BOX * energy, reach), order=ORDERS[0], accuracy=_ACCURACY)
        # The poles of a discrete bath take γ as their width, which would not be in balance.
        if self.line_shape != "thermal" and not (self.line_shape is None and self.gamma is None and is_band):
            return own.filled(sigma=sigma, line_shape="fermi", gamma=_GAMMA / float(psfs.beta))
        own = own.filled(line_shape="thermal")
        chosen = completed_by(psfs, own.filled(sigma=sigma).formalism)
        if self.gamma is None and is_band and Lines(psfs, chosen).have_a_gap(channel):
            return own.filled(sigma=_SIGMA_IN_A_GAP * sigma, gamma=_GAMMA_IN_A_GAP / float(psfs.beta), correction=0.0)
        return own.filled(sigma=sigma, gamma=chosen.gamma, correction=chosen.correction)

    def with_wider_lines(self) -> "RealSettings":
        """The bias of a line grows as the square of its width, so the change with these is the bias of the present."""
        assert self.gamma is not None and self.sigma is not None and self.accuracy is not None
        gamma, sigma = math.sqrt(2) * self.gamma, min(math.sqrt(2) * self.sigma, MAX_SIGMA)
        return dataclasses.replace(self, gamma=gamma, sigma=sigma, accuracy=max(self.accuracy, _ACCURACY_OF_AN_ERROR))

    @property
    def resolved_above(self) -> float:
        """An elastic peak reaches this far in Im χ, and so does any that is narrower than the lines."""
        assert self.gamma is not None and self.line_shape is not None
        return _PEAK_REACH[self.line_shape] * self.gamma

    def filled(self, **chosen: object) -> "RealSettings":
        """With these in place of None."""
        wanted: Facts = {name: own for name, own in chosen.items() if getattr(self, name) is None}
        return dataclasses.replace(self, **wanted)

    @property
    def formalism(self) -> Keldysh:
        """These widths of K1 are those of the boson in K2 and the core."""
        assert self.omega_max is not None
        return Keldysh(1, self.omega_max, k1_widths=(2, 2), **self._broadening)

    def distances(self, beta: float, energy: float) -> Float[np.ndarray, " edges"]:
        """From a centre to the edges of its panels. Beyond the spectra, all functions are smooth."""
        assert self.gamma and self.line_shape and self.sigma is not None and self.omega_max is not None
        width = _FIRST_PANEL[self.line_shape] * self.gamma
        growth = min(math.exp(_PANEL_OVER_SIGMA * self.sigma), _GROWTH)
        edges = [0.0, min(width, _THERMAL_PANEL / beta, self.omega_max / 2)]
        while edges[-1] < self.omega_max:
            step = max(width, (growth - 1) * edges[-1], (_GROWTH - 1) * (edges[-1] - 2 * energy))
            edge = min(edges[-1] + step, _GROWTH * edges[-1])
            edges.append(edge if self.omega_max - edge > _SLIVER * step else self.omega_max)
            if len(edges) > _MOST_PANELS:
                raise InputError(f"lines this narrow need more than {_MOST_PANELS} panels a side; raise sigma or gamma")
        return np.array(edges)
