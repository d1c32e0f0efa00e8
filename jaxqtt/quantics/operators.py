"""Linear operators as trains, among them the exact ones of integer affine maps."""

import itertools
import string
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, Integer

from jaxqtt.arrays import IndicesLike, Module
from jaxqtt.devices import led_by_host
from jaxqtt.errors import InputError
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.layout import from_scale_cores, require_single, scale_cores, site_cores, start_cores
from jaxqtt.quantics.products import measured_contraction
from jaxqtt.quantics.stacks import for_each_member
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.factors import Factors, Terms, as_plain_cores
from jaxqtt.tt.products.truncation import Truncation, sums_of, truncation_of
from jaxqtt.tt.shapes import Cores
from jaxqtt.tt.tolerance import MaybeWithError, Measured
from jaxqtt.tt.train import TensorTrain

_MAX_CARRIES = 512


class QuanticsOperator(Module):
    """`(K f)(x) = Σ_y kernel(x, y) f(y)`, where `y` are the last `inputs` variables of the train `kernel`."""

    kernel: QuanticsTrain
    inputs: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not 0 < self.inputs < require_single(self.kernel).grid.ndim:
            raise InputError(
                f"inputs must leave some of the kernel's {self.kernel.grid.ndim} variables; got {self.inputs}"
            )

    def _contract(
        self, other: QuanticsTrain, beyond: int, truncation: Truncation, start: QuanticsTrain | None
    ) -> Measured[QuanticsTrain]:
        outputs = string.ascii_lowercase[: self.kernel.grid.ndim - self.inputs]
        shared, rest = string.ascii_uppercase[: self.inputs], string.ascii_lowercase[::-1][:beyond]
        subscripts = f"{outputs}{shared},{shared}{rest}->{outputs}{rest}"
        return measured_contraction(subscripts, self.kernel, other, truncation, start)

    @led_by_host
    def apply(
        self,
        qtt: QuanticsTrain,
        *,
        tol: float | None = None,
        max_rank: int | None = None,
        rank: int | None = None,
        start: QuanticsTrain | None = None,
        return_error: bool = False,
    ) -> MaybeWithError[QuanticsTrain]:
        """The operator times a train. See `contract` for the options."""
        truncation = truncation_of(tol, max_rank, rank, self, qtt, start=start, return_error=return_error)
        return truncation.delivered("the product", self._contract(qtt, 0, truncation, start))

    @led_by_host
    def compose(
        self,
        other: "QuanticsOperator",
        *,
        tol: float | None = None,
        max_rank: int | None = None,
        rank: int | None = None,
        start: "QuanticsOperator | None" = None,
        return_error: bool = False,
    ) -> MaybeWithError["QuanticsOperator"]:
        """The operator that applies `other` first."""
        truncation = truncation_of(tol, max_rank, rank, self, other, start=start, return_error=return_error)
        product = self._contract(other.kernel, other.inputs, truncation, None if start is None else start.kernel)
        return truncation.delivered("the product", product.with_result(QuanticsOperator(product.result, other.inputs)))


def _addition_step(
    carries: Int[np.ndarray, "carries old"],
    matrix: Int[np.ndarray, "old new"],
    old_has_bit: Bool[np.ndarray, " old"],
    new_has_bit: Bool[np.ndarray, " new"],
    periodic: bool,
) -> tuple[Float[np.ndarray, "following new_digits old_digits carries"], Int[np.ndarray, "following old"]]:
    """One scale of the addition: its core, and the carries that it can hand to the next more significant one."""
    new_digits = np.array(list(itertools.product(*(range(1 + has_bit) for has_bit in new_has_bit.tolist()))))
    totals = carries[:, None] + new_digits @ matrix.T
    # Beyond its last bit, an index wraps around or has to stay zero.
    totals = totals * old_has_bit if periodic else totals
    is_inside = ~(totals & 1)[..., ~old_has_bit].any(axis=-1)
    following, which = np.unique((totals >> 1).reshape(-1, len(matrix)), axis=0, return_inverse=True)
    if len(following) > _MAX_CARRIES:
        raise InputError(f"the map needs a rank above {_MAX_CARRIES}; its matrix entries are too large")
    old_digits = (totals & 1)[..., old_has_bit] @ 2 ** np.arange(old_has_bit.sum())[::-1]
    core = np.zeros((len(following), len(new_digits), 2 ** old_has_bit.sum(), len(carries)))
    carry, new_digit = np.indices(is_inside.shape)
    core[which.reshape(is_inside.shape), new_digit, old_digits, carry] = is_inside
    return core, following


