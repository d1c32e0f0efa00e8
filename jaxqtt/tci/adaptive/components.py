"""Several functions on the same points as one train, whose first site chooses among them.

Each is divided by its own largest value, so that one tolerance for the train is a relative one for each of them.
"""

import dataclasses
import math
import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Inexact, Int, Shaped

from jaxqtt.errors import InputError, require_integer, require_tolerance
from jaxqtt.tci.adaptive.check import Checker
from jaxqtt.tci.adaptive.compiled import CompiledFunction
from jaxqtt.tci.adaptive.driver import adapt
from jaxqtt.tci.adaptive.memory import SampleMemory
from jaxqtt.tci.adaptive.sampler import Sampler
from jaxqtt.tci.keys import Packing
from jaxqtt.tci.report import Pivots, Progress, Report, Start
from jaxqtt.tci.strategy import Strategy, given_points
from jaxqtt.tci.target import Target
from jaxqtt.tt.train import TensorTrain

MAX_COMPONENTS = 4096
_ANCHORS_PER_COMPONENT = 4
# A run that meets larger values than it was normalised by is repeated, at most this often.
_RUNS = 3


class Normalised(NamedTuple):
    """Component k is `scales[k]` times the `train` with its first digit at k."""

    train: TensorTrain
    scales: tuple[float, ...]
    report: Report

    def at_true_scale(self) -> TensorTrain:
        first, *rest = self.train.working_cores()
        return TensorTrain([(first * np.array(self.scales)[:, None]).astype(first.dtype), *rest])


class _Joined:
    """The components as one function of points with a leading digit."""

    def __init__(self, targets: Sequence[Target], mesh: Mesh | None) -> None:
        self.samplers = [Sampler(target, mesh) for target in targets]
        self.example = targets[0]

    def peaks(self) -> Float[np.ndarray, " components"]:
        """The largest magnitudes seen so far."""
        return np.array([sampler.scale for sampler in self.samplers])

    def anchors(self, given: Int[np.ndarray, "count sites"], seed: int) -> Int[np.ndarray, "anchors 1+sites"]:
        """The maxima of each component. All search from the same random points, whose values they may share."""
        found = []
        for position, sampler in enumerate(self.samplers):
            checker = Checker(sampler, given, self.example.checks, np.random.default_rng(seed))
            found.append(np.insert(checker.anchors[:_ANCHORS_PER_COMPONENT], 0, position, axis=1))
        return np.concatenate(found)

    def _values(
        self, scales: Float[np.ndarray, " components"], points: Int[np.ndarray, "count sites"]
    ) -> Inexact[np.ndarray, " count"]:
        order = np.argsort(points[:, 0], kind="stable")
        present, starts = np.unique(points[order, 0], return_index=True)
        groups = zip(present, np.split(points[order, 1:], starts[1:]))
        parts = [self.samplers[position].at_new_points(own) / float(scales[position]) for position, own in groups]
        return np.concatenate(parts)[np.argsort(order)]

    def _explore(
        self, rng: np.random.Generator, centres: Int[np.ndarray, "count sites"]
    ) -> Int[np.ndarray, "count sites"]:
        assert self.example.explore is not None
        components = rng.integers(len(self.samplers), size=len(centres))
        return np.column_stack([components, self.example.explore(rng, centres[:, 1:])])

    def target(self, scales: Float[np.ndarray, " components"]) -> Target:
        return Target(
            partial(self._values, scales),
            (len(self.samplers), *self.example.dims),
            batched=True,
            explore=self.example.explore and self._explore,
            checks=self.example.checks,
            analytic=self.example.analytic,
        )


