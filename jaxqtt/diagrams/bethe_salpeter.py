"""The Bethe-Salpeter product of two vertices through a bubble."""

from collections.abc import Mapping

from jaxqtt.devices import led_by_host
from jaxqtt.diagrams.channels import Delivered, OneOrAll, delivered_by_name
from jaxqtt.diagrams.keldysh_product import keldysh_product
from jaxqtt.diagrams.loop_factor import described_as_product, loop_factor
from jaxqtt.diagrams.loops import Loop, loop_sums
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.stacks import for_each_member
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.products.truncation import Truncation, truncation_of
from jaxqtt.tt.tolerance import Measured


def matsubara_product(
    loop: Loop, truncation: Truncation, start: QuanticsTrain | None = None
) -> Measured[QuanticsTrain]:
    """`bse_product` as a step of another operation."""
    factor = loop_factor([loop.left, loop.right], loop.bubble)
    loop.bubble.description.require(
        "a product of single trains, not dictionaries of components,", formalism="matsubara"
    )
    total, error, peak = loop_sums({"": [loop]}, truncation, None if start is None else {"": start})[""]
    return Measured(described_as_product(factor * total, loop), abs(factor) * error, abs(factor) * peak)


@for_each_member
@led_by_host
def bse_product(
    left: OneOrAll,
    bubble: OneOrAll,
    right: OneOrAll,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    rank: int | None = None,
    start: OneOrAll | None = None,
    return_error: bool = False,
) -> Delivered:
    """`c Σ_x left(ω, ν, x) Π(ω, x) right(ω, x, ν')` in the bubble's channel, so that `Γ = I + bse_product(I, Π, Γ)`.

    The sum is `T Σ` in Matsubara. In Keldysh it is `∫ dx / 2πi` and runs over the inner Keldysh indices too, and
    all three arguments and the result are dictionaries of components. The factor `c` is 1 in the channel t, -1 in
    a, and in p ½ for triplet and -½ for singlet vertices. No sum over spins is taken.

    See `contract` for the options. The error is measured against sums that are done exactly, at frequencies on all
    scales; in Keldysh it is a dictionary too.
    """
    truncation = truncation_of(tol, max_rank, rank, left, bubble, right, start=start, return_error=return_error)
    if isinstance(bubble, Mapping):
        products = keldysh_product(left, bubble, right, truncation, start)
        return delivered_by_name("the component {} of the Bethe-Salpeter product", products, truncation)
    loop = Loop(require_single(left), bubble, require_single(right))
    product = matsubara_product(loop, truncation, None if start is None else require_single(start))
    return truncation.delivered("the Bethe-Salpeter product", product)
