"""From an estimator to its `Planes`: spectra in low-rank bases, and kernels and dressings sampled as curves."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import DTypeLike

from jaxqtt.arrays import Array, Frozen, RealScalar, namespace
from jaxqtt.kernels.formalism import Formalism, Kernel
from jaxqtt.kernels.lagrange import NodeAxis
from jaxqtt.threads import in_threads
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.estimator import Estimator, Piece
from jaxqtt.vertices.partials import Correlator, Partial
from jaxqtt.vertices.sums import terms_of
from jaxqtt.vertices.table.basis import Basis, kernel_basis
from jaxqtt.vertices.table.chart import Chart
from jaxqtt.vertices.table.curves import Curves, at_opposite_frequencies, curve_error, sampled_frequencies
from jaxqtt.vertices.table.planes import LegCurves, PairFirstSpectra, Planes

# The square of the rounding error of single precision.
_NEGLIGIBLE = 1e-14


def _bases(
    estimator: Estimator,
    formalism: Formalism,
    frequencies: Float[np.ndarray, " samples"],
    tolerance: float,
    budget: float,
) -> dict[bool, Basis] | None:
    """The bases of the fermionic axes under False, and of the bosonic ones under True."""
    kernels: dict[bool, set[Kernel]] = {}
    energies: dict[bool, list[np.ndarray]] = {}
    for piece in estimator.pieces:
        for partial in piece.correlator.partials:
            terms = terms_of(formalism, piece.correlator, partial)
            for axis, bosonic in enumerate(piece.correlator.bosonic_axes(partial)):
                kernels.setdefault(bosonic, set()).update(
                    term.kernels[axis]._replace(conjugate=False) for term in terms
                )
                energies.setdefault(bosonic, []).append(partial.axes[axis].array)
    bases = {}
    for bosonic, own in kernels.items():
        distinct = np.unique(np.hstack(energies[bosonic]))
        if (basis := kernel_basis(formalism, sorted(own), frequencies, distinct, tolerance, budget)) is None:
            return None
        bases[bosonic] = basis
    return bases


def _spectra_entries(estimator: Estimator, bases: Mapping[bool, Basis]) -> int:
    return sum(
        math.prod(partial.choices)
        * math.prod(len(bases[bosonic].coefficients) for bosonic in piece.correlator.bosonic_axes(partial))
        for piece in estimator.pieces
        for partial in piece.correlator.partials
    )


def _without_negligible(
    weights: Float[np.ndarray, "middle head tail"], choices: Sequence[int]
) -> Float[np.ndarray, "middle head tail"]:
    """Weights far below single precision become 0: their products would be subnormal, which is slow on many CPUs.

    Each choice of operators has its own unit, and so its own threshold. Compiled code drops such numbers by itself.
    """
    heads, tails = math.prod(choices[:2]), math.prod(choices[2:])
    sizes = np.abs(weights).reshape(len(weights), heads, weights.shape[1] // heads, tails, -1)
    matters = sizes >= _NEGLIGIBLE * sizes.max(axis=(0, 2, 4), keepdims=True)
    return weights * matters.reshape(weights.shape)


class _Condenser(NamedTuple):
    """Brings spectra into the `bases` and the real `dtype`, with `q - hartree d` in place of each composite `q`.

    The dressing of `d` loses the same Hartree term, which changes no result. It removes most of the cancellation
    between the terms of a vertex before anything is rounded to single precision.
    """

    bases: Mapping[bool, Basis]
    hartree: RealScalar
    dtype: np.dtype

    def __call__(self, correlator: Correlator, partial: Partial) -> Float[Array, "..."]:
        statistics = correlator.bosonic_axes(partial)
        coefficients = [self.bases[bosonic].at(axis) for bosonic, axis in zip(statistics, partial.axes)]
        shift = np.eye(2) - self.hartree * np.eye(2, k=-1)
        mixing = [shift if choices == 2 else np.eye(1) for choices in partial.choices]
        weights = partial.projected(coefficients, mixing)
        if self.dtype == np.float32 and len(partial.order) == 4 and isinstance(weights, np.ndarray):
            weights = _without_negligible(weights, partial.choices)
        return weights.astype(self.dtype, copy=False)


def _lower_piece(piece: Piece, condensed: _Condenser) -> Piece:
    partials = []
    for partial in piece.correlator.partials:
        weights = condensed(piece.correlator, partial)
        axes = tuple(Frozen(np.arange(rank)) for rank in weights.shape[1:])
        partials.append(Partial(weights, partial.order, partial.choices, axes))
    return dataclasses.replace(piece, correlator=dataclasses.replace(piece.correlator, partials=tuple(partials)))


def _block_matrix(
    blocks: Sequence[Float[Array, "middle head tail"]], signs: Sequence[int]
) -> Float[Array, "middle columns"]:
    """Of two by two blocks, each times its sign."""
    (middle, head, tail), xp = blocks[0].shape, namespace(blocks)
    if xp is not np:
        signed = xp.stack([sign * block for sign, block in zip(signs, blocks)]).reshape(2, 2, middle, head, tail)
        return signed.transpose(2, 0, 3, 1, 4).reshape(middle, -1)
    matrix = np.empty((middle, 2, head, 2, tail), blocks[0].dtype)
    for (row, column), block, sign in zip(np.ndindex(2, 2), blocks, signs):
        np.multiply(block, sign, out=matrix[:, row, :, column])
    return matrix.reshape(middle, -1)


def _pair_first(correlator: Correlator, pairs: Sequence[Split], condensed: _Condenser) -> list[PairFirstSpectra]:
    """For those of these heads and tails that occur. Equal spectra are condensed once, and equal matrices shared."""
    by_order, found = {partial.order: partial for partial in correlator.partials}, []
    distinct = {partial.identity: partial for partial in correlator.partials}
    each = in_threads if namespace(correlator, condensed.bases, condensed.hartree) is np else map
    blocks = dict(zip(distinct, each(lambda own: condensed(correlator, own), list(distinct.values()))))
    matrices: dict[Hashable, Float[Array, "middle columns"]] = {}
    for pair in pairs:
        # With the annihilator first in each pair, crossing gives the same matrix.
        head, tail = (own[::-1] if own[0] % 2 > own[1] % 2 else own for own in pair)
        partials = [by_order.get(head[::i] + tail[::j]) for i in (1, -1) for j in (1, -1)]
        if (first := next((own for own in partials if own is not None), None)) is None:
            continue
        sign, names = correlator.sign(first), tuple((own or first).identity for own in partials)
        signs = tuple(0 if own is None else sign * correlator.sign(own) for own in partials)
        like_fermions = len(set(names)) == 1 and signs == (1, -1, -1, 1)
        if (names, signs) not in matrices:
            four = [blocks[name] for name in names]
            matrices[names, signs] = four[0].reshape(len(four[0]), -1) if like_fermions else _block_matrix(four, signs)
        alone = len(correlator.partials) == 1
        found.append(
            PairFirstSpectra(matrices[names, signs], head, tail, correlator.widths, alone, sign, like_fermions)
        )
    return found


def _both_signs(
    samples: Mapping[Hashable, Inexact[Array, "samples ..."]],
) -> dict[Hashable, Inexact[Array, "samples ..."]]:
    """Under (name, 1) as they are, and under (name, -1) at the opposite frequencies."""
    signed: dict[Hashable, Inexact[Array, "samples ..."]] = {(name, 1): own for name, own in samples.items()}
    signed.update({(name, -1): at_opposite_frequencies(own) for name, own in samples.items()})
    return signed


def prepare_planes(
    estimator: Estimator,
    formalism: Formalism,
    selectors: Float[Array, "legs indices"],
    chart: Chart,
    axis: NodeAxis,
    tolerance: float,
    dtype: DTypeLike,
    budget: float,
    step: int = 1,
) -> Planes | None:
    """With kernels good to `tolerance` on the nodes of `axis`, to work in the complex `dtype`. Differentiable.

    Bases have a multiple of `step` vectors. None if they, or the spectra in them, take more than `budget` bytes.
    """
    frequencies, real = float(chart.unit) * sampled_frequencies(chart, axis), np.zeros(0, dtype).real.dtype
    bases = _bases(estimator, formalism, frequencies, tolerance, budget)
    if bases is None or _spectra_entries(estimator, bases) * real.itemsize > budget:
        return None
    bases = {bosonic: basis.padded(step) for bosonic, basis in bases.items()}
    weights, hartree = estimator.leg_weights(formalism, selectors, frequencies)
    condensed = _Condenser(bases, hartree, real)
    # The fermionic curves hold each leg's weights under its number, and the outer kernels under their names.
    outer: dict[Hashable, Inexact[Array, "samples ..."]] = dict(enumerate(weights))
    outer.update(bases[False].functions.items() if False in bases else ())
    middle: dict[Hashable, Inexact[Array, "samples ..."]] = dict(bases[True].functions.items())
    pairs = [own for first, second in estimator.splits() for own in ((first, second), (second, first))]
    four_point = [piece.correlator for piece in estimator.pieces if len(piece.operators) == 4]
    errors = [basis.error for basis in bases.values()] + [curve_error(own) for own in weights]
    return Planes(
        formalism,
        selectors,
        LegCurves(Curves(chart, axis, _both_signs(outer), dtype), Curves(chart, axis, _both_signs(middle), dtype)),
        tuple(own for correlator in four_point for own in _pair_first(correlator, pairs, condensed)),
        tuple(_lower_piece(piece, condensed) for piece in estimator.pieces if len(piece.operators) < 4),
        namespace(errors).array(errors).max(),
    )


def for_component(planes: Planes, estimator: Estimator, selectors: Float[Array, "legs indices"]) -> Planes:
    """The planes of another Keldysh component. Only the dressings differ, so the spectra are not condensed again."""
    chart, axis = planes.curves.fermionic.chart, planes.curves.fermionic.axis
    frequencies = float(chart.unit) * sampled_frequencies(chart, axis)
    weights, _ = estimator.leg_weights(planes.formalism, selectors, frequencies)
    dressings = _both_signs(dict(enumerate(weights)))

    def dressed(curves: LegCurves) -> LegCurves:
        return LegCurves(curves.fermionic.replaced(dressings), curves.bosonic)

    finer = None if planes.finer is None else dressed(planes.finer)
    return dataclasses.replace(planes, selectors=selectors, curves=dressed(planes.curves), finer=finer)
