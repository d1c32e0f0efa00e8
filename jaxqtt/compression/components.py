"""All Keldysh components of a function: as separate trains, or the independent ones in a single train."""

import dataclasses
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxqtt.arrays import Array
from jaxqtt.compression.adaptive import (
    as_complex,
    checked_grid,
    compress,
    finished,
    initial_pivots,
    prepared,
    require_function,
)
from jaxqtt.compression.symmetry import INDEPENDENT, Symmetry, symmetries
from jaxqtt.compression.targets import CHECKS, explore_frequencies, structured_points, target_for_sweeps
from jaxqtt.errors import InputError, require_choice, require_integer
from jaxqtt.notebook import html_summary
from jaxqtt.progress import activity
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.adaptive import Strategy, adapt, warn_unless_converged
from jaxqtt.tci.check import Checker
from jaxqtt.tci.report import Pivots, Progress, Report
from jaxqtt.tci.sampler import Sampler, Target
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.function import FrequencyFunction

_SYMMETRY_CHECKS = 128


def _require_keldysh(function: Any) -> FrequencyFunction:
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
    violation = np.abs(wanted - symmetry.factor(component) * (given.conj() if symmetry.conjugate else given)).max()
    error = report.error + 2 * float(violation) / (report.max_abs or 1.0)
    if error >= report.tol:
        return None
    derived = symmetry.apply(source, component)
    if derived.grid.layout == "interleaved":
        # Reordering the bits within each scale has widened the bonds there.
        allowance = (report.tol - error) / 2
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


def obtain_component(
    function: FrequencyFunction, component: str, known: Mapping[str, QuanticsTrain], **options: Any
) -> QuanticsTrain:
    """One component: from a `known` one by symmetry if possible, else by `compress` with these options."""
    labels = function.parameters
    if function.ndim == 3 and labels["quantity"] == "vertex":
        for symmetry in symmetries(labels["part"], labels["channel"], labels["spin"]):
            source = known.get(symmetry.source(component))
            if source and (derived := _derived(function, component, symmetry, source, options.get("seed", 0))):
                return derived
    return compress(function.with_component(component), **options)[0]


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
    trains: dict[str, QuanticsTrain] = {}
    options = dict(tol=tol, layout=layout, max_rank=max_rank, seed=seed, strategy=strategy)
    with activity("component") as shown:
        for component in shown.counting(component_order(_require_keldysh(function))):
            trains[component] = obtain_component(function, component, trains, **options)
    trains = dict(sorted(trains.items()))
    return trains, {name: train.report for name, train in trains.items() if train.report}


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class CombinedTrain:
    """Several components in one train. Its first site runs over `components`, each divided by its entry of `scales`.

    `combined["2121"]` is that component as a `QuanticsTrain`, at its true scale.
    """

    train: TensorTrain
    components: tuple[str, ...]
    scales: tuple[float, ...]
    grid: QuanticsGrid
    parameters: Mapping[str, Any]
    report: Report | None = None

    def tree_flatten(self) -> tuple[tuple[TensorTrain], Any]:
        return (self.train,), (self.components, self.scales, self.grid, tuple(self.parameters.items()))

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[TensorTrain]) -> "CombinedTrain":
        return cls(children[0], static[0], static[1], static[2], dict(static[3]))

    def __getitem__(self, component: str) -> QuanticsTrain:
        position = self.components.index(require_choice("component", component, self.components))
        xp, (leg, first, *rest) = self.train.operands()
        first = xp.tensordot(self.scales[position] * leg[:, position], first, 1)
        return QuanticsTrain(TensorTrain([first, *rest]), self.grid, {**self.parameters, "component": str(component)})

    def _repr_html_(self) -> str:
        return html_summary("CombinedTrain", {"components": ", ".join(self.components), **self.train._facts()})

    def __repr__(self) -> str:
        return f"CombinedTrain(components={self.components}, bits={self.grid.bits}, rank={self.train.rank})"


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
    rng, central = np.random.default_rng(require_integer("seed", seed, 0)), initial_pivots(None, function, grid)
    functions, errors = zip(*(prepared(function.with_component(name), tol) for name in INDEPENDENT))
    targets = [target_for_sweeps(one, grid) for one in functions]
    samplers = [Sampler(target, (strategy or Strategy()).mesh) for target in targets]
    anchors = [Checker(sampler, central, CHECKS, rng).anchors[:4] for sampler in samplers]
    scales = tuple(sampler.scale or 1.0 for sampler in samplers)

    def normalised(points: np.ndarray) -> Array:
        values = np.empty(len(points), complex)
        for position, (sampler, scale) in enumerate(zip(samplers, scales)):
            if (own := points[:, 0] == position).any():
                values[own] = sampler.memory.evaluate(sampler.packing.pack(points[own, 1:])) / scale
        return values

    def explore(rng: np.random.Generator, around: np.ndarray, count: int) -> np.ndarray:
        points = explore_frequencies(function, grid, rng, around[:, 1:], count)
        return np.column_stack([rng.integers(len(INDEPENDENT), size=count), points])

    starts = np.concatenate([np.insert(points, 0, position, axis=1) for position, points in enumerate(anchors)])
    target = Target(
        normalised, (len(INDEPENDENT), *grid.dims), batched=True, explore=explore, checks=CHECKS, analytic=True
    )
    train, report = adapt(target, tol - max(errors), max_rank, pivots or starts, seed, strategy)
    report = finished(report, tol, max(errors), started)
    warn_unless_converged(report)
    parameters = {name: value for name, value in function.parameters.items() if name != "component"}
    return CombinedTrain(as_complex(train), INDEPENDENT, scales, grid, parameters, report), report
