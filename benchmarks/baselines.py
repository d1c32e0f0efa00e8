"""The paper's evaluators of the core vertex (arXiv:2506.13359, section on implementation), as batched NumPy and BLAS.

They are our versions of its methods, not its Julia code. The 16 choices of d or q share every matrix product.
Precontraction and the Keldysh tensors would take 7 to over 100 GB, so they are formed piece by piece off the clock:
`seconds` counts only what would remain if they were all in memory.
"""

import itertools
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

import jaxqtt as jq
from jaxqtt.kernels.broadening import host_kernel
from jaxqtt.spectra.alignment import Alignment
from jaxqtt.spectra.operators import LEGS

_CHUNK = 1024


class Ordering(NamedTuple):
    legs: tuple[int, ...]
    sign: int
    energies: list[np.ndarray]
    weights: np.ndarray  # (ε1, ε2, ε3, 16 choices)


def read_orderings(psfs: jq.PSFs) -> list[Ordering]:
    orderings = []
    for legs in itertools.permutations(range(4)):
        aligned = Alignment([psfs.spectrum(names) for names in itertools.product(*(LEGS[leg] for leg in legs))])
        sign = (-1) ** sum(a > b for a, b in itertools.combinations(legs, 2))
        orderings.append(Ordering(legs, sign, aligned.energies, np.stack(aligned.dense(), axis=-1)))
    return orderings


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def _transform(tensor: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Contract the first axis, and put the new one last."""
    return np.tensordot(tensor, matrix, (0, 1))


def _groups(labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


class Baseline:
    """Frequencies are integer multiples of half a step. Tables over them start at `-reach`."""

    def __init__(self, gamma: jq.FrequencyFunction, orderings: list[Ordering]) -> None:
        self.gamma, self.orderings, self.seconds = gamma, orderings, 0.0
        size = gamma.shape[0]
        self.axes = [
            np.arange(-2 * size + 1, 2 * size, 2),
            np.arange(-3 * size, 3 * size + 1, 2),
            np.arange(-2 * size + 1, 2 * size, 2),
        ]
        self.fermionic = self.axes[0] * gamma.formalism.step / 2

    @contextmanager
    def clock(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start

    def rows(self, indices: np.ndarray) -> tuple[np.ndarray, list[list[np.ndarray]]]:
        """Table rows of each leg, and per ordering of each partial sum."""
        legs = self.gamma.half_steps(indices) @ np.array(self.gamma.legs).T
        sums = [np.cumsum(legs[:, ordering.legs[:3]], axis=1).T for ordering in self.orderings]
        return (legs.T - self.axes[0][0]) // 2, [
            [(s - axis[0]) // 2 for s, axis in zip(own, self.axes)] for own in sums
        ]


class _MatsubaraBaseline(Baseline):
    def __init__(self, psfs: jq.PSFs, gamma: jq.FrequencyFunction, orderings: list[Ordering]) -> None:
        super().__init__(gamma, orderings)
        left, right = (
            np.asarray(jq.self_energy(psfs, gamma.formalism, estimator=side)(self.fermionic))
            for side in ("left", "right")
        )
        self.dressings = [np.column_stack([-sigma, np.ones(len(sigma))]) for sigma in (left, right[::-1])] * 2
        self.beta, self.kernel = psfs.beta, cache(self._kernel)

    def _kernel(self, axis: int, energies: bytes) -> np.ndarray:
        denominators = 1j * np.pi / self.beta * self.axes[axis][:, None] - np.frombuffer(energies)
        return np.divide(1, denominators, out=np.zeros_like(denominators), where=denominators != 0)

    def kernels(self, ordering: Ordering) -> list[np.ndarray]:
        return [self.kernel(axis % 2, energies.tobytes()) for axis, energies in enumerate(ordering.energies)]

    def regular(self, number: int, rows: list[np.ndarray]) -> np.ndarray:
        raise NotImplementedError

    def _anomalous(self, ordering: Ordering, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        kernels, weights = self.kernels(ordering), ordering.weights[:, ordering.energies[1] == 0].sum(axis=1)
        first, last, flat = kernels[0][first], kernels[2][last], weights.reshape(len(weights), -1)
        halves = [
            (k.real @ flat + 1j * (k.imag @ flat)).reshape(len(k), -1, 16) for k in (first * (self.beta + first), first)
        ]
        return -0.5 * (last[:, None] @ halves[0] + (last * last)[:, None] @ halves[1])[:, 0]

    def __call__(self, indices: np.ndarray) -> np.ndarray:
        with self.clock():
            legs, sums = self.rows(indices)
            total, dressings = np.zeros(len(indices), complex), [table[row] for table, row in zip(self.dressings, legs)]
        for number, (ordering, rows) in enumerate(zip(self.orderings, sums)):
            values = self.regular(number, rows)
            with self.clock():
                if len(zero := np.flatnonzero(self.axes[1][rows[1]] == 0)):
                    values[zero] += self._anomalous(ordering, rows[0][zero], rows[2][zero])
                total += ordering.sign * np.einsum(
                    "pc,pc->p", values, reduce(_outer, [dressings[leg] for leg in ordering.legs])
                )
        return total


class KernelSVD(_MatsubaraBaseline):
    """Singular values above `cutoff` times the largest, and of their products those with `a1 + a2 + a3 <= simplex`."""

    def __init__(
        self, psfs: jq.PSFs, gamma: jq.FrequencyFunction, orderings: list[Ordering], smallest: float = 1e-10
    ) -> None:
        super().__init__(psfs, gamma, orderings)
        known: dict[int, tuple[np.ndarray, ...]] = {}
        self.factors, self.tensors = [], []
        for ordering in orderings:
            for kernel in self.kernels(ordering):
                if id(kernel) not in known:
                    u, s, vh = np.linalg.svd(kernel, full_matrices=False)
                    kept = s > smallest * s[0]
                    known[id(kernel)] = u[:, kept], s[kept] / s[0], s[kept, None] * vh[kept]
            self.factors.append([known[id(kernel)] for kernel in self.kernels(ordering)])
            self.tensors.append(
                np.moveaxis(reduce(_transform, [f[2] for f in self.factors[-1]], ordering.weights), 0, -1)
            )

    def truncate(self, cutoff: float, simplex: int) -> "KernelSVD":
        """Per `a1`, the pairs (a2, a3) within the cut are a leading run of the pairs sorted by their sum."""
        self.cutoff, self.simplex, self.plans = cutoff, simplex, []
        for factors, tensor in zip(self.factors, self.tensors):
            ranks = [min(int((factor[1] > cutoff).sum()), simplex + 1) for factor in factors]
            pairs = np.array(sorted((p for p in np.ndindex(*ranks[1:]) if sum(p) <= simplex), key=sum)).T
            bands = []
            for start in range(0, ranks[0], 2):
                count, stop = int((pairs.sum(axis=0) <= simplex - start).sum()), min(start + 2, ranks[0])
                bands.append(
                    (start, stop, count, tensor[start:stop, *pairs[:, :count]].transpose(0, 2, 1).reshape(-1, count))
                )
            self.plans.append(([np.ascontiguousarray(f[0][:, :rank]) for f, rank in zip(factors, ranks)], pairs, bands))
        return self

    def regular(self, number: int, rows: list[np.ndarray]) -> np.ndarray:
        (bases, pairs, bands), values = self.plans[number], np.zeros((16, len(rows[0])), complex)
        with self.clock():
            for chunk in (slice(start, start + _CHUNK) for start in range(0, len(rows[0]), _CHUNK)):
                first, middle, last = (basis[row[chunk]].T.copy() for basis, row in zip(bases, rows))
                products = middle[pairs[0]]
                products *= last[pairs[1]]
                for start, stop, count, matrix in bands:
                    band = (matrix @ products[:count]).reshape(stop - start, 16, -1)
                    band *= first[start:stop, None]
                    for part in band:
                        values[:, chunk] += part
        return values.T


class Precontraction(_MatsubaraBaseline):
    """The first kernel contracted beforehand. Points that share its frequency share a matrix product."""

    def regular(self, number: int, rows: list[np.ndarray]) -> np.ndarray:
        ordering, values = self.orderings[number], np.empty((len(rows[0]), 16), complex)
        first, middle, last = self.kernels(ordering)
        flat = ordering.weights.reshape(len(ordering.weights), -1)
        with self.clock():
            groups = _groups(rows[0])
        for group in groups:
            kernel = first[rows[0][group[0]]]
            stored = (kernel.real @ flat + 1j * (kernel.imag @ flat)).reshape(middle.shape[1], -1)
            with self.clock():
                partly = (middle[rows[1][group]] @ stored).reshape(len(group), -1, 16)
                values[group] = (last[rows[2][group], None] @ partly)[:, 0]
        return values


class IntervalSVD(Baseline):
    """Keldysh: each kernel by SVD on eight intervals, keeping singular values above `cutoff` times its largest."""

    def __init__(self, psfs: jq.PSFs, gamma: jq.FrequencyFunction, orderings: list[Ordering], cutoff: float) -> None:
        super().__init__(gamma, orderings)
        self.cutoff, self.pieces = cutoff, cache(self._pieces)
        left, right = (
            np.asarray(jq.self_energy(psfs, gamma.formalism, estimator=side)(self.fermionic))
            for side in ("left", "right")
        )
        self.dressings = []
        for sigma, index in zip([left, right[::-1].swapaxes(1, 2)] * 2, map(int, gamma.parameters["component"])):
            choices = np.stack(np.broadcast_arrays(-sigma[:, index - 1], np.eye(2)[2 - index]), axis=1)
            self.dressings.append(choices @ np.array([[1, 0, 1], [-1, 1, 1]]))

    def _pieces(self, axis: int, width: int, advanced: bool, energies: bytes) -> list[tuple[np.ndarray, np.ndarray]]:
        formalism = self.gamma.formalism
        kernel = host_kernel(
            self.axes[axis] * formalism.step / 2,
            np.frombuffer(energies),
            width * formalism.gamma,
            formalism.sigma,
            "fermi",
        )
        size = -(-len(kernel) // 8)
        factors = [
            np.linalg.svd((kernel.conj() if advanced else kernel)[i * size : (i + 1) * size], full_matrices=False)
            for i in range(8)
        ]
        ranks = [max(1, int((s > self.cutoff * max(f[1][0] for f in factors)).sum())) for _, s, _ in factors]
        return [(np.ascontiguousarray(u[:, :r]), s[:r, None] * vh[:r]) for (u, s, vh), r in zip(factors, ranks)]

    def _partial(self, ordering: Ordering, slot: int, rows: list[np.ndarray]) -> np.ndarray:
        widths = [(axis + 1, True) if axis < slot else (3 - axis, False) for axis in range(3)]
        pieces = [self.pieces(axis, *widths[axis], ordering.energies[axis].tobytes()) for axis in range(3)]
        values, once, twice = np.empty((len(rows[0]), 16), complex), {}, {}
        with self.clock():
            intervals, offsets = zip(*(np.divmod(row, len(own[0][0])) for row, own in zip(rows, pieces)))
            groups = _groups(64 * intervals[0] + 8 * intervals[1] + intervals[2])
        for group in groups:
            i, j, k = (interval[group[0]] for interval in intervals)
            if i not in once:
                once = {i: _transform(ordering.weights, pieces[0][i][1])}
            if (i, j) not in twice:
                twice = {(i, j): _transform(once[i], pieces[1][j][1])}
            tensor = _transform(twice[i, j], pieces[2][k][1])
            stored = np.ascontiguousarray(tensor.transpose(1, 2, 3, 0)).reshape(tensor.shape[1] * tensor.shape[2], -1)
            with self.clock():
                for part in np.array_split(group, -(-len(group) // _CHUNK)):
                    first, middle, last = (
                        own[n][0][offset[part]] for own, n, offset in zip(pieces, (i, j, k), offsets)
                    )
                    values[part] = (last[:, None] @ (_outer(first, middle) @ stored).reshape(len(part), -1, 16))[:, 0]
        return values

    def __call__(self, indices: np.ndarray) -> np.ndarray:
        with self.clock():
            legs, sums = self.rows(indices)
            total, dressings = np.zeros(len(indices), complex), [table[row] for table, row in zip(self.dressings, legs)]
        for (ordering, rows), slot in itertools.product(zip(self.orderings, sums), range(4)):
            with self.clock():
                roles = [
                    dressings[leg][..., np.sign(position - slot) + 1] for position, leg in enumerate(ordering.legs)
                ]
                weights = reduce(_outer, roles)
            if weights.any():
                values = self._partial(ordering, slot, rows)
                with self.clock():
                    total += ordering.sign / 2 * np.einsum("pc,pc->p", values, weights)
        return total
