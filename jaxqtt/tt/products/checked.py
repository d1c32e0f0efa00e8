"""A product of two trains, or a sum of such products, to a tolerance. It costs O(χ⁴) and runs on the host.

The exact product has the product of the ranks, so it is never formed. One *attempt* has three sweeps. The first,
*zip-up*, truncates each bond without knowing what lies ahead. The other two, back and forth, fit the product on pivot
rows and columns, which keeps narrow features that weigh nothing in the Frobenius norm.

The *given* factors stay in double precision for the check. The sweeps use *working* ones, in another gauge and perhaps
in single precision. The rank grows until an attempt passes the check.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxqtt.arrays import on_host
from jaxqtt.errors import available_memory, require_memory
from jaxqtt.progress import activity
from jaxqtt.threads import one_pool
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.factors import Factors, Terms, mirrored
from jaxqtt.tt.products.host_sweep import Swept, sweep
from jaxqtt.tt.rounding import in_double, largest_difference, real_if_exactly
from jaxqtt.tt.search import largest, random_points
from jaxqtt.tt.shapes import Core, Cores, HostCore
from jaxqtt.tt.skeleton import Skeleton, allows_single_precision, in_single, left_interpolative
from jaxqtt.tt.tolerance import Measured

MAX_RANK = 1024
# A fit has more than the least rank for its error. So it shares the tolerance evenly with the rounding that follows.
_FIT_SHARE = 0.5
_EXACT_CHECKS, _NOISE_CHECKS = 48, 8
# In rounding errors: up to the first an error is noise, and up to the second too if more rank did not help.
_SURELY_NOISE, _PERHAPS_NOISE = 30, 3000
# Single precision pays from this size of the factors' bonds on, and keeps its range for trains up to this length.
_LARGE_BOND, _SHORT_TRAIN = 128, 40
# An error has fallen if it is below this share of the last one: in double precision, and in single.
_GAIN_IN_DOUBLE, _GAIN_IN_SINGLE = 0.5, 0.9
# Each attempt scales the tolerances of single bonds: by the first factor, or by the second if the rank cannot grow.
_TIGHTENING, _LAST_TIGHTENING = 0.5, 0.05
# At the largest rank, a strictness below this one shows that the last tightening has been tried.
_STRICTEST = 0.1


class Fit(NamedTuple):
    """Unrounded cores, and their skeleton for whoever rounds them. `noise` is the size of the rounding errors, which
    is measured only if the tolerance is missed.
    """

    product: Measured[list[HostCore]]
    skeleton: Skeleton | None = None
    noise: float = 0.0


def zip_up_ranks(terms: Terms, limit: float) -> list[int]:
    """Zip-up cannot know which few directions the last sites need, so it keeps more than these have digits."""
    return [int(min(limit, bond, math.prod(terms.dims[:b]))) for b, bond in enumerate(terms.bonds, start=1)]


def _checked(given: Terms, working: Terms, swept: Swept, previous: list[HostCore], tol: float, floor: float) -> Fit:
    """Each sweep is exact on its own pivots, so the difference of two shows the error of both. Exact entries at the
    worst and at random points guard against what both have missed.
    """
    cores, skeleton = in_double(swept.cores), Skeleton.good_for(tol, swept.cores, swept.rows)
    lookup, suspects = Lookup(cores, 256), skeleton.worst_points(previous)
    worst = suspects[largest(np.abs(lookup(suspects) - Lookup(previous, 256)(suspects)), _EXACT_CHECKS // 2)]
    points = np.concatenate([worst, random_points(np.random.default_rng(0), given.dims, _EXACT_CHECKS // 2)])
    between_sweeps = largest_difference(skeleton, previous, suspects=suspects)
    against_exact = float(np.abs(lookup(points) - given.entries(points)).max())
    product = Measured(cores, max(against_exact, between_sweeps), skeleton.peak)
    if product.error <= tol * max(skeleton.peak, floor):
        return Fit(product, skeleton)

    # The tolerance is missed. How much of that is rounding shows in exact entries of the given and the working factors.
    highest = skeleton.worst_points()
    probes = np.concatenate([highest[largest(np.abs(lookup(highest)), _NOISE_CHECKS)], worst[:_NOISE_CHECKS]])
    exact = given.entries(probes)
    if not exact.any() and not given.entries(points).any():
        # The product is exactly zero just where its approximation is largest.
        return Fit(Measured([np.zeros((1, size, 1), cores[0].dtype) for size in given.dims]))
    noise = np.abs(exact - working.entries(probes)).max() + np.finfo(working.dtype).eps * skeleton.peak
    return Fit(product, None, float(noise))


class _Plan(NamedTuple):
    """The settings of one attempt. `strictness` scales what a bond may lose, and `last_error` is that to be beaten."""

    working: Terms
    rank: int
    strictness: float = 1.0
    last_error: float = math.inf


def _attempt(given: Terms, plan: _Plan, tol: float, floor: float) -> Fit:
    working, ranks = plan.working, plan.working.ranks(plan.rank)
    zipped = sweep(working, zip_up_ranks(working, plan.rank), None, tol)
    backward = sweep(working.mirrored(), ranks[::-1], zipped.carries, tol, floor, plan.strictness)
    forward = sweep(working, ranks, backward.carries, tol, floor, plan.strictness)
    return _checked(given, working, forward, mirrored(backward.cores), tol, floor)


def _next_plan(plan: _Plan, missed: Fit, excess: float, precise: Terms, limit: int) -> _Plan | None:
    """After an attempt whose error was `excess` times the tolerance. None if nothing more would help.

    `precise` are the working terms in double precision, and `limit` is the largest rank allowed.
    """
    error, is_double = missed.product.error, plan.working is precise
    has_gained = error < plan.last_error * (_GAIN_IN_DOUBLE if is_double else _GAIN_IN_SINGLE)
    if not error > missed.noise * (_SURELY_NOISE if has_gained else _PERHAPS_NOISE):
        return None if is_double else plan._replace(working=precise, last_error=math.inf)
    # The error falls about as the fifth power of the rank.
    larger = int(plan.rank * min(2.0, max(1.3, 1.15 * excess**0.2)))
    is_full = plan.rank >= min(limit, max(zip_up_ranks(precise, math.inf), default=1))
    if (is_full and plan.strictness < _STRICTEST) or precise.working_memory(larger) > available_memory() / 2:
        return None
    strictness = plan.strictness * (_LAST_TIGHTENING if is_full else _TIGHTENING)
    return _Plan(plan.working, min(limit, larger), strictness, error)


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


def _double_and_perhaps_real(factors: Factors) -> Factors:
    return Factors(*(in_double(real_if_exactly(cores)) for cores in factors))


def _with_true_entries_in_front(factors: Factors) -> Factors:
    return factors.regauged(lambda cores: mirrored(left_interpolative(mirrored(on_host(cores)))[0]))


def prepared(terms: Terms) -> tuple[Terms, Terms]:
    """The terms in double precision, and in the gauge that zip-up needs."""
    given = terms.each(_double_and_perhaps_real)
    return given, given.each(_with_true_entries_in_front)


def _terms_in_a_digit(first: Core, second: Core) -> int:
    """At most so many terms add up at one site. A map between indices has few that are not zero."""
    return min(
        int(np.count_nonzero(first.any(axis=0), axis=2).max()), int(np.count_nonzero(second.any(axis=0), axis=1).max())
    )


def cheapest_precision(terms: Terms, tol: float) -> Terms:
    """The terms in single precision, if that is quicker and holds both their smallest and their largest sums."""
    largest_term = max(float(np.abs(first[0]).max() * np.abs(second[0]).max()) for first, second in terms.products)
    summed = max(math.prod(map(_terms_in_a_digit, *factors)) for factors in terms.products)
    is_worthwhile = max(terms.bonds, default=1) >= _LARGE_BOND and len(terms.dims) <= _SHORT_TRAIN
    if is_worthwhile and allows_single_precision(tol, largest_term, largest_term * summed):
        return terms.each(lambda factors: Factors(*(in_single(on_host(cores)) for cores in factors)))
    return terms


@activity("multiplying")
@one_pool()
def sum_to_tolerance(terms: Terms, tol: float, max_rank: int | None = None, floor: float = 0.0) -> Fit:
    """Cores within `tol` of their largest entry, or of `floor` if that is larger; or as near as `max_rank`, the memory
    and double precision allow. They are real if all factors have real values in their cores.
    """
    given, regauged = prepared(terms)
    limit = MAX_RANK if max_rank is None else 2 * max_rank + 4
    plan = _Plan(cheapest_precision(regauged, tol), min(limit, _first_rank(given)))
    require_memory(f"a product at rank {plan.rank}", regauged.working_memory(plan.rank), "round the factors first")
    while True:
        fit = _attempt(given, plan, tol, floor)
        excess = fit.product._replace(peak=max(fit.product.peak, floor)).relative_error / tol
        following = None if excess <= 1 else _next_plan(plan, fit, excess, regauged, limit)
        if following is None:
            return fit
        plan = following


def contract_to_tolerance(
    first: Cores, second: Cores, tol: float, max_rank: int | None = None
) -> Measured[list[HostCore]]:
    """One product that is still to be rounded. It takes `_FIT_SHARE` of `tol`, and leaves the rest for that."""
    return sum_to_tolerance(Terms([Factors(first, second)]), _FIT_SHARE * tol, max_rank).product
