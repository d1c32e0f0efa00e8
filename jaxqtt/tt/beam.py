"""The search for the largest difference of two trains, in compiled code.

The beginnings of some points and the ends of some others give the entries of all their pairs, for hardly more than the
points themselves cost. So this is a *beam search*: a pass along the train extends the beginnings by each digit, and
keeps those that are worst with any of the ends. The next pass runs the other way.
"""

from typing import NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Integer, PyTree

from jaxqtt.arrays import Array

# So many points of the beam follow the largest values, and the others the differences.
_LARGEST = 3
# The differences are ranked with random factors, or the whole beam would stay on the first hill. This power of
# exponential numbers draws the points in proportion to about their difference, and missed least in seeded trials.
_NOISE_POWER = -0.75

# The sites behind a pass, for each point of the beam.
Carry = Inexact[Array, "..."]
Chosen = Integer[Array, " beam"]


@runtime_checkable
class Sites(Protocol):
    """A train whose arrays have the sites along their first axis. A pass calls the last two methods on one site."""

    def mirrored(self) -> Self: ...

    def start(self, beam: int) -> Inexact[np.ndarray, "..."]:
        """The carry before the first site, of which only the first point is in use."""
        ...

    def entries(self, behind: Carry, ahead: Carry) -> Inexact[jax.Array, "digits beam beam"]: ...

    def extended(self, behind: Carry, rows: Chosen, digits: Chosen) -> Carry: ...


class PaddedTrain(NamedTuple):
    """Cores of one shape, with zeros for what a site lacks."""

    cores: Inexact[Array, "*sites rank digits rank"]

    def mirrored(self) -> "PaddedTrain":
        return PaddedTrain(self.cores[::-1].swapaxes(1, 3))

    def start(self, beam: int) -> Inexact[np.ndarray, "beam rank"]:
        return np.pad(np.ones((1, 1), self.cores.dtype), [(0, beam - 1), (0, self.cores.shape[-1] - 1)])

    def _with_each_digit(self, behind: Carry) -> Inexact[jax.Array, "beam digits rank"]:
        return jnp.matmul(behind, self.cores.reshape(len(self.cores), -1)).reshape(len(behind), *self.cores.shape[1:])

    def entries(self, behind: Carry, ahead: Carry) -> Inexact[jax.Array, "digits beam beam"]:
        return (self._with_each_digit(behind) @ ahead.T).swapaxes(0, 1)

    def extended(self, behind: Carry, rows: Chosen, digits: Chosen) -> Carry:
        return self._with_each_digit(behind)[rows, digits]


class _Beam(NamedTuple):
    """The carries of both trains, and the digits of the points so far, in the order of the pass."""

    carries: list[Carry]
    points: Integer[Array, "*steps beam sites"]


class Found(NamedTuple):
    """The largest difference, the largest entry of the first train, and the worst point of each step."""

    difference: Float[jax.Array, ""]
    peak: Float[jax.Array, ""]
    points: Integer[jax.Array, "points sites"]


def largest_difference(first: Sites, second: Sites, digits: int, beam: int, passes: int) -> Found:
    """Of two trains with so many `digits` on a site. One more pass comes first, and draws the `beam` points."""
    rng, starts = np.random.default_rng(0), (first.start(beam), second.start(beam))
    sites = len(jax.tree.leaves(first)[0])

    def step(
        behind: _Beam, inputs: tuple[list[Sites], _Beam, Float[Array, " candidates"], Array]
    ) -> tuple[_Beam, PyTree]:
        trains, ahead, noise, site = inputs
        values, others = (train.entries(*own) for train, *own in zip(trains, behind.carries, ahead.carries))
        differences = jnp.abs(values - others).reshape(-1, beam)
        worst, sizes = differences.max(axis=1), jnp.abs(values).max(axis=2).ravel()
        chosen = jnp.append(jax.lax.top_k(worst * noise, beam - _LARGEST)[1], jax.lax.top_k(sizes, _LARGEST)[1])
        # Each beginning with each digit, in the order of the differences.
        points = (
            behind.points + np.arange(digits, dtype=np.int32)[:, None, None] * (np.arange(sites) == site)
        ).reshape(-1, sites)
        worst_point = points[worst.argmax()] + ahead.points[differences[worst.argmax()].argmax(), ::-1]
        digit, row = jnp.divmod(chosen, beam)
        extended = [train.extended(own, row, digit) for train, own in zip(trains, behind.carries)]
        return _Beam(extended, points[chosen]), (behind, jnp.stack([worst.max(), sizes.max()]), worst_point)

    def one_pass(state: tuple[list[Sites], _Beam], noise: Float[Array, "sites candidates"]) -> tuple[PyTree, PyTree]:
        trains, ahead = state
        behind, found, points = jax.lax.scan(step, start, (trains, ahead, noise, jnp.arange(sites)))[1]
        mirrored = [train.mirrored() for train in trains], jax.tree.map(lambda own: own[::-1], behind)
        return mirrored, (found.max(axis=0), points)

    start = _Beam(list(map(jnp.asarray, starts)), jnp.zeros((beam, sites), jnp.int32))
    # Against random ends, the differences of the first pass are random too.
    ends = _Beam([rng.normal(size=own.shape).astype(own.dtype) for own in starts], start.points)
    ahead = jax.tree.map(lambda own: jnp.broadcast_to(own, (sites, *own.shape)), ends)
    noise = rng.exponential(size=(1 + passes, sites, digits * beam)).astype(np.float32) ** _NOISE_POWER
    found, points = jax.lax.scan(one_pass, (jax.tree.map(jnp.asarray, [first, second]), ahead), noise)[1]
    points = jnp.where(np.arange(1 + passes)[:, None, None] % 2, points[:, :, ::-1], points)
    difference, peak = found[1:].max(axis=0)
    return Found(difference, peak, points[1:].reshape(-1, sites))
