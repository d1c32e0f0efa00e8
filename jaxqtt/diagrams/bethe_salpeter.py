"""The Bethe-Salpeter product of two vertices through a bubble."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxqtt.arrays import namespace
from jaxqtt.diagrams.bubbles import LINES
from jaxqtt.diagrams.channels import require_parameter, require_vertex
from jaxqtt.errors import ConvergenceWarning, InputError
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.products import contract
from jaxqtt.quantics.train import QuanticsTrain, require_same_grid, shared_parameters
from jaxqtt.quantics.variables import constant, fix_variable
from jaxqtt.tt.train import check_truncation

# Keldysh indices of (left vertex, bubble, right vertex). The result has abcd.
_WIRING = {"t": ("abzw", "wxyz", "xycd"), "a": ("awzd", "wxyz", "xbcy"), "p": ("aycw", "wxyz", "xbzd")}
_CHECKED_LINES = 12
# Beyond this, a line of frequencies is too long to be summed point by point.
_CHECKED_BITS = 18


def loop_factor(vertices: Sequence[QuanticsTrain], bubble: QuanticsTrain) -> float:
    """The channel's factor times the measure h/2π, after checking that the trains belong together."""
    channel = require_single(bubble).parameters.get("channel")
    if bubble.grid.ndim != 2 or channel not in LINES:
        raise InputError(f"expected a bubble of two frequencies in the channel t, a or p; got {bubble!r}")
    shared_parameters(*map(require_vertex, vertices), bubble)
    omega, nu = zip(bubble.grid.lower, bubble.grid.upper)
    for vertex in vertices:
        require_same_grid(vertex.grid, bubble.grid.with_variables([omega, nu, nu]))
    if bubble.parameters.get("frequency_unit"):
        raise InputError("these trains count frequencies in units of an unknown T, which the loop sum needs")
    spins = [vertex.parameters.get("spin") for vertex in vertices]
    if channel == "p" and ("updown" in spins or len({spin == "singlet" for spin in spins if spin}) > 1):
        raise InputError(
            f"the p channel joins singlet with singlet or triplet with triplet; got {' and '.join(map(str, spins))}"
        )
    return (
        {"t": 1.0, "a": -1.0, "p": -0.5 if "singlet" in spins else 0.5}[channel] * bubble.grid.steps[1] / (2 * math.pi)
    )


