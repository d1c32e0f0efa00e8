"""Single kernels: scattered evaluation against the peers, and how near the hot ones come to this machine's limits."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
import teneva
from seemps.analysis.evaluation import evaluate_mps
from seemps.state import MPS

import jaxqtt as jq
from benchmarks.timing import Row, best_of, cold_and_warm, row, timed
from jaxqtt.tci.fixed.bond import update_bond
from jaxqtt.tt.elimination import update_host_bond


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


def limits(full: bool) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    square = jax.device_put(rng.normal(size=(1536, 1536)) + 1j * rng.normal(size=(1536, 1536)))
    product_rate = 8 * 1536**3 / cold_and_warm(3, partial(jax.jit(lambda a: a @ a), square))[1] / 1e9
    stream = jax.device_put(np.ones(2**26))
    bandwidth = stream.nbytes / cold_and_warm(3, partial(jax.jit(lambda a: a @ a), stream))[1] / 1e9
    yield row("this machine", 1, complex_product_gigaflops=product_rate, read_gigabytes_per_second=bandwidth)

    block = np.asarray(square[:, :180]) @ np.asarray(square[:180])
    for name, eliminate in (
        ("compiled", partial(update_bond, jax.device_put(block), 1e-6, 1536, 1536)),
        ("host", partial(update_host_bond, block, 1e-6, 1536)),
    ):
        seconds = cold_and_warm(3, eliminate)[1]
        rate = 8 * 1536**2 * 180 / seconds / 1e9
        yield row(f"{name} LU of 1536², rank 180, over the product rate", rate / product_rate, gigaflops=rate)
