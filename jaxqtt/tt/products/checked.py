"""A sum of products to a tolerance, checked. It costs O(χ⁴).

The exact product has the product of the ranks, so it is never formed. On the host, one *attempt* has three sweeps. The
first, *zip-up*, truncates each bond without knowing what lies ahead. The other two, back and forth, fit the product on
pivot rows and columns, which keeps narrow features that weigh nothing in the Frobenius norm. On an accelerator an
attempt is a compiled fit from either end.

The *given* factors stay in double precision for the check. The sweeps use *working* ones, in another gauge and perhaps
in single precision. The rank grows until an attempt passes the check.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxqtt.devices import free_memory
from jaxqtt.errors import MemoryShortage, require_memory
from jaxqtt.progress import activity
from jaxqtt.threads import one_pool
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.factors import Factors, Terms, mirrored
from jaxqtt.tt.products.compiled import fitted_on, helping_device, padded_rank
from jaxqtt.tt.products.host_sweep import ABOVE_NOISE, BOND_SHARE, NOISE_CHECKS, Swept, sweep, zip_up_ranks
from jaxqtt.tt.products.preparation import cheapest_precision, prepared
from jaxqtt.tt.rounding import in_double, largest_difference
from jaxqtt.tt.search import largest, random_points
from jaxqtt.tt.shapes import HostCore, Positions
from jaxqtt.tt.skeleton import Skeleton
from jaxqtt.tt.tolerance import Measured

MAX_RANK = 1024
_EXACT_CHECKS = 48
# In rounding errors: up to the first an error is noise, and up to the second too if more rank did not help.
_SURELY_NOISE, _PERHAPS_NOISE = 30, 3000
# After a miss in single precision, rounding errors are taken to be the cause unless a bond may lose this many of them.
_SAFELY_ABOVE_NOISE = 8
# An error has fallen if it is below this share of the last one: in double precision, and in single.
_GAIN_IN_DOUBLE, _GAIN_IN_SINGLE = 0.5, 0.9
# After this many attempts that had rank to spare and did not lower the error, no further one will.
_PATIENCE = 2
# Each attempt scales the tolerances of single bonds: by the first factor, or by the second if the rank cannot grow.
_TIGHTENING, _LAST_TIGHTENING = 0.5, 0.05
# At the largest rank, a strictness below this one shows that the last tightening has been tried.
_STRICTEST = 0.1
# The compiled fit judges a row by its mean error, which is about this share of its largest.
_MEAN_SHARE = 0.2


class _Plan(NamedTuple):
    """The settings of one attempt. `strictness` scales what a bond may lose, and `last_error` is that to be beaten."""

    working: Terms
    rank: int
    strictness: float = 1.0
    last_error: float = math.inf
    stalls: int = 0


class _Attempt(NamedTuple):
    """Unrounded cores, and the plan as it was carried out. `noise` is the size of the rounding errors, which is
    measured only if the tolerance is missed.
    """

    product: Measured[list[HostCore]]
    plan: _Plan
    noise: float = 0.0


class _Sum:
    """The attempts at one sum. `precise` are its working terms in double precision."""

    def __init__(self, terms: Terms, tol: float, max_rank: int | None) -> None:
        (self.given, self.precise), self.tol = prepared(terms), tol
        self.limit = MAX_RANK if max_rank is None else 2 * max_rank + 4
        self.first_rank = min(self.limit, _first_rank(self.given))
        self.device = helping_device(self.given, self.first_rank)
        self.cheap = self.precise if self.device else cheapest_precision(self.precise, tol)

    def _checked(
        self, plan: _Plan, fitted: list[HostCore], rows: list[Positions] | None, other: list[HostCore]
    ) -> _Attempt:
        """Each of two fits is exact on its own pivots, so their difference shows the error of both. Exact entries at
        the worst and at random points guard against what both have missed.
        """
        given, cores, skeleton = self.given, in_double(fitted), Skeleton.good_for(self.tol, fitted, rows)
        lookup, suspects = Lookup(cores, 256), skeleton.worst_points(other)
        worst = suspects[largest(np.abs(lookup(suspects) - Lookup(other, 256)(suspects)), _EXACT_CHECKS // 2)]
        points = np.concatenate([worst, random_points(np.random.default_rng(0), given.dims, _EXACT_CHECKS // 2)])
        between_fits = largest_difference(skeleton, other, suspects=suspects)
        against_exact = float(np.abs(lookup(points) - given.entries(points)).max())
        product = Measured(cores, max(against_exact, between_fits), skeleton.peak)
        if product.error <= self.tol * skeleton.peak:
            return _Attempt(product, plan)

        # How much of the miss is rounding shows in exact entries of the given and the working factors.
        highest = skeleton.worst_points()
        probes = np.concatenate([highest[largest(np.abs(lookup(highest)), NOISE_CHECKS)], worst[:NOISE_CHECKS]])
        exact = given.entries(probes)
        if not exact.any() and not given.entries(points).any():
            # The product is exactly zero just where its approximation is largest.
            return _Attempt(Measured([np.zeros((1, size, 1), cores[0].dtype) for size in given.dims]), plan)
        noise = np.abs(exact - plan.working.entries(probes)).max() + np.finfo(plan.working.dtype).eps * skeleton.peak
        return _Attempt(product, plan, float(noise))

    def _is_too_noisy(self, plan: _Plan, zipped: Swept) -> bool:
        """Whether the sweeps would put pivots on rounding errors. Each such bond amplifies the errors of the others,
        so that more rank only makes the fit worse.
        """
        noise, peak = zipped.noise_and_peak(plan.working, self.given)
        return ABOVE_NOISE * noise > BOND_SHARE * plan.strictness * self.tol * peak

    def _on_host(self, plan: _Plan) -> _Attempt:
        require_memory(
            f"a product at rank {plan.rank}", self.precise.working_memory(plan.rank), "round the factors first"
        )
        zipped = sweep(plan.working, zip_up_ranks(plan.working, plan.rank), None, self.tol)
        if plan.working is not self.precise and self._is_too_noisy(plan, zipped):
            plan = plan._replace(working=self.precise)
        working, ranks = plan.working, plan.working.ranks(plan.rank)
        backward = sweep(working.mirrored(), ranks[::-1], zipped.carries, self.tol, 0.0, plan.strictness)
        forward = sweep(working, ranks, backward.carries, self.tol, 0.0, plan.strictness)
        return self._checked(plan, forward.cores, forward.rows, mirrored(backward.cores))

    def _on_device(self, plan: _Plan, device: jax.Device) -> _Attempt:
        plan, threshold = (
            plan._replace(rank=padded_rank(plan.rank)),
            _MEAN_SHARE * BOND_SHARE * plan.strictness * self.tol,
        )
        fitted, other = (
            fitted_on(device, own, plan.rank, threshold) for own in (plan.working, plan.working.mirrored())
        )
        return self._checked(plan, fitted, None, mirrored(other))

    def attempt(self, plan: _Plan) -> _Attempt:
        return self._on_host(plan) if self.device is None else self._on_device(plan, self.device)

    def next_plan(self, missed: _Attempt) -> _Plan | None:
        """None if nothing more would help."""
        plan, error, is_double = missed.plan, float(missed.product.error), missed.plan.working is self.precise
        has_gained = error < plan.last_error * (_GAIN_IN_DOUBLE if is_double else _GAIN_IN_SINGLE)
        is_noise = not error > missed.noise * (_SURELY_NOISE if has_gained else _PERHAPS_NOISE)
        allowed = BOND_SHARE * plan.strictness * self.tol * float(missed.product.peak)
        is_noise |= not is_double and _SAFELY_ABOVE_NOISE * missed.noise > allowed
        is_saturated = max(core.shape[2] for core in missed.product.result) >= plan.rank
        stalls = 0 if has_gained or is_saturated else plan.stalls + 1
        if is_noise or stalls >= _PATIENCE:
            return None if is_double else plan._replace(working=self.precise, last_error=math.inf, stalls=0)
        # The error falls about as the fifth power of the rank.
        larger = int(plan.rank * min(2.0, max(1.3, 1.15 * (missed.product.relative_error / self.tol) ** 0.2)))
        is_full = plan.rank >= min(self.limit, max(zip_up_ranks(self.precise, math.inf), default=1))
        if is_full and plan.strictness < _STRICTEST:
            return None
        if self.device is None and self.precise.working_memory(larger) > free_memory() / 2:
            return None
        strictness = plan.strictness * (_LAST_TIGHTENING if is_full else _TIGHTENING)
        return _Plan(plan.working, min(self.limit, larger), strictness, error, stalls)


def _likely_rank(factors: Factors) -> int:
    # A result of fewer variables than its factors tends to have a much lower rank.
    largest_site = max(math.prod(cores[-1].shape[1:-1]) for cores in factors)
    if max(factors.dims) < largest_site and max(factors.dims) <= 4:
        return 64
    lower, higher = sorted(max(core.shape[-1] for core in cores) for cores in factors)
    # A sum over a variable smooths the result, and an elementwise product or a change of variables does not.
    is_smoothed = factors.first[-1].shape[3] > 1 and lower > 8
    return min((1 if is_smoothed else 2) * (lower + higher) + 24, max(factors.bonds, default=1))


def _first_rank(terms: Terms) -> int:
    """Generous, since only zip-up pays for it: the other sweeps take the rank that they need."""
    largest_term, *others = sorted(map(_likely_rank, terms.products), reverse=True)
    rank, exact = largest_term + sum(others) // 4, max(terms.bonds, default=1)
    return exact if exact <= 1.5 * rank else rank


def _status(attempts: list[_Attempt], plan: _Plan, tol: float) -> str:
    errors = [attempt.product.relative_error for attempt in attempts]
    trend = ", not gaining" if errors[-1] > _GAIN_IN_SINGLE * min(errors[:-1], default=math.inf) else ""
    return f"(rank {plan.rank}: error {min(errors):.1e} so far, for {tol:.1e}{trend})"


@one_pool()
def sum_to_tolerance(terms: Terms, tol: float, max_rank: int | None = None) -> Measured[list[HostCore]]:
    """Cores within `tol` of their largest entry, or else the best that `max_rank`, the memory and double precision
    allow. They are not rounded yet, and are real if all factors have real values in their cores.
    """
    with activity("multiplying") as shown:
        total = _Sum(terms, tol, max_rank)
        attempts = [total.attempt(_Plan(total.cheap, total.first_rank))]
        while not attempts[-1].product.relative_error <= tol and (plan := total.next_plan(attempts[-1])):
            shown.detail = _status(attempts, plan, tol)
            try:
                attempts.append(total.attempt(plan))
            except MemoryShortage:
                break
    if attempts[-1].product.relative_error <= tol:
        return attempts[-1].product
    return min((attempt.product for attempt in attempts), key=lambda product: float(product.error))
