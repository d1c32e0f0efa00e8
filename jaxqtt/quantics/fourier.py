"""The discrete Fourier transform of a quantics train.

With the output bits in reverse order, the transform is an operator of low rank. Its cores come in closed form from
Chebyshev interpolation (Chen and Lindsey, arXiv:2404.03182). Afterwards the bits are put back in order: by reading the
train from its other end, and by moving those that this leaves out of place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from jaxqtt.arrays import Array
from jaxqtt.devices import led_by_host
from jaxqtt.errors import InputError
from jaxqtt.quantics.axis import Axis
from jaxqtt.quantics.exploring import OnAllScales
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.layout import from_scale_cores, require_single, scale_cores
from jaxqtt.quantics.regrouping import Bit, LabelledTrain, bits_by_scale
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.quantics.variables import variable_positions
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.factors import Factors, as_plain_cores
from jaxqtt.tt.products.truncation import Truncation, sum_of, truncation_of
from jaxqtt.tt.rounding import in_double, searched_maximum
from jaxqtt.tt.search import SEARCH_MARGIN, largest
from jaxqtt.tt.shapes import Cores
from jaxqtt.tt.skeleton import Skeleton
from jaxqtt.tt.tolerance import Measured, tightened

_CHECKS = 512
# Enough for double precision.
_NODES = 20
# Shares of the tolerance: the transform of the last variable, all moves of bits together, and the last rounding.
_TRANSFORM_SHARE, _MOVES_SHARE, _FINAL_SHARE = 0.5, 0.2, 0.25


def _operator_cores(bits: int, inverse: bool) -> list[Complex[np.ndarray, "_left 2 2 _right"]]:
    """Shape (rank, input bit, output bit, rank). Input bits run from the most significant, output from the least."""
    nodes = (1 - np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))) / 2
    shifted = np.arange(2)[:, None] + nodes
    chebyshev = np.polynomial.chebyshev.chebvander
    cardinal = chebyshev(shifted - 1, _NODES - 1) @ np.linalg.inv(chebyshev(2 * nodes - 1, _NODES - 1))
    phases = np.exp((1j if inverse else -1j) * np.pi * np.arange(2)[:, None, None] * shifted)
    cores = [cardinal.transpose(2, 0, 1)[:, None] * phases / (2 if inverse else 1)] * bits
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1][..., :1]
    return [core.swapaxes(1, 2) for core in cores]


class _Transform(NamedTuple):
    """The transform of some `variables` of a function on `grid`."""

    grid: QuanticsGrid
    variables: list[int]
    inverse: bool

    @property
    def new_grid(self) -> QuanticsGrid:
        return self.grid.with_axes(
            Axis(axis.bits, 0.0, 1 / axis.step) if variable in self.variables else axis
            for variable, axis in enumerate(self.grid.axes)
        )

    def of_variable(self, train: LabelledTrain, variable: int, truncation: Truncation) -> Measured[LabelledTrain]:
        """Each bit of the variable gives way to the output bit from the other end, which comes last in its digit."""
        count, function, bits = self.grid.variable_bits[variable], [], []
        for site, (core, own) in enumerate(zip(*train)):
            shift = len(train.cores) - 1 - site
            others = [bit for bit in own if bit.variable != variable]
            if shift < count:
                core = core.reshape(len(core), 2 ** own.index(Bit(variable, shift)), 2, -1, core.shape[-1])
                core = core.swapaxes(2, 3)
            function.append(core.reshape(len(core), 1, 2 ** len(others), -1, core.shape[-1]))
            bits.append([*others, Bit(variable, count - 1 - shift)] if shift < count else others)
        operator = [np.ones((1, 1, 1, 1))] * (len(function) - count) + _operator_cores(count, self.inverse)
        operator = [core[:, None].astype(np.promote_types(function[0].dtype, np.complex64)) for core in operator]
        product = sum_of([Factors(function, operator)], truncation)
        return product.with_result(LabelledTrain(product.result, bits))

    def of_all(self, train: LabelledTrain, truncation: Truncation) -> Measured[LabelledTrain]:
        step, bits = Measured(train), self.grid.variable_bits
        pending = [variable for variable in self.variables if bits[variable]]
        while pending:
            variable = pending.pop(0)
            # Each transform still to come can gather the error of a whole axis in one point.
            share = 2.0 ** -sum(bits[later] for later in pending)
            step = self.of_variable(step.result, variable, truncation.with_share(share))
        return step

    def defining_sums(self, cores: Cores, indices: Int[Array, "points variables"]) -> Inexact[np.ndarray, " points"]:
        """The transform at single points. A plane wave is a product over the bits, with phases reduced on integers."""
        vectors = np.ones((len(indices), 1))
        for core, bits in zip(cores, bits_by_scale(self.grid)):
            weights = np.ones((len(indices), 1))
            for bit in bits:
                pair = self._weights_of(bit, indices[:, bit.variable])
                weights = (weights[:, :, None] * pair[:, None]).reshape(len(indices), -1)
            moved = (vectors @ core.reshape(len(core), -1)).reshape(len(indices), *core.shape[1:])
            vectors = np.einsum("pd,pdr->pr", weights, moved)
        return vectors[:, 0]

    def _weights_of(self, bit: Bit, index: Int[Array, " points"]) -> Inexact[np.ndarray, "points 2"]:
        """With which the two values of an input bit enter the result at this index."""
        if bit.variable not in self.variables:
            return np.eye(2)[index >> bit.shift & 1]
        period = 2 ** (self.grid.variable_bits[bit.variable] - bit.shift)
        phases = np.exp((2j if self.inverse else -2j) * np.pi * (index % period / period))
        return np.stack([np.ones(len(index)), phases], axis=1) / (2 if self.inverse else 1)


def _in_order(train: LabelledTrain, truncation: Truncation) -> Measured[LabelledTrain]:
    step = Measured(min(train, train.mirrored(), key=lambda candidate: len(candidate.misplaced())))
    misplaced = step.result.misplaced()
    for bit in misplaced:
        moved = step.result.with_bit_at_home(bit)
        rounded = truncation.with_share(1 / len(misplaced)).rounded(moved.cores)
        step = rounded.with_result(moved._replace(cores=rounded.result)).after(step.error)
    return step


def _searched_error(result: QuanticsTrain, source: LabelledTrain, transform: _Transform) -> float:
    """Against the defining sums, around the peaks and the origin, where the errors of a sum gather."""
    grid, cores = result.grid, in_double(result.train.cores)
    lookup, peaks = Lookup(cores, 4 * _CHECKS), Skeleton(cores).worst_points()
    anchors = np.concatenate([peaks[largest(np.abs(lookup(peaks)), 4)], 0 * peaks[:1]])
    rng = np.random.default_rng(0)
    suspects = np.concatenate([anchors, OnAllScales.of(grid)(rng, anchors[rng.integers(len(anchors), size=_CHECKS)])])

    def error_at(digits: Int[np.ndarray, "points sites"]) -> Float[np.ndarray, " points"]:
        return np.abs(lookup(digits) - transform.defining_sums(source.cores, grid.digits_to_index(digits)))

    return searched_maximum(error_at, suspects, grid.dims, _CHECKS) / SEARCH_MARGIN


@led_by_host
def fourier(
    qtt: QuanticsTrain,
    *,
    variables: int | Sequence[int] | None = None,
    inverse: bool = False,
    tol: float | None = None,
    max_rank: int | None = None,
    rank: int | None = None,
) -> QuanticsTrain:
    """`numpy.fft.fftn`, or `ifftn`, over the variables at these positions; by default over all.

    Each new variable runs from 0 to one over the old step. Transforming only some variables pairs their coarse scales
    with the fine ones of the others, which can raise the rank a lot.
    """
    truncation = truncation_of(tol, max_rank, rank, qtt)
    grid, dtype = require_single(qtt).grid, np.promote_types(qtt.dtype, np.complex64)
    chosen = list(range(grid.ndim)) if variables is None else variable_positions(qtt, variables)
    if len(set(chosen)) < len(chosen) or not chosen:
        raise InputError(f"variables must name at least one variable, and none twice; got {variables}")
    if any(any(grid.axes[variable].margins) for variable in chosen):
        grid.require_all_known("the Fourier transform")
    cores = as_plain_cores(scale_cores(qtt))
    source = LabelledTrain(cores if tol is None else in_double(cores), bits_by_scale(grid))
    transform = _Transform(grid, chosen, inverse)

    def attempt(strictness: float) -> Measured[QuanticsTrain]:
        transformed = transform.of_all(source, truncation.with_share(_TRANSFORM_SHARE * strictness))
        ordered = _in_order(transformed.result, truncation.with_share(_MOVES_SHARE * strictness))
        result = from_scale_cores(
            [core.astype(dtype) if tol is None else core for core in ordered.result.scale_cores()],
            transform.new_grid,
            {},
        )
        rounded = result.measured_round(truncation.with_share(_FINAL_SHARE), dtype)
        rounded = rounded.after(transformed.error + ordered.error)
        if tol is None:
            return rounded
        return rounded._replace(error=max(rounded.error, _searched_error(rounded.result, source, transform)))

    return tightened(attempt, tol).promised("the Fourier transform", tol, max_rank)
