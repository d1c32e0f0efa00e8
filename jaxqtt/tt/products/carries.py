"""The contractions of a compiled sweep.

A *carry* holds the sites behind the sweep: for each product and each of its rows, a matrix between the bonds of the two
factors. A *guide* is a carry from the other end. Axes stand in the order that spares the large arrays a transposition.
"""

import functools
import math
import re
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, Integer

from jaxqtt.arrays import Array
from jaxqtt.tt.products.stacked import Stacked, entry_of

Carry: TypeAlias = Inexact[jax.Array, "_products _rows _a _b"]
Entries: TypeAlias = Inexact[jax.Array, "_digits _rows _columns"]
# Up to this many values of the second factor's own digit, they are taken one by one, which spares a transposition.
_FEW = 2
# A sum of up to so many terms is no work for a matrix product.
_SHORT_SUM = 8


def _short_sum(
    first: str, second: str, result: str, left: Inexact[Array, "..."], right: Inexact[Array, "..."]
) -> Inexact[jax.Array, "..."]:
    """Over one axis, term by term. The compiler makes a single pass of that."""

    def terms(names: str, array: Inexact[Array, "..."]) -> Inexact[jax.Array, "..."]:
        order = [name for name in names if name not in result] + [name for name in result if name in names]
        moved = jnp.transpose(array, [names.index(name) for name in order])
        return jnp.expand_dims(moved, [1 + place for place, name in enumerate(result) if name not in names])

    return functools.reduce(jnp.add, map(jnp.multiply, terms(first, left), terms(second, right)))


def _product(subscripts: str, left: Inexact[Array, "..."], right: Inexact[Array, "..."]) -> Inexact[jax.Array, "..."]:
    """`einsum` of two arrays in this order. Three real products are quicker than a complex one."""
    first, second, result = re.split(",|->", subscripts)
    batch, summed = ([name for name in first if name in second and (name in result) == kept] for kept in (True, False))
    if len(summed) == 1 and left.shape[first.index(summed[0])] <= _SHORT_SUM:
        return _short_sum(first, second, result, left, right)
    of_sum, of_batch = (([*map(first.index, names)], [*map(second.index, names)]) for names in (summed, batch))
    found = batch + [name for name in first + second if name not in batch + summed]

    def real_product(left: Inexact[Array, "..."], right: Inexact[Array, "..."]) -> Inexact[jax.Array, "..."]:
        return jax.lax.dot_general(left, right, (of_sum, of_batch)).transpose([found.index(name) for name in result])

    if not jnp.iscomplexobj(left):
        return real_product(left, right)
    reals, imaginaries = real_product(left.real, right.real), real_product(left.imag, right.imag)
    mixed = real_product(left.real + left.imag, right.real + right.imag)
    return jax.lax.complex(reals - imaginaries, mixed - reals - imaginaries)


def _overlaps(
    rows: Inexact[jax.Array, "rows *bonds"], columns: Inexact[jax.Array, "columns *bonds"]
) -> Inexact[jax.Array, "rows columns"]:
    """The compiler transposes neither array if their bonds are a single axis."""
    return _product("ik,jk->ij", rows.reshape(len(rows), -1), columns.reshape(len(columns), -1))


def _at(array: Inexact[Array, "..."], *indices: Integer[Array, "..."]) -> Inexact[jax.Array, "..."]:
    """Along the axes after that of the products."""
    return jnp.asarray(array).at[:, *indices].get(mode="clip", wrap_negative_indices=False)


def _parts(place: Integer[Array, "*shape"], sizes: tuple[int, ...]) -> list[Integer[jax.Array, "*shape"]]:
    strides = [np.int32(math.prod(sizes[part + 1 :])) for part in range(len(sizes))]
    return [jax.lax.rem(jax.lax.div(place, stride), np.int32(size)) for stride, size in zip(strides, sizes)]


