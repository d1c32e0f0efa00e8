"""One-frequency quantities from a vertex."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxqtt.arrays import RealScalar
from jaxqtt.devices import led_by_host
from jaxqtt.diagrams.bubbles import LINES, compressed, line_product
from jaxqtt.diagrams.channels import OneOrAll, require_vertex
from jaxqtt.diagrams.keldysh_ladder import closed_pairs
from jaxqtt.diagrams.keldysh_product import INNER, WIRINGS, Components, bubble_components, vertex_components
from jaxqtt.diagrams.loop_factor import loop_factor, loop_measure
from jaxqtt.diagrams.loop_terms import Sunrise, schwinger_dyson_sum
from jaxqtt.diagrams.tails import SMALLER_BOX, extrapolating, reach_of, with_tails
from jaxqtt.errors import ConvergenceWarning, InputError
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.quantics.layout import from_scale_cores, limited_to, require_single, scale_cores
from jaxqtt.quantics.products import measured_contraction
from jaxqtt.quantics.stacks import for_each_member
from jaxqtt.quantics.train import QuanticsTrain, shared_parameters
from jaxqtt.quantics.variables import constant, partial_sum
from jaxqtt.spectra.operators import MEAN
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.threads import one_pool
from jaxqtt.tt.products.truncation import Tolerance, Truncation, truncation_of
from jaxqtt.tt.tolerance import MaybeWithError, Measured
from jaxqtt.vertices.constructors import correlator
from jaxqtt.vertices.measurement import Measurement

# Shares of the tolerance: the inner steps at first, how much finer they are in each repeat, and the last rounding.
_INNER_SHARE, _REFINEMENT, _FINAL_SHARE = 1 / 30, 1 / 30, 0.5
# The last change may take nearly all that the rounding leaves.
_CHANGE_SHARE = 0.9 * (1 - _FINAL_SHARE)
# The smallest tolerance that cross interpolation meets in double precision.
_FINEST_INNER = 1e-13
_PROBES = 64


def _first_inner(share: float, tol: float) -> float:
    """It leaves room for one refinement."""
    return max(share * tol, _FINEST_INNER / _REFINEMENT)


@one_pool()
def _converged(
    compute: Callable[[Truncation], QuanticsTrain], truncation: Truncation, share: float
) -> Measured[QuanticsTrain]:
    """`compute(truncation of the inner steps)`, rounded.

    Sums add up the errors of the inner steps, by a factor that nothing bounds well. These have low ranks and cost
    little, so they are repeated ever more finely until the result stands still. The last change is its error.
    """
    if (tol := truncation.tol) is None:
        return compute(truncation).measured_round(truncation)
    inner = _first_inner(share, tol)
    result = compute(Tolerance(inner))
    while True:
        inner = max(inner * _REFINEMENT, _FINEST_INNER)
        coarser, result = result, compute(Tolerance(inner))
        change = (result - coarser).train.max_abs()
        if change <= _CHANGE_SHARE * tol * result.train.max_abs() or inner == _FINEST_INNER:
            return result.measured_round(truncation.with_share(_FINAL_SHARE)).after(change)


def _central(qtt: QuanticsTrain, reach: int) -> QuanticsTrain:
    """Known only so many frequencies a side, as far as it was known."""
    [axis] = qtt.grid.axes
    margin = max(0, axis.size // 2 - reach)
    return QuanticsTrain(
        qtt.train, qtt.grid.with_axes([axis.known_to_both(axis._replace(margins=(margin, margin)))]), qtt.parameters
    )


class _Sum(NamedTuple):
    """`compute(tails, truncation of the inner steps)`, where `tails` is "best", "rough" or None.

    Those tails hold for a result up to `trusted` frequencies a side. `share` is that of the tolerance for inner steps.
    """

    what: str
    compute: Callable[[str | None, Truncation], QuanticsTrain]
    trusted: Callable[[], int]
    share: float = _INNER_SHARE

    def delivered(self, tails: bool, truncation: Truncation) -> MaybeWithError[QuanticsTrain]:
        """Further out, the result is known only if the rough tails show that it meets the tolerance there too."""
        found = _converged(partial(self.compute, "best" if tails else None), truncation, self.share)
        result = found.promised(self.what, truncation.tol, truncation.max_rank, stacklevel=5)
        box_error: RealScalar = 0.0
        if tails and truncation.is_measuring:
            difference = result - _converged(partial(self.compute, "rough"), truncation, self.share).result
            if truncation.tol is None or (box_error := difference.train.max_abs()) > truncation.tol * found.peak:
                result = _central(result, self.trusted())
                box_error = abs(difference.evaluate(_probes(result))).max()
        elif tails:
            result = _central(result, self.trusted())
        error = truncation.relative_error(found.after(box_error))
        if truncation.with_error:
            return result, error
        if truncation.tol is not None and box_error > truncation.tol * found.peak:
            message = f"the box of frequencies leaves {self.what} an error of about {error:.2g}, above tol"
            warnings.warn(f"{message}; each further bit divides that by four or more", ConvergenceWarning, stacklevel=5)
        return result


def _probes(qtt: QuanticsTrain) -> Int[np.ndarray, "points 1"]:
    """Known indices on all scales, from the centre to both ends."""
    [axis], distances = qtt.grid.axes, np.geomspace(1, qtt.grid.shape[0], _PROBES).astype(int)
    indices = axis.size // 2 + np.concatenate([-distances, distances - 1])
    return np.clip(indices, axis.known[0], axis.known[-1])[:, None]


def _matsubara_loops(
    vertex: QuanticsTrain, bubble: QuanticsTrain, inner: Truncation
) -> tuple[QuanticsTrain, QuanticsTrain]:
    """`Σ Π` and `Σ Π Γ Π`."""
    half = measured_contraction("wab,wb->wa", vertex, bubble, inner).result
    return partial_sum(bubble, 1), measured_contraction("wa,wa->w", bubble, half, inner).result


def _keldysh_loops(vertex: Components, bubble: Components, inner: Truncation) -> tuple[QuanticsTrain, QuanticsTrain]:
    """The retarded `Σ Π` and `Σ Π Γ Π`, each with its powers of 1/i."""

    def total(terms: list[QuanticsTrain]) -> QuanticsTrain:
        return sum(terms[1:], terms[0]).measured_round(inner).result

    channel = str(bubble["2222"].description.channel)
    on_left, on_right = (closed_pairs(bubble, channel, side) for side in ("right", "left"))
    rows, plain, loops = [letter in INNER for letter in WIRINGS[channel].right], [], []
    for row, observed in on_left.items():
        if (row[0] == row[1]) == (channel == "p"):
            plain.append(partial_sum(observed, 1) / math.sqrt(2))
        halves = []
        for column, driven in on_right.items():
            indices = iter(row), iter(column)
            if (name := "".join(next(indices[not is_row]) for is_row in rows)) in vertex:
                halves.append(
                    measured_contraction(
                        "wab,wb->wa", vertex[name].with_parameters(component=None), driven, inner
                    ).result
                )
        loops.append(measured_contraction("wa,wa->w", observed, total(halves), inner).result)
    return total(plain) * -1j, total(loops) * -1


@for_each_member
@led_by_host
def susceptibility(
    vertex: OneOrAll,
    bubble: OneOrAll,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    rank: int | None = None,
    tails: bool = True,
    return_error: bool = False,
) -> MaybeWithError[QuanticsTrain]:
    """`χ(ω) = ±(T Σ Π + c T² Σ Π Γ Π)` from the full vertex, with the `c` of `bse_product`; + in the channel p.

    In the channel t this is the connected `<n n>` for the vertex's spins; `updown` has no first term. In a, `updown`
    gives the transverse spin susceptibility, and in p, `singlet` that of pairs.

    The sums get their `tails` beyond the box. What those still miss is estimated from a smaller box, and counts in the
    error, which warns if it is above `tol` and not returned. χ is then known only on the central half of its grid.

    In Keldysh, vertex and bubble are dictionaries of components, and the result is the retarded χ.
    """
    truncation = truncation_of(tol, max_rank, rank, vertex, bubble, return_error=return_error)
    vertices: Components | None = None
    if isinstance(bubble, Mapping):
        vertices, bubbles = vertex_components("vertex", vertex), bubble_components(bubble)
        vertex, bubble = vertices["1111"], bubbles["2222"]
    else:
        bubble.description.require(
            "a susceptibility of single trains, not dictionaries of components,", formalism="matsubara"
        )
        vertex, bubbles = require_single(vertex), {"": bubble}
    factor, channel, spin = loop_factor([vertex], bubble), bubble.description.channel, vertex.description.spin
    measure = (1 if channel == "p" else -1) * loop_measure(bubble)
    if channel == "p":
        vertex.description.require("the pair susceptibility", spin="singlet")
        factor = -abs(factor)

    def reach(kind: str | None = "best") -> int:
        whole = min(reach_of(bubble.grid, 1), reach_of(vertex.grid, 1), reach_of(vertex.grid, 2))
        return whole if kind == "best" else int(SMALLER_BOX * whole)

    def compute(kind: str | None, inner: Truncation) -> QuanticsTrain:
        lines = {name: own if kind is None else with_tails(own, reach(kind)) for name, own in bubbles.items()}
        plain, with_vertex = (
            _keldysh_loops(vertices, lines, inner) if vertices else _matsubara_loops(vertex, lines[""], inner)
        )
        chi = (factor * with_vertex if (channel, spin) == ("t", "updown") else factor * with_vertex + plain) * measure
        return chi.with_parameters(quantity="susceptibility", spin=spin)

    return _Sum("the susceptibility", compute, lambda: reach() // 2).delivered(tails, truncation)


@for_each_member
@led_by_host
def schwinger_dyson(
    vertex: QuanticsTrain,
    psfs: PSFs | Measurement,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    rank: int | None = None,
    tails: bool = True,
    return_error: bool = False,
) -> MaybeWithError[QuanticsTrain]:
    """The self-energy Σ(ν) from the full `updown` vertex in the channel t, and the propagator of `psfs`.

    `Σ(-ν) = U <n> - U T² Σ G(-ν-ω) Γ(ω, ν, ν') G(-ω-ν') G(-ν')`. The sums get their `tails` as in `susceptibility`,
    and if the box is too small for `tol`, Σ is known only on the central quarter of its grid. For a stack, `psfs` is a
    list or a stack of spectra.
    """
    if not isinstance(psfs, PSFs | Measurement):
        raise InputError(f"G comes from spectra or a measurement, and psfs is a {type(psfs).__name__}")
    truncation = truncation_of(tol, max_rank, rank, vertex, psfs.beta, return_error=return_error)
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

    @cache
    def propagators(tol: float | None, max_rank: int | None) -> list[QuanticsTrain]:
        # How far a miss of the propagators matters shows in the result.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            both = LINES["t"], LINES["t"][1:]
            return [compressed(line_product(green, lines), grid.layout, tol, max_rank) for lines in both]

    def compute(kind: str | None, inner: Truncation) -> QuanticsTrain:
        pair, single = propagators(inner.tol, inner.max_rank)
        parameters = shared_parameters(vertex, pair, single)
        omega, _, x = (own.known_to_both(pair.grid.axes[min(n, 1)]) for n, own in enumerate(grid.axes))
        pair = limited_to(pair, [omega.known_to_both(single.grid.axes[0]), x], [0, 1])
        pair = pair if kind is None else extrapolating(pair, boxes=3 if kind == "best" else 2)
        diagram = Sunrise([scale_cores(vertex)], scale_cores(pair), scale_cores(single))
        line = grid.with_axes([grid.axes[1].known_to_both(single.grid.axes[1])])
        cores = schwinger_dyson_sum([diagram], inner.with_share(coarser))
        loops = from_scale_cores(cores, line, parameters)
        sigma = constant(hartree, loops) - loops * (U / psfs.beta**2)
        return sigma.with_parameters(quantity="self-energy", channel=None)

    def trusted() -> int:
        return min(reach_of(grid, variable) for variable in range(3)) // 4

    return _Sum("the self-energy", compute, trusted, share).delivered(tails, truncation)
