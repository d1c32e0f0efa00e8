"""A Hubbard model with the settings of the NRG that solves its impurity, checked before any work starts."""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Complex, Float

from jaxqtt.arrays import is_traced
from jaxqtt.defaults import DMFT_KEEP, DMFT_RATIO, DMFT_SHIFTS
from jaxqtt.description import Facts
from jaxqtt.errors import InputError, require_positive, require_real
from jaxqtt.lattice.hoppings import Lattice, require_lattice
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.spectra.bath import Bath

# Real frequencies lie this far apart in their logarithm, or closer: in the bands, at this share of their extent.
_LOGARITHMIC_STEP, _LINEAR_STEP = 0.06, 0.005
# Over T: the width that is stored for the paper's line shapes. The loop itself takes the thermal one.
_BROADENING = 1 / 3
# Nearer to an empty or full band, the errors of the filling would be as large as its distance.
_LEAST_FILLING = 1e-3
VERTEX_SETTINGS = ("keep", "ratio", "shifts", "per_decade", "sharpen", "bins", "gamma", "sigma")


@dataclass(frozen=True)
class HubbardModel:
    """The arguments of `solve_dmft` that decide its result. One of `mu` and `filling` is None."""

    lattice: Lattice
    U: float
    beta: float
    mu: float | None = None
    filling: float | None = None
    keep: int | None = None
    ratio: float = DMFT_RATIO
    shifts: int = DMFT_SHIFTS

    def __post_init__(self) -> None:
        if is_traced(require_lattice(self.lattice), self.U, self.beta, self.mu, self.filling):
            raise InputError("DMFT runs on the host and has no derivative; call it outside jit, vmap and grad")
        if self.mu is not None and self.filling is not None:
            raise InputError("give mu or filling, not both")
        if self.mu is not None:
            object.__setattr__(self, "mu", require_real("mu", self.mu))
        else:
            filling = require_real("filling", 1.0 if self.filling is None else self.filling)
            if not _LEAST_FILLING <= filling <= 2 - _LEAST_FILLING:
                raise InputError(
                    f"the filling {filling:g} is impossible: it counts both spins, so 1 is half filling, and it must "
                    f"be from {_LEAST_FILLING:g} to {2 - _LEAST_FILLING:g}"
                )
            object.__setattr__(self, "filling", filling)
        temperature = 1 / require_positive("beta", self.beta)
        checked = self.impurity(Bath.flat(temperature, temperature), 0.0)
        for name in ("U", "beta", "ratio", "shifts", *(() if self.keep is None else ("keep",))):
            object.__setattr__(self, name, getattr(checked, name))

    def impurity(self, bath: Bath, level: float) -> Problem:
        keep = DMFT_KEEP if self.keep is None else self.keep
        return Problem(self.U, level, self.beta, bath, keep, self.ratio, self.shifts, gamma=_BROADENING / self.beta)

    def vertex_problem(self, bath: Bath, level: float, **settings: object) -> Problem:
        """For all spectra, with other `settings` of `nrg_psfs` than the loop's."""
        if unknown := sorted(set(settings) - set(VERTEX_SETTINGS)):
            raise InputError(f"{unknown[0]} is no setting of these spectra; they take {', '.join(VERTEX_SETTINGS)}")
        given: Facts = {"sharpen": True, **settings}
        return Problem(self.U, level, self.beta, bath, **given)

    @property
    def settings(self) -> Facts:
        """All but the lattice. An open `keep` counts as the first that is tried."""
        values = {field.name: getattr(self, field.name) for field in fields(self)[1:]} | {
            "keep": self.keep or DMFT_KEEP
        }
        return {name: value for name, value in values.items() if value is not None}

    @property
    def half_width(self) -> float:
        return float(np.ptp(self.lattice.band.energies)) / 2

    @property
    def is_symmetric(self) -> bool:
        """Whether particle-hole symmetry holds, and so fixes both the level and the filling."""
        if not self.lattice.is_particle_hole_symmetric:
            return False
        return self.filling == 1 if self.mu is None else abs(self.first_level + self.U / 2) < 1e-12 * self.half_width

    @cached_property
    def first_level(self) -> float:
        """That of `mu`, or else of the filling in the Hartree approximation."""
        if self.filling is None:
            assert self.mu is not None
            return float(self.lattice.mean_energy) - self.mu
        if self.filling == 1 and self.lattice.is_particle_hole_symmetric:
            return -self.U / 2
        reach, filling = 2 * self.half_width + 10 / self.beta, self.filling
        return scipy.optimize.brentq(lambda own: self.free_filling(own) - filling, -reach, reach) - self.U * filling / 2

    def free_filling(self, level: float) -> float:
        """Without interaction."""
        band = self.lattice.band
        occupied = band.strengths * scipy.special.expit(-self.beta * (band.energies + level))
        return 2 * float(np.trapezoid(occupied, band.energies)) / math.pi

    @cached_property
    def omega(self) -> Float[np.ndarray, " real"]:
        """Symmetric real frequencies, which reach beyond the tails of the Hubbard bands."""
        level, temperature = self.first_level, 1 / self.beta
        extent = np.abs(self.lattice.band.energies).max() + max(abs(level), abs(level + self.U)) + 3 * temperature
        fine = np.geomspace(min(temperature, self.half_width) / 1e3, 3 * extent, 4000)
        scale = min(temperature, self.half_width) / 2
        counted = np.arcsinh(fine / scale) / _LOGARITHMIC_STEP + np.arctan(fine / extent) / _LINEAR_STEP
        positive = np.interp(np.arange(0.5, counted[-1]), counted, fine)
        return np.concatenate([-positive[::-1], positive])

    def hybridisation(
        self, z: Complex[np.ndarray, " points"], level: float, self_energy: Complex[np.ndarray, " points"]
    ) -> Complex[np.ndarray, " points"]:
        """The Δ with which an impurity of this Σ has the local Green's function of the lattice."""
        shifted = z - level - self_energy
        return shifted - 1 / self.lattice.band(shifted)