def entries(carry: Carry, site: Stacked, guide: Carry) -> Entries:
    """The sum on all rows of the carry, all digits of the site, and all rows of the guide. This step costs O(χ⁴).

    It goes piece by piece, so that memory stays small. A gradient computes each piece again instead of storing it.
    """
    (batch, kept, other), carry = site.sizes, carry.swapaxes(1, 2)

    @jax.checkpoint
    def piece(number: Integer[jax.Array, ""]) -> Entries:
        product, w, x = _parts(number, (len(carry), batch, kept))
        halfway = _product("yac,aib->icyb", entry_of(site.first, product, w, x), entry_of(carry, product))
        second, ahead = entry_of(site.second, product, w), entry_of(guide, product)
        if 1 < other <= _FEW:
            return jax.lax.map(
                lambda own: _overlaps(_product("icyb,ybd->icd", halfway, own), ahead), second.swapaxes(0, 1)
            )
        extended = _product("icyb,yzbd->zicd", halfway, second)
        return _overlaps(extended.reshape(-1, *ahead.shape[1:]), ahead).reshape(other, len(halfway), -1)

    pieces = jax.lax.map(piece, np.arange(len(carry) * batch * kept, dtype=np.int32))
    values = functools.reduce(jnp.add, pieces.reshape(len(carry), -1, *pieces.shape[-2:]))
    return values.at[site.digits].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def sketched_entries(
    carry: Carry,
    site: Stacked,
    of_first: Inexact[jax.Array, "products columns a"],
    of_second: Inexact[jax.Array, "products columns b"],
) -> Entries:
    """`entries` for a guide whose matrices are outer products, which takes a quarter of the time."""
    first = _product("tjc,twxyac->tjwxya", of_first, site.first)
    second = _product("tjd,twyzbd->tjwyzb", of_second, site.second)
    carry = carry.swapaxes(0, 1)

    def at(place: Integer[jax.Array, ""]) -> Inexact[jax.Array, "rows columns"]:
        w, x, z = _parts(place, site.sizes)
        left, right = entry_of(first, w, x, axis=2), entry_of(entry_of(second, w, axis=2), z, axis=3)
        return _overlaps(carry, _product("tjya,tjyb->jtab", left, right)) * (place < math.prod(site.sizes))

    return jax.lax.map(at, site.digits)


@jax.checkpoint
def on_rows(carry: Carry, site: Stacked, rows: Integer[Array, " chosen"], digits: Integer[Array, " chosen"]) -> Carry:
    """The carry beyond the site, for these of its rows, each followed by one digit."""
    places = jnp.asarray(site.digits).at[digits].get(mode="clip", wrap_negative_indices=False)
    w, x, z = _parts(places, site.sizes)
    carry = _at(carry, rows) * (places < math.prod(site.sizes))[:, None, None]
    second = _at(site.second.swapaxes(2, 3), w, z)
    if site.sizes[:2] == (1, 1):
        return _product("tiayd,tyac->ticd", _product("tiab,tiybd->tiayd", carry, second), site.first[:, 0, 0])
    first = _at(site.first.transpose(0, 1, 2, 5, 3, 4), w, x)
    return _product("ticyb,tiybd->ticd", _product("ticya,tiab->ticyb", first, carry), second)


def along(stack: Stacked, points: Integer[Array, "points sites"]) -> Carry:
    """The carry at the end of these sites, with one row for each point."""
    shape = stack.first.shape[1], len(points), stack.first.shape[-1], stack.second.shape[-1]
    start = jnp.pad(
        jnp.ones((*shape[:2], 1, 1), stack.first.dtype), [(0, 0), (0, 0), (0, shape[2] - 1), (0, shape[3] - 1)]
    )

    def step(carry: Carry, site: tuple[Stacked, Integer[Array, " points"]]) -> tuple[Carry, None]:
        return on_rows(carry, site[0], np.arange(len(points), dtype=np.int32), site[1]), None

    return jax.lax.scan(step, start, (stack, points.T))[0]


def at_all_points(
    stack: Stacked, dims: tuple[int, ...], from_end: bool = False
) -> Inexact[jax.Array, "products ... a b"]:
    """The carry beyond a few first or last sites, with one axis for the digit of each."""
    carry = jnp.ones((stack.first.shape[1], 1, 1, 1), stack.first.dtype)
    for count, size in enumerate(dims):
        first, second, places = stack.look_up(from_end)(len(stack.first) - 1 - count if from_end else count)
        halfway = _product("tiab,twxyac->tibwxyc", carry, first[..., : carry.shape[2], :])
        carry = _product("tibwxyc,twyzbd->tiwxzcd", halfway, second[..., : carry.shape[3], :])
        carry = carry.reshape(*carry.shape[:2], -1, *carry.shape[-2:])
        carry = carry if carry.shape[2] == size else carry[:, :, places[:size]]
        carry = carry.reshape(len(carry), -1, *carry.shape[-2:])
    return carry.reshape(len(carry), *dims, *carry.shape[-2:])


def exact_entries(stack: Stacked, points: Integer[Array, "points sites"]) -> Inexact[jax.Array, " points"]:
    return along(stack, points)[:, :, 0, 0].sum(axis=0)
