"""The bath of an Anderson model, given by its hybridisation function Δ(z) = Σ V² / (z - ε)."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import ArrayLike

from jaxqtt.errors import InputError, require_positive, require_tolerance
from jaxqtt.spectra.bath_fitting import fit_levels
from jaxqtt.spectra.causal_fit import SMOOTH_NOISE, CausalFit, beyond_noise, causal_fit

KINDS = ("flat", "semicircle", "tabulated", "levels")
MAX_POINTS = 10**6
MAX_LEVELS = 1000
FIT_TOLERANCE = 1e-3
_SEMICIRCLE_POINTS = 2001
_CACHED_ENTRIES = 2**13
# Negative values count as zero: silently down to the first share of the largest, and with a warning to the second.
_ROUNDING, _MOST_NEGATIVE = 1e-5, 1e-2
_WORRYING_NOISE, _HOPELESS_NOISE = 0.01, 0.2


def _vector(name: str, values: ArrayLike, kinds: str = "iuf") -> Inexact[np.ndarray, " points"]:
    try:
        array = np.array(values)
    except ValueError:
        array = np.array(None)
    if array.ndim != 1 or array.dtype.kind not in kinds:
        raise InputError(f"{name} must be a vector of {'complex' if 'c' in kinds else 'real'} numbers")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity, at position {np.argmin(np.isfinite(array))}")
    return array.astype(complex if "c" in kinds else float)


def _require_same_length(
    names: str, first: Inexact[np.ndarray, " _points"], second: Inexact[np.ndarray, " _points"], limit: int
) -> None:
    if len(first) != len(second):
        raise InputError(f"{names} must have the same length; got {len(first)} and {len(second)}")
    if len(first) > limit:
        raise InputError(f"{names} have {len(first)} entries, and the limit is {limit}")
    if not second.any():
        raise InputError("the hybridisation is empty: it is zero everywhere. For an isolated atom use anderson_psfs")


def _require_ascending(frequencies: Float[np.ndarray, " points"]) -> None:
    for position in np.flatnonzero(np.diff(frequencies) <= 0)[:1]:
        first, second = frequencies[position : position + 2].tolist()
        if first == second:
            raise InputError(f"the frequency {first} is repeated; write a step as two close points")
        raise InputError(f"the frequencies are unsorted: {second} follows {first}; they must ascend")


def folded(nu: ArrayLike, values: ArrayLike) -> tuple[Float[np.ndarray, " points"], Complex[np.ndarray, " points"]]:
    """Checked Matsubara values at positive frequencies. Those of both signs are averaged, by `Δ(-iν) = Δ(iν)*`."""
    nu, values = _vector("nu", nu), _vector("values", values, "iufc")
    _require_same_length("nu and values", nu, values, MAX_POINTS)
    _require_ascending(nu)
    if not nu.all():
        raise InputError("nu holds 0, which is no fermionic Matsubara frequency")
    order = np.argsort(np.abs(nu))
    sizes, mirrored = np.abs(nu)[order], np.where(nu > 0, values, values.conj())[order]
    starts = np.flatnonzero(np.diff(sizes, prepend=0) > 1e-8 * sizes)
    if mirrored[0].imag >= 0:
        raise InputError(
            "the hybridisation is negative: Im Δ(iν) must be below 0 for ν > 0. If this is Δ(-iν), conjugate it"
        )
    return sizes[starts], np.add.reduceat(mirrored, starts) / np.diff(starts, append=len(nu))


def _poor_fit(error: float, limit: str) -> InputError:
    return InputError(
        f"the fit is poor: positive weights meet the values to {error:.2g} of the largest, and {limit}. "
        "Raise tol to the noise of the data, or subtract a constant that Δ tends to and add it to the level"
    )


def _require_mere_noise(causal: CausalFit, error: float) -> None:
    smooth = beyond_noise(causal.misfit) / np.abs(causal.values).max()
    if smooth > SMOOTH_NOISE or causal.noise > _HOPELESS_NOISE:
        raise _poor_fit(error, "that is not their noise")
    # Monte Carlo noise can look smooth at the few lowest frequencies, where it is largest.
    tail = beyond_noise(causal.misfit[len(causal.misfit) // 2 :]) / np.abs(causal.values).max()
    if tail > FIT_TOLERANCE:
        message = f"every causal bath misses the tail of Δ(iν), by {tail:.2g} of its largest value"
        warnings.warn(f"{message}; that is taken for noise, but may be a constant", stacklevel=3)
    elif causal.noise > _WORRYING_NOISE:
        warnings.warn(f"Δ(iν) has noise of {causal.noise:.2g} of its largest value", stacklevel=3)


@dataclass(frozen=True, eq=False, repr=False)
class Bath:
    """Made by `flat`, `semicircle`, `levels`, `tabulated`, `fit` or `load_bath`. Calling it gives Δ(z).

    For the `kind` "levels", `energies` and `strengths` are the levels and their couplings V. For the others they are
    a table of -Im Δ(ω), linear in between. A fitted bath has its `fit_error`, and the `noise` and the lowest
    frequency of its data.

        bath = Bath.flat(delta=0.0318, half_width=1.0)
        bath(1j * nu)
    """

    kind: str
    energies: Float[np.ndarray, " points"]
    strengths: Float[np.ndarray, " points"]
    fit_error: float | None = None
    fitted_from: float | None = None
    noise: float | None = None

    def __post_init__(self) -> None:
        self.energies.flags.writeable = self.strengths.flags.writeable = False

    @classmethod
    def flat(cls, delta: float, half_width: float = 1.0) -> "Bath":
        """-Im Δ(ω) = `delta` for |ω| < `half_width`."""
        delta, half_width = require_positive("delta", delta), require_positive("half_width", half_width)
        return cls("flat", np.array([-half_width, half_width]), np.full(2, delta))

    @classmethod
    def semicircle(cls, delta: float, half_width: float = 1.0) -> "Bath":
        """-Im Δ(ω) = `delta` √(1 - ω² / `half_width`²)."""
        delta, half_width = require_positive("delta", delta), require_positive("half_width", half_width)
        x = np.sin(
            np.pi * np.arange(-(_SEMICIRCLE_POINTS // 2), _SEMICIRCLE_POINTS // 2 + 1) / (_SEMICIRCLE_POINTS - 1)
        )
        return cls("semicircle", half_width * x, delta * np.sqrt(1 - x**2))

    @classmethod
    def levels(cls, energies: ArrayLike, couplings: ArrayLike) -> "Bath":
        """Discrete levels: Δ(z) = Σ `couplings`² / (z - `energies`)."""
        energies, couplings = _vector("energies", energies), _vector("couplings", couplings)
        _require_same_length("energies and couplings", energies, couplings, MAX_LEVELS)
        return cls("levels", energies, couplings)

    @classmethod
    def tabulated(cls, omega: ArrayLike, delta: ArrayLike) -> "Bath":
        """-Im Δ at ascending real frequencies: linear in between, and zero outside."""
        omega, delta = _vector("omega", omega), _vector("delta", delta)
        _require_same_length("omega and delta", omega, delta, MAX_POINTS)
        if len(omega) < 2:
            raise InputError("the hybridisation is empty: a table needs at least two frequencies")
        _require_ascending(omega)
        if delta.min() < -_MOST_NEGATIVE * delta.max() or delta.max() <= 0:
            raise InputError(
                f"the hybridisation is negative: {delta.min():g} at ω = {omega[delta.argmin()]:g}. "
                "Give -Im Δ(ω), which is zero or positive"
            )
        if delta.min() < -_ROUNDING * delta.max():
            warnings.warn(
                f"-Im Δ falls to {delta.min():.2g}; values below 0 are taken for noise, and as 0", stacklevel=2
            )
        return cls("tabulated", omega, np.maximum(delta, 0))

    @classmethod
    def fit(cls, nu: ArrayLike, values: ArrayLike, *, tol: float | None = None) -> "Bath":
        """Few levels whose Δ(iν) meets `values` to `tol` of the largest; by default to 1e-3, or to the noise that it
        finds in them. `fit_error` is the largest distance from the values, and `noise` their scatter at low ν.

        `nu` ascends, over one sign or both. `values` must decay at large ν: a constant belongs to the impurity level.
        """
        tol, (positive, mean) = None if tol is None else require_tolerance("tol", tol), folded(nu, values)
        nu, values, causal = np.asarray(nu, float), np.asarray(values, complex), causal_fit(positive, mean)
        if not causal.values.any():
            raise _poor_fit(1.0, "the best has no weight")
        mirrored = np.where(nu > 0, values, values.conj())
        energies, weights, error = fit_levels(np.abs(nu), mirrored, tol or FIT_TOLERANCE)
        if tol is not None and error > tol:
            raise _poor_fit(error, f"tol is {tol:g}")
        if tol is None and error > FIT_TOLERANCE:
            _require_mere_noise(causal, error)
            energies, weights, _ = fit_levels(positive, causal.values, max(FIT_TOLERANCE, causal.noise / 2))
            misfit = cls("levels", energies, np.sqrt(weights))(1j * nu) - values
            error = float(np.abs(misfit).max() / np.abs(values).max())
        return cls("levels", energies, np.sqrt(weights), error, float(positive[0]), causal.noise)

    @property
    def is_discrete(self) -> bool:
        return self.kind == "levels"

    @property
    def coupling(self) -> float:
        """The root of the sum of all V²."""
        if self.is_discrete:
            return float(np.linalg.norm(self.strengths))
        far = 1e6j * np.abs(self.energies).max()
        return math.sqrt(abs(far * self(far)))

    def __call__(self, z: ArrayLike) -> Complex[np.ndarray, "..."]:
        """Δ at complex frequencies. On the real axis it is the retarded one."""
        points = np.asarray(z)
        if points.dtype.kind not in "iufc" or not np.isfinite(points).all():
            raise InputError("frequencies must be finite numbers")
        reach = np.abs(self.energies).max(initial=0) or 1.0
        flat = np.where(points.imag == 0, points + 1e-13j * reach, points.astype(complex)).ravel()
        if self.kind == "semicircle":
            values = self.strengths.max() * reach / (flat + np.sqrt(flat - reach) * np.sqrt(flat + reach))
        else:
            at_once = 1 + _CACHED_ENTRIES // max(1, len(self.energies))
            pieces = np.array_split(flat[:, None], max(1, flat.size // at_once))
            values = np.concatenate([self._summed(piece) for piece in pieces])
        return values.reshape(points.shape)[()]

    def _summed(self, z: Complex[np.ndarray, "count 1"]) -> Complex[np.ndarray, " count"]:
        if self.is_discrete:
            return (self.strengths**2 / (z - self.energies)).sum(axis=1)
        # The integral of (mean + slope t) / (z - ω) over a segment, where t runs from -1 to 1.
        lower, upper = self.energies[:-1], self.energies[1:]
        ratio = (upper - lower) / (2 * z - upper - lower)
        square = ratio * ratio
        # This series in the ratio holds far from a segment, which is nearly everywhere.
        excess = square * (1 / 3 + square * (1 / 5 + square * (1 / 7)))
        near = point, segment = np.nonzero(ratio.real**2 + ratio.imag**2 >= 1e-4)
        logarithm = np.log((z[point, 0] - lower[segment]) / (z[point, 0] - upper[segment]))
        half_log = ratio * (1 + excess)
        half_log[near], excess[near] = logarithm / 2, logarithm / (2 * ratio[near]) - 1
        sums, differences = self.strengths[1:] + self.strengths[:-1], np.diff(self.strengths)
        return (sums * half_log + differences * excess).sum(axis=1) / math.pi

    def __str__(self) -> str:
        if self.is_discrete:
            fitted = "" if self.fit_error is None else f", fitted to {self.fit_error:.1e}"
            noise = "" if self.noise is None else f", with noise of {self.noise:.1e} in the data"
            return f"{len(self.energies)} levels{fitted}{noise}"
        return f"{self.kind}, -Im Δ up to {self.strengths.max():.4g} on [{self.energies[0]:g}, {self.energies[-1]:g}]"

    def __repr__(self) -> str:
        return f"Bath({self})"
