"""Saying so when a derivative through a truncation may be wrong.

At a fixed rank, a result can follow only those changes for which it has room. Reverse mode does not know the change
while it truncates, so the warning comes if *some* change of the operands would be lost.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Inexact, Integer

from jaxqtt.alarms import alarm
from jaxqtt.arrays import Array
from jaxqtt.errors import DerivativeWarning
from jaxqtt.tt.shapes import Core
from jaxqtt.tt.subspace import noise_of

# Whether the first derivative is in doubt, and whether the higher ones are.
Doubts = Bool[jax.Array, "2"]

_MESSAGES = (
    "this derivative through a truncation may be wrong: the tensor is zero or of lower rank here, or max_rank cuts "
    "between equal singular values, and some changes of the operands find no room; raise max_rank or start elsewhere",
    "this higher derivative through a truncation may be wrong: a tensor has a lower rank here than its cores allow, "
    "and terms that raise it are lost; raise max_rank until nothing is truncated, or start elsewhere",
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


def announced(
    tangent: Inexact[Array, "*shape"], in_doubt: Bool[jax.Array, ""], message: str
) -> Inexact[Array, "*shape"]:
    """The tangent, with an alarm if it is in doubt."""
    return tangent * alarm(in_doubt, message, DerivativeWarning).astype(tangent.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(order: int, value: Inexact[Array, "*shape"], doubts: Doubts) -> Inexact[Array, "*shape"]:
    return value


@_watched.defjvp
def _announce(order: int, primals: tuple[Core, Doubts], tangents: tuple[Core, object]) -> tuple[Core, Core]:
    """`order` is 0 for the first derivative. Its value goes on being watched, for the higher ones."""
    value, doubts = primals
    value = _watched(1, value, doubts) if order == 0 else value
    return value, announced(tangents[0], doubts[order], _MESSAGES[order])


def with_doubts(core: Inexact[Array, "*shape"], doubts: Sequence[Doubts]) -> Inexact[Array, "*shape"]:
    """The same core, which warns when it is differentiated to an order that is in doubt. Plain calls pay nothing."""
    return _watched(0, core, jnp.stack(doubts).any(axis=0)) if doubts else core
