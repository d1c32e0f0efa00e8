"""Compressing frequency functions, one or many, by the engine that is faster for them.

On a CPU that is the host driver, with one member on each core. An accelerator takes the functions that have a table
through the compiled rounds, a chunk of members at a time, and for a family also fills their tables.
"""

import dataclasses
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxqtt.arrays import IndicesLike
from jaxqtt.compression.measured import compress_measured
from jaxqtt.compression.request import (
    Options,
    checked_grid,
    finished,
    in_double_precision,
    initial_pivots,
    prepared,
    real_if_possible,
    require_one_component,
)
from jaxqtt.compression.targets import target_for_sweeps, target_of_tables
from jaxqtt.description import Parameter
from jaxqtt.devices import accelerator, free_memory, led_by_host
from jaxqtt.errors import InputError, require_integer
from jaxqtt.progress import activity
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.stacks import described_stack, grid_of_stack
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.adaptive.driver import adapt_on_host
from jaxqtt.tci.family import chunk_size, in_rounds, require_one_success, stacked_outcomes
from jaxqtt.tci.report import Outcome, Pivots, Progress, Report
from jaxqtt.tci.rounds.driver import Settings, bytes_per_member, slots_for
from jaxqtt.tci.strategy import Strategy, require_max_rank
from jaxqtt.threads import blas_threads, in_threads
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.function import FrequencyFunction
from jaxqtt.vertices.table import padding

Start = IndicesLike | Pivots | Progress | None
# Before rounding, vertices have up to about this rank at the usual tolerances.
_FIRST_RANK = 256
# What a member takes on the host while it is compressed, and what its padded table takes on the device.
_HOST_BYTES, _TABLE_BYTES = {"matsubara": 5e8, "keldysh": 2e9}, {"matsubara": 1e8, "keldysh": 2e9}
# So many members are in memory at once for each core, which evens out their different times.
_MEMBERS_PER_CORE = 4
_CORES_FOR_A_BATCH = 4


class Member(NamedTuple):
    """The result for one function of a family."""

    outcome: Outcome
    grid: QuanticsGrid
    parameters: dict[str, Parameter]

    @classmethod
    def of(cls, qtt: QuanticsTrain, report: Report) -> "Member":
        return cls(Outcome.of(qtt.train, report), qtt.grid, dict(qtt.parameters))

    def with_parameters(self, more: Mapping[str, Parameter]) -> "Member":
        return self._replace(parameters={**self.parameters, **more})

    def train(self) -> QuanticsTrain:
        """Its fault is raised, if it has failed."""
        [(cores, report)] = require_one_success([self.outcome])
        assert cores is not None
        return QuanticsTrain(in_double_precision(TensorTrain(cores)), self.grid, self.parameters, report)


class _Ready(NamedTuple):
    """A function with its evaluator, that evaluator's error, and the time that it took."""

    function: FrequencyFunction
    grid: QuanticsGrid
    error: float
    seconds: float

    def member(self, outcome: Outcome, tol: float) -> Member:
        """With the evaluator in the report. A table has said whether the function is real; else the train does."""
        outcome = outcome._replace(report=finished(outcome.report, tol, self.error, self.seconds))
        return Member(
            outcome if self.function.table else real_if_possible(outcome), self.grid, self.function.parameters
        )


def require_one_family(functions: Sequence[FrequencyFunction], grids: Sequence[QuanticsGrid]) -> None:
    for function in functions:
        require_one_component(function)
    grid_of_stack(grids, [function.parameters for function in functions])


@led_by_host
def _stacked(outcomes: Sequence[Outcome], dims: Sequence[int]) -> TensorTrain:
    return in_double_precision(stacked_outcomes(outcomes, dims))


def joined_members(members: Sequence[Member]) -> QuanticsTrain:
    outcomes, grids, parameters = zip(*members)
    train = _stacked(require_one_success(list(outcomes)), grids[0].dims)
    return described_stack(train, grids, parameters, [outcome.report for outcome in outcomes])


def _uses_rounds(options: Options) -> bool:
    engine = (options["strategy"] or Strategy()).engine
    return engine == "compiled" or (engine == "auto" and accelerator() is not None)


def batches_pay(options: Options) -> bool:
    """For Keldysh vertices, of which a single one keeps a few cores busy."""
    return _uses_rounds(options) or blas_threads() >= _CORES_FOR_A_BATCH


def _ready(function: FrequencyFunction, options: Options, is_of_a_family: bool) -> _Ready:
    started, grid = time.perf_counter(), checked_grid(function, options["layout"], options["tol"], options["max_rank"])
    if function.measured is not None:
        return _Ready(function, grid, 0.0, 0.0)
    # A copy does not keep its table alive, as the user's function would.
    own = dataclasses.replace(function) if is_of_a_family else function
    fast, error = prepared(own, options["tol"], accelerator() if is_of_a_family else None)
    return _Ready(fast, grid, error, time.perf_counter() - started)


def _on_host(ready: _Ready, options: Options, pivots: Start) -> Member:
    (function, grid, error, _), tol, max_rank = ready, options["tol"], options["max_rank"]
    if function.measured is not None:
        return Member.of(*compress_measured(function, grid, tol, max_rank))
    target, start = target_for_sweeps(function, grid, tol), initial_pivots(pivots, function, grid)
    return ready.member(adapt_on_host(target, tol - error, max_rank, start, options["seed"], options["strategy"]), tol)


def _program_of(ready: _Ready) -> Hashable | None:
    """Equal for functions that the compiled rounds can take together. None for one that has nothing to look up."""
    table = ready.function.table
    return None if table is None or not table.splits else (ready.function.legs, padding.kind_of(table))


