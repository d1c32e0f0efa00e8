"""The search for the largest score of a tensor that is only known point by point.

It has several *climbers*. In each stage every climber tries some points, and moves to the best if that is better. They
do not compete, so that the highest hill so far does not draw all of them away from the others.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Integer

from jaxqtt.arrays import Array, RealScalar, namespace
from jaxqtt.tci.check.proposals import Proposals
from jaxqtt.tci.check.random import Random, namespace_of, repeat_while
from jaxqtt.tt.shapes import AnyPoints

# It takes points of the kind that the search is run with.
AnyScore: TypeAlias = Callable[..., Float[Array, " _points"]]
Count: TypeAlias = int | Integer[Array, ""]

# A harder function has more places to hide an error. So a search draws one point for so many samples, up to a limit.
_SAMPLES_PER_CHECK, _MAX_CHECKS = 16, 2**18
_FEWEST_CLIMBERS, _CHECKS_PER_CLIMBER = 32, 500
# Beside its neighbours, a climber tries at least so many points at all distances, and so many in all.
_FEWEST_JUMPS, _FEWEST_TRIES = 32, 64
# The search ends after the first number of stages without a gain, or after the second number of climbs.
_PATIENCE, _MOST_CLIMBS = 2, 16
# A climber has gained if its score rises by the first factor, to the second share of the highest or more.
_WORTHWHILE_GAIN, _CONTENDING = 1.03, 0.7
# On the way to a peak, only a climber below this share of the highest may jump. It may be stuck on a far tail.
_FAINT = 1e-3


class Climbers(NamedTuple):
    points: Integer[Array, "climbers sites"]
    scores: Float[Array, " climbers"]

    @classmethod
    def best_of(
        cls, points: Integer[Array, "tries climbers sites"], scores: Float[Array, "tries climbers"]
    ) -> "Climbers":
        """NaN counts as the highest score."""
        best = scores.argmax(axis=0), np.arange(scores.shape[1])
        return cls(points[best], scores[best])

    @classmethod
    def among(cls, points: Integer[Array, "points sites"], scores: Float[Array, " points"], count: int) -> "Climbers":
        """Each of `count` climbers gets the best of a run of the points."""
        xp, places = namespace(points, scores), np.arange(count * math.ceil(len(points) / count)) % len(points)
        runs = places.reshape(count, -1)
        best = xp.asarray(runs)[np.arange(count), scores[runs].argmax(axis=1)]
        return cls(xp.asarray(points)[best], xp.asarray(scores)[best])


@jax.tree_util.register_static
@dataclass(frozen=True)
class Search:
    """Its sizes. In the first `wide_stages`, the `climbers` try points that do not depend on where they are."""

    proposals: Proposals
    climbers: int
    tries: int
    wide_stages: int

    @classmethod
    def for_errors(cls, proposals: Proposals, checks: int) -> "Search":
        """With about so many points in the wide stages."""
        climbers = max(_FEWEST_CLIMBERS, checks // _CHECKS_PER_CLIMBER)
        tries = max(_FEWEST_TRIES, proposals.neighbour_count + _FEWEST_JUMPS)
        return cls(proposals, climbers, tries, 1 + math.ceil(checks / climbers / tries))

    @classmethod
    def for_peaks(cls, proposals: Proposals, climbers: int) -> "Search":
        """Each climber stays on its own hill, so that the lower peaks and ridges are found too."""
        return cls(proposals._replace(crossed=0.0), climbers, proposals.neighbour_count + _FEWEST_JUMPS, wide_stages=0)

    @property
    def stage_size(self) -> int:
        return self.climbers * self.tries

    def first_stage(
        self, suspects: AnyPoints, uniform: Integer[Array, "points sites"]
    ) -> Integer[Array, "points sites"]:
        """The `uniform` points of a whole stage, with the suspects in the place of up to half of them."""
        count = min(len(suspects), len(uniform) // 2)
        spread = np.linspace(0, len(uniform) - 1, len(uniform) - count).astype(int)
        return namespace(suspects, uniform).concatenate([suspects[:count], uniform[spread]])

    def _tried(
        self, rng: Random, stage: Count, climbers: Climbers, first: AnyPoints | None, centres: AnyPoints | None
    ) -> Integer[Array, "tries climbers sites"]:
        """The host makes the points of all wide stages together. Compiled code makes all kinds in each stage."""
        xp, shape = namespace_of(rng), (self.tries, *climbers.points.shape)
        is_wide = stage < self.wide_stages
        if first is not None and xp is np and is_wide:
            assert centres is not None
            around = self.proposals.around(rng, centres, (self.wide_stages - 1) * self.stage_size)
            return np.concatenate([first, around]).reshape(-1, *shape[1:])
        neighbours = self.proposals.neighbours(rng, climbers.points)
        jumps = self.tries if xp is not np and first is not None else self.tries - len(neighbours)
        origins = xp.tile(climbers.points, (jumps, 1))
        if jumps < self.tries or first is None or centres is None:
            return xp.concatenate([neighbours, self.proposals.near(rng, origins).reshape(-1, *shape[1:])])
        origins = xp.where(is_wide, centres[rng.integers(len(centres), size=len(origins))], origins)
        jumped = self.proposals.near(rng, origins).reshape(shape)
        # The kinds of jumps follow each other, so the neighbours replace some of each kind.
        kept = np.linspace(0, self.tries - 1, self.tries - len(neighbours)).astype(int)
        tried = xp.where(is_wide, jumped, xp.concatenate([neighbours, jumped[kept]]))
        return xp.where(stage == 0, first.reshape(shape), tried)

    def run(
        self,
        rng: Random,
        score: AnyScore,
        start: Climbers,
        first: AnyPoints | None = None,
        centres: AnyPoints | None = None,
        give_up: RealScalar = math.inf,
    ) -> tuple[Climbers, Count]:
        """Where the climbers end, and how many points they tried.

        The first wide stage tries the points `first`, and the others try points around the `centres`. The search ends
        early once a score exceeds `give_up`.
        """
        xp, contending = namespace_of(rng), _CONTENDING if self.wide_stages else 0.0

        def goes_on(stage: Count, state: tuple[Climbers, Count]) -> bool | Bool[Array, ""]:
            climbers, last_gain = state
            has_hope = (stage <= last_gain + _PATIENCE) & (stage < self.wide_stages + _MOST_CLIMBS)
            return has_hope & (climbers.scores.max() <= give_up)

        def step(stage: Count, rng: Random, state: tuple[Climbers, Count]) -> tuple[Climbers, Count]:
            old, last_gain = state
            tried = self._tried(rng, stage, old, first, centres)
            scores = score(tried.reshape(-1, tried.shape[2])).reshape(len(tried), -1).astype(old.scores.dtype)
            if not self.wide_stages:
                is_jump = np.arange(self.tries)[:, None] >= self.proposals.neighbour_count
                scores = xp.where(is_jump & (old.scores >= _FAINT * old.scores.max()), 0, scores)
            best = Climbers.best_of(tried, scores)
            # In a batch, a member whose search has ended stays where it is.
            moves = ~(best.scores <= old.scores) & goes_on(stage, state)
            new = Climbers(xp.where(moves[:, None], best.points, old.points), xp.where(moves, best.scores, old.scores))
            has_gained = (new.scores > _WORTHWHILE_GAIN * old.scores) & (new.scores >= contending * new.scores.max())
            return new, xp.where(has_gained.any(), xp.maximum(stage, last_gain), last_gain)

        state: tuple[Climbers, Count] = start, np.array(self.wide_stages - 1, np.int32)
        # The wide stages do not depend on each other, so the host takes them as one, and saves calls of the function.
        first_stage = max(0, self.wide_stages - 1) if xp is np else 0
        stages, (found, _) = repeat_while(rng, goes_on, step, state, first_stage)
        return found, stages * self.stage_size


def checks_after(samples: int, at_least: int) -> int:
    """The size of the search, for an interpolation that took so many samples."""
    return max(at_least, min(samples // _SAMPLES_PER_CHECK, _MAX_CHECKS))


def trouble_spots(dims: tuple[int, ...], *groups: AnyPoints) -> AnyPoints:
    """Centres for the search, as many from each group. A few more are corners, where a singularity often sits."""
    count = max(map(len, groups))
    corners = np.outer(np.arange(max(2, count // 4)) % 2, np.array(dims) - 1).astype(groups[0].dtype)
    repeated = [group[np.arange(count) % len(group)] for group in groups if len(group)]
    return namespace(groups).concatenate([*repeated, corners])
