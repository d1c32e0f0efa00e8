"""The Bethe-Salpeter product of two vertices through a bubble."""

from collections.abc import Mapping

from jaxqtt.diagrams.channels import OneOrAll
from jaxqtt.diagrams.keldysh_product import keldysh_product
from jaxqtt.diagrams.loop_factor import described_as_product, loop_factor
from jaxqtt.diagrams.loops import Loop, loop_sums
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.tolerance import Measured
from jaxqtt.tt.train import check_truncation


def matsubara_product(
    left: QuanticsTrain, bubble: QuanticsTrain, right: QuanticsTrain, tol: float | None, max_rank: int | None
) -> Measured[QuanticsTrain]:
    """`bse_product` as a step of another operation."""
    factor, loop = loop_factor([left, right], bubble), Loop(left, bubble, right)
    bubble.description.require("a product of single trains, not dictionaries of components,", formalism="matsubara")
    total, error, peak = loop_sums({"": [loop]}, tol, max_rank)[""]
    return Measured(described_as_product(factor * total, loop), abs(factor) * error, abs(factor) * peak)


def bse_product(
    left: OneOrAll, bubble: OneOrAll, right: OneOrAll, *, tol: float | None = None, max_rank: int | None = None
) -> OneOrAll:
    """`c Σ_x left(ω, ν, x) Π(ω, x) right(ω, x, ν')` in the bubble's channel, so that `Γ = I + bse_product(I, Π, Γ)`.

    The sum is `T Σ` in Matsubara. In Keldysh it is `∫ dx / 2πi` and runs over the inner Keldysh indices too, and
    all three arguments and the result are dictionaries of components. The factor `c` is 1 in the channel t, -1 in
    a, and in p ½ for triplet and -½ for singlet vertices. No sum over spins is taken.
    """
    check_truncation(tol, max_rank, left, bubble, right)
    if isinstance(bubble, Mapping):
        return keldysh_product(left, bubble, right, tol, max_rank)
    product = matsubara_product(require_single(left), bubble, require_single(right), tol, max_rank)
    return product.promised("the Bethe-Salpeter product", tol, max_rank)
