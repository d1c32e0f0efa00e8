"""Random trains and their dense values, computed without jaxqtt."""

from functools import reduce

import numpy as np

import jaxqtt as jq


def random_train(seed, dims, rank, dtype=float):
    rng = np.random.default_rng(seed)
    ranks = [1] + [rank] * (len(dims) - 1) + [1]
    shapes = list(zip(ranks, dims, ranks[1:]))
    unit = 1j if np.dtype(dtype).kind == "c" else 0
    return jq.TensorTrain(
        [((rng.normal(size=s) + unit * rng.normal(size=s)) / rank**0.5).astype(dtype) for s in shapes]
    )


def random_qtt(seed, grid, rank=3, dtype=float):
    return jq.QuanticsTrain(random_train(seed, grid.dims, rank, dtype), grid)


def contracted(train):
    return reduce(lambda a, b: np.tensordot(a, b, 1), map(np.asarray, train.cores))[0, ..., 0]


def relative_error(found, exact):
    assert np.shape(found) == np.shape(exact)
    return np.abs(np.asarray(found) - np.asarray(exact)).max() / max(np.abs(exact).max(), 1e-300)
