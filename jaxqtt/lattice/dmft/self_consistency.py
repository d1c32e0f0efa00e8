"""One turn of the DMFT loop, from a bath to the next, as a map whose fixed point is sought."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.arrays import RealsLike
from jaxqtt.devices import on_the_host
from jaxqtt.fixed_point.iteration import Image
from jaxqtt.kernels.line_shape import positive_kernel
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.lattice.dmft.anchoring import anchored
from jaxqtt.lattice.dmft.model import HubbardModel
from jaxqtt.lattice.response.panels import Panels
from jaxqtt.solving.chain import BathOnMatsubara
from jaxqtt.solving.nrg.propagators import Propagators, solve_propagators
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.vertices.constructors import self_energy
from jaxqtt.vertices.retarded import retarded_self_energy

# A change of the bath on the real axis counts this much beside one on the Matsubara axis. The NRG hardly sees it, and
# it is the noisier one.
_REAL_AXIS_WEIGHT = 0.05
# No step of the level is longer than this share of the half width.
_LONGEST_STEP = 0.25
# Mixing extrapolates, and may take a bath no further down than to this share of its latest image.
_LEAST_SHARE = 0.05
# Of a filling that is summed over Matsubara frequencies.
_QUADRATURE_ERROR = 1e-8


@dataclass(frozen=True, eq=False)
class MeanField:
    """What the impurity sees: its `bath`, on the model's frequencies, and its `level`."""

    bath: Bath
    level: float


class Turn(NamedTuple):
    """What the NRG finds in a mean field, and how far its bath is from the Δ of the lattice at Matsubara frequencies.

    `broadening_error` is that distance for the Δ of the broadened Σ^R. `cautions` are the warnings of the NRG.
    """

    impurity: Propagators
    self_consistency: float
    broadening_error: float
    cautions: list[warnings.WarningMessage]


@on_the_host
def causal_self_energy(spectra: PSFs, omega: RealsLike) -> Complex[np.ndarray, "..."]:
    """Σ^R. Where its imaginary part vanishes, a rounding error above 0 would select the advanced G."""
    values = np.asarray(retarded_self_energy(spectra, omega))
    return values.real + 1j * np.minimum(values.imag, 0)


def bath_of(model: HubbardModel, strengths: Float[np.ndarray, " real"]) -> Bath:
    """On the model's frequencies. Rounding errors must not break a symmetry, since the loop could let them grow."""
    strengths = np.maximum(strengths, 0)
    return Bath.tabulated(model.omega, (strengths + strengths[::-1]) / 2 if model.is_symmetric else strengths)


def regridded(model: HubbardModel, state: MeanField) -> MeanField:
    """A mean field from elsewhere, on the model's frequencies."""
    strengths = np.interp(model.omega, state.bath.energies, state.bath.strengths, left=0, right=0)
    return MeanField(bath_of(model, strengths), state.level)


