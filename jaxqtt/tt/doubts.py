"""Saying so when a derivative through a truncation may be wrong.

At a fixed rank, a result can follow only those changes for which it has room. Reverse mode does not know the change
while it truncates, so the warning comes if *some* change of the operands would be lost. A truncation only sees that its
rank is in doubt. An operation that knows its exact result at some points can then try a random change, and clear it.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float, Inexact, Integer, PyTree

from jaxqtt.alarms import alarm
from jaxqtt.arrays import Array, is_traced
from jaxqtt.errors import DerivativeWarning
from jaxqtt.tt.subspace import noise_of

# Whether the first derivative is in doubt, and whether the higher ones are.
Doubts = Bool[jax.Array, "2"]
Value = TypeVar("Value")
Operands = TypeVar("Operands")
# From operands: exact values at some points, and those that an operation finds there.
Comparison = Callable[[PyTree], tuple[Inexact[Array, "..."], Inexact[Array, "..."]]]
# The same from operands and the operation's result.
Compare = Callable[[Operands, Value], tuple[Inexact[Array, "..."], Inexact[Array, "..."]]]
# From the relative errors of values and of slopes: whether the derivative is lost.
Verdict = Callable[[Float[jax.Array, ""], Float[jax.Array, ""]], Bool[jax.Array, ""]]

# Slopes may err this many times more than the values. No error of those above the second number excuses them further.
_SLOPE_EXCESS, _WORST_VALUES = 10, 1e-3
# A slope that is this good is not lost, however good the values are.
SLOPE_FLOOR = 1e-4
_collected: ContextVar[list[Doubts] | None] = ContextVar("collected", default=None)

_MESSAGES = (
    "this derivative through a truncation may be wrong: the tensor is zero or of lower rank here, or the rank cuts "
    "between equal singular values, and some changes of the operands find no room; raise the rank or start elsewhere",
    "this higher derivative through a truncation may be wrong: a tensor has a lower rank here than its cores allow, "
    "and terms that raise it are lost; raise the rank until nothing is truncated, or start elsewhere",
)


def numerical_rank(
    singular: Float[jax.Array, " values"], scale: Float[jax.Array, ""] | None = None
) -> Integer[jax.Array, ""]:
    return (singular > noise_of(singular) * (singular[0] if scale is None else scale)).sum()


def has_exact_rank(singular: Float[jax.Array, " values"], below: int) -> Bool[jax.Array, ""]:
    """Whether the values drop to noise at once, before position `below`. A smooth decay hides nothing behind it."""
    rank = numerical_rank(singular)
    last = singular[jnp.maximum(rank - 1, 0)]
    return (rank < min(below, len(singular))) & (last >= noise_of(singular) ** 0.4 * singular[0])


def has_tie(singular: Float[jax.Array, " values"], rank: int) -> Bool[jax.Array, ""]:
    """Whether the cut at `rank` falls between equal values, where truncation jumps."""
    if rank >= len(singular):
        return jnp.bool_(False)
    noise = noise_of(singular)
    return (singular[rank] > noise**0.4 * singular[0]) & (singular[rank - 1] - singular[rank] <= noise * singular[0])


def _announced(tangents: PyTree, is_raised: Bool[jax.Array, ""], message: str) -> PyTree:
    factor = alarm(is_raised, message, DerivativeWarning)
    return jax.tree.map(lambda own: own * factor.astype(own.dtype) if eqx.is_inexact_array(own) else own, tangents)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(messages: tuple[str, ...], value: PyTree, doubts: Bool[jax.Array, " orders"]) -> PyTree:
    return value


@_watched.defjvp
def _announce(
    messages: tuple[str, ...], primals: tuple[PyTree, Bool[jax.Array, " orders"]], tangents: tuple[PyTree, object]
) -> tuple[PyTree, PyTree]:
    """There is one message and one doubt for each order. The value goes on being watched, for the higher ones."""
    value, doubts = primals
    value = _watched(messages[1:], value, doubts[1:]) if messages[1:] else value
    return value, _announced(tangents[0], doubts[0], messages[0])


def with_warning(value: Value, is_raised: Bool[jax.Array, ""], message: str) -> Value:
    """The same value, which warns if it is differentiated while the flag is raised."""
    return _watched((message,), value, is_raised[None])


def with_doubts(value: Value, doubts: Sequence[Doubts]) -> Value:
    """The same value, which warns when it is differentiated to an order that is in doubt. Plain calls pay nothing."""
    if not doubts:
        return value
    joined = jnp.stack(doubts).any(axis=0)
    if (collected := _collected.get()) is None:
        return _watched(_MESSAGES, value, joined)
    collected.append(joined)
    return value


@contextmanager
def collected_doubts() -> Iterator[list[Doubts]]:
    """Within the block, doubts go to this list instead of warning. The body of a `scan` needs a block of its own."""
    doubts: list[Doubts] = []
    token = _collected.set(doubts)
    try:
        yield doubts
    finally:
        _collected.reset(token)


def _errors_along_a_change(
    compare: Comparison, operands: PyTree, moving: Sequence[int]
) -> tuple[Float[jax.Array, ""], Float[jax.Array, ""]]:
    """The relative errors of the values and of their slopes, as the leaves at the positions `moving` change."""
    (leaves, structure), rng = jax.tree.flatten(operands), np.random.default_rng(0)

    def compared(moved: dict[int, Inexact[jax.Array, "..."]]) -> tuple[Inexact[Array, "..."], ...]:
        with collected_doubts():
            return compare(jax.tree.unflatten(structure, [moved.get(place, leaf) for place, leaf in enumerate(leaves)]))

    def random_like(leaf: Inexact[jax.Array, "*shape"]) -> Inexact[jax.Array, "*shape"]:
        size, numbers = jnp.abs(leaf).max(initial=0), rng.normal(size=(2, *leaf.shape))
        numbers = numbers[0] + 1j * numbers[1] if jnp.iscomplexobj(leaf) else numbers[0]
        return jnp.asarray(numbers, leaf.dtype) * jnp.where(size > 0, size, 1)

    start = {place: leaf for place in moving if eqx.is_inexact_array(leaf := jnp.asarray(leaves[place]))}
    value_error, slope_error = (
        jnp.abs(found - exact).max() / (jnp.abs(exact).max() + jnp.finfo(found.dtype).tiny)
        for exact, found in jax.jvp(compared, (start,), (jax.tree.map(random_like, start),))
    )
    return value_error, slope_error


def with_trial(
    value: Value, operands: PyTree, is_in_doubt: Bool[Array, ""], compare: Comparison, verdict: Verdict, message: str
) -> Value:
    """The same value. When it is differentiated and in doubt, it tries one random change of those leaves of the
    operands that have a derivative, and warns if the `verdict` on the errors of values and slopes is that it is lost.
    """

    @jax.custom_jvp
    def watched(value: Value, operands: PyTree, is_in_doubt: Bool[Array, ""]) -> Value:
        return value

    def announce(primals: tuple[Value, PyTree, Bool[Array, ""]], tangents: tuple[PyTree, ...]) -> tuple[Value, PyTree]:
        fixed = jax.lax.stop_gradient(primals[1])
        moving = [place for place, own in enumerate(jax.tree.leaves(tangents[1])) if not isinstance(own, SymbolicZero)]
        if not moving:
            return primals[0], tangents[0]
        is_lost = jax.lax.cond(
            primals[2], lambda: verdict(*_errors_along_a_change(compare, fixed, moving)), lambda: jnp.bool_(False)
        )
        return primals[0], _announced(tangents[0], is_lost, message)

    watched.defjvp(announce, symbolic_zeros=True)
    return watched(value, operands, is_in_doubt)


def _is_lost(value_error: Float[jax.Array, ""], slope_error: Float[jax.Array, ""]) -> Bool[jax.Array, ""]:
    floor = max(SLOPE_FLOOR, noise_of(slope_error) ** 0.4)
    return ~(slope_error <= floor + _SLOPE_EXCESS * jnp.minimum(value_error, _WORST_VALUES))


def with_tested_doubts(
    run: Callable[[Operands], Value],
    compare: Compare[Operands, Value],
    operands: Operands,
) -> Value:
    """`run(operands)`, whose doubts about the first derivative stand only if a trial bears them out. `compare` gives
    exact values, and those of a result. Neither function may capture a traced value.
    """
    if _collected.get() is not None or not is_traced(operands):
        return run(operands)
    with collected_doubts() as doubts:
        result = run(operands)
    if not doubts:
        return result
    first, higher = jnp.stack(doubts).any(axis=0)
    result = _watched(_MESSAGES, result, jnp.stack([jnp.bool_(False), higher]))
    return with_trial(result, operands, first, lambda own: compare(own, run(own)), _is_lost, _MESSAGES[0])
