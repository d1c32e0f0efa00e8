"""The discrete Fourier transform of a quantics train.

With the output bits in reverse order, the transform is an operator of low rank. Its cores come in closed form from
Chebyshev interpolation (Chen and Lindsey, arXiv:2404.03182).
"""

import numpy as np

from jaxqtt.arrays import Array
from jaxqtt.quantics.layout import from_scale_cores, require_single, scale_cores
from jaxqtt.quantics.products import contracted
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.rounding import mirrored
from jaxqtt.tt.train import TensorTrain, check_truncation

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


def fourier(
    qtt: QuanticsTrain, *, inverse: bool = False, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """`numpy.fft.fftn`, or `ifftn`, over all variables. Each new variable runs from 0 to one over the old step."""
    check_truncation(tol, max_rank, qtt)
    grid, cores = require_single(qtt).grid, scale_cores(qtt)
    dtype = np.promote_types(qtt.train.dtype, np.complex64)
    operator = [core.astype(dtype) for core in _operator_cores(grid.bits, inverse)]
    for variable in range(grid.ndim):
        # Each transform still to come can gather the error of a whole axis in one point.
        share = tol and max(
            tol / 2.0 ** (1 + grid.bits * (grid.ndim - 1 - variable)), min(tol, 10 * np.finfo(dtype).eps)
        )
        moved = [core.reshape(len(core), 2, -1, core.shape[-1]).swapaxes(1, 2)[:, None] for core in cores]
        # The transformed variable goes last, so after all of them the order is back.
        transform: list[Array] = [core.swapaxes(1, 2)[:, None] for core in operator]
        train = contracted(moved, transform, TensorTrain, share, max_rank)
        cores = train.operands()[1]
    result = from_scale_cores(mirrored(cores), grid.with_variables([(0, 1 / step) for step in grid.steps]), {})
    return result.round(tol=tol and tol / 4, max_rank=max_rank)
