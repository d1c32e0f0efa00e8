"""`sum_of(products, truncation)`, and the four ways to truncate.

| truncation | a user's argument | ranks | error |
|---|---|---|---|
| `Tolerance` | `tol` | adapt | the largest one, checked |
| `Filter` | none: the steps of an iteration that checks its own result | adapt | aimed at |
| `CrossFit` | `rank` | fixed, traceable | the largest one, searched for on request |
| `Projection` | `max_rank` alone | fixed, traceable | least in the Frobenius norm |
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from jaxqtt.arrays import RealScalar, is_traced, namespace, on_host
from jaxqtt.errors import InputError, require_integer, require_tolerance
from jaxqtt.tt.doubts import Compare, Operands, with_tested_doubts
from jaxqtt.tt.factors import Factors, Terms, added, as_plain_cores
from jaxqtt.tt.products.checked import MAX_RANK, sum_to_tolerance
from jaxqtt.tt.products.compiled import sums_at_rank
from jaxqtt.tt.products.filtered import filtered_sums
from jaxqtt.tt.projection import contract_to_rank, has_spare_bonds, on_smallest_bonds, round_to_rank
from jaxqtt.tt.rounding import real_if_exactly, round_to_tolerance
from jaxqtt.tt.shapes import Core, Cores
from jaxqtt.tt.tolerance import FINEST_TOLERANCE, MaybeWithError, Measured, left_of, share_of

Result = TypeVar("Result")
Cut = Measured[list[Core]]
# Brings the cores of a sum into their final form, exactly, before the last rounding.
Arrangement = Callable[[Cores], Cores]

# A fit has more than the least rank for its error. So it shares the tolerance evenly with the rounding that follows.
_FIT_SHARE = 0.5
_FINEST_FILTER = 50 * FINEST_TOLERANCE
# An intermediate result whose errors are summed gets this many times the rank.
_INTERMEDIATE_RANK = 1.2


class Truncation:
    """How the ranks of a result are cut. `tol` is what a user was promised, and `max_rank` what no rank exceeds."""

    tol: float | None = None
    max_rank: int | None = None
    # Whether a user gets the error beside the result.
    with_error: bool = False

    @property
    def is_measuring(self) -> bool:
        return self.tol is not None or self.with_error

    def fitted(self, sums: Sequence[Terms], starts: Sequence[Cores] | None) -> list[Cut]:
        """The sums, still to be `finished`. `starts` are earlier results, of which only a cross fit makes use."""
        raise NotImplementedError

    def rounded(self, cores: Cores, dtype: DTypeLike | None = None) -> Cut:
        """A single train, with values that `dtype` holds."""
        raise NotImplementedError

    def finished(self, fits: Sequence[Cut], dtype: DTypeLike) -> list[Cut]:
        return [self.rounded(fit.result, dtype).after(fit.error) for fit in fits]

    def with_share(self, share: float) -> "Truncation":
        """For a step that may cause this share of the error."""
        return self

    def with_floor(self, floor: float) -> "Truncation":
        """For a result whose errors count against `floor`, if that is above its own largest value."""
        return self

    def for_intermediate(self, share: float) -> "Truncation":
        """`with_share` for a result that no user sees, and whose errors a later sum adds up."""
        return self.with_share(share)

    def tested(
        self, run: Callable[[Operands], Result], compare: Compare[Operands, Result], operands: Operands
    ) -> Result:
        """An operation of several steps. A cross fit tests the derivative of the whole, see `with_tested_doubts`."""
        return run(operands)

    def delivered(self, what: str, measured: Measured[Result]) -> MaybeWithError[Result]:
        """What a user gets: the result, a warning if it misses `tol`, and the error if that was asked for."""
        result = measured.promised(what, self.tol, self.max_rank, stacklevel=5)
        return (result, self.relative_error(measured)) if self.with_error else result

    def relative_error(self, measured: Measured[Result]) -> RealScalar:
        if not is_traced(measured.error, measured.peak):
            return float(measured.relative_error)
        return namespace(measured.error, measured.peak).where(measured.error == 0, 0, measured.error / measured.peak)


@dataclass(frozen=True)
class Tolerance(Truncation):
    tol: float = field()
    max_rank: int | None = None
    with_error: bool = False

    def fitted(self, sums: Sequence[Terms], starts: Sequence[Cores] | None) -> list[Cut]:
        fits = (sum_to_tolerance(terms, _FIT_SHARE * self.tol, self.max_rank) for terms in sums)
        return [Measured(list(cores), error, peak) for cores, error, peak in fits]

    def rounded(self, cores: Cores, dtype: DTypeLike | None = None) -> Cut:
        dtype = cores[0].dtype if dtype is None else dtype
        cut, error, peak = round_to_tolerance(on_host(cores), self.tol, self.max_rank, dtype)
        return Measured([core.astype(dtype, copy=False) for core in cut], error, peak)

    def finished(self, fits: Sequence[Cut], dtype: DTypeLike) -> list[Cut]:
        return [replace(self, tol=left_of(self.tol, fit)).rounded(fit.result, dtype).after(fit.error) for fit in fits]

    def with_share(self, share: float) -> "Tolerance":
        return replace(self, tol=share_of(self.tol, share))


@dataclass(frozen=True)
class Filter(Truncation):
    """It aims at an error of `aim` times the result's largest value, or times `floor` if that is larger. `capped`
    collects the aims of the sums that `max_rank` has cut short.
    """

    aim: float
    max_rank: int | None = None
    floor: float = 0.0
    capped: list[float] = field(default_factory=list)

    def fitted(self, sums: Sequence[Terms], starts: Sequence[Cores] | None) -> list[Cut]:
        found = filtered_sums(sums, self.aim, self.floor, self.max_rank or MAX_RANK)
        self.capped.extend(self.aim for own in found if own.is_capped)
        return [Measured(list(own.cores)) for own in found]

    def rounded(self, cores: Cores, dtype: DTypeLike | None = None) -> Cut:
        return sum_of([Factors.of_one(cores)], self)

    def finished(self, fits: Sequence[Cut], dtype: DTypeLike) -> list[Cut]:
        return list(fits)

    def with_share(self, share: float) -> "Filter":
        return replace(self, aim=max(share * self.aim, _FINEST_FILTER))

    def with_floor(self, floor: float) -> "Filter":
        return replace(self, floor=floor)


@dataclass(frozen=True)
class Projection(Truncation):
    max_rank: int = field()

    def fitted(self, sums: Sequence[Terms], starts: Sequence[Cores] | None) -> list[Cut]:
        def cut(product: Factors) -> list[Core]:
            return (
                as_plain_cores(product.first) if product.is_single_train else contract_to_rank(*product, self.max_rank)
            )

        return [Measured(added([cut(product) for product in terms.products])) for terms in sums]

    def rounded(self, cores: Cores, dtype: DTypeLike | None = None) -> Cut:
        return Measured(round_to_rank(cores, self.max_rank))


def _real_where_known(factors: Factors) -> Factors:
    return Factors(*(cores if is_traced(cores) else real_if_exactly(cores) for cores in factors))


@dataclass(frozen=True)
class CrossFit(Truncation):
    max_rank: int = field()
    with_error: bool = False

    def fitted(self, sums: Sequence[Terms], starts: Sequence[Cores] | None) -> list[Cut]:
        if any(max(terms.ranks(math.inf), default=1) > self.max_rank for terms in sums):
            return sums_at_rank(
                [terms.each(_real_where_known) for terms in sums], self.max_rank, starts, self.with_error
            )
        # Where the rank cuts nothing, a projection is exact, and so are all its derivatives.
        exact = Projection(self.max_rank)
        return [exact.rounded(fit.result) for fit in exact.fitted(sums, None)]

    def rounded(self, cores: Cores, dtype: DTypeLike | None = None) -> Cut:
        return self.finished([Measured(list(cores))], cores[0].dtype if dtype is None else dtype)[0]

    def finished(self, fits: Sequence[Cut], dtype: DTypeLike) -> list[Cut]:
        if any(core.shape[-1] > self.max_rank for fit in fits for core in fit.result):
            narrower = self.fitted([Terms([Factors.of_one(fit.result)]) for fit in fits], None)
            fits = [
                Measured(new.result, new.error + old.error, namespace(new.peak, old.peak).maximum(new.peak, old.peak))
                for new, old in zip(narrower, fits)
            ]
        # A sum may have bonds that are wider than the points beside them, and so other shapes than its terms.
        results = [on_smallest_bonds(fit.result) if has_spare_bonds(fit.result) else fit.result for fit in fits]
        return [fit.with_result([core.astype(np.dtype(dtype)) for core in own]) for fit, own in zip(fits, results)]

    def tested(
        self, run: Callable[[Operands], Result], compare: Compare[Operands, Result], operands: Operands
    ) -> Result:
        return with_tested_doubts(run, compare, operands)

    def for_intermediate(self, share: float) -> "CrossFit":
        return CrossFit(math.ceil(_INTERMEDIATE_RANK * self.max_rank))


def truncation_of(
    tol: float | None,
    max_rank: int | None,
    rank: int | None,
    *operands: PyTree,
    start: object = None,
    return_error: bool = False,
) -> Truncation:
    """From the arguments that every truncating operation takes."""
    if rank is not None:
        if tol is not None or max_rank is not None:
            raise InputError("rank fixes the ranks by itself; give neither tol nor max_rank with it")
        return CrossFit(require_integer("rank", rank, 1), return_error)
    if start is not None:
        raise InputError("start guides a fit at a fixed rank; give rank with it")
    if max_rank is not None:
        max_rank = require_integer("max_rank", max_rank, 1)
    if tol is not None:
        tol = require_tolerance("tol", tol)
        if is_traced(operands):
            raise InputError(
                "tol chooses ranks from values, which jit, vmap and grad hide; give rank, or max_rank alone"
            )
        return Tolerance(tol, max_rank, return_error)
    if max_rank is None:
        raise InputError("give tol (adaptive ranks), or rank or max_rank (traceable and differentiable)")
    if return_error:
        raise InputError("max_rank alone measures no error; give tol or rank with return_error")
    return Projection(max_rank)


def sums_of(
    sums: Sequence[Terms],
    truncation: Truncation,
    arranged: Arrangement = list,
    starts: Sequence[Cores] | None = None,
) -> list[Cut]:
    """Several sums whose products split their digits alike. Traced, they share one compiled loop."""
    if not sums:
        return []
    fits = [fit._replace(result=list(arranged(fit.result))) for fit in truncation.fitted(sums, starts)]
    return truncation.finished(fits, np.result_type(*(terms.dtype for terms in sums)))


def sum_of(
    products: Sequence[Factors],
    truncation: Truncation,
    arranged: Arrangement = list,
    start: Cores | None = None,
) -> Cut:
    """The truncated sum of products."""
    starts = None if start is None else [start]
    return sums_of([Terms(products)], truncation, arranged, starts)[0]
