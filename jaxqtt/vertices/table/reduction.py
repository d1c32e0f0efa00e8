"""Fewer features for Keldysh planes, by balanced truncation.

A plane is `L(b, x) M(b) R(b, y)`. The basis of the kernels serves any spectra, so L and R have hundreds of features.
But given spectra meet only some combinations of them, and of those only some occur in L and R. Both facts are Gram
matrices. The leading eigenvectors of their product are the combinations that matter, and a plane needs no others.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

from jaxqtt.arrays import Array
from jaxqtt.threads import in_threads
from jaxqtt.vertices.channels import Split
from jaxqtt.vertices.table.planes import Factors, PairFirstSpectra, Planes
from jaxqtt.vertices.table.region import Region

Gram = Float[np.ndarray, "size size"]
# Of the sample on which the features are taken.
_ROWS, _LEGS = 32, 32
# So many random mixtures of the matrices M(b) stand for all of them.
_MIXTURES = 10


def _sampled_factors(planes: Planes, region: Region, split: Split, spectra: PairFirstSpectra) -> list[Factors]:
    """On rows of either sign, and near legs that are spread evenly over the positions of each row."""
    chart, rng = region.chart, np.random.default_rng(0)
    least = 1.0 if chart.discrete else min(float(chart.scale), region.reach) / 4
    sizes = chart.snap(np.append(0, np.geomspace(2 * least, region.bosonic_reach(split), _ROWS - 1)), fermionic=False)
    lowest, highest = np.arcsinh(-region.leg_reach / least), np.arcsinh(sizes / 2 / least)
    shares = (np.arange(_LEGS) + rng.random((_ROWS, _LEGS))) / _LEGS
    near = chart.snap(least * np.sinh(lowest + shares * (highest[:, None] - lowest)), fermionic=True)
    signs = np.resize(chart.signs, _ROWS)
    near = signs[:, None] * near
    legs = planes.curves(planes.formalism, planes.selectors, split, signs * sizes, near, near, False)
    return list(spectra.factors(planes.formalism, legs))


def _root_of_gram(samples: Sequence[Complex[Array, "*points size"]]) -> Gram:
    """A real matrix W, such that W Wᵀ is the Gram matrix of the real and imaginary parts."""
    rows = np.concatenate([np.reshape(own, (-1, own.shape[-1])) for own in samples])
    parts = np.concatenate([rows.real, rows.imag], dtype=float)
    values, vectors = np.linalg.eigh(parts.T @ parts)
    return vectors * np.sqrt(np.maximum(values, 0))


def _reduced(spectra: PairFirstSpectra, factors: Sequence[Factors], tolerance: float) -> PairFirstSpectra:
    if not factors or not np.isfinite(spectra.spectra).all():
        return spectra
    heads, _, kernels, tails = zip(*factors)
    of_head, of_middle, of_tail = map(_root_of_gram, (heads, kernels, tails))
    size, dtype = len(of_head), spectra.spectra.dtype
    weights = np.asarray(spectra.spectra, float)
    mixtures = np.random.default_rng(0).normal(size=(_MIXTURES, len(weights))) @ of_middle.T
    weighted = (mixtures @ weights).reshape(-1, size, size)

    # For either side: the Gram matrix of the spectra, as far as the features of the other side see them.
    seen_by_tail = (weighted.reshape(-1, size) @ of_tail).reshape(weighted.shape).swapaxes(0, 1).reshape(size, -1)
    seen_by_head = (of_head.T @ weighted).reshape(-1, size)
    grams = seen_by_tail @ seen_by_tail.T, seen_by_head.T @ seen_by_head
    balanced = [np.linalg.eigh(root.T @ gram @ root) for root, gram in zip((of_head, of_tail), grams)]
    rank = max(int((values > tolerance**2 * values[-1]).sum()) for values, _ in balanced)
    if not 0 < rank < size or min(values[-rank] for values, _ in balanced) <= 0:
        return spectra

    left, right = (root @ vectors[:, -rank:] for root, (_, vectors) in zip((of_head, of_tail), balanced))
    reductions = np.stack(
        [gram @ own / values[-rank:] for gram, own, (values, _) in zip(grams, (left, right), balanced)]
    )
    fewer = (left.T @ weights.reshape(-1, size, size) @ right).reshape(len(weights), -1)
    return dataclasses.replace(spectra, spectra=fewer.astype(dtype), reductions=reductions.astype(dtype))


def with_fewer_features(
    components: Sequence[Planes], region: Region, splits: Sequence[Split], tolerance: float
) -> Planes:
    """The planes of the first of these components, reduced so that they serve all. They are not verified."""
    planes = components[0]

    def reduced(spectra: PairFirstSpectra) -> PairFirstSpectra:
        split = next((own for own in splits if spectra.leading in own), None)
        factors = [] if split is None else [_sampled_factors(own, region, split, spectra) for own in components]
        return _reduced(spectra, [own for each in factors for own in each], tolerance)

    return dataclasses.replace(planes, pair_first=tuple(in_threads(reduced, planes.pair_first)))
