"""Products of quantics trains."""

import math
import re
from typing import NamedTuple, TypeVar

from jaxqtt.devices import led_by_host
from jaxqtt.errors import InputError
from jaxqtt.quantics.axis import Axis
from jaxqtt.quantics.layout import limited_to, require_single, scale_cores, site_cores, start_cores
from jaxqtt.quantics.stacks import for_each_member
from jaxqtt.quantics.train import QuanticsTrain, require_same_grid, require_same_layout, shared_grid, shared_parameters
from jaxqtt.tt.factors import Factors
from jaxqtt.tt.products.truncation import Truncation, sum_of, truncation_of
from jaxqtt.tt.shapes import Core, Cores
from jaxqtt.tt.tolerance import MaybeWithError, Measured
from jaxqtt.tt.train import TensorTrain

Train = TypeVar("Train", TensorTrain, QuanticsTrain)


@for_each_member
@led_by_host
def multiply(
    first: Train,
    second: Train,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    rank: int | None = None,
    start: Train | None = None,
    return_error: bool = False,
) -> MaybeWithError[Train]:
    """The elementwise product of two trains or two quantics trains. See `contract` for the options."""
    truncation = truncation_of(tol, max_rank, rank, first, second, start=start, return_error=return_error)
    if isinstance(first, TensorTrain) and isinstance(second, TensorTrain):
        return truncation.delivered("the product", _multiplied(first, second, truncation, start))
    parameters, grid = require_single(first).parameters_with(require_single(second)), shared_grid(first, second)
    if start is not None:
        require_same_grid(require_single(start).grid, grid)
    product = _multiplied(first.train, second.train, truncation, None if start is None else start.train)
    return truncation.delivered("the product", product.with_result(QuanticsTrain(product.result, grid, parameters)))


def _multiplied(
    first: TensorTrain, second: TensorTrain, truncation: Truncation, start: TensorTrain | None
) -> Measured[TensorTrain]:
    first.require_like(second)
    if start is not None:
        if not isinstance(start, TensorTrain):
            raise InputError(f"start must be an earlier product; got {type(start).__name__}")
        first.require_like(start)
    factors = Factors(*([core[:, :, None, None] for core in own.working_cores()] for own in (first, second)))
    product = sum_of([factors], truncation, start=None if start is None else start.working_cores())
    return product.with_result(TensorTrain(product.result))


def _parse(subscripts: str, first: QuanticsTrain, second: QuanticsTrain) -> tuple[str, str, str]:
    match = re.fullmatch(r"([a-zA-Z]+),([a-zA-Z]+)->([a-zA-Z]+)", subscripts.replace(" ", ""))
    if not match or any(len(set(part)) < len(part) for part in match.groups()):
        raise InputError(
            f'subscripts must look like "wab,wbc->wac", with no letter twice in a part; got {subscripts!r}'
        )
    left, right, result = match.groups()
    if (len(left), len(right)) != (first.grid.ndim, second.grid.ndim):
        raise InputError(f"{subscripts!r} does not fit trains of {first.grid.ndim} and {second.grid.ndim} variables")
    if not set(left) ^ set(right) <= set(result) <= set(left + right):
        raise InputError(f"in {subscripts!r}, the result must keep every letter that only one train has, and add none")
    return left, right, result


def grouped(cores: Cores, names: str, *groups: str) -> list[Core]:
    """Scale cores whose variables are called `names`, with one axis for each group of them."""
    order = [1 + names.index(name) for name in "".join(groups)]

    def regrouped(core: Core) -> Core:
        shape = [math.prod(core.shape[1 + names.index(name)] for name in group) for group in groups]
        return core.transpose(0, *order, core.ndim - 1).reshape(len(core), *shape, core.shape[-1])

    return [regrouped(core) for core in cores]


