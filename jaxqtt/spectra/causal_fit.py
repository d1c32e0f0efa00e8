"""The causal function that lies nearest to measured values. What it leaves over is their noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Complex, Float, Inexact, Int

from jaxqtt.errors import InputError
from jaxqtt.spectra.bath_fitting import Levels, candidate_energies, positive_solution, real_rows, thinned

# Positive weights on a grid cannot imitate a pole between its points. So the grid is refined where it has weight.
_REFINEMENTS, _FINER = 3, 5
# Noise is the median step between neighbours in a window of so many. No value of it exceeds this many such steps.
_WINDOW, _NOISE_MULTIPLE = 33, 7
_LOW_FREQUENCIES = 16
# A constant is taken if it lowers the misfit by this factor, and by this share of the largest value.
_CLEAR_GAIN, _LEAST_CONSTANT = 1.2, 5e-4
_FEWEST_TIMES, _MOST_TIMES = 8, 4000
# Up to this share of the largest value, even a smooth misfit is taken for noise, as a filtered measurement has it.
SMOOTH_NOISE = 0.02
# As many as cthyb gives G by default.
FREQUENCIES = 2050
# A level this many times above the inverse step of the times is seen by the first or last time alone.
_FASTEST_DECAY = 8.0

Kernel = Callable[[Float[np.ndarray, " levels"]], Float[np.ndarray, "rows levels"]]


def _poles(
    kernel: Kernel, values: Float[np.ndarray, " rows"], reach: float, constant: Float[np.ndarray, " rows"] | None = None
) -> tuple[Levels, float]:
    """Levels up to `reach`, in units of πT, and the multiple of the column `constant`, which may have either sign."""
    positive = np.arcsinh(candidate_energies(reach))
    places, step = np.concatenate([-positive[:0:-1], positive]), positive[1]
    extra = [] if constant is None else [constant, -constant]
    for _ in range(_REFINEMENTS + 1):
        solution = positive_solution(np.column_stack([kernel(np.sinh(places)), *extra]), values)
        weights, signs, step = solution[: len(places)], solution[len(places) :], step / _FINER
        levels = Levels(np.sinh(places[weights > 0]), weights[weights > 0])
        if not weights.any():
            break
        places = np.unique((places[weights > 0, None] / step + np.arange(-_FINER, _FINER + 1)).round()) * step
    return levels, float(signs[0] - signs[1]) if extra else 0.0


def scatter(values: Inexact[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    """The size of the noise near each point."""
    steps = np.abs(np.diff(values))
    if len(steps) < _WINDOW // 2:
        return np.zeros(len(values))
    # The median filter of SciPy 1.15.0 corrupts memory on such input.
    padded = np.pad(np.append(steps, steps[-1]), _WINDOW // 2, mode="reflect")
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, _WINDOW), axis=1)


def beyond_noise(deviations: Inexact[np.ndarray, " points"]) -> float:
    """The largest of the deviations that stand out of their own scatter, side by side. Else 0."""
    stands_out = np.abs(deviations) > _NOISE_MULTIPLE * scatter(deviations)
    has_neighbour = np.append(stands_out[1:], False) | np.append(len(deviations) == 1, stands_out[:-1])
    return float(np.abs(deviations[stands_out & has_neighbour]).max(initial=0))


class CausalFit(NamedTuple):
    """`values` are those of the levels alone, and `misfit` is what the data have beyond them and the `constant`."""

    values: Complex[np.ndarray, " points"]
    constant: float
    misfit: Complex[np.ndarray, " points"]

    @property
    def noise(self) -> float:
        """The root mean square at the lowest frequencies, over the largest value."""
        return float(np.sqrt(np.mean(np.abs(self.misfit[:_LOW_FREQUENCIES]) ** 2)) / np.abs(self.values).max())


def _weighted_fit(
    nu: Float[np.ndarray, " points"],
    values: Complex[np.ndarray, " points"],
    weights: Float[np.ndarray, " points"],
    with_constant: bool,
) -> CausalFit:
    chosen, nu = thinned(len(nu)), nu / nu[0]

    def kernel(energies: Float[np.ndarray, " levels"]) -> Float[np.ndarray, "rows levels"]:
        return real_rows(weights[chosen, None] / (1j * nu[chosen, None] - energies))

    column = real_rows(weights[chosen] + 0j) if with_constant else None
    levels, constant = _poles(
        kernel, real_rows((weights * values)[chosen]), (1 if with_constant else 2) * nu[-1], column
    )
    smooth = np.concatenate([levels.hybridisation(part) for part in np.array_split(nu, 1 + len(nu) // 4096)])
    return CausalFit(smooth, constant, values - smooth - constant)


def _weights_for(misfit: Complex[np.ndarray, " points"], floor: float) -> Float[np.ndarray, " points"]:
    """Dyson's equation can make noise grow with ν. Where it ends, a fitted tail has errors of its own."""
    noise = np.maximum.accumulate(np.maximum(scatter(misfit), floor))
    return noise[0] / noise