def affine_cores(
    matrix: Int[np.ndarray, "old new"],
    offset: Int[np.ndarray, " old"],
    old_bits: int | Sequence[int],
    new_bits: int | Sequence[int],
    periodic: bool,
) -> list[Float[np.ndarray, "_left _new _old _right"]]:
    """Cores (rank, digit of i, digit of j, rank) of `j == matrix @ i + offset`.

    j has the `old_bits` and i the `new_bits`. This is long addition from the least significant bit: the offset is the
    first carry, and the bonds hold the others.
    """
    old, new = np.broadcast_to(old_bits, len(matrix)), np.broadcast_to(new_bits, matrix.shape[1])
    carries, steps = offset[None], []
    for shift in range(int(max(*old, *new))):
        core, carries = _addition_step(carries, matrix, shift < old, shift < new, periodic)
        steps.append(core)
    # A carry that is left over means an index outside the grid.
    allowed = np.array([periodic or not carry.any() for carry in carries], float)
    cores = [np.tensordot(allowed, steps[-1], 1)[None], *steps[-2::-1]]
    # Carries that cannot end well are dropped. A bond keeps at least one.
    for site in range(len(cores) - 1):
        reached = np.asarray(cores[site].any(axis=(0, 1, 2)))
        reached[0] |= not reached.any()
        cores[site], cores[site + 1] = cores[site][..., reached], cores[site + 1][reached]
    return cores


def _checked_map(
    matrix: IndicesLike, offset: IndicesLike | int, source: QuanticsGrid, grid: QuanticsGrid
) -> tuple[Integer[np.ndarray, "old new"], Integer[np.ndarray, " old"]]:
    source.require_all_known("an affine map")
    matrix, offset = np.atleast_2d(matrix), np.atleast_1d(offset)
    if matrix.dtype.kind not in "iu" or offset.dtype.kind not in "iu":
        raise InputError("the matrix and the offset of an affine map must be integers")
    if matrix.shape != (source.ndim, grid.ndim) or offset.shape not in ((1,), (source.ndim,)):
        raise InputError(
            f"a map from {grid.ndim} to {source.ndim} indices needs a matrix of shape {(source.ndim, grid.ndim)} "
            f"and one offset per row; got {matrix.shape} and {offset.shape}"
        )
    return matrix.astype(int), np.broadcast_to(offset, (source.ndim,)).astype(int)


def affine_operator(
    grid: QuanticsGrid, matrix: IndicesLike, offset: IndicesLike | int = 0, *, periodic: bool = False
) -> QuanticsOperator:
    """The exact operator of `g[i] = f[matrix @ i + offset]` on the indices of `grid`.

    An index outside the grid gives zero, or with `periodic` wraps around.
    """
    cores = affine_cores(*_checked_map(matrix, offset, grid, grid), grid.bits, grid.bits, periodic)
    return QuanticsOperator(from_scale_cores(cores, grid.with_axes(grid.axes * 2), {}), grid.ndim)


@for_each_member
@led_by_host
def affine_map(
    qtt: QuanticsTrain,
    matrix: IndicesLike,
    offset: IndicesLike | int = 0,
    *,
    periodic: bool = False,
    grid: QuanticsGrid | None = None,
    tol: float | None = None,
    max_rank: int | None = None,
    rank: int | None = None,
    start: QuanticsTrain | None = None,
    return_error: bool = False,
) -> MaybeWithError[QuanticsTrain]:
    """`g[i] = f[matrix @ i + offset]`. The result's `grid` may have other variables or fewer bits. See `contract` for
    the other options.
    """
    truncation = truncation_of(tol, max_rank, rank, qtt, start=start, return_error=return_error)
    mapped = measured_affine_maps([qtt], matrix, offset, periodic, grid, truncation, None if start is None else [start])
    return truncation.delivered("the map", mapped[0])


def map_factors(cores: Cores, operator: Cores) -> Factors:
    """A train with one site per scale, times the `affine_cores` of a map."""
    real = np.finfo(cores[0].dtype).dtype
    function = [core.reshape(len(core), 1, 1, -1, core.shape[-1]) for core in cores]
    return Factors(function, [core.swapaxes(1, 2)[:, None].astype(real) for core in operator])


def measured_affine_maps(
    trains: Sequence[QuanticsTrain],
    matrix: IndicesLike,
    offset: IndicesLike | int,
    periodic: bool,
    grid: QuanticsGrid | None,
    truncation: Truncation,
    starts: Sequence[QuanticsTrain] | None = None,
) -> list[Measured[QuanticsTrain]]:
    """`affine_map` as a step of another operation, for trains on one grid."""
    source = require_single(trains[0]).grid
    target = source if grid is None else grid
    if target.scales > source.scales:
        raise InputError(f"the result cannot have more bits than the train: {target.bits} and {source.bits}")
    operator = affine_cores(*_checked_map(matrix, offset, source, target), source.bits, target.bits, periodic)
    sums = [Terms([map_factors(scale_cores(qtt), operator)]) for qtt in trains]
    earlier = None if starts is None else [as_plain_cores(start_cores(own, target, source.scales)) for own in starts]
    mapped = sums_of(sums, truncation, lambda cores: site_cores(cores, target), earlier)
    return [
        own.with_result(QuanticsTrain(TensorTrain(own.result), target, qtt.parameters))
        for own, qtt in zip(mapped, trains)
    ]
