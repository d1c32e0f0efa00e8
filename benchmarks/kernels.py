"""A train at scattered points, against the peers."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import teneva
from seemps.analysis.evaluation import evaluate_mps
from seemps.state import MPS

import jaxqtt as jq
from benchmarks.timing import Row, best_of, row, timed


def _seconds_in_best_chunks(
    evaluate: Callable[[np.ndarray], np.ndarray], points: np.ndarray
) -> tuple[float, np.ndarray]:
    """The peers gather a matrix per point, 80 GB for all at once, so they get the chunk size that suits them best."""

    def run(some: np.ndarray, size: int) -> np.ndarray:
        return np.concatenate([evaluate(some[start : start + size]) for start in range(0, len(some), size)])

    size = min((8, 32, 128, 1024), key=lambda size: timed(partial(run, points[:1024], size))[0])
    return timed(partial(run, points, size))


def scattered(full: bool) -> Iterator[Row]:
    rng, sites, count = np.random.default_rng(0), 36, 10**6
    ranks = [min(100, 2**bond, 2 ** (sites - bond)) for bond in range(sites + 1)]
    cores = [rng.normal(size=(left, 2, right)) / left**0.5 for left, right in zip(ranks, ranks[1:])]
    points, shared = rng.integers(0, 2, (count, sites)), 100_000 if full else 10_000
    seconds, values = best_of(3, partial(jq.TensorTrain(cores).evaluate, points))
    peers = {}
    for name, evaluate in {
        "teneva": partial(teneva.get_many, cores),
        "seemps": partial(evaluate_mps, MPS(cores)),
    }.items():
        spent, theirs = _seconds_in_best_chunks(evaluate, points[:shared])
        np.testing.assert_allclose(theirs, values[:shared], atol=1e-9)
        peers[name] = 1e6 * spent / shared
    ours = 1e6 * seconds / count
    yield row(
        "rank-100 train at 10⁶ points",
        min(peers.values()) / ours,
        at_least=3,
        microseconds=ours,
        peer_microseconds=peers,
        peer_points=shared,
    )
