"""The defining sums: over permutations, over the terms of the formalism, and over energies."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from jaxqtt.arrays import Array, Frozen
from jaxqtt.kernels.formalism import Formalism, Kernel, Term
from jaxqtt.vertices.partials import Correlator, Partial


class Leg:
    """An operator at some frequencies. `weights[..., choice, role]` multiplies each choice of d or q."""

    def __init__(self, formalism: Formalism, frequency: Array, weights: Array = None) -> None:
        self.formalism, self.frequency, self.weights = formalism, frequency, weights
        self._kernels: dict[tuple[Kernel, int, Frozen | None], Array | None] = {}

    def reweighted(self, weights: Array) -> "Leg":
        """The same frequencies, and the kernels known for them, with other weights."""
        leg = Leg(self.formalism, self.frequency, weights)
        leg._kernels = self._kernels
        return leg

    def _computed(self, kernel: Kernel, sign: int, energies: Any) -> Array | None:
        return self.formalism.kernel(kernel, sign * self.frequency, energies)

    def kernel(self, kernel: Kernel, sign: int, energies: Frozen | None) -> Array | None:
        """The kernel at `sign` times the frequency, computed once."""
        key = kernel, sign, energies
        if key not in self._kernels:
            if kernel.conjugate:
                plain = self.kernel(kernel._replace(conjugate=False), sign, energies)
                self._kernels[key] = None if plain is None else plain.conj()
            else:
                self._kernels[key] = self._computed(kernel, sign, energies)
        return self._kernels[key]


def outer(first: Array, second: Array) -> Array:
    """The flattened outer product over the last axes."""
    product = first[..., :, None] * second[..., None, :]
    return product.reshape(*product.shape[:-2], first.shape[-1] * second.shape[-1])


def terms_of(formalism: Formalism, correlator: Correlator, partial: Partial) -> list[Term]:
    widths = [correlator.widths[i] for i in partial.order]
    return formalism.terms(correlator.bosonic_axes(partial), widths, alone=len(correlator.partials) == 1)


def defining_sum(formalism: Formalism, correlator: Correlator, legs: Sequence[Leg]) -> Array:
    """The correlator, summed over the choices of its operators with the legs' weights. The legs broadcast."""
    total: Array = 0
    for partial in correlator.partials:
        slots = [legs[operator] for operator in partial.order]
        # The frequencies add up to 0, so the last partial sum is minus the last frequency.
        sums = [(slots[0], 1), (slots[-1], -1)][: len(slots) - 1]
        if len(slots) == 4:
            sums.insert(1, (Leg(formalism, slots[0].frequency + slots[1].frequency), 1))
        for term in terms_of(formalism, correlator, partial):
            kernels = [leg.kernel(k, sign, axis) for (leg, sign), k, axis in zip(sums, term.kernels, partial.axes)]
            if all(kernel is not None for kernel in kernels):
                weights = reduce(outer, [slot.weights[..., role] for slot, role in zip(slots, term.roles)])
                value = (weights * partial.contract(kernels)).sum(axis=-1)
                total = total + correlator.sign(partial) * term.coefficient * value
    return total