def causal_fit(
    nu: Float[np.ndarray, " points"], values: Complex[np.ndarray, " points"], with_constant: bool = False
) -> CausalFit:
    """At ascending positive Matsubara frequencies."""
    floor = _LEAST_CONSTANT * np.abs(values[:_LOW_FREQUENCIES].imag).max() or 1.0
    fit = _weighted_fit(nu, values, nu[0] / nu, with_constant)
    return _weighted_fit(nu, values, _weights_for(fit.misfit, floor), with_constant)


def constant_in(nu: Float[np.ndarray, " points"], values: Complex[np.ndarray, " points"]) -> float:
    """What Δ tends to at high frequencies, or 0 if it is met as well without a constant."""
    without, fit = (causal_fit(nu, values, with_constant) for with_constant in (False, True))
    floor = _LEAST_CONSTANT * np.abs(fit.values).max()
    if not floor or np.abs(without.misfit - fit.misfit).max() <= floor:
        return 0.0
    worse, better = (np.linalg.norm(_weights_for(fit.misfit, floor) * own.misfit) for own in (without, fit))
    return fit.constant if worse > _CLEAR_GAIN * better else 0.0


def time_kernel(
    shares: Float[np.ndarray, " times"], energies: Float[np.ndarray, " levels"]
) -> Float[np.ndarray, "times levels"]:
    """The transform of 1/(iν - ε), at the `shares` τ/β and the `energies` βε."""
    return -np.exp(scipy.special.log_expit(energies) - shares[:, None] * energies)


def _in_blocks(count: int) -> Int[np.ndarray, " blocks"]:
    """Where blocks of times begin. They are single times at both ends, where the function changes quickly."""
    ends = np.sin(np.linspace(0, np.pi / 2, _MOST_TIMES)) ** 2 if count > _MOST_TIMES else np.linspace(0, 1, count)
    return np.unique(np.round(ends * (count - 1)).astype(int))


class OnMatsubara(NamedTuple):
    """Values at ascending frequencies. `noise` is that of the imaginary times which they come from, if they do."""

    nu: Float[np.ndarray, " points"]
    values: Complex[np.ndarray, " points"]
    noise: float = 0.0


def from_imaginary_time(
    tau: Float[np.ndarray, " times"], values: Complex[np.ndarray, " times"], is_propagator: bool
) -> OnMatsubara:
    """A fermionic function at times from 0 to β, through a fit by levels. A propagator's weights add up to 1."""
    if len(tau) < _FEWEST_TIMES or tau[0] != 0 or (np.diff(tau) <= 0).any():
        raise InputError(f"imaginary times must ascend from 0 to β, with at least {_FEWEST_TIMES} of them")
    if values.real.sum() >= 0:
        raise InputError("a fermionic function of imaginary time must be negative; change its sign")
    # Times resolve about as many frequencies as there are of them.
    beta, count = tau[-1], max(FREQUENCIES, 2 * min(len(tau), 2**15))
    reach = _FASTEST_DECAY * beta / (np.pi * np.diff(tau).min())
    if is_propagator:
        # Monte Carlo solvers give the mean over half a bin there, which is not the value at the end.
        tau, values = tau[1:-1], values[1:-1]
    starts = _in_blocks(len(tau))
    counts = np.diff(starts, append=len(tau))
    shares, means = (np.add.reduceat(own, starts) / counts for own in (tau / beta, values))
    weights, of_sum = np.sqrt(counts), 10 * np.sqrt(len(tau)) * is_propagator

    def kernel(energies: Float[np.ndarray, " levels"]) -> Float[np.ndarray, "rows levels"]:
        return np.vstack([weights[:, None] * time_kernel(shares, np.pi * energies), np.full(len(energies), of_sum)])

    levels = _poles(kernel, np.append(weights * means.real, of_sum), reach)[0]
    smooth = time_kernel(tau / beta, np.pi * levels.energies) @ levels.weights
    misfit, largest = values - smooth, np.abs(smooth).max(initial=1e-300)
    if (error := beyond_noise(misfit) / largest) > SMOOTH_NOISE:
        raise InputError(f"no causal function meets these imaginary times: the nearest is off by {error:.2g}")
    nu = np.pi / beta * np.arange(1 - count, count, 2)
    noise = float(np.sqrt(np.mean(np.abs(misfit) ** 2)) / largest)
    return OnMatsubara(nu, Levels(levels.energies * np.pi / beta, levels.weights).hybridisation(nu), noise)
