"""The defining sums: over permutations, over the terms of the formalism, and over energies."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from jaxtyping import Inexact

from jaxqtt.arrays import Array, Frozen
from jaxqtt.kernels.formalism import Formalism, Kernel, Term
from jaxqtt.kernels.shapes import Frequencies, KernelValues, Values
from jaxqtt.vertices.partials import Correlator, Partial

# What multiplies each choice of d or q in each role of the formalism.
Weights = Inexact[Array, "*_points _choices _roles"]
_KnownKernels = dict[tuple[Kernel, int, Frozen | None], KernelValues | None]


class Leg:
    """An operator at some frequencies, with its `weights`. It remembers the kernels that it has computed."""

    def __init__(
        self,
        formalism: Formalism,
        frequency: Frequencies | None,
        weights: Weights | None = None,
        known: _KnownKernels | None = None,
    ) -> None:
        self._formalism, self._frequency, self._weights = formalism, frequency, weights
        self._kernels: _KnownKernels = {} if known is None else known

    @property
    def frequency(self) -> Frequencies:
        assert self._frequency is not None, "this leg has its kernels given"
        return self._frequency

    def weights_in(self, role: int) -> Inexact[Array, "*points choices"]:
        assert self._weights is not None, "this leg only computes kernels"
        return self._weights[..., role]

    def reweighted(self, weights: Weights) -> "Leg":
        """The same frequencies, and the kernels known for them, with other weights."""
        return Leg(self._formalism, self._frequency, weights, self._kernels)

    def _computed(self, kernel: Kernel, sign: int, energies: Frozen | None) -> KernelValues | None:
        assert energies is not None
        return self._formalism.kernel(kernel, sign * self.frequency, energies)

    def kernel(self, kernel: Kernel, sign: int, energies: Frozen | None) -> KernelValues | None:
        """The kernel at `sign` times the frequency; None if it vanishes."""
        key = kernel, sign, energies
        if key not in self._kernels:
            if kernel.conjugate:
                plain = self.kernel(kernel._replace(conjugate=False), sign, energies)
                self._kernels[key] = None if plain is None else plain.conj()
            else:
                self._kernels[key] = self._computed(kernel, sign, energies)
        return self._kernels[key]


def outer(first: Inexact[Array, "... a"], second: Inexact[Array, "... b"]) -> Inexact[Array, "... a*b"]:
    """The flattened outer product over the last axes."""
    product = first[..., :, None] * second[..., None, :]
    return product.reshape(*product.shape[:-2], first.shape[-1] * second.shape[-1])


def terms_of(formalism: Formalism, correlator: Correlator, partial: Partial) -> list[Term]:
    widths = [correlator.widths[operator] for operator in partial.order]
    return formalism.terms(correlator.bosonic_axes(partial), widths, alone=len(correlator.partials) == 1)


def _partial_sums(formalism: Formalism, slots: Sequence[Leg]) -> list[tuple[Leg, int]]:
    """For each energy axis, a leg and a sign that give the sum of the frequencies up to it.

    The frequencies add up to 0, so the last sum is minus the last frequency.
    """
    sums = [(slots[0], 1), (slots[-1], -1)][: len(slots) - 1]
    if len(slots) == 4:
        sums.insert(1, (Leg(formalism, slots[0].frequency + slots[1].frequency), 1))
    return sums


def defining_sum(formalism: Formalism, correlator: Correlator, legs: Sequence[Leg]) -> Values:
    """A correlator from its spectra: the spectral representation of the paper's Secs. II B and II C.

        G(ω) = Σ_p Σ_ε ζ_p K(ω_p, ε) S_p(ε)

    p runs over the permutations of the operators, `correlator.partials`, and ζ_p is their fermionic sign. S_p is the
    partial spectral function at the energies ε. The kernel K is a sum of the formalism's terms, at the permuted
    frequencies ω_p. The choices of d or q for each operator are summed too, with the legs' weights. The legs broadcast.
    """
    total: Values = np.zeros((), np.float32)
    for partial in correlator.partials:
        slots = [legs[operator] for operator in partial.order]
        sums = _partial_sums(formalism, slots)
        contracted: dict[tuple[Kernel, ...], Values] = {}
        for term in terms_of(formalism, correlator, partial):
            # The spectra are real, so conjugate kernels give the conjugate sum.
            conjugate = tuple(own._replace(conjugate=not own.conjugate) for own in term.kernels)
            if conjugate in contracted:
                contracted[term.kernels] = contracted[conjugate].conj()
            else:
                found = [leg.kernel(k, sign, axis) for (leg, sign), k, axis in zip(sums, term.kernels, partial.axes)]
                kernels = [kernel for kernel in found if kernel is not None]
                if len(kernels) < len(found):
                    continue
                contracted[term.kernels] = partial.contract(kernels)
            weights = reduce(outer, [slot.weights_in(role) for slot, role in zip(slots, term.roles)])
            value = (weights * contracted[term.kernels]).sum(axis=-1)
            total = total + correlator.sign(partial) * term.coefficient * value
    return total
