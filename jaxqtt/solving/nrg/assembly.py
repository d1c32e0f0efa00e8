"""From the sums over multiplets to the spectra of named operators with definite spins."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxqtt.solving.nrg.bridged import BridgedSum
from jaxqtt.solving.nrg.direct import DirectSum
from jaxqtt.solving.nrg.site import Component, components_of
from jaxqtt.solving.nrg.spin import clebsch_gordan
from jaxqtt.solving.nrg.tensors import Sector
from jaxqtt.solving.operators import Operator, adjoint_of
from jaxqtt.spectra.binning import BinnedWeights

Terms = Iterator[tuple[float, np.ndarray]]


def _coupling(left: Component, right: Component, spin: int) -> Float[np.ndarray, " members"]:
    """How much of each member of the coupled multiplet the product of two members holds."""
    return clebsch_gordan(left.symmetry.spin, right.symmetry.spin, spin)[left.member, right.member]


@dataclass(frozen=True)
class Halves:
    """The halves of all sums of one chain, at U = 1 in the operators."""

    two_point: Mapping[Sector, Float[np.ndarray, "_fine_bins _letters _letters"]]
    three_point: Mapping[tuple[Sector, Sector, Sector], Float[np.ndarray, "_middle _bra bins _ket bins"]]
    direct: Mapping[Sector, DirectSum]
    bridged: Mapping[Sector, BridgedSum]

    def _two(self, bra: Component, ket: Component) -> Terms:
        if (bra.symmetry, bra.member) == (ket.symmetry, ket.member):
            yield 1.0, self.two_point[bra.symmetry][:, bra.letter, ket.letter]

    def _three(self, bra: Component, middle: Component, ket: Component) -> Terms:
        half = self.three_point.get((bra.symmetry, middle.symmetry, ket.symmetry))
        if half is not None:
            yield _coupling(middle, ket, bra.symmetry.spin)[bra.member], half[middle.letter, bra.letter, :, ket.letter]

    def _direct(self, first: Component, second: Component, third: Component, fourth: Component) -> Terms:
        """The first two are given as their adjoints."""
        for spin in (0, 2):
            total = self.direct[Sector(third.symmetry.charge + fourth.symmetry.charge, spin)]
            bra, ket = total.letter_of(second, first), total.letter_of(third, fourth)
            factor = _coupling(second, first, spin) @ _coupling(third, fourth, spin)
            yield factor, total.half[:, bra, :, ket].swapaxes(0, 1)

    def _bridged(self, first: Component, second: Component, third: Component, fourth: Component) -> Terms:
        """The first is given as its adjoint."""
        for spin in (0, 2):
            total = self.bridged[Sector(second.symmetry.charge + third.symmetry.charge, spin)]
            factor = _coupling(second, third, spin) @ clebsch_gordan(spin, 1, 1)[:, fourth.member, first.member]
            half = total.halves[fourth.symmetry][total.letter_of(second, third), :, first.letter, :, fourth.letter]
            yield factor, half.swapaxes(0, 1)

    def _terms(self, operators: Sequence[Operator]) -> Terms:
        # Each sum, with the number of leading operators that it takes as their adjoints.
        sums: dict[int, list[tuple[Callable[..., Terms], int]]] = {
            2: [(self._two, 1)],
            3: [(self._three, 1)],
            4: [(self._direct, 2), (self._bridged, 1)],
        }
        for terms_of, in_bra in sums[len(operators)]:
            given = [*map(adjoint_of, operators[:in_bra]), *operators[in_bra:]]
            for components in itertools.product(*map(components_of, given)):
                for factor, half in terms_of(*components):
                    yield factor * math.prod(component.factor for component in components), half

    def spectrum(self, operators: Sequence[Operator], U: float, bins: int) -> BinnedWeights:
        """The binned spectrum of an ordered tuple, with its disconnected parts."""
        total = np.zeros((bins,) * (len(operators) - 1))
        scale = U ** sum(fermion.composite for operator in operators for fermion in operator)
        conjugate = [adjoint_of(operator) for operator in reversed(operators)]
        for own, target in ((operators, total), (conjugate, total.T)):
            for factor, half in self._terms(own):
                if abs(factor) > 1e-12:
                    target += scale * factor * half
        return total
