"""Spectra arranged for summation: per permutation, all choices of d or q in one cropped array.

A *slot* is a place in the order of the operators. The estimators put either the plain operator d or the composite q
there: these are the slot's *choices*.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Inexact

from jaxqtt.arrays import Array, Frozen, Module, namespace, times_real
from jaxqtt.kernels.shapes import KernelValues
from jaxqtt.spectra.alignment import Alignment
from jaxqtt.spectra.spectrum import Spectrum
from jaxqtt.vertices.channels import Split

_FOLDED_ENTRIES = 2**25


class Partial(Module):
    """The spectra of one ordering of the operators. `choices[slot]` counts those of each slot.

    With two or three operators, `weights` has shape (choices, *axes). With four it is a matrix from the middle axis
    to (choices of slots 1 and 2, first axis, choices of slots 3 and 4, last axis); if it would be mostly empty,
    `weights` holds only its entries, at `entries` = (rows, columns).
    """

    weights: Float[Array, "..."]
    order: tuple[int, ...] = eqx.field(static=True)
    choices: tuple[int, ...] = eqx.field(static=True)
    axes: tuple[Frozen, ...] = eqx.field(static=True)
    entries: Frozen | None = eqx.field(static=True, default=None)

    @property
    def identity(self) -> Hashable:
        """Equal for the orders that share their spectra."""
        return id(self.weights), self.choices, self.axes, self.entries

    def belongs_to(self, split: Split) -> bool:
        """Whether the first two operators of this four-point ordering are one of the split's pairs."""
        return set(self.order[:2]) in map(set, split)

    def fold(self, kernel: Inexact[Array, "count energies"]) -> Inexact[Array, "count left right"]:
        """Sum a four-point spectrum over its middle axis: shape (count, energies) to (count, left, right)."""
        left, right = math.prod(self.choices[:2]) * len(self.axes[0]), math.prod(self.choices[2:]) * len(self.axes[2])
        xp = namespace(kernel, self.weights)
        if self.entries is None:
            return times_real(kernel, xp.asarray(self.weights)).reshape(-1, left, right)
        rows, columns = self.entries.array
        if xp is np:
            matrix = scipy.sparse.coo_array(
                (np.asarray(self.weights), (columns, rows)), (left * right, kernel.shape[1])
            )
            folded = (matrix @ np.ascontiguousarray(kernel.T).view(float)).view(kernel.dtype)
        else:
            folded = jax.ops.segment_sum(kernel.T[rows] * self.weights[:, None], columns, left * right)
        return folded.T.reshape(-1, left, right)

    def projected(
        self, coefficients: Sequence[Float[Array, "_rows _columns"]], mixing: Sequence[Float[Array, "_rows _columns"]]
    ) -> Float[Array, "..."]:
        """The weights in other bases: one real matrix (rank, energies) per axis, and one (choices, choices) per slot.

        The shape is (choices, *ranks), or with four operators that of `fold`.
        """
        xp = namespace(coefficients, mixing, self.weights)
        if len(coefficients) < 3:
            weights = xp.tensordot(functools.reduce(xp.kron, mixing), self.weights, 1) @ coefficients[-1].T
            return weights if len(coefficients) == 1 else coefficients[0] @ weights
        (first, middle, last), left, right = coefficients, xp.kron(*mixing[:2]), xp.kron(*mixing[2:])

        def on_outer_axes(folded: Float[Array, "rows left right"]) -> Float[Array, "rows new_left new_right"]:
            part = folded.reshape(-1, last.shape[1]) @ last.T
            part = (first @ part.reshape(-1, first.shape[1], len(right) * len(last))).reshape(-1, len(right), len(last))
            part = left @ (right @ part).reshape(-1, len(left), len(first) * len(right) * len(last))
            return part.reshape(len(folded), len(left) * len(first), len(right) * len(last))

        at_once = max(1, _FOLDED_ENTRIES // (len(left) * len(right) * first.shape[1] * last.shape[1]))
        starts = range(0, len(middle), at_once)
        if xp is not np:
            return xp.concatenate([on_outer_axes(self.fold(middle[start : start + at_once])) for start in starts])
        projected = np.empty((len(middle), len(left) * len(first), len(right) * len(last)))
        for start in starts:
            # Row by row, which keeps the intermediate arrays in the processor's cache.
            for row, folded in enumerate(self.fold(middle[start : start + at_once]), start):
                projected[row] = on_outer_axes(folded[None])[0]
        return projected

    def contract(self, kernels: Sequence[KernelValues]) -> Inexact[Array, "*points choices"]:
        """The sum over all energies, with one kernel of shape (..., energies) per axis. Gives (..., choices)."""
        xp = namespace(kernels, self.weights)
        weights = xp.asarray(self.weights)
        if len(kernels) == 1:
            return times_real(kernels[0], weights.T)
        if len(kernels) == 2:
            # The axis whose kernel has fewer points is summed first.
            first = int(kernels[1].size // len(self.axes[1]) < kernels[0].size // len(self.axes[0]))
            matrix = xp.moveaxis(weights, 1 + first, 0)
            partly = times_real(kernels[first], matrix.reshape(len(matrix), -1))
            partly = partly.reshape(*partly.shape[:-1], *matrix.shape[1:])
            other = kernels[1 - first]
            if partly.ndim == other.ndim + 1 > 2 and partly.shape[-3] == 1:
                # A whole row of points shares what is summed so far, which makes the rest a product of matrices.
                return other @ partly[..., 0, :, :].swapaxes(-1, -2)
            return (partly @ other[..., None])[..., 0] if xp is np else xp.einsum("...ce,...e->...c", partly, other)
        folded = self.fold(kernels[1]).reshape(
            len(kernels[1]), -1, len(self.axes[0]), math.prod(self.choices[2:]), len(self.axes[2])
        )
        # p is the point, a and c are the choices of the two pairs, and e and b the first and the last energy.
        without_first = xp.einsum("paecb,pe->pacb", folded, kernels[0])
        return xp.einsum("pacb,pb->pac", without_first, kernels[2]).reshape(len(folded), -1)


def _entries_of_peaks(spectra: Sequence[Spectrum], alignment: Alignment, right: int) -> Frozen:
    """The rows and columns of unbinned four-point peaks in a `Partial`. Its last two slots have `right` choices."""
    (first_size, _, last_size), entries = alignment.shape, []
    for choice, (spectrum, places) in enumerate(zip(spectra, alignment.places)):
        first, middle, last = (place[index] for place, index in zip(places, np.asarray(spectrum.indices).T))
        of_head, of_tail = divmod(choice, right)
        entries.append([middle, ((of_head * first_size + first) * right + of_tail) * last_size + last])
    return Frozen(np.hstack(entries).astype(np.int32))


def _as_matrix(blocks: Sequence[Float[Array, "first middle last"]], right: int) -> Float[Array, "middle columns"]:
    """The same matrix from dense spectra."""
    xp, (first, middle, last) = namespace(blocks), blocks[0].shape
    if xp is not np:
        return xp.stack(blocks).reshape(-1, right, first, middle, last).transpose(3, 0, 2, 1, 4).reshape(middle, -1)
    # Block by block, which saves a copy of all of them.
    matrix = np.empty((middle, len(blocks) // right, first, right, last))
    for choice, block in enumerate(blocks):
        matrix[:, choice // right, :, choice % right] = block.transpose(1, 0, 2)
    return matrix.reshape(middle, -1)


def arrange(order: tuple[int, ...], choices: tuple[int, ...], spectra: Sequence[Spectrum]) -> Partial:
    """One `Partial` from the spectra of all choices, on the union of their occupied energies."""
    xp, alignment = namespace(spectra), Alignment(spectra)
    axes, right = tuple(map(Frozen, alignment.energies)), math.prod(choices[2:])
    if len(order) < 4:
        return Partial(xp.stack(alignment.dense()), order, choices, axes)
    if all(spectrum.indices is not None for spectrum in spectra):
        weights = xp.concatenate([spectrum.weights for spectrum in spectra])
        return Partial(weights, order, choices, axes, _entries_of_peaks(spectra, alignment, right))
    return Partial(_as_matrix(alignment.dense(), right), order, choices, axes)


class Correlator(Module):
    """The partials of a correlator, with each operator's statistics and Keldysh width."""

    partials: tuple[Partial, ...]
    fermionic: tuple[bool, ...] = eqx.field(static=True)
    widths: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def gather(
        cls,
        spectrum_of: Callable[[tuple[str, ...]], Spectrum],
        names: Sequence[Sequence[str]],
        fermionic: Sequence[bool],
        widths: Sequence[int],
        orders: Sequence[tuple[int, ...]] | None = None,
        origin_of: Callable[[tuple[str, ...]], Hashable] = tuple,
    ) -> "Correlator":
        """Read the spectra one permutation at a time. `names[i]` are those that operator `i` runs over.

        Permutations whose spectra have the same `origin_of` share one array. Of the 24 of a vertex, 6 or 12 remain.
        """
        partials, arranged = [], {}
        for order in orders or itertools.permutations(range(len(names))):
            slots = [names[operator] for operator in order]
            tuples, choices = list(itertools.product(*slots)), tuple(map(len, slots))
            if (origin := (choices, *map(origin_of, tuples))) not in arranged:
                arranged[origin] = arrange(order, choices, [spectrum_of(chosen) for chosen in tuples])
            partials.append(dataclasses.replace(arranged[origin], order=order))
        return cls(tuple(partials), tuple(fermionic), tuple(widths))

    def sign(self, partial: Partial) -> int:
        """That of the permutation of the fermions."""
        fermions = [operator for operator in partial.order if self.fermionic[operator]]
        return (-1) ** sum(a > b for a, b in itertools.combinations(fermions, 2))

    def bosonic_axes(self, partial: Partial) -> list[bool]:
        """An axis is bosonic if an even number of fermions stands before it."""
        return (np.cumsum([self.fermionic[operator] for operator in partial.order[:-1]]) % 2 == 0).tolist()