def sampled_error(product: QuanticsTrain, left: QuanticsTrain, bubble: QuanticsTrain, right: QuanticsTrain) -> float:
    """Against the loop sum done point by point, at frequencies on all scales; over the product's largest value."""
    grid, rng, worst = product.grid, np.random.default_rng(0), 0.0
    size, loop = 2**grid.bits, np.arange(2**grid.bits)

    def indices(count: int) -> np.ndarray:
        return size // 2 + np.floor(rng.uniform(-0.5, 0.5, count) * 2 ** rng.uniform(1, grid.bits, count)).astype(int)

    count = max(2, min(_CHECKED_LINES, 2**18 // size))
    for omega in (size // 2, *indices(5)):
        rows, columns = indices(count)[:, None], indices(count)[:, None]
        at = grid.lower[0] + omega * grid.steps[0]
        first, last = (
            np.asarray(fix_variable(qtt, 0, at).evaluate(np.stack(np.broadcast_arrays(*axes), axis=-1)))
            for qtt, axes in ((left, (rows, loop)), (right, (loop, columns)))
        )
        exact = first * np.asarray(fix_variable(bubble, 0, at).dense()) @ last.T
        found = product.evaluate(np.stack(np.broadcast_arrays(omega, rows, columns.T), axis=-1))
        worst = max(worst, float(np.abs(np.asarray(found) - exact).max()))
    return worst / (product.train.max_abs() or 1.0)


def _loop_sum(
    left: QuanticsTrain, bubble: QuanticsTrain, right: QuanticsTrain, tol: float | None, max_rank: int | None
) -> QuanticsTrain:
    """`Σ_x left(ω, ν, x) bubble(ω, x) right(ω, x, ν')`."""

    def product(inner_tol: float | None) -> QuanticsTrain:
        dressed = contract("wx,wxb->wxb", bubble, right, tol=inner_tol, max_rank=max_rank)
        return contract("wax,wxb->wab", left, dressed, tol=tol and 0.6 * tol, max_rank=max_rank)

    if tol is None or max_rank is not None or left.grid.bits > _CHECKED_BITS:
        return product(tol and max(tol / 2**left.grid.bits, 1e-14))
    # The sum can add up the errors of the first step, by a factor that depends on how slowly the left vertex decays.
    inner_tol = tol / 8
    while (error := sampled_error(result := product(inner_tol), left, bubble, right)) > 0.7 * tol:
        if inner_tol <= max(1e-14, tol / 2 ** (left.grid.bits + 6)):
            if error > tol and result.train.max_abs() > 1e-13 * math.prod(
                q.train.max_abs() for q in (left, bubble, right)
            ):
                warnings.warn(
                    f"the Bethe-Salpeter product has the error {error:.2g}, and tol is {tol:.2g}",
                    ConvergenceWarning,
                    stacklevel=3,
                )
            break
        inner_tol = max(1e-14, inner_tol * min(0.2, 0.1 * tol / error))
    return result


def _described(
    train: QuanticsTrain, left: QuanticsTrain, right: QuanticsTrain, bubble: QuanticsTrain, **labels: str
) -> QuanticsTrain:
    parameters = {
        **bubble.parameters,
        **shared_parameters(left, right),
        "quantity": "vertex",
        "part": "reducible",
        **labels,
    }
    return QuanticsTrain(train.train, train.grid, parameters)


def _keldysh_product(
    left: Mapping, bubble: Mapping, right: Mapping, tol: float | None, max_rank: int | None
) -> dict[str, QuanticsTrain]:
    names = ["".join(name) for name in itertools.product("12", repeat=4)]
    for side, what in ((left, "left"), (bubble, "bubble"), (right, "right")):
        needed = [name for name in names if ("11" not in (name[:2], name[2:]) if side is bubble else name != "2222")]
        if not isinstance(side, Mapping) or any(name not in side for name in needed):
            raise InputError(f"{what} must be a dictionary of all Keldysh components that do not vanish by causality")
        for name, qtt in side.items():
            require_parameter(qtt, "component", name, f"the entry {name} of {what}")
    factor = loop_factor([*left.values(), *right.values()], bubble["2222"]) / 1j
    # A component is a sum of terms that may cancel, and errors add up along the loop.
    fine = tol and max(tol / 2 ** (2 + bubble["2222"].grid.bits), 1e-14)
    wiring = _WIRING[bubble["2222"].parameters["channel"]]
    zero = constant(0j, next(iter(left.values())))

    def entry(side: Mapping, position: int, indices: Mapping[str, str]) -> QuanticsTrain | None:
        qtt = side.get("".join(indices[letter] for letter in wiring[position]))
        return None if qtt is None or (namespace(qtt) is np and qtt.rank == 1 and qtt.norm() == 0) else qtt

    def total(
        terms: list[tuple[Any, Any]], subscripts: str, term_tol: float | None, sum_tol: float | None
    ) -> QuanticsTrain:
        products = [contract(subscripts, a, b, tol=term_tol, max_rank=max_rank) for a, b in terms if a and b]
        return sum(products[1:], products[0]).round(tol=sum_tol, max_rank=max_rank) if products else zero

    pairs, result = list(itertools.product("12", repeat=2)), {}
    own = [letter for letter in wiring[2] if letter in "abcd"]
    near, far = ([x for x in wiring[side] if x in "wxyz"] for side in (0, 2))
    for outer in pairs:
        fixed = dict(zip(own, outer))
        dressed = {}
        for inner in pairs:
            choices = [fixed | dict(zip(near + far, inner + other)) for other in pairs]
            dressed[inner] = total(
                [(entry(bubble, 1, c), entry(right, 2, c)) for c in choices], "wx,wxb->wxb", fine, fine
            )
        for name in (name for name in names if fixed.items() <= dict(zip("abcd", name)).items()):
            terms = [(entry(left, 0, dict(zip([*"abcd", *near], (*name, *inner)))), dressed[inner]) for inner in pairs]
            product = factor * total(terms, "wax,wxb->wab", tol and tol / 16, tol and tol / 2)
            result[name] = _described(product, left["1111"], right["1111"], bubble["2222"], component=name)
    return dict(sorted(result.items()))


def bse_product(left: Any, bubble: Any, right: Any, *, tol: float | None = None, max_rank: int | None = None) -> Any:
    """`c Σ_x left(ω, ν, x) Π(ω, x) right(ω, x, ν')` in the bubble's channel, so that `Γ = I + bse_product(I, Π, Γ)`.

    The sum is `T Σ` in Matsubara. In Keldysh it is `∫ dx / 2πi` and runs over the inner Keldysh indices too, and
    all three arguments and the result are dictionaries of components. The factor `c` is 1 in the channel t, -1 in
    a, and in p ½ for triplet and -½ for singlet vertices. No sum over spins is taken.
    """
    check_truncation(tol, max_rank, left, bubble, right)
    if isinstance(bubble, Mapping):
        return _keldysh_product(left, bubble, right, tol, max_rank)
    factor = loop_factor([left, right], bubble)
    require_parameter(bubble, "formalism", "matsubara", "a product of single trains, not dictionaries of components,")
    return _described(factor * _loop_sum(left, bubble, right, tol, max_rank), left, right, bubble)
