"""From the values of Δ or G0 in another program's file to a bath and a level. Nothing in them is dropped unseen."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.errors import InputError
from jaxqtt.notebook import html_summary
from jaxqtt.spectra.bath import FIT_TOLERANCE, Bath, folded
from jaxqtt.spectra.causal_fit import OnMatsubara, beyond_noise, causal_fit, constant_in
from jaxqtt.spectra.real_part import excess_of, with_levels_outside

# Names of G0, the propagator without interaction, and of other functions that are no hybridisation.
WEISS_FIELD = r"(g_?0|g_?(bath|weiss)|weiss)(?![0-9]).*"
OTHER_FUNCTION = r"(g(_?(imp|loc|latt))?|sigma|self_?energy)(?![a-z0-9]).*"
# Re Δ may miss the transform of Im Δ by this share of the mean |Δ|.
_WORRYING_MISFIT = 0.03
_FEWEST_TRANSFORMED = 8
_PEAK_OVER_FLOOR = 1.5

Values = Complex[np.ndarray, " points"]


@dataclass(frozen=True, repr=False, kw_only=True)
class Impurity:
    """What `load_impurity` finds in a file. `beta`, `level` and `U` are None if the file does not hold them, and
    `notes` say where they and the `bath` come from.

        model = load_impurity("solver.h5")
        psfs = nrg_psfs(U=model.U, level=model.level, beta=model.beta, bath=model.bath)
    """

    bath: Bath
    beta: float | None = None
    level: float | None = None
    U: float | None = None
    notes: tuple[str, ...] = ()
    # What the function itself tends to, or gives as the level if it is G0. It is no part of the bath.
    constant: float = 0.0

    def noting(self, note: str, **values: float | None) -> "Impurity":
        return dataclasses.replace(self, notes=(*self.notes, note), **values)  # type: ignore[arg-type]

    def with_stored(self, name: str, value: float | None, place: str) -> "Impurity":
        return self if value is None else self.noting(f"{name} = {value:.6g} from {place}", **{name: float(value)})

    def with_chemical_potential(self, mu: float | None, place: str) -> "Impurity":
        """The level is -μ plus the mean energy of the band, which Δ then holds as its constant, with or without -μ."""
        if mu is None or math.isclose(self.constant, -mu, rel_tol=1e-3):
            return self
        return self.with_stored("level", self.constant - mu, f"-{place}{' plus that constant' * bool(self.constant)}")

    @property
    def facts(self) -> dict[str, object]:
        known = {name: getattr(self, name) for name in ("beta", "level", "U") if getattr(self, name) is not None}
        return {"bath": str(self.bath), **known, "notes": "; ".join(self.notes)}

    def _repr_html_(self) -> str:
        return html_summary("Impurity", self.facts)

    def __repr__(self) -> str:
        return f"Impurity({self.bath!r}, beta={self.beta}, level={self.level}, U={self.U})"


def mean_of_spins(name: str, spins: Sequence[Values], allowed: float | None, advice: str) -> Values:
    """They may differ from their mean by the share `allowed` of its largest value, or by what is plainly noise."""
    measured = [own for own in spins if own.any()] or list(spins)
    if len(measured) < len(spins):
        warnings.warn(f"one spin of {name} is zero throughout, so only the other is used", stacklevel=2)
    mean = np.mean(measured, axis=0)
    if (difference := beyond_noise(measured[0] - mean) / (np.abs(mean).max() or 1.0)) > (allowed or FIT_TOLERANCE):
        raise InputError(
            f"the two spins of {name} differ from their mean by {difference:.2g}. A magnetic field is not supported; "
            f"if this is noise, {advice}"
        )
    return mean


def _with_constant(bath: Bath, constant: float, is_weiss_field: bool) -> Impurity:
    if not (constant or is_weiss_field):
        return Impurity(bath=bath)
    source = "G0 = 1 / (z - level - Δ)" if is_weiss_field else "the constant that Δ tends to"
    return Impurity(bath=bath, constant=constant).with_stored("level", constant, source)


def _from_weiss_field(z: Values, values: Values) -> Values:
    if not values.all():
        raise InputError("G0 is zero at some frequency, where it gives no hybridisation")
    return z - 1 / values


def matsubara_impurity(samples: OnMatsubara, tol: float | None, is_weiss_field: bool) -> Impurity:
    nu, values, noise = samples
    if is_weiss_field:
        values = _from_weiss_field(1j * nu, values)
    positive = folded(nu, values)
    constant = causal_fit(*positive, with_constant=True).constant if is_weiss_field else constant_in(*positive)
    bath = Bath.fit(nu, values - constant, tol=tol)
    return _with_constant(dataclasses.replace(bath, noise=max(noise, bath.noise or 0)), constant, is_weiss_field)


def _height_above_the_axis(omega: Float[np.ndarray, " points"], values: Values) -> float:
    """The η of a G0 that was taken at ω + iη, from the Δ that it gives at ω.

    η looks like a flat band without ends. A floor counts as η if it lies at both ends of the table, below a band.
    """
    floor = -float(values.imag.max())
    if len(omega) < _FEWEST_TRANSFORMED or floor <= 0 or -values.imag[[0, -1]].min() > 1.1 * floor:
        return 0.0
    return floor if -values.imag.min() > _PEAK_OVER_FLOOR * floor else 0.0


def real_axis_impurity(
    omega: Float[np.ndarray, " points"], values: Values, is_weiss_field: bool, eta: float | None = None
) -> Impurity:
    """`eta` is the distance from the axis at which the values were taken, if the file says so."""
    if not is_weiss_field:
        return _from_hybridisation(omega, values, is_weiss_field)
    values = _from_weiss_field(omega + 0j, values)
    # A stored η may belong to another function. This one cannot have more than its least damping.
    eta = _height_above_the_axis(omega, values) if eta is None or eta > -1.001 * values.imag.max() else eta
    impurity = _from_hybridisation(omega, values + 1j * eta, is_weiss_field)
    is_worth_a_note = eta > 1e-4 * np.abs(values.imag).max()
    return impurity.noting(f"G0 is taken to stand at ω + {eta:.3g}i") if is_worth_a_note else impurity


def _from_hybridisation(omega: Float[np.ndarray, " points"], values: Values, is_weiss_field: bool) -> Impurity:
    band = Bath.tabulated(omega, -values.imag)
    if len(omega) < _FEWEST_TRANSFORMED or not np.ptp(values.real):
        # Those who have no Re Δ write zeros, and in a very wide band it is constant.
        if values.real.any() and np.ptp(values.real):
            warnings.warn(f"Re Δ is not used: {len(omega)} points are too few to compare it with Im Δ", stacklevel=2)
        return _with_constant(band, 0.0 if np.ptp(values.real) else float(values.real[0]), is_weiss_field)
    constant, outside, misfit, worst = excess_of(values.real, band)
    if misfit > _WORRYING_MISFIT:
        warnings.warn(
            f"Re Δ does not fit Im Δ: it is off by {misfit:.2g} of the mean |Δ|, most of all near ω = {worst:.3g}. The "
            "bath follows Im Δ alone, and is wrong if a peak is narrower than the step or columns are mistaken; "
            "give a finer table, or the levels",
            stacklevel=2,
        )
        return Impurity(bath=band, notes=(f"Re Δ is off by {misfit:.2g}, and is not used",))
    if not len(outside.weights):
        return _with_constant(band, constant, is_weiss_field)
    centre = np.average(outside.energies, weights=outside.weights)
    note = (
        f"Re Δ shows the weight {outside.weights.sum():.3g} beyond the table, around ω = {centre:.3g}, which is added"
    )
    if np.abs(outside.hybridisation(np.ptp(omega)[None] / 100)).max() > _WORRYING_MISFIT * np.abs(values).mean():
        warnings.warn(f"{note}; a wider table would give it exactly", stacklevel=2)
    return _with_constant(with_levels_outside(band, outside), constant, is_weiss_field).noting(note)


def looks_like_a_propagator(bath: Bath) -> bool:
    """Whether its weight is 1."""
    return abs(bath.coupling**2 - 1) < 0.02