def adapt_components(
    targets: Sequence[Target],
    tol: float,
    max_rank: int | None,
    points: Int[np.ndarray, "count sites"],
    earlier: Pivots | Progress | None,
    seed: int,
    strategy: Strategy | None,
) -> Normalised:
    """`adapt` for targets of equal `dims`. Maxima are sought from `points` too. `earlier` is a run to go on from."""
    started, tol, seed = time.perf_counter(), require_tolerance("tol", tol), require_integer("seed", seed, 0)
    joined = _Joined(targets, (strategy or Strategy()).mesh)
    # The search for the maxima also sets the first scales, so a resumed run needs it too.
    anchors, evaluations = joined.anchors(points, seed), 0
    start: Start = earlier or anchors
    for _ in range(_RUNS):
        scales = np.where(joined.peaks() > 0, joined.peaks(), 1.0)
        train, report = adapt(joined.target(scales), tol, max_rank, start, seed, strategy)
        # The engine's error is relative to the largest value of all components.
        peaks = joined.peaks() / scales
        error = report.error * (report.max_abs / peaks[peaks > 0].min() if peaks.any() else 1.0)
        start, evaluations = report.pivots, evaluations + report.evaluations
        if error <= tol or not report.converged:
            break
    reason = "larger values of a component kept turning up" if report.converged and error > tol else report.reason
    report = dataclasses.replace(
        report,
        converged=bool(error <= tol),
        error=float(error),
        reason=reason,
        evaluations=evaluations,
        seconds=time.perf_counter() - started,
    )
    return Normalised(train, tuple(np.where(peaks > 0, scales, 0.0).tolist()), report)


class _ArrayFunction:
    """A function with array values. It is called once for each point, however many components ask for it."""

    def __init__(self, target: Target, shape: tuple[int, ...], mesh: Mesh | None) -> None:
        self.target, self.shape, self.packing = target, shape, Packing.for_dims(target.dims)
        self._compiled = None
        if not target.batched:
            self._compiled = CompiledFunction(target.function, target.args, self.packing, mesh, shape)
        # The memory holds one number per point: its row in `_values`.
        self._rows = SampleMemory(self._append, self.packing.words, self.packing.dtype)
        self._values = np.empty((0, math.prod(shape)), bool)
        self.evaluations = 0

    def _append(self, keys: Int[np.ndarray, "count words"]) -> Int[np.ndarray, " count"]:
        values = (
            self.target.at_batch(self.packing.unpack(keys), self.shape)
            if self._compiled is None
            else self._compiled(keys)
        )
        first, self.evaluations = self.evaluations, self.evaluations + len(keys)
        dtype = np.result_type(values, self._values)
        if self.evaluations > len(self._values) or dtype != self._values.dtype:
            kept, self._values = self._values[:first], np.empty((2 * self.evaluations, math.prod(self.shape)), dtype)
            self._values[:first] = kept
        self._values[first : self.evaluations] = values.reshape(len(keys), -1)
        return np.arange(first, self.evaluations)

    def component(self, position: int, points: Int[np.ndarray, "count sites"]) -> Shaped[np.ndarray, " count"]:
        rows = self._rows(self.packing.pack(points)).astype(np.intp)
        return self._values[rows, position]


def adapt_array(
    target: Target,
    shape: tuple[int, ...],
    tol: float,
    max_rank: int | None,
    start: Start,
    seed: int,
    strategy: Strategy | None,
) -> Normalised:
    """`adapt` for a target whose values have this shape. The components are its entries, the last axis fastest."""
    if not 0 < math.prod(shape) <= MAX_COMPONENTS:
        raise InputError(f"a function may have 1 to {MAX_COMPONENTS} components; its values have shape {shape}")
    function = _ArrayFunction(target, shape, (strategy or Strategy()).mesh)
    targets = [
        dataclasses.replace(target, function=partial(function.component, position), args=(), batched=True)
        for position in range(math.prod(shape))
    ]
    earlier = start if isinstance(start, Pivots | Progress) else None
    found = adapt_components(targets, tol, max_rank, given_points(start, target.dims), earlier, seed, strategy)
    return found._replace(report=dataclasses.replace(found.report, evaluations=function.evaluations))
