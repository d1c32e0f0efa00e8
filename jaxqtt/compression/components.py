"""All Keldysh components of a function: as separate trains, or the independent ones in a single train."""

import dataclasses
import time
from collections.abc import Collection, Iterator, Mapping
from functools import partial

import numpy as np

from jaxqtt.compression.adaptive import compress
from jaxqtt.compression.family import batches_pay, compress_each
from jaxqtt.compression.request import Options, checked_grid, finished, in_double_precision, prepared, require_function
from jaxqtt.compression.ridges import structured_points
from jaxqtt.compression.symmetry import INDEPENDENT, Symmetry, symmetries
from jaxqtt.compression.targets import central_digits, target_for_sweeps
from jaxqtt.errors import InputError
from jaxqtt.progress import activity
from jaxqtt.quantics.combined import CombinedTrain
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.adaptive.components import adapt_components
from jaxqtt.tci.course import warn_unless_converged
from jaxqtt.tci.report import Pivots, Progress, Report
from jaxqtt.tci.strategy import Strategy
from jaxqtt.vertices.function import FrequencyFunction

_SYMMETRY_CHECKS = 128
# So few points find less than the largest violation of a symmetry.
_VIOLATION_MARGIN = 2
# The share of what is left of the tolerance that rounding a derived train may use. The rest is a safety margin.
_REORDERING_SHARE = 0.5


def _require_keldysh(function: FrequencyFunction) -> FrequencyFunction:
    if require_function(function).formalism.name != "keldysh":
        raise InputError("only Keldysh functions have components; use compress")
    return function


def _derived(
    function: FrequencyFunction, component: str, symmetry: Symmetry, source: QuanticsTrain, seed: int
) -> QuanticsTrain | None:
    """The component by symmetry; None if the spectra obey it too poorly for the tolerance."""
    started, report = time.perf_counter(), source.report
    if report is None or not report.converged:
        return None
    points = structured_points(function, np.random.default_rng(seed), _SYMMETRY_CHECKS)
    wanted = np.asarray(function.with_component(component).evaluate(points))
    given = np.asarray(function.with_component(symmetry.source(component)).evaluate(points[:, symmetry.variables]))
    violation = np.abs(wanted - symmetry.on_values(given, component)).max()
    error = report.error + _VIOLATION_MARGIN * float(violation) / (report.max_abs or 1.0)
    if error >= report.tol:
        return None
    derived = symmetry.apply(source, component)
    if derived.grid.layout == "interleaved":
        # Reordering the bits within each scale has widened the bonds there.
        allowance = _REORDERING_SHARE * (report.tol - error)
        derived, error = derived.round(tol=allowance), error + allowance
    report = dataclasses.replace(
        report,
        error=error,
        reason=f"derived from {symmetry.source(component)} by symmetry",
        rank=derived.rank,
        evaluations=2 * len(points),
        seconds=time.perf_counter() - started,
        history=(),
        pivots=None,
    )
    return dataclasses.replace(derived, report=report)


def _symmetries_of(function: FrequencyFunction) -> list[Symmetry]:
    """Those that keep the grid."""
    if function.ndim != 3 or function.description.quantity != "vertex":
        return []
    shape = function.shape
    return [own for own in symmetries(function.description) if tuple(shape[axis] for axis in own.variables) == shape]


def originals_at_once(
    function: FrequencyFunction, known: Collection[str], options: Options
) -> Iterator[tuple[str, QuanticsTrain]]:
    """The components that follow from no earlier one, as one batch. Nothing, if one by one is as fast."""
    if not (function.ndim == 3 and batches_pay(options)):
        return
    order, of_the_grid = component_order(function), _symmetries_of(function)
    names = [
        name
        for position, name in enumerate(order)
        if name not in known and not any(own.source(name) in order[:position] for own in of_the_grid)
    ]
    for position, member in compress_each([partial(function.with_component, name) for name in names], options):
        warn_unless_converged(member.outcome.report)
        yield names[position], member.train()


def obtain_component(
    function: FrequencyFunction,
    component: str,
    known: Mapping[str, QuanticsTrain],
    options: Options,
    pivots: Progress | None = None,
) -> QuanticsTrain:
    """One component: from a `known` one by symmetry if possible, else by `compress` with these options."""
    for symmetry in _symmetries_of(function):
        source = known.get(symmetry.source(component))
        if source and (derived := _derived(function, component, symmetry, source, options["seed"])):
            return derived
    return compress(function.with_component(component), pivots=pivots, **options)[0]


def component_order(function: FrequencyFunction) -> list[str]:
    """The independent components first."""
    return sorted(function.components, key=lambda name: name not in INDEPENDENT)


def compress_components(
    function: FrequencyFunction,
    *,
    tol: float = 1e-3,
    layout: str | None = None,
    max_rank: int | None = None,
    seed: int = 0,
    strategy: Strategy | None = None,
) -> tuple[dict[str, QuanticsTrain], dict[str, Report]]:
    """Every Keldysh component as its own train, each to `tol` of its own largest value. Keyed like "2121".

    For a core or full vertex, the five independent components come first. Any other is derived from an earlier one
    where crossing and conjugation keep the grid, channel and spin, and the spectra are seen to obey them.
    """
    options = Options(tol=tol, layout=layout, max_rank=max_rank, seed=seed, strategy=strategy)
    trains = dict(originals_at_once(_require_keldysh(function), (), options))
    with activity("component") as shown:
        for component in shown.counting([name for name in component_order(function) if name not in trains]):
            trains[component] = obtain_component(function, component, trains, options)
    trains = dict(sorted(trains.items()))
    return trains, {name: train.report for name, train in trains.items() if train.report}


def compress_combined(
    function: FrequencyFunction,
    *,
    tol: float = 1e-3,
    layout: str | None = None,
    max_rank: int | None = None,
    pivots: Pivots | Progress | None = None,
    seed: int = 0,
    strategy: Strategy | None = None,
) -> tuple[CombinedTrain, Report]:
    """The five independent Keldysh components in one train, each normalised by its own largest value."""
    started, grid = time.perf_counter(), checked_grid(_require_keldysh(function), layout, tol, max_rank)
    if len(function.legs) != 4:
        raise InputError("a combined train is for four-point functions; use compress_components")
    functions, errors = zip(*(prepared(function.with_component(name), tol) for name in INDEPENDENT))
    targets, central = [target_for_sweeps(one, grid) for one in functions], central_digits(function, grid)
    preparing = time.perf_counter() - started
    train, scales, report = adapt_components(targets, tol - max(errors), max_rank, central, pivots, seed, strategy)
    report = finished(report, tol, max(errors), preparing)
    warn_unless_converged(report)
    parameters = function.description.updated(component=None).parameters
    return CombinedTrain(in_double_precision(train), INDEPENDENT, scales, grid, parameters, report), report
