"""Checked compression of a frequency function, or of a family of them."""

from collections.abc import Sequence
from typing import overload

from jaxqtt.arrays import IndicesLike
from jaxqtt.compression.family import compress_each, compress_one, joined_members, require_one_family
from jaxqtt.compression.request import Options, checked_grid, require_function
from jaxqtt.errors import InputError
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.course import warn_unless_converged
from jaxqtt.tci.report import Pivots, Progress, Report
from jaxqtt.tci.strategy import Strategy
from jaxqtt.vertices.function import FrequencyFunction


@overload
def compress(
    function: FrequencyFunction,
    *,
    tol: float = ...,
    layout: str | None = ...,
    max_rank: int | None = ...,
    pivots: IndicesLike | Pivots | Progress | None = ...,
    seed: int = ...,
    strategy: Strategy | None = ...,
) -> tuple[QuanticsTrain, Report]: ...
@overload
def compress(
    function: Sequence[FrequencyFunction],
    *,
    tol: float = ...,
    layout: str | None = ...,
    max_rank: int | None = ...,
    pivots: IndicesLike | Pivots | Progress | None = ...,
    seed: int = ...,
    strategy: Strategy | None = ...,
) -> tuple[QuanticsTrain, list[Report]]: ...
def compress(
    function: FrequencyFunction | Sequence[FrequencyFunction],
    *,
    tol: float = 1e-3,
    layout: str | None = None,
    max_rank: int | None = None,
    pivots: IndicesLike | Pivots | Progress | None = None,
    seed: int = 0,
    strategy: Strategy | None = None,
) -> tuple[QuanticsTrain, Report | list[Report]]:
    """A vertex, asymptotic class, correlator or self-energy as a quantics tensor train.

    The layout is interleaved in Matsubara and fused in Keldysh unless given. `pivots` are grid indices to add to
    the central ones, or the `report.pivots` of a similar run. `report.error` includes the evaluator's error. The
    train is real if the function is, as a Matsubara vertex at half filling.

    A list of functions gives a stack and a list of reports, and `member(i)` of that stack is what a single call gives.
    They need the same formalism, bits and box, and may differ in all else, the temperature too. A member that cannot be
    compressed is NaN, and its report says why.

    A function from a `Measurement` is compressed whole, and no further than its noise. The train is unknown where the
    grid reaches beyond the measured box.

        qtt, report = compress(vertex(psfs, Matsubara(bits=8)), tol=1e-3)
        batch, reports = compress([vertex(psfs, Matsubara(bits=8), spin=spin) for spin in ("upup", "updown")])
    """
    options = Options(tol=tol, layout=layout, max_rank=max_rank, seed=seed, strategy=strategy)
    if not isinstance(function, list | tuple):
        qtt, report = compress_one(require_function(function), options, pivots)
        warn_unless_converged(report)
        return qtt, report
    if not function:
        raise InputError("the list of functions is empty")
    grids = [checked_grid(require_function(own), layout, tol, max_rank) for own in function]
    require_one_family(function, grids)
    members = dict(compress_each([lambda own=own: own for own in function], options, pivots))
    batch = joined_members([members[position] for position in range(len(function))])
    reports = [members[position].outcome.report for position in range(len(function))]
    warn_unless_converged(*reports)
    return batch, reports
