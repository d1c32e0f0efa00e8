"""The discrete Fourier transform of a quantics train.

With the output bits in reverse order, the transform is an operator of low rank. Its cores come in closed form from
Chebyshev interpolation (Chen and Lindsey, arXiv:2404.03182).
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Int

from jaxqtt.arrays import Array
from jaxqtt.quantics.interpolate import explore_around
from jaxqtt.quantics.layout import from_scale_cores, require_single, scale_cores
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.contraction import contract_to_tolerance
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.factors import as_plain_cores, mirrored
from jaxqtt.tt.projection import contract_to_rank, round_to_rank
from jaxqtt.tt.rounding import in_double, round_to_tolerance, searched_maximum
from jaxqtt.tt.search import SEARCH_MARGIN, largest
from jaxqtt.tt.skeleton import Skeleton
from jaxqtt.tt.tolerance import Measured, left_of, share_of, tightened
from jaxqtt.tt.train import check_truncation

_CHECKS = 512
# Enough for double precision.
_NODES = 20


def _operator_cores(bits: int, inverse: bool) -> list[np.ndarray]:
    """Shape (rank, output bit, input bit, rank). Input bits run from the most significant, output from the least."""
    nodes = (1 - np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))) / 2
    shifted = np.arange(2)[:, None] + nodes
    chebyshev = np.polynomial.chebyshev.chebvander
    cardinal = chebyshev(shifted - 1, _NODES - 1) @ np.linalg.inv(chebyshev(2 * nodes - 1, _NODES - 1))
    phases = np.exp((1j if inverse else -1j) * np.pi * np.arange(2)[:, None, None] * shifted)
    cores = [cardinal.transpose(2, 0, 1)[:, None] * phases / (2 if inverse else 1)] * bits
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1][..., :1]
    return cores


def _one_variable(
    cores: Sequence[Array], operator: Sequence[np.ndarray], tol: float | None, max_rank: int | None
) -> Measured[list[Array]]:
    """Transform the first variable and put it last, so that after all of them the order is back."""
    moved = [core.reshape(len(core), 2, -1, core.shape[-1]).swapaxes(1, 2)[:, None] for core in cores]
    transform = [core.swapaxes(1, 2)[:, None] for core in operator]
    if tol is None:
        return Measured(round_to_rank(contract_to_rank(moved, transform, max_rank or 1), max_rank or 1))
    product = contract_to_tolerance(moved, transform, tol / 2, max_rank)
    return round_to_tolerance(product.result, left_of(tol, product), max_rank, complex).after(product.error)


def _defining_sums(
    cores: Sequence[np.ndarray], indices: Int[np.ndarray, "points variables"], inverse: bool
) -> Complex[np.ndarray, " points"]:
    """The transform at single points. A plane wave is a product over the bits, with phases reduced on integers."""
    vectors = np.ones((len(indices), 1), complex)
    for scale, core in enumerate(as_plain_cores(cores), start=1):
        waves = np.ones((len(indices), 1))
        for turns in (indices % 2**scale / 2**scale).T:
            pair = np.stack([np.ones(len(turns)), np.exp((2j if inverse else -2j) * np.pi * turns)], axis=1)
            waves = (waves[:, :, None] * pair[:, None] / (2 if inverse else 1)).reshape(len(indices), -1)
        moved = (vectors @ core.reshape(len(core), -1)).reshape(len(indices), *core.shape[1:])
        vectors = np.einsum("pd,pdr->pr", waves, moved)
    return vectors[:, 0]


def _searched_error(result: QuanticsTrain, source: Sequence[np.ndarray], inverse: bool) -> float:
    """Against the defining sums, around the peaks and the origin, where the errors of a sum gather."""
    grid, cores = result.grid, in_double(result.train.cores)
    lookup, peaks = Lookup(cores, 4 * _CHECKS), Skeleton(cores).worst_points()
    anchors = np.concatenate([peaks[largest(np.abs(lookup(peaks)), 4)], 0 * peaks[:1]])
    suspects = np.concatenate([anchors, explore_around(grid, np.random.default_rng(0), anchors, _CHECKS)])

    def error_at(digits: np.ndarray) -> np.ndarray:
        return np.abs(lookup(digits) - _defining_sums(source, grid.digits_to_index(digits), inverse))

    return searched_maximum(error_at, suspects, grid.dims, _CHECKS) / SEARCH_MARGIN


def fourier(
    qtt: QuanticsTrain, *, inverse: bool = False, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """`numpy.fft.fftn`, or `ifftn`, over all variables. Each new variable runs from 0 to one over the old step."""
    check_truncation(tol, max_rank, qtt)
    grid, dtype = require_single(qtt).grid, np.promote_types(qtt.train.dtype, np.complex64)
    source = scale_cores(qtt) if tol is None else in_double(scale_cores(qtt))
    operator = [core.astype(dtype if tol is None else complex) for core in _operator_cores(grid.bits, inverse)]
    new_grid = grid.with_variables([(0, 1 / step) for step in grid.steps])

    def attempt(strictness: float) -> Measured[QuanticsTrain]:
        step: Measured[list[Array]] = Measured(source)
        for still_to_come in reversed(range(grid.ndim)):
            # Each transform still to come can gather the error of a whole axis in one point.
            share = strictness / 2.0 ** (1 + grid.bits * still_to_come)
            step = _one_variable(step.result, operator, share_of(tol, share), max_rank)
        result = from_scale_cores(mirrored(step.result), new_grid, {})
        rounded = result.measured_round(share_of(tol, 1 / 4), max_rank, dtype).after(step.error)
        if tol is None:
            return rounded
        return rounded._replace(error=max(rounded.error, _searched_error(rounded.result, source, inverse)))

    return tightened(attempt, tol).promised("the Fourier transform", tol, max_rank)
