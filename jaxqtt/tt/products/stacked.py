"""Sums of products with all their cores in one padded shape, so that a `scan` can run over the sites."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, Int, Integer

from jaxqtt.arrays import Array, is_traced
from jaxqtt.tt.factors import Factors, Terms
from jaxqtt.tt.shapes import Core


class Stacked(NamedTuple):
    """The cores of both factors. The leading axes run over sums and sites, over the sites alone, or are absent.

    `digits` has, for each digit of the result, its place among the padded (batch, kept, other). That of a digit which
    a site lacks is beyond them.
    """

    first: Inexact[Array, "*leading products batch kept shared a a"]
    second: Inexact[Array, "*leading products batch shared other b b"]
    digits: Integer[Array, "*leading digits"]

    @property
    def sizes(self) -> tuple[int, int, int]:
        """Of the three parts of a digit: batch, kept and other."""
        return self.first.shape[-5], self.first.shape[-4], self.second.shape[-3]

    def mirrored(self) -> "Stacked":
        return Stacked(self.first[::-1].swapaxes(-1, -2), self.second[::-1].swapaxes(-1, -2), self.digits[::-1])

    def sites(self, start: int, stop: int) -> "Stacked":
        return Stacked(*(array[start:stop] for array in self))


def _gathered(cores: Sequence[Core], shapes: Int[np.ndarray, "cores 5"], padded: Sequence[int]) -> jax.Array:
    """One look-up in all entries. Padding core by core would leave the compiler a kernel to make for each."""
    distinct = {id(core): core for core in cores}
    starts = dict(zip(distinct, np.cumsum([0, *(core.size for core in distinct.values())])))
    entries = jnp.concatenate([core.ravel() for core in distinct.values()])
    place, is_inside = jnp.int32(0), jnp.bool_(True)
    # The left bond is the first axis of a core, and the fourth of the result.
    for sizes, axis in zip(shapes.T.astype(np.int32), (4, 1, 2, 3, 5)):
        index = jax.lax.broadcasted_iota(np.int32, (len(cores), *padded), axis)
        sizes = sizes.reshape(-1, 1, 1, 1, 1, 1)
        place, is_inside = place * sizes + index, is_inside & (index < sizes)
    place = place + np.array([starts[id(core)] for core in cores], np.int32).reshape(-1, 1, 1, 1, 1, 1)
    return jnp.where(is_inside, entries.at[place].get(mode="clip", wrap_negative_indices=False), 0)


def padded_cores(cores: Sequence[Core], dtype: np.dtype, ladder: Sequence[int] = ()) -> Inexact[Array, "cores ..."]:
    """With the digits first and the bonds last."""
    shapes = np.array([core.shape for core in cores])
    rank = int(shapes[:, -1].max())
    rank = next((step for step in ladder if step >= rank), rank)
    padded = (*shapes[:, 1:-1].max(axis=0).tolist(), rank, rank)
    if is_traced(cores):
        return _gathered(cores, shapes, padded).astype(dtype)
    result = np.zeros((len(cores), *padded), dtype)
    for target, core in zip(result, cores):
        own = np.moveaxis(np.asarray(core), 0, -2)
        target[tuple(map(slice, own.shape))] = own
    return result


def _in_one_form(sums: Sequence[Terms]) -> list[list[Factors]]:
    """As many products in each sum, whose digits all split as those of the `model`."""
    products = [product for terms in sums for product in terms.products]
    model = next((product for product in products if not product.is_single_train), products[0])
    count = max(len(terms.products) for terms in sums)
    zero = Factors(*([np.zeros((1, *core.shape[1:-1], 1), np.float32) for core in cores] for cores in model))
    return [
        [product.split_like(model) if product.is_single_train else product for product in terms.products]
        + [zero] * (count - len(terms.products))
        for terms in sums
    ]


def stacked(sums: Sequence[Terms], ladder: Sequence[int] = ()) -> Stacked:
    """The ranks of the factors are padded to the next step of `ladder`, so that other sums find the same shapes."""
    products, dims = _in_one_form(sums), sums[0].dims
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*(terms.dtype for terms in sums)))

    def factor(side: int) -> Inexact[Array, "sums sites products ..."]:
        cores = [product[side][site] for own in products for site in range(len(dims)) for product in own]
        padded = padded_cores(cores, dtype, ladder)
        return padded.reshape(len(sums), len(dims), -1, *padded.shape[1:])

    first, second = factor(0), factor(1)
    sizes = (*first.shape[3:5], second.shape[5])
    places = np.arange(math.prod(sizes)).reshape(sizes)
    digits = np.full((len(sums), len(dims), max(dims)), places.size, np.int32)
    for site, (a, b) in enumerate(zip(*products[0][0])):
        digits[:, site, : dims[site]] = places[: a.shape[1], : a.shape[2], : b.shape[3]].ravel()
    return Stacked(first, second, digits)
