"""Sums of products with all their cores in one padded shape, so that a `scan` can run over the sites."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, Int, Integer, Shaped

from jaxqtt.arrays import Array, is_traced, namespace
from jaxqtt.tt.factors import Factors, Terms
from jaxqtt.tt.shapes import Core, Cores


def entry_of(
    array: Shaped[Array, "..."], *indices: Integer[Array, ""] | int, axis: int = 0
) -> Shaped[jax.Array, "..."]:
    """`array[indices]`, from this axis on. JAX would allow for negative ones, which takes time to compile."""
    for index in indices:
        array = jax.lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)
    return jnp.asarray(array)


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

    def look_up(self, is_mirrored: bool = False) -> Callable[[Integer[Array, ""] | int], "Stacked"]:
        """Gives the member at a position along the first axis, if mirrored with its two bonds exchanged.

        The arrays stay flat until then. For each slice and each layout, the compiler would have to make a kernel.
        """
        flat = [array.reshape(len(array), -1) for array in self]

        def at(position: Integer[Array, ""] | int) -> Stacked:
            first, second, digits = (entry_of(own, position).reshape(a.shape[1:]) for own, a in zip(flat, self))
            if is_mirrored:
                first, second = first.swapaxes(-1, -2), second.swapaxes(-1, -2)
            return Stacked(first, second, digits)

        return at


def cut_apart(stack: Inexact[Array, "cores *shape"]) -> list[Inexact[Array, "*shape"]]:
    """As pieces of a flat array. They cost the compiler no kernels if the next step joins them again."""
    flat, size = stack.ravel(), math.prod(stack.shape[1:])
    return [flat[start : start + size].reshape(stack.shape[1:]) for start in range(0, len(flat), size)]


def rearranged(cores: Cores, change: Callable[[Inexact[Array, "..."]], Inexact[Array, "..."]]) -> list[Core]:
    """`change` takes cores of one shape along a first axis, so that traced ones share a kernel."""
    runs = (list(run) for _, run in itertools.groupby(cores, lambda core: (core.shape, is_traced(core))))
    stacks = (namespace(run).concatenate([core.ravel() for core in run]).reshape(-1, *run[0].shape) for run in runs)
    return [core for stack in stacks for core in cut_apart(change(stack))]


def _gathered(cores: Sequence[Core], order: Int[np.ndarray, " count"], padded: Sequence[int]) -> jax.Array:
    """One look-up in all entries. Padding core by core would leave the compiler a kernel to make for each."""
    distinct = {id(core): core for core in cores}
    starts = dict(zip(distinct, np.cumsum([0, *(core.size for core in distinct.values())])))
    entries = jnp.concatenate([core.ravel() for core in distinct.values()])
    table = np.array([(*cores[n].shape, starts[id(cores[n])]) for n in order], np.int32)
    *shapes, offsets = table.T.reshape(6, -1, 1, 1, 1, 1, 1)
    place, is_inside = jnp.int32(0), jnp.bool_(True)
    # The left bond is the first axis of a core, and the fourth of the result.
    for sizes, axis in zip(shapes, (4, 1, 2, 3, 5)):
        index = jax.lax.broadcasted_iota(np.int32, (len(order), *padded), axis)
        place, is_inside = place * sizes + index, is_inside & (index < sizes)
    return jnp.where(is_inside, entries.at[place + offsets].get(mode="clip", wrap_negative_indices=False), 0)


def padded_cores(
    cores: Sequence[Core], order: Int[np.ndarray, "*leading"], dtype: np.dtype, ladder: Sequence[int] = ()
) -> Inexact[Array, "*leading _batch _kept _shared _left _right"]:
    """`cores[order]`, with the digits first and the bonds last. They should be listed train by train: the compiler
    then finds those of an earlier fit side by side, and need not cut them out.
    """
    shapes = np.array([core.shape for core in cores])
    rank = int(shapes[:, -1].max())
    rank = next((step for step in ladder if step >= rank), rank)
    padded = (*shapes[:, 1:-1].max(axis=0).tolist(), rank, rank)
    if is_traced(cores):
        return _gathered(cores, order.ravel(), padded).astype(dtype).reshape(*order.shape, *padded)
    result = np.zeros((*order.shape, *padded), dtype)
    for place, number in np.ndenumerate(order):
        own = np.moveaxis(np.asarray(cores[number]), 0, -2)
        result[(*place, *map(slice, own.shape))] = own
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
        cores = [core for own in products for product in own for core in product[side]]
        order = np.arange(len(cores)).reshape(len(sums), -1, len(dims)).swapaxes(1, 2)
        return padded_cores(cores, order, dtype, ladder)

    first, second = factor(0), factor(1)
    sizes = (*first.shape[3:5], second.shape[5])
    places = np.arange(math.prod(sizes)).reshape(sizes)
    digits = np.full((len(sums), len(dims), max(dims)), places.size, np.int32)
    for site, (a, b) in enumerate(zip(*products[0][0])):
        digits[:, site, : dims[site]] = places[: a.shape[1], : a.shape[2], : b.shape[3]].ravel()
    return Stacked(first, second, digits)
