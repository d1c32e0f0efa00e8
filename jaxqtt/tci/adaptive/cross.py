"""Adaptive cross interpolation of a function of indices."""

from collections.abc import Callable, Sequence

from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxqtt.tci.adaptive.components import adapt_array
from jaxqtt.tci.adaptive.driver import adapt
from jaxqtt.tci.course import warn_unless_converged
from jaxqtt.tci.family import adapt_over, stacked_outcomes
from jaxqtt.tci.report import Report, Start
from jaxqtt.tci.strategy import Strategy, require_dims
from jaxqtt.tci.target import Target
from jaxqtt.tci.tracing import ArrayValued
from jaxqtt.tt.train import TensorTrain


def cross(
    f: Callable[..., ArrayLike],
    dims: Sequence[int],
    *,
    tol: float = 1e-8,
    max_rank: int | None = None,
    pivots: Start = None,
    seed: int = 0,
    args: tuple[object, ...] = (),
    batched: bool = False,
    strategy: Strategy | None = None,
    over: PyTree = None,
) -> tuple[TensorTrain, Report | list[Report]]:
    """Interpolate the tensor `f(index, *args)` of shape `dims`, to a largest error of `tol` times its largest value.

    `f` takes one index vector and is vmapped and jitted here. With `batched` it takes a NumPy array of shape
    (count, sites) and need not be traceable. `pivots` are points known to matter, or the `report.pivots` of a
    similar function. If `tol` is missed, the best train comes back with a `ConvergenceWarning`.

    If `f` returns an array, the train has one more site in front, which runs over its entries. Each entry is then
    within `tol` of its own largest value.

    `over` is an array or a pytree of arrays with a family along the first axis. `f` then takes one member after its
    `args`, and the result is a stack with a list of reports. Each member has its own ranks and its own checked error.
    One that cannot be interpolated is NaN, and its report says why.

        tt, report = cross(lambda i: 1 / (1 + i.sum()), [10] * 6, tol=1e-8)
        stack, reports = cross(lambda i, a: 1 / (a + i.sum()), [10] * 6, over=np.linspace(1, 2, 50))
    """
    target = Target(f, require_dims(dims), args, batched)
    if over is not None:
        outcomes = adapt_over(target, over, tol, max_rank, pivots, seed, strategy)
        reports = [outcome.report for outcome in outcomes]
        warn_unless_converged(*reports)
        return stacked_outcomes(outcomes, target.dims), reports
    try:
        train, report = adapt(target, tol, max_rank, pivots, seed, strategy)
    except ArrayValued as values:
        found = adapt_array(target, values.shape, tol, max_rank, pivots, seed, strategy)
        train, report = found.at_true_scale(), found.report
    warn_unless_converged(report)
    return train, report
