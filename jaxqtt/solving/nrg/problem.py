"""An Anderson model with the settings of its NRG, checked before any work starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxqtt.arrays import is_traced
from jaxqtt.defaults import NRG_KEEP, NRG_RATIO, NRG_SHIFTS
from jaxqtt.errors import InputError, require_integer, require_memory, require_positive, require_real
from jaxqtt.solving.chain import MAX_SITES, Chain, wilson_chain
from jaxqtt.solving.nrg.shells import HIGHEST_CUT
from jaxqtt.solving.nrg.sweep import thread_count
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.binning import MAX_BINS, Bins, Grids
from jaxqtt.spectra.psfs import PSFs

FEWEST_KEPT, MAX_SHIFTS, MAX_RATIO = 16, 64, 100.0
# Of the largest energy over the temperature. Beyond, double precision no longer resolves the lowest shells.
MAX_DYNAMIC_RANGE = 1e10
# With more bins, the file of the spectra would exceed 150 MB.
_MOST_BINS = 66
# As in the data of MuNRG.
_FINEST_PER_DECADE = 8
_PROPAGATOR_REFINEMENT, _PROPAGATOR_PER_DECADE = 3, 32
# No thermal state lies more than this many T above the ground state, to double precision in the spectra.
_THERMAL_RANGE = 30.0


@dataclass(frozen=True)
class Problem:
    """The arguments of `nrg_psfs`. Those that are None are left to the solver.

    `truncation.py` settles the last two: fewer levels that are the `stand_in` for a fitted bath, and the error of Σ.
    """

    U: float
    level: float
    beta: float
    bath: Bath
    keep: int | None = None
    ratio: float = NRG_RATIO
    shifts: int = NRG_SHIFTS
    per_decade: int | None = None
    sharpen: bool | None = None
    bins: Sequence[int] | None = None
    gamma: float | None = None
    sigma: float | None = None
    stand_in: Bath | None = None
    truncation_error: float | None = None

    def __post_init__(self) -> None:
        if is_traced(self.U, self.level, self.beta, self.ratio):
            raise InputError("the NRG runs on the host and has no derivative; call it outside jit, vmap and grad")
        if not isinstance(self.bath, Bath):
            raise InputError(f"bath must be a Bath, such as Bath.flat(delta, half_width); got {self.bath!r}")
        if not self.bath.strengths.any():
            raise InputError("the hybridisation is empty. For an isolated atom use anderson_psfs")
        if not 1 < require_real("ratio", self.ratio) <= MAX_RATIO:
            raise InputError(f"ratio must be above 1 and at most {MAX_RATIO:g}; got {self.ratio}")
        if self.per_decade is not None and self.bins is not None:
            raise InputError("give per_decade or bins, not both")
        shifts = require_integer("shifts", self.shifts, 1, MAX_SHIFTS)
        for name, value in {
            "U": require_real("U", self.U),
            "level": require_real("level", self.level),
            "beta": require_positive("beta", self.beta),
            "keep": None if self.keep is None else require_integer("keep", self.keep, FEWEST_KEPT, 10**9),
            "ratio": float(self.ratio),
            "shifts": 1 if self.bath.is_discrete else shifts,
        }.items():
            object.__setattr__(self, name, value)
        if self.beta * self._largest_energy() > MAX_DYNAMIC_RANGE:
            raise InputError(
                f"beta = {self.beta:g} is too large: T must be {1 / MAX_DYNAMIC_RANGE:g} of the largest energy or more"
            )
        if math.pi / self.beta < 0.9 * (self.bath.fitted_from or 0):
            raise InputError(
                f"the bath was fitted down to ν = {self.bath.fitted_from:.3g}, and is unknown at πT = "
                f"{math.pi / self.beta:.3g}; fit it at this temperature, or use Bath.levels if you mean its levels"
            )
        if not isinstance(self.sharpen, bool | None):
            raise InputError(f"sharpen must be true or false; got {self.sharpen!r}")
        # This checks the bins and the broadening.
        self.without_spectra()

    @property
    def kept(self) -> int:
        """`keep`, or where that is open, the first that is tried."""
        return self.keep or NRG_KEEP

    @property
    def is_sharpened(self) -> bool:
        """Given `bins` ask for spectra like those of another solver on that grid."""
        return self.bins is None if self.sharpen is None else self.sharpen

    def _largest_energy(self) -> float:
        """Transfers above this have no weight to speak of."""
        band, coupling = float(np.abs(self.bath.energies).max()), self.bath.coupling
        return 2 * max(band, coupling, abs(self.level), abs(self.level + self.U)) + abs(self.U) + 2 * coupling

    def _grid(self) -> tuple[int, int, int]:
        """The `bins` of the multipoint spectra: as given, or the finest that keep the file small."""
        if self.bins is not None:
            Bins(self.bins)
            return int(self.bins[0]), int(self.bins[1]), int(self.bins[2])
        impurity_scale = max(abs(self.U) / 2, abs(self.level), abs(complex(self.bath(1j * math.pi / self.beta))))
        smallest, largest = min(1 / self.beta, impurity_scale) / 10, self._largest_energy()

        def grid(n: int) -> tuple[int, int, int]:
            return round(n * math.log10(smallest)), math.ceil(n * math.log10(largest)), n

        def count(n: int) -> int:
            """Of both signs, and 0. Negative energies reach only as far as thermal states do."""
            lowest, highest, _ = grid(n)
            deepest = min(highest, math.floor(n * math.log10(_THERMAL_RANGE / self.beta)) + 1)
            return highest + deepest - 2 * lowest + 3

        if self.per_decade is None:
            return grid(next((n for n in range(_FINEST_PER_DECADE, 1, -1) if count(n) <= _MOST_BINS), 1))
        lowest, highest, n = grid(require_integer("per_decade", self.per_decade, 1, MAX_BINS))
        if highest - lowest >= MAX_BINS // 2:
            raise InputError(
                f"per_decade = {n} gives {highest - lowest + 1} energies per sign; the limit is {MAX_BINS // 2}"
            )
        return lowest, highest, n

    def grids(self) -> Grids:
        floor, refinement = -_THERMAL_RANGE / self.beta, _PROPAGATOR_REFINEMENT if self.bins is None else 1
        return Grids(Bins(self._grid(), floor, refinement), Bins(self._grid(), floor))

    def finest_bins(self) -> Bins:
        """For the spectra of two fermions, where no others are wanted."""
        lowest, highest, n = self._grid()
        decades = math.floor(lowest / n) - 1, math.ceil(highest / n), 1
        return Bins(decades, -_THERMAL_RANGE / self.beta, _PROPAGATOR_PER_DECADE)

    def without_spectra(self) -> PSFs:
        """All that the result remembers. The default `sigma` is the logarithmic spacing of the levels of all shifts."""
        spacing = math.log(2) if self.bath.is_discrete else math.log(self.ratio) / self.shifts
        settings: dict[str, float | tuple[int, ...]] = {"keep": self.kept, "bins": self._grid()}
        settings["sharpen"] = self.is_sharpened
        if not self.bath.is_discrete:
            settings |= {"ratio": self.ratio, "shifts": self.shifts}
        gamma = 1 / self.beta if self.gamma is None else self.gamma
        sigma = min(max(spacing, 0.4), 2.0) if self.sigma is None else self.sigma
        model = self.beta, self.U, self.level, gamma, sigma
        return PSFs({}, *model, "NRG", self.bath, settings, truncation_error=self.truncation_error)

    def chains(self, for_vertex: bool = True) -> list[Chain]:
        """One for each shift, if the machine can solve them: for all spectra, or else for G and Σ."""
        bath = self.stand_in or self.bath
        chains = [wilson_chain(bath, self.beta, self.ratio, (k + 1) / self.shifts) for k in range(self.shifts)]
        sites = max(map(len, chains))
        if sites > MAX_SITES:
            advice = "fit fewer levels with Bath.fit" if self.bath.is_discrete else "raise ratio"
            raise InputError(f"the chain has more than {MAX_SITES} sites; {advice}")
        kept = min(HIGHEST_CUT * self.kept, 4**sites)
        size = self.bytes_needed(sites) if for_vertex else 25.0 * sites * kept**2 * thread_count()
        require_memory(f"keep = {self.kept}", size, "lower keep")
        return chains

    def bytes_needed(self, sites: int) -> float:
        """An upper estimate from measured runs: the sums over all bins, and the operators of the shells."""
        bins, kept = len(self.grids().vertex.energies), min(HIGHEST_CUT * self.kept, 4**sites)
        return 6500.0 * bins**3 + kept**2 * (25.0 * sites + 10.0 * bins * (2 + thread_count()))
