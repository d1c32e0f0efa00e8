"""The irreducible vertex of one channel from its full vertex, by Newton's iteration for the inverse of a matrix.

With P = c T Π, the Bethe-Salpeter equation says that `1 - P I` is the inverse of `A = 1 + P F`. An approximate inverse
X improves to `X (2 - A X)`, which squares its error. All these matrices have the form `s + P V`, with a number s and a
vertex V, so each iteration takes two loops. Unlike a ladder series, it converges beyond a vertex divergence too.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxqtt.parquet.arithmetic import Arithmetic, added, dressed, joined, multiplied, transposed
from jaxqtt.parquet.channels import LADDERS, SAME_FREQUENCIES, Term
from jaxqtt.parquet.check import along, ladder_residual
from jaxqtt.parquet.equations import ladder_prefactor
from jaxqtt.parquet.inversion.divergence import Eigenvalues
from jaxqtt.parquet.lines import lines_of
from jaxqtt.parquet.propagator import OnBox
from jaxqtt.progress import activity
from jaxqtt.tt.search import SEARCH_MARGIN
from jaxqtt.tt.train import TensorTrain

_MAX_ITERATIONS = 50
# A defect this many times the norm of A has run away.
_RUNAWAY = 30
# Each time that the residual stalls near the tolerance, operations get stricter, up to a limit.
_MAX_TIGHTENINGS, _MAX_STALLS = 3, 6
# Near means within this multiple of the tolerance, and a residual has stalled if it falls by less than the factor.
_NEAR, _LEAST_GAIN = 30, 0.8
# A small defect needs few digits: its correction may err by this share of the tolerance, on the scale of the vertex.
_CORRECTION_SHARE, _COARSEST_CORRECTION = 0.3, 0.03


class Inverse(NamedTuple):
    """`s + P vertex`."""

    s: float
    vertex: TensorTrain


class Inverted(NamedTuple):
    """`residual` is the largest `|F - I - I P F|`, over the larger of F and I."""

    irreducible: TensorTrain
    residual: float


class Equation:
    """The Bethe-Salpeter equation of the ladder `name`. `arithmetic` has the tolerance of single operations."""

    def __init__(self, name: str, full: TensorTrain, green: OnBox, is_real: bool, arithmetic: Arithmetic) -> None:
        self.name, self.full, self.green, self.is_real, self.arithmetic = name, full, green, is_real, arithmetic
        self.channel, self.size = LADDERS[name].combination.channel, full.max_abs()
        self.lines, box = lines_of(green, is_real, arithmetic), arithmetic.box
        # An upper bound on the norm of A.
        self.norm = 1 + self.size * float((np.abs(box.tail_weights * green) ** 2).sum()) / box.beta

    def _loop(self, left: TensorTrain, right: TensorTrain, arithmetic: Arithmetic, share: float) -> TensorTrain:
        """`left P right`, where multiplying by the lines has this `share` of the tolerance."""
        first, second = self.lines.first, self.lines.second[self.channel]
        dressing = arithmetic.with_share(share)
        halves = dressing.each([dressed([(first, transposed(left))]), dressed([(second, right)])])
        return arithmetic.sum_of(
            joined([(transposed(halves[0]) * ladder_prefactor(self.name, arithmetic.box), halves[1])])
        )

    def scaled_adjoint(self) -> Inverse:
        """`A† / |A|²`, from which the iteration always converges. The adjoint is that of the metric 1/|Π|, in which
        it is `1 + P u F† u` with the inverse phase u of Π.
        """
        box, arithmetic = self.arithmetic.box, self.arithmetic
        phases = lines_of(self.green.conj() / np.abs(self.green) / box.tail_weights, self.is_real, arithmetic)
        phase = arithmetic.sum_of(multiplied([(phases.second[self.channel], phases.first)]))
        half = arithmetic.sum_of(dressed([(phase, self.full.conj())]))
        return Inverse(self.norm**-2, arithmetic.sum_of(dressed([(phase, transposed(half))])) / self.norm**2)

    def exact_residual(self, irreducible: TensorTrain) -> float:
        box, sources = self.arithmetic.box, {"I": irreducible, "F": self.full}
        left, right = (partial(along, box, [Term(1, name, SAME_FREQUENCIES)], sources, 0.0) for name in sources)
        return ladder_residual(box, self.name, self.green, self.full - irreducible, left, right)

    def iterates(self, start: Inverse, tol: float) -> Iterator[Inverted]:
        """Until the residual is within `tol`, runs away, or stays above it with stricter operations too."""
        (s, vertex), stalls, last = start, 0, np.inf
        for _ in range(_MAX_ITERATIONS):
            size = max(s * self.size, vertex.max_abs())
            arithmetic = self.arithmetic.with_share(0.5 ** min(stalls, _MAX_TIGHTENINGS), floor=size)
            # A X = s + P defect.
            defect = arithmetic.sum_of(added([vertex, s * self.full, self._loop(self.full, vertex, arithmetic, 1.0)]))
            largest = defect.max_abs() / size
            residual = largest / SEARCH_MARGIN + (1 - s)
            if seems_converged := residual <= tol:
                residual = max(residual, self.exact_residual(-vertex) / size)
            yield Inverted(-vertex, residual)
            if residual <= tol or not (largest < _RUNAWAY * self.norm and size < self.size / tol):
                return
            stalls += seems_converged or _LEAST_GAIN * last < residual < _NEAR * tol
            if stalls > _MAX_STALLS:
                return
            share = max(1.0, min(_CORRECTION_SHARE / (largest or 1.0), _COARSEST_CORRECTION / tol))
            correction = self._loop(vertex, defect, arithmetic, share)
            vertex = arithmetic.sum_of(added([(2 - s) * vertex, -s * defect, -correction]))
            s, last = 2 * s - s**2, residual


def inverted(equation: Equation, eigenvalues: Eigenvalues, tol: float) -> Inverted:
    """The iterate of least residual. Before the first divergence, a multiple of 1 is a quicker start."""
    zero = equation.arithmetic.box.constant(0.0)
    if not equation.size:
        return Inverted(zero, 0.0)
    best = Inverted(equation.full, np.inf)
    with activity(f"inverting the {equation.name} equation") as shown:
        for is_quick in (False,) if eigenvalues.negative else (True, False):
            start = Inverse(min(1.0, 1.5 / eigenvalues.largest), zero) if is_quick else equation.scaled_adjoint()
            for found in equation.iterates(start, tol):
                best, shown.detail = min(best, found, key=lambda own: own.residual), f"(residual {found.residual:.1e})"
            if best.residual < _NEAR * tol:
                break
    return best
