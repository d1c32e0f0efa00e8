"""A solution of DMFT, and its report."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.arrays import RealsLike
from jaxqtt.devices import on_the_host
from jaxqtt.errors import ConvergenceWarning, InputError
from jaxqtt.fixed_point.iteration import Iteration
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.lattice.dmft.model import HubbardModel
from jaxqtt.lattice.dmft.self_consistency import causal_self_energy
from jaxqtt.lattice.hoppings import Lattice
from jaxqtt.notebook import html_summary
from jaxqtt.solving.nrg.problem import Problem
from jaxqtt.solving.nrg.solver import solve
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import self_energy

# Beyond this, the bath is not that of the lattice even if the loop stands still.
WORRYING_INCONSISTENCY = 0.01


@dataclass(frozen=True, kw_only=True)
class DMFTReport:
    """`residual` is the relative change of the bath in the last turn, or the error of the filling if that is larger.

    `self_consistency` compares the bath with the Δ that the lattice and Σ give at Matsubara frequencies, where nothing
    is broadened. It is the largest relative difference that this can cause between the impurity's G and the lattice's.
    `broadening_error` is the same for the Δ of the broadened Σ^R, and so says what real frequencies are good to on
    average. `truncation_error` is the NRG's relative error of Σ in this bath; a file may lack it.
    """

    converged: bool
    reason: str
    residual: float
    tol: float
    self_consistency: float
    broadening_error: float
    history: tuple[Iteration, ...]
    truncation_error: float | None = None

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def seconds(self) -> float:
        return sum(iteration.seconds for iteration in self.history)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DMFTSolution:
    """What `solve_dmft` returns. `filling` counts both spins, and `level` is <ε> - `mu`."""

    model: HubbardModel
    # Those of two fermions, with the bath and the level.
    spectra: PSFs
    filling: float
    double_occupancy: float
    report: DMFTReport

    @property
    def lattice(self) -> Lattice:
        return self.model.lattice

    @property
    def U(self) -> float:
        return self.model.U

    @property
    def beta(self) -> float:
        return self.model.beta

    @property
    def level(self) -> float:
        assert self.spectra.level is not None
        return float(self.spectra.level)

    @property
    def mu(self) -> float:
        return float(self.lattice.mean_energy) - self.level if self.model.mu is None else self.model.mu

    @property
    def bath(self) -> Bath:
        assert self.spectra.bath is not None
        return self.spectra.bath

    @property
    def quasiparticle_weight(self) -> float:
        """`1 / (1 - Im Σ(iπT) / πT)`."""
        return 1 / (1 - float(self.self_energy(math.pi / self.beta).imag) * self.beta / math.pi)

    @on_the_host
    def self_energy(self, nu: RealsLike) -> Complex[np.ndarray, "..."]:
        """Σ at fermionic Matsubara frequencies, with its Hartree term."""
        return np.asarray(self_energy(self.spectra, Matsubara(1))(nu))[()]

    def propagator(self, nu: RealsLike) -> Complex[np.ndarray, "..."]:
        """The local G of the lattice at fermionic Matsubara frequencies."""
        return self.lattice.band(1j * np.asarray(nu) - self.level - self.self_energy(nu))

    def retarded_self_energy(self, omega: RealsLike) -> Complex[np.ndarray, "..."]:
        """Σ^R at real frequencies, with its Hartree term."""
        return causal_self_energy(self.spectra, omega)

    def spectral_function(self, omega: RealsLike, k: RealsLike | None = None) -> Float[np.ndarray, "..."]:
        """A(ω) of one spin; or A(k, ω), for momenta of shape (..., dimension) that broadcast with ω."""
        shifted = np.asarray(omega) - self.level - self.retarded_self_energy(omega)
        if k is None:
            return -self.lattice.band(shifted).imag / math.pi
        return -(1 / (shifted + self.lattice.mean_energy - self.lattice.dispersion(k))).imag / math.pi

    def impurity_problem(self, **settings: object) -> Problem:
        return self.model.vertex_problem(self.bath, self.level, **settings)

    def psfs(self, *, monitor: Callable[[float], None] | None = None, **settings: object) -> PSFs:
        """All spectra of the impurity, for its vertex. It takes the settings of `nrg_psfs`."""
        if fixed := sorted({"U", "beta", "level", "bath"} & set(settings)):
            raise InputError(f"the solution fixes {fixed[0]}; for another impurity call nrg_psfs")
        self.warn()
        return solve(self.impurity_problem(**settings), monitor=monitor or (lambda _: None))

    def warn(self) -> None:
        """Of all that the report has against this solution."""
        report = self.report
        if not report.converged:
            message = f"DMFT did not converge: {report.reason}. The residual is {report.residual:.2g}"
            warnings.warn(f"{message}, and tol {report.tol:g}", ConvergenceWarning, stacklevel=3)
        elif report.self_consistency > max(WORRYING_INCONSISTENCY, 2 * report.tol):
            message = f"at Matsubara frequencies the bath is self-consistent only to {report.self_consistency:.2g}"
            warnings.warn(f"{message}; raise keep and shifts", ConvergenceWarning, stacklevel=3)

    @property
    def facts(self) -> dict[str, object]:
        names = ("U", "beta", "mu", "filling", "double_occupancy", "quasiparticle_weight")
        reported = ("converged", "reason", "residual", "tol", "self_consistency", "broadening_error")
        return {
            "lattice": str(self.lattice),
            **{name: getattr(self, name) for name in names},
            **{name: getattr(self.model, name) for name in ("keep", "ratio", "shifts")},
            **{name: getattr(self.report, name) for name in (*reported, "truncation_error", "iterations", "seconds")},
        }

    def _repr_html_(self) -> str:
        return html_summary("DMFTSolution", self.facts)

    def __repr__(self) -> str:
        model = f"{self.lattice!r}, U={self.U:g}, beta={self.beta:g}, mu={self.mu:.5g}, filling={self.filling:.5g}"
        return f"DMFTSolution({model}, converged={self.report.converged})"
