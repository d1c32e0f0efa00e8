"""Adaptive cross interpolation of a function of indices."""

from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from jaxqtt.tci.adaptive.components import adapt_array
from jaxqtt.tci.adaptive.driver import adapt
from jaxqtt.tci.course import warn_unless_converged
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
) -> tuple[TensorTrain, Report]:
    """Interpolate the tensor `f(index, *args)` of shape `dims`, to a largest error of `tol` times its largest value.

    `f` takes one index vector and is vmapped and jitted here. With `batched` it takes a NumPy array of shape
    (count, sites) and need not be traceable. `pivots` are points known to matter, or the `report.pivots` of a
    similar function. If `tol` is missed, the best train comes back with a `ConvergenceWarning`.

    If `f` returns an array, the train has one more site in front, which runs over its entries. Each entry is then
    within `tol` of its own largest value.

        tt, report = cross(lambda i: 1 / (1 + i.sum()), [10] * 6, tol=1e-8)
    """
    target = Target(f, require_dims(dims), args, batched)
    try:
        train, report = adapt(target, tol, max_rank, pivots, seed, strategy)
    except ArrayValued as values:
        found = adapt_array(target, values.shape, tol, max_rank, pivots, seed, strategy)
        train, report = found.at_true_scale(), found.report
    warn_unless_converged(report)
    return train, report
