"""One-frequency quantities from a Matsubara vertex."""

import math

from jaxqtt.diagrams.bethe_salpeter import loop_factor
from jaxqtt.diagrams.bubbles import LINES, compressed, line_product
from jaxqtt.diagrams.channels import require_parameter, require_vertex
from jaxqtt.errors import InputError
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.quantics.products import contract
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.quantics.variables import constant, partial_sum
from jaxqtt.spectra.operators import MEAN
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.tt.train import TensorTrain, check_truncation
from jaxqtt.vertices.constructors import correlator


def _inner(tol: float | None) -> float | None:
    """For a two-frequency step whose errors the next sum adds up. Its rank is low, so this costs little."""
    return tol and max(tol / 100, 1e-14)


def susceptibility(
    vertex: QuanticsTrain, bubble: QuanticsTrain, *, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """`χ(ω) = ±(T Σ Π + c T² Σ Π Γ Π)` from the full vertex, with the `c` of `bse_product`; + in the channel p.

    In the channel t this is the connected `<n n>` for the vertex's spins; `updown` has no first term. In a, `updown`
    gives the transverse spin susceptibility, and in p, `singlet` that of pairs. Cutting the sums off at the box
    leaves an error proportional to 2**-bits.
    """
    check_truncation(tol, max_rank, vertex, bubble)
    factor, channel = loop_factor([vertex], bubble), bubble.parameters["channel"]
    require_parameter(bubble, "formalism", "matsubara", "a susceptibility")
    if channel == "p":
        require_parameter(vertex, "spin", "singlet", "the pair susceptibility")
        factor = -abs(factor)
    half = contract("wab,wb->wa", vertex, bubble, tol=_inner(tol), max_rank=max_rank)
    total = factor * contract("wa,wa->w", bubble, half, tol=_inner(tol), max_rank=max_rank)
    if (channel, vertex.parameters.get("spin")) != ("t", "updown"):
        total = total + partial_sum(bubble, 1)
    total = total * ((1 if channel == "p" else -1) * bubble.grid.steps[1] / (2 * math.pi))
    labels = {"quantity": "susceptibility", "spin": vertex.parameters.get("spin")}
    return total.round(tol=tol and tol / 2, max_rank=max_rank).with_parameters(**labels)


def schwinger_dyson(
    vertex: QuanticsTrain, psfs: PSFs, *, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """The self-energy Σ(ν) from the full `updown` vertex in the channel t, and the propagator of `psfs`.

    `Σ(-ν) = U <n> - U T² Σ G(-ν-ω) Γ(ω, ν, ν') G(-ω-ν') G(-ν')`. The sums are cut off at the box, so the result is
    best at low frequencies, and improves with the number of bits.
    """
    check_truncation(tol, max_rank, vertex, psfs.beta)
    for name, wanted in (("formalism", "matsubara"), ("channel", "t"), ("spin", "updown"), ("part", "full")):
        require_parameter(require_vertex(vertex), name, wanted, "the Schwinger-Dyson equation")
    if psfs.U is None:
        raise InputError("the Schwinger-Dyson equation needs U, which the spectra do not record; give it to load_psfs")
    grid, green = vertex.grid, correlator(psfs, Matsubara(vertex.grid.bits))
    exacting = tol and max(tol / 2 ** (grid.bits + 3), 1e-13)
    pair, single = (
        compressed(line_product(green, lines), grid.layout, exacting, max_rank)
        for lines in (LINES["t"], LINES["t"][1:])
    )
    half = contract("wab,wb->wa", vertex, pair, tol=_inner(tol), max_rank=max_rank)
    loops = contract("wa,wa->a", single, half, tol=_inner(tol), max_rank=max_rank)
    # Flipping every bit of a fermionic index turns ν into -ν.
    loops = loops.with_train(TensorTrain([core[:, ::-1] for core in loops.train.operands()[1]]))
    total = constant(psfs.spectrum(MEAN).weights, loops) - loops * (psfs.U / psfs.beta**2)
    return total.round(tol=tol and tol / 2, max_rank=max_rank).with_parameters(quantity="self-energy", channel=None)
