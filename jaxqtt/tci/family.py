"""Adaptive cross interpolation of a family of functions, by the engine that is faster for it."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxqtt.devices import accelerator, free_memory
from jaxqtt.errors import InputError, MemoryShortage, require_integer, require_tolerance
from jaxqtt.progress import activity
from jaxqtt.tci.adaptive.check import Checker
from jaxqtt.tci.adaptive.compiled import require_untraced
from jaxqtt.tci.adaptive.driver import adapt_on_host
from jaxqtt.tci.adaptive.sampler import Sampler
from jaxqtt.tci.devices import device_count
from jaxqtt.tci.report import Outcome, Start
from jaxqtt.tci.rounds.driver import Settings, adapt_chunk, bytes_per_member, slots_for
from jaxqtt.tci.strategy import Strategy, given_points, require_max_rank
from jaxqtt.tci.target import Target, working_dtype
from jaxqtt.tci.tracing import TracedFunction
from jaxqtt.threads import in_threads
from jaxqtt.tt.train import TensorTrain, stacked_cores

Item = TypeVar("Item")
# The rounds take seconds to compile. On a CPU that pays for so many members, and only up to the second rank.
_FEWEST_ON_A_CPU, _HIGHEST_RANK_ON_A_CPU = 256, 24
_FEWEST_ON_AN_ACCELERATOR = 8
# A CPU keeps a chunk in its cache, and an accelerator wants many members at once.
_CHUNK_ON_A_CPU, _CHUNK_ON_AN_ACCELERATOR = 16, 1024


def as_family(values: PyTree, name: str) -> tuple[PyTree, int]:
    """An array or a pytree of arrays with the family along the first axis, and the number of its members."""
    if isinstance(values, list | range) and all(np.isscalar(entry) for entry in values):
        values = np.asarray(values)
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(values)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise InputError(f"every array of {name} needs the same non-empty first axis; got {sorted(lengths)}")
    return values, lengths.pop()[0]


def chunk_size(count: int, bytes_each: float, strategy: Strategy) -> int:
    """A power of two for each device, so that other families find the same shapes."""
    devices, most = device_count(strategy.mesh), _CHUNK_ON_AN_ACCELERATOR if accelerator() else _CHUNK_ON_A_CPU
    fitting = max(1, min(most, int(free_memory(accelerator()) / 2 / bytes_each / devices)))
    return devices * min(2 ** (fitting.bit_length() - 1), 2 ** (-(-count // devices) - 1).bit_length())


def in_rounds(target: Target, members: PyTree, tols: Sequence[float], size: int, settings: Settings) -> list[Outcome]:
    """One chunk, filled up to `size`. The target's function takes a member after its `args`.

    If the ranks outgrow the memory, the chunk is done again in halves.
    """
    digits = jax.ShapeDtypeStruct((len(target.dims),), jax.dtypes.canonicalize_dtype(int))
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), members)
    function = TracedFunction(lambda x, *args: target.function(x[0], *args, x[1]), (digits, example), target.args)
    require_untraced(function.require_scalar())
    filled = (
        members
        if len(jax.tree.leaves(members)[0]) == size
        else _some_of(members, np.minimum(np.arange(size), len(tols) - 1))
    )
    try:
        return adapt_chunk(target, function, filled, tols, settings)
    except MemoryShortage as shortage:
        if len(tols) == size == 1:
            return [Outcome.failed(str(shortage), tols[0])]
    halves = [slice(start, start + size // 2) for start in range(0, len(tols), size // 2)]
    return [
        own for half in halves for own in in_rounds(target, _some_of(members, half), tols[half], size // 2, settings)
    ]


def _some_of(members: PyTree, chosen: int | slice | np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[chosen], members)


def _is_compiled(target: Target, count: int, rank: int, strategy: Strategy) -> bool:
    if target.batched or len(target.dims) == 1:
        return False
    if strategy.engine != "auto" or strategy.mesh is not None:
        return strategy.engine != "host"
    if accelerator():
        return count >= _FEWEST_ON_AN_ACCELERATOR
    return count >= _FEWEST_ON_A_CPU and rank <= _HIGHEST_RANK_ON_A_CPU


def adapt_over(
    target: Target, over: PyTree, tol: float, max_rank: int | None, start: Start, seed: int, strategy: Strategy | None
) -> list[Outcome]:
    """`adapt` for each member of `over`, which the target's function takes after its `args`.

    The first member goes through the host driver. Its rank tells which engine suits the family, and at which size.
    """
    require_untraced(over, start, target.args)
    tol, max_rank, seed = require_tolerance("tol", tol), require_max_rank(max_rank), require_integer("seed", seed, 0)
    (over, count), strategy = as_family(over, "over"), strategy or Strategy()
    over = jax.tree.map(np.asarray, over)
    given_points(start, target.dims)

    def target_of(member: int) -> Target:
        return dataclasses.replace(target, args=(*target.args, jax.tree.map(lambda leaf: leaf[member, ...], over)))

    def has_edges() -> bool:
        """Only the host's check follows them."""
        nowhere, rng = given_points(None, target.dims), np.random.default_rng(seed)
        return first.cores is not None and Checker(Sampler(target_of(0)), nowhere, target.checks, rng, tol).has_edges

    def on_host(member: int) -> Outcome:
        try:
            return adapt_on_host(target_of(member), tol, max_rank, start, seed, strategy)
        except InputError as error:
            # One member's fault does not end the batch.
            return Outcome.failed(str(error), tol)

    with activity("member") as shown:
        first = on_host(0)
        rank = max((rank for rank, _ in first.report.history), default=1)
        if not _is_compiled(target, count, rank, strategy) or (strategy.engine == "auto" and has_edges()):
            return require_one_success([first, *map(on_host, shown.counting(range(1, count)))])
        settings = Settings(max_rank, start, seed, strategy, rank + rank // 4 + 1)
        dtype = working_dtype(first.cores[0].dtype if first.cores else np.dtype(complex))
        slots = slots_for(settings.rank, target.dims, max_rank)
        size = chunk_size(count, bytes_per_member(target.dims, slots, dtype), strategy)

        def of_chunk(first: int) -> list[Outcome]:
            shown.detail, stop = f"{first + 1}/{count}", min(first + size, count)
            return in_rounds(target, _some_of(over, slice(first, stop)), [tol] * (stop - first), size, settings)

        # The first chunk compiles. XLA leaves most cores idle on such small arrays, so the others run side by side.
        threads = 1 if accelerator() or strategy.mesh is not None else None
        chunks = [of_chunk(0), *in_threads(of_chunk, range(size, count, size), threads)]
    return require_one_success([outcome for chunk in chunks for outcome in chunk])


def stacked_outcomes(outcomes: Sequence[Outcome], dims: Sequence[int]) -> TensorTrain:
    """A member that failed is NaN."""
    unknown = [np.full((1, size, 1), np.nan, np.float32) for size in dims]
    return TensorTrain(stacked_cores([outcome.cores or unknown for outcome in outcomes]))


def require_one_success(outcomes: list[Outcome]) -> list[Outcome]:
    """If no member has a train, the fault is in the call."""
    if all(outcome.cores is None for outcome in outcomes):
        raise InputError(outcomes[0].report.reason)
    return outcomes