class Wiring(NamedTuple):
    """The variables of two factors and of their product, a letter each. Those that the result lacks are summed."""

    left: str
    right: str
    result: str

    def _shared(self, kept: bool) -> str:
        return "".join(name for name in self.left if name in self.right and (name in self.result) == kept)

    @property
    def summed(self) -> str:
        return self._shared(kept=False)

    @property
    def parts(self) -> tuple[str, str, str]:
        """Of the product's digit: the variables of both factors, of the left one alone, and of the right one alone."""
        left, right = ("".join(name for name in own if name not in other) for own, other in (self[:2], self[1::-1]))
        return self._shared(kept=True), left, right

    def factors(self, first: Cores, second: Cores) -> Factors:
        """From cores with one axis for each variable."""
        batch, only_left, only_right = self.parts
        return Factors(
            grouped(first, self.left, batch, only_left, self.summed),
            grouped(second, self.right, batch, self.summed, only_right),
        )


@for_each_member
@led_by_host
def contract(
    subscripts: str,
    first: QuanticsTrain,
    second: QuanticsTrain,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    rank: int | None = None,
    start: QuanticsTrain | None = None,
    return_error: bool = False,
) -> MaybeWithError[QuanticsTrain]:
    """A product over variables, written as for `einsum`. Shared variables are summed over their grid points.

    `tol` bounds the largest error over the largest value. `rank` fixes the ranks instead, and works under `jit`, `vmap`
    and `grad`; an earlier result of a similar product, as `start`, helps it to choose its pivots. `max_rank` limits the
    ranks of `tol`, or alone truncates in the Frobenius norm. With `return_error` the result is (train, error), where
    the error is the checked one for `tol`, and for `rank` the largest that a search finds.

    For example, this is a matrix product for each w:

        contract("wab,wbc->wac", A, B, tol=1e-4)
    """
    truncation = truncation_of(tol, max_rank, rank, first, second, start=start, return_error=return_error)
    return truncation.delivered("the product", measured_contraction(subscripts, first, second, truncation, start))


def _axes_by_name(left: str, first: QuanticsTrain, right: str, second: QuanticsTrain) -> dict[str, Axis]:
    require_same_layout(first.grid, second.grid)
    axes = dict(zip(left, first.grid.axes))
    for name, axis in zip(right, second.grid.axes):
        if not axes.setdefault(name, axis).has_points_of(axis):
            raise InputError(f"the trains differ in grid, in the variable {name}: {first.grid} and {second.grid}")
        axes[name] = axes[name].known_to_both(axis)
    return axes


def measured_contraction(
    subscripts: str,
    first: QuanticsTrain,
    second: QuanticsTrain,
    truncation: Truncation,
    start: QuanticsTrain | None = None,
) -> Measured[QuanticsTrain]:
    """`contract` as a step of another operation."""
    wiring = Wiring(*_parse(subscripts, require_single(first), require_single(second)))
    parameters, axes = shared_parameters(first, second), _axes_by_name(wiring.left, first, wiring.right, second)
    grid, scales = (
        first.grid.with_axes(axes[name] for name in wiring.result),
        max(first.grid.scales, second.grid.scales),
    )
    names = "".join(wiring.parts)

    def limited(qtt: QuanticsTrain, own: str) -> QuanticsTrain:
        return limited_to(qtt, [axes[name] for name in own], [own.index(name) for name in wiring.summed])

    # Sums run over the points that both trains know. Cutting off the one of lower rank is enough.
    if first.rank <= second.rank:
        first = limited(first, wiring.left)
    else:
        second = limited(second, wiring.right)

    def arranged(cores: Cores) -> list[Core]:
        shapes = [[1 + (axes[name].bits > shift) for name in names] for shift in reversed(range(scales))]
        cores = [core.reshape(len(core), *shape, -1) for core, shape in zip(cores, shapes)]
        return site_cores(grouped(cores, names, wiring.result), grid)

    factors = wiring.factors(scale_cores(first, scales=scales), scale_cores(second, scales=scales))
    earlier = None if start is None else grouped(start_cores(start, grid, scales), wiring.result, names)
    product = sum_of([factors], truncation, arranged, earlier)
    return product.with_result(QuanticsTrain(TensorTrain(product.result), grid, parameters))