@dataclass
class SelfConsistency:
    """A `Problem` of the fixed-point driver. It remembers the `turns` of the states that it has seen."""

    model: HubbardModel
    turns: dict[MeanField, Turn] = field(default_factory=dict)
    operation_share: float = 0.01

    def __post_init__(self) -> None:
        self._reference = BathOnMatsubara.of(Bath.flat(1.0, self.model.omega[-1]), self.model.beta)
        self._latest: MeanField | None = None
        # The difference of two G with the same Σ falls as 1/ν⁴.
        self._fermions = Panels.from_zero(math.ceil(10 * self.model.beta * self.model.omega[-1]), order=8)

    def _next_level(self, state: MeanField, impurity: Propagators) -> float:
        """A step of Newton's method for the filling."""
        if self.model.filling is None or self.model.is_symmetric:
            return state.level
        excess, longest = impurity.filling - self.model.filling, _LONGEST_STEP * self.model.half_width
        return state.level + excess / math.hypot(max(impurity.compressibility, 1e-3 / longest), excess / longest)

    def _on_the_lattice(self, state: MeanField, impurity: Propagators) -> Propagators:
        """With the filling of the lattice. The chains meet its Δ only to some 1e-3, and so does their own filling.

        At the same Σ, the difference of the two G gives what is missing. Without interaction that is exact.
        """
        if self.model.is_symmetric:
            return impurity
        z = 1j * math.pi / self.model.beta * (2 * self._fermions.nodes + 1)
        lines = z - state.level - np.asarray(self_energy(impurity.spectra, Matsubara(1))(z.imag))
        of_chains = np.mean([1 / (lines - chain.hybridisation(z)) for chain in impurity.chains], axis=0)
        missing = 4 / self.model.beta * self._fermions.weights @ (self.model.lattice.band(lines) - of_chains).real
        return impurity._replace(filling=impurity.filling + float(missing) * (abs(missing) > _QUADRATURE_ERROR))

    def _real_axis_change(self, old: Bath, new: Bath) -> float:
        """Relative, with each octave above the temperature counted alike."""
        measure = np.gradient(self.model.omega) / np.hypot(self.model.omega, math.pi / self.model.beta)
        return float(measure @ np.abs(new.strengths - old.strengths) / (measure @ old.strengths))

    def image(self, state: MeanField, operation_tol: float) -> Image[MeanField]:
        model, nu = self.model, self._reference.nu
        # Only those of the last turn concern the result.
        with warnings.catch_warnings(record=True) as cautions:
            warnings.simplefilter("always")
            impurity = solve_propagators(model.impurity(state.bath, state.level))
        # One kernel serves all turns and all phases, and keeps Σ causal.
        impurity = impurity._replace(spectra=impurity.spectra.replace(thermal=positive_kernel(model.beta)))
        impurity = self._on_the_lattice(state, impurity)
        imaginary = np.asarray(self_energy(impurity.spectra, Matsubara(1))(nu))
        target = BathOnMatsubara(nu, model.hybridisation(1j * nu, state.level, imaginary))
        real = causal_self_energy(impurity.spectra, model.omega)
        broadened = bath_of(model, -model.hybridisation(model.omega + 0j, state.level, real).imag)
        image = MeanField(bath_of(model, anchored(broadened, target).strengths), self._next_level(state, impurity))

        old, new = state.bath(1j * nu), image.bath(1j * nu)
        self.turns[state] = Turn(impurity, target.error_of(old), target.error_of(broadened(1j * nu)), cautions)
        if self._latest is None:
            self._reference = target
        self._latest = image
        residual = max(
            BathOnMatsubara(nu, new).error_of(old),
            _REAL_AXIS_WEIGHT * self._real_axis_change(state.bath, image.bath),
            0.0
            if model.filling is None
            else abs(impurity.filling - model.filling) / min(model.filling, 2 - model.filling),
        )
        return Image(image, residual, size=1.0)

    def exact_residual(self, state: MeanField) -> float:
        """Nothing is truncated, so the residual of the image stands."""
        return 0.0

    def samples(self, state: MeanField) -> Float[np.ndarray, " samples"]:
        scaled = state.bath(1j * self._reference.nu) / self._reference.scale
        return np.concatenate([scaled.real, scaled.imag, [2 * state.level / self.model.half_width]])

    def combined(self, parts: Sequence[tuple[complex, MeanField]], operation_tol: float) -> MeanField:
        assert self._latest is not None
        weights = np.real([weight for weight, _ in parts])
        strengths, levels = weights @ [own.bath.strengths for _, own in parts], [own.level for _, own in parts]
        longest, latest = _LONGEST_STEP * self.model.half_width, self._latest.level
        step = np.clip(weights @ (np.array(levels) - latest), -longest, longest)
        return MeanField(
            bath_of(self.model, np.maximum(strengths, _LEAST_SHARE * self._latest.bath.strengths)), latest + float(step)
        )

    def rank(self, state: MeanField) -> int:
        return 0