def _settings(ready: _Ready, options: Options, pivots: Start) -> Settings:
    start, seed = initial_pivots(pivots, ready.function, ready.grid), require_integer("seed", options["seed"], 0)
    return Settings(require_max_rank(options["max_rank"]), start, seed, options["strategy"] or Strategy(), _FIRST_RANK)


def _members_at_once(function: FrequencyFunction, count: int, options: Options) -> int:
    dims = checked_grid(function, options["layout"], options["tol"], options["max_rank"]).dims
    slots = slots_for(_FIRST_RANK, dims, require_max_rank(options["max_rank"])) if len(dims) > 1 else 1
    size = bytes_per_member(dims, slots, np.dtype(complex)) + _TABLE_BYTES[function.formalism.name]
    return chunk_size(count, size, options["strategy"] or Strategy())


def _in_rounds(chunk: Sequence[_Ready], size: int, options: Options, pivots: Start) -> list[Member]:
    """Functions of one program, filled up to `size` members."""
    tol, filled = options["tol"], [*chunk, *[chunk[-1]] * (size - len(chunk))]
    target, tables = target_of_tables([own.function for own in filled], chunk[0].grid, tol)
    tols, settings = [tol - own.error for own in chunk], _settings(chunk[0], options, pivots)
    return [own.member(outcome, tol) for own, outcome in zip(chunk, in_rounds(target, tables, tols, size, settings))]


def compress_one(function: FrequencyFunction, options: Options, pivots: Start = None) -> tuple[QuanticsTrain, Report]:
    """It leaves the warning to its caller."""
    initial_pivots(pivots, function, checked_grid(function, options["layout"], options["tol"], options["max_rank"]))
    ready, has_mesh = _ready(function, options, is_of_a_family=False), (options["strategy"] or Strategy()).mesh
    # The mesh of a single function is for its samples, which only the host driver spreads.
    if _uses_rounds(options) and _program_of(ready) and not has_mesh:
        [member] = _in_rounds([ready], 1, options, pivots)
    else:
        member = _on_host(ready, options, pivots)
    return member.train(), member.outcome.report


def _side_by_side(
    functions: Sequence[FrequencyFunction], options: Options, then: Callable[[_Ready], _Ready | Member]
) -> Iterator[_Ready | Member]:
    """Each function is made ready, and `then` goes on with it. A fault makes it a member that has failed."""
    is_ready = [threading.Event() for _ in functions]

    def one(position: int) -> _Ready | Member:
        function, tol = functions[position], options["tol"]
        # Functions of the same spectra take each other's tables, so they get theirs in a fixed order.
        for other, event in zip(functions[:position], is_ready):
            if other.rule is function.rule:
                event.wait()
        try:
            try:
                ready = _ready(function, options, is_of_a_family=True)
            finally:
                is_ready[position].set()
            return then(ready)
        except InputError as error:
            grid = checked_grid(function, options["layout"], tol, options["max_rank"])
            return Member(Outcome.failed(str(error), tol), grid, function.parameters)

    fitting = int(free_memory() / 2 / _HOST_BYTES[functions[0].formalism.name])
    return in_threads(one, range(len(functions)), max(1, min(blas_threads(), fitting)))


def _chunk_on_host(
    functions: Sequence[FrequencyFunction], options: Options, pivots: Start
) -> Iterator[_Ready | Member]:
    def compressed(ready: _Ready) -> Member:
        function, table = ready.function, ready.function.table
        # Compiling the look-up of a Matsubara table would be a quarter of the work.
        if table is not None and function.formalism.name == "matsubara":
            ready = ready._replace(function=dataclasses.replace(function, table=padding.padded(table)))
        return _on_host(ready, options, pivots)

    return _side_by_side(functions, options, compressed)


def _chunk_in_rounds(
    functions: Sequence[FrequencyFunction], size: int, options: Options, pivots: Start
) -> list[_Ready | Member]:
    found = list(
        _side_by_side(functions, options, lambda own: own if _program_of(own) else _on_host(own, options, pivots))
    )
    by_program: dict[Hashable, dict[int, _Ready]] = {}
    for position, own in enumerate(found):
        if isinstance(own, _Ready):
            by_program.setdefault(_program_of(own), {})[position] = own
    for group in by_program.values():
        for position, member in zip(group, _in_rounds(list(group.values()), size, options, pivots)):
            found[position] = member
    return found


def compress_each(
    makers: Sequence[Callable[[], FrequencyFunction]], options: Options, pivots: Start = None
) -> Iterator[tuple[int, Member]]:
    """Positions and members, as they are finished. A function is made only when its chunk is next."""
    if not makers:
        return
    require_integer("seed", options["seed"], 0)
    first, strategy = makers[0](), options["strategy"] or Strategy()
    initial_pivots(pivots, first, checked_grid(first, options["layout"], options["tol"], options["max_rank"]))
    uses_rounds = _uses_rounds(options) or (strategy.engine == "auto" and strategy.mesh is not None)
    fitting = max(1, int(free_memory() / 2 / _HOST_BYTES[first.formalism.name]))
    size = _members_at_once(first, min(len(makers), fitting), options)
    size = size if uses_rounds else min(_MEMBERS_PER_CORE * blas_threads(), fitting)
    with activity("member") as shown:
        for start in range(0, len(makers), size):
            positions = range(start, min(start + size, len(makers)))
            functions = [makers[position]() if position else first for position in positions]
            members = (
                _chunk_in_rounds(functions, size, options, pivots)
                if uses_rounds
                else _chunk_on_host(functions, options, pivots)
            )
            for position, member in zip(positions, members):
                assert isinstance(member, Member)
                shown.detail = f"{position + 1}/{len(makers)} done"
                yield position, member
