"""Kernels of low rank: `k(ω, ε) ≈ Σ_r u_r(ω) c_r(ε)`, with real `c`, so that spectra stay real in the new basis."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.arrays import Array, Frozen, RealScalar, is_traced, namespace
from jaxqtt.kernels.formalism import Formalism, Kernel
from jaxqtt.vertices.table.curves import curve_error

# No entry of what is cut off comes near its singular value, which sums over all of them.
_SINGULAR_EXCESS = 10
_ENERGIES_AT_ONCE = 2048


class Basis(NamedTuple):
    """`functions[kernel]` is `u` at the sampled frequencies, and `coefficients` is `c` at the sorted `energies`.

    `error` is the largest error that the basis and its interpolation leave in a kernel, relative to its size.
    """

    functions: Mapping[Kernel, Complex[Array, "samples rank"]]
    coefficients: Float[Array, "rank energies"]
    energies: Float[np.ndarray, " energies"]
    error: Float[Array, ""] | float

    def padded(self, step: int) -> "Basis":
        """With zeros up to a multiple of so many vectors."""
        if not (extra := -len(self.coefficients) % step):
            return self
        functions = {kernel: np.pad(own, [(0, 0), (0, extra)]) for kernel, own in self.functions.items()}
        return self._replace(functions=functions, coefficients=np.pad(self.coefficients, [(0, extra), (0, 0)]))

    def at(self, energies: Frozen) -> Float[Array, "rank own"]:
        return self.coefficients[:, np.searchsorted(self.energies, energies.array)]


def _sampled(
    formalism: Formalism, kernel: Kernel, frequencies: Float[np.ndarray, " samples"], energies: Frozen
) -> Complex[Array, "samples energies"]:
    values = formalism.kernel(kernel, frequencies, energies)
    return np.zeros((len(frequencies), len(energies)), complex) if values is None else values


def _real_rows(blocks: Sequence[Complex[Array, "samples energies"]]) -> Float[Array, "rows energies"]:
    xp = namespace(blocks)
    return xp.concatenate([xp.concatenate(blocks).real, xp.concatenate(blocks).imag])


def _representatives(energies: Float[np.ndarray, " energies"]) -> Float[np.ndarray, " chosen"]:
    """Of many sorted energies: some from all over, some on every scale, and those nearest to 0, where kernels jump."""
    if len(energies) <= _ENERGIES_AT_ONCE:
        return energies
    count, by_size = _ENERGIES_AT_ONCE // 4, np.argsort(np.abs(energies))
    scales = np.geomspace(max(abs(energies[by_size[count]]), 1e-300), np.abs(energies).max(), count // 2)
    on_scales = np.minimum(np.searchsorted(energies, np.append(-scales, scales)), len(energies) - 1)
    evenly = np.linspace(0, len(energies) - 1, count).astype(int)
    return energies[np.unique(np.concatenate([evenly, on_scales, by_size[:count]]))]


def kernel_basis(
    formalism: Formalism,
    kernels: Sequence[Kernel],
    frequencies: Float[np.ndarray, " samples"],
    energies: Float[np.ndarray, " energies"],
    tolerance: float,
    budget: float,
) -> Basis | None:
    """One basis for all `kernels`, from a singular value decomposition on the host.

    Unbinned spectra have so many energies that only some are decomposed, and all are projected piece by piece.
    If the formalism is traced, the functions come from its stand-in. Without one, each energy stays a basis vector,
    and the result is None if that takes more than `budget` bytes.
    """

    def sampled(own: Float[np.ndarray, " some"]) -> list[Complex[Array, "samples some"]]:
        return [_sampled(formalism, kernel, frequencies, Frozen(own)) for kernel in kernels]

    def unchanged() -> Basis | None:
        if len(energies) * (8 * len(energies) + 16 * len(kernels) * len(frequencies)) > budget:
            return None
        whole = actual if len(chosen) == len(energies) else sampled(energies)
        return Basis(dict(zip(kernels, whole)), np.eye(len(energies)), energies, between_samples)

    known = actual = sampled(chosen := _representatives(energies))
    between_samples = sum(map(curve_error, actual))
    units: list[RealScalar] = [1.0] * len(kernels)
    if is_traced(actual):
        if (stand_in := formalism.stand_in(float(np.abs(frequencies).max()))) is None:
            return unchanged()
        known = [_sampled(stand_in.formalism, kernel, frequencies, stand_in.energies) for kernel in kernels]
        units = [stand_in.unit(kernel) for kernel in kernels]
    sizes = [np.maximum(np.abs(block).max(axis=1, keepdims=True), np.finfo(float).tiny) for block in known]
    left, singular, _ = np.linalg.svd(_real_rows([block / size for block, size in zip(known, sizes)]), False)
    left = left[:, : max(1, int((singular > _SINGULAR_EXCESS * tolerance).sum()))]
    if left.shape[1] >= len(energies):
        return unchanged()
    pieces, coefficients, errors = np.array_split(energies, math.ceil(len(energies) / _ENERGIES_AT_ONCE)), [], []
    for blocks in [actual] if len(pieces) == 1 else map(sampled, pieces):
        rows = _real_rows([block / unit / size for block, unit, size in zip(blocks, units, sizes)])
        coefficients.append(left.T @ rows)
        errors.append(abs(left @ coefficients[-1] - rows).max())
    xp, (real, imaginary) = namespace(actual), left.reshape(2, len(kernels), len(frequencies), -1)
    functions = [block * size * unit for block, size, unit in zip(real + 1j * imaginary, sizes, units)]
    error = between_samples + xp.stack(errors).max()
    return Basis(dict(zip(kernels, functions)), xp.concatenate(coefficients, axis=1), energies, error)
