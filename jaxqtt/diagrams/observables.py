"""One-frequency quantities from a Matsubara vertex."""

import math
import warnings
from collections.abc import Callable

from jaxqtt.diagrams.bubbles import LINES, compressed, line_product
from jaxqtt.diagrams.channels import require_vertex
from jaxqtt.diagrams.loop_factor import loop_factor
from jaxqtt.errors import ConvergenceWarning, InputError
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.quantics.products import measured_contraction
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.quantics.variables import constant, partial_sum
from jaxqtt.spectra.operators import MEAN
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.tt.tolerance import share_of
from jaxqtt.tt.train import TensorTrain, check_truncation
from jaxqtt.vertices.constructors import correlator
from jaxqtt.vertices.measurement import Measurement

# Shares of the tolerance: the inner steps at first, how much finer they are in each repeat, and the last rounding.
_INNER_SHARE, _REFINEMENT, _FINAL_SHARE = 1 / 30, 1 / 30, 0.5
# The last change may take nearly all that the rounding leaves.
_CHANGE_SHARE = 0.9 * (1 - _FINAL_SHARE)
# The smallest tolerance that cross interpolation meets in double precision.
_FINEST_INNER = 1e-13


def _first_inner(share: float, tol: float) -> float:
    """It leaves room for one refinement."""
    return max(share * tol, _FINEST_INNER / _REFINEMENT)


def _converged(
    what: str,
    compute: Callable[[float | None, int | None], QuanticsTrain],
    tol: float | None,
    max_rank: int | None,
    share: float = _INNER_SHARE,
) -> QuanticsTrain:
    """`compute(inner tolerance, max_rank)`, rounded.

    Sums add up the errors of the inner steps, by a factor that nothing bounds well. These have low ranks and cost
    little, so they are repeated ever more finely until the result stands still. The last change is its error.
    """
    if tol is None:
        return compute(None, max_rank).round(max_rank=max_rank)
    inner = _first_inner(share, tol)
    result = compute(inner, None)
    while True:
        inner = max(inner * _REFINEMENT, _FINEST_INNER)
        coarser, result = result, compute(inner, None)
        change = (result - coarser).train.max_abs()
        if change <= _CHANGE_SHARE * tol * result.train.max_abs() or inner == _FINEST_INNER:
            return result.measured_round(_FINAL_SHARE * tol, max_rank).after(change).promised(what, tol, max_rank)


def _contract(
    subscripts: str, first: QuanticsTrain, second: QuanticsTrain, tol: float | None, max_rank: int | None
) -> QuanticsTrain:
    return measured_contraction(subscripts, first, second, tol, max_rank).result


def susceptibility(
    vertex: QuanticsTrain, bubble: QuanticsTrain, *, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """`χ(ω) = ±(T Σ Π + c T² Σ Π Γ Π)` from the full vertex, with the `c` of `bse_product`; + in the channel p.

    In the channel t this is the connected `<n n>` for the vertex's spins; `updown` has no first term. In a, `updown`
    gives the transverse spin susceptibility, and in p, `singlet` that of pairs. Cutting the sums off at the box
    leaves an error proportional to 2**-bits.
    """
    check_truncation(tol, max_rank, vertex, bubble)
    factor, channel = loop_factor([vertex], bubble), bubble.description.channel
    bubble.description.require("a susceptibility", formalism="matsubara")
    if channel == "p":
        vertex.description.require("the pair susceptibility", spin="singlet")
        factor = -abs(factor)

    def compute(tol: float | None, max_rank: int | None) -> QuanticsTrain:
        half = _contract("wab,wb->wa", vertex, bubble, tol, max_rank)
        total = factor * _contract("wa,wa->w", bubble, half, tol, max_rank)
        if (channel, vertex.description.spin) != ("t", "updown"):
            total = total + partial_sum(bubble, 1)
        return total * ((1 if channel == "p" else -1) * bubble.grid.steps[1] / (2 * math.pi))

    chi = _converged("the susceptibility", compute, tol, max_rank)
    return chi.with_parameters(quantity="susceptibility", spin=vertex.description.spin)


def schwinger_dyson(
    vertex: QuanticsTrain, psfs: PSFs | Measurement, *, tol: float | None = None, max_rank: int | None = None
) -> QuanticsTrain:
    """The self-energy Σ(ν) from the full `updown` vertex in the channel t, and the propagator of `psfs`.

    `Σ(-ν) = U <n> - U T² Σ G(-ν-ω) Γ(ω, ν, ν') G(-ω-ν') G(-ν')`. The sums are cut off at the box, so the result is
    best at low frequencies, and improves with the number of bits.
    """
    check_truncation(tol, max_rank, vertex, psfs.beta)
    about = require_vertex(vertex).description
    about.require("the Schwinger-Dyson equation", formalism="matsubara", channel="t", spin="updown", part="full")
    if (U := psfs.U) is None:
        raise InputError("the Schwinger-Dyson equation needs U, which the data do not record; give it when loading")
    grid, bits = vertex.grid, vertex.grid.variable_bits[:2]
    if isinstance(psfs, Measurement):
        green, hartree = psfs.propagator(bits), U * psfs.occupation / 2
    else:
        green, hartree = correlator(psfs, Matsubara(bits)), psfs.spectrum(MEAN).weights

    # The errors of the propagators are summed over the whole box, so these start finer than the products.
    share = min(_INNER_SHARE, 2.0**-grid.scales)
    coarser = 1.0 if tol is None else max(1.0, _INNER_SHARE * tol / _first_inner(share, tol))

    def compute(tol: float | None, max_rank: int | None) -> QuanticsTrain:
        # How far a miss of the propagators matters shows in the result.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            pair, single = (
                compressed(line_product(green, lines), grid.layout, tol, max_rank)
                for lines in (LINES["t"], LINES["t"][1:])
            )
        half = _contract("wab,wb->wa", vertex, pair, share_of(tol, coarser), max_rank)
        loops = _contract("wa,wa->a", single, half, share_of(tol, coarser), max_rank)
        # Flipping every bit of a fermionic index turns ν into -ν.
        loops = loops.with_train(TensorTrain([core[:, ::-1] for core in loops.working_cores()]))
        return constant(hartree, loops) - loops * (U / psfs.beta**2)

    sigma = _converged("the self-energy", compute, tol, max_rank, share)
    return sigma.with_parameters(quantity="self-energy", channel=None)
