"""A sum of products at a given rank, fitted on pivots. It is traceable, and compiles alike for any number of sites.

The first sites, whose digits all fit into the rank, are the *head*, and the last such sites the *tail*. They need no
pivots. Two sweeps, each one `scan`, run over the sites between them.

1. The search goes from the head to the tail, and finds more rows than the rank. It cannot know what the sites ahead
   make of the product, so it weighs them by a *sketch*: random mixtures of each factor's own pivot columns.
2. The fit goes back. On true entries at those rows it chooses pivots, and fits all other columns to them by least
   squares. Entries, unlike a norm, do not let a narrow peak drown in a wide background.

Derivatives hold the pivots fixed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Integer, PyTree

from jaxqtt.arrays import Array, RealScalar
from jaxqtt.devices import full_precision
from jaxqtt.tt.factors import Terms, widest_ranks
from jaxqtt.tt.products.carries import Carry, at_all_points, entries, on_rows, sketched_entries
from jaxqtt.tt.products.selection import coefficients_of, select, spanning_rows
from jaxqtt.tt.products.stacked import Stacked
from jaxqtt.tt.projection import identities
from jaxqtt.tt.shapes import Core
from jaxqtt.tt.subspace import noise_of

# The search finds this many times more rows than the rank, and a few. A single train costs little, and gets more.
_OVERSAMPLING, _OVERSAMPLING_OF_TRAINS, _SPARE_ROWS = 1.1, 2.0, 4
# Beside an earlier result, the sketch has this weight. It finds what that result lacks.
_SKETCH_BESIDE_START = 0.1

# One array for each of the two factors.
_Sketch = list[Inexact[jax.Array, "..."]]


class Layout(NamedTuple):
    """All that is static: the sizes of the sites, the rank of the fit, and the number of rows of the search."""

    dims: tuple[int, ...]
    rank: int
    searched: int

    @classmethod
    def of(cls, sums: Sequence[Terms], rank: int) -> "Layout":
        """No larger than the sums can fill."""
        rank = max(max(terms.ranks(rank), default=1) for terms in sums)
        layout = cls.at_rank(sums[0], rank)
        return layout._replace(searched=min(layout.searched, max(max(terms.bonds, default=1) for terms in sums)))

    @classmethod
    def at_rank(cls, terms: Terms, rank: int) -> "Layout":
        are_trains = all(product.is_single_train for product in terms.products)
        searched = int(rank * (_OVERSAMPLING_OF_TRAINS if are_trains else _OVERSAMPLING)) + _SPARE_ROWS
        return cls(tuple(terms.dims), rank, searched)

    @property
    def middle(self) -> range:
        """The sites between head and tail: at least one."""
        last = len(self.dims) - 1
        start = max(site for site in range(last + 1) if math.prod(self.dims[:site]) <= self.rank)
        stop = min(site for site in range(start + 1, last + 2) if math.prod(self.dims[site:]) <= self.rank)
        return range(start, stop)


class Choices(NamedTuple):
    """For each step of a sweep and each slot: which row of the step before it continues, and with which digit."""

    rows: Integer[jax.Array, "*steps slots"]
    digits: Integer[jax.Array, "*steps slots"]

    @classmethod
    def of(cls, chosen: Integer[jax.Array, " slots"], slots: int) -> "Choices":
        """From positions among all pairs of a digit and a row."""
        return cls(jax.lax.rem(chosen, np.int32(slots)), jax.lax.div(chosen, np.int32(slots)))


class PaddedFit(NamedTuple):
    """The `cores` of the middle sites, and the choices of both sweeps. `is_deficient` says that the sum has exactly a
    lower rank than some bond has room for, and `peak` is its largest entry on the pivots.
    """

    cores: Inexact[jax.Array, "middle rank digits rank"]
    searched: Choices
    fitted: Choices
    is_deficient: Bool[jax.Array, ""]
    peak: Float[jax.Array, ""]


def _size(values: Inexact[Array, "..."]) -> Float[jax.Array, ""]:
    """A constant to divide by, which keeps long trains from overflowing."""
    values = jax.lax.stop_gradient(values)
    parts = jnp.maximum(jnp.abs(values.real), jnp.abs(values.imag)) if jnp.iscomplexobj(values) else jnp.abs(values)
    return jnp.where(parts.max() > 0, parts.max(), 1)


def _normalised(values: Inexact[jax.Array, "*shape"]) -> Inexact[jax.Array, "*shape"]:
    return values * (1 / _size(values))


def _power_of_two(exponent: Integer[jax.Array, ""], like: Inexact[jax.Array, "..."]) -> Float[jax.Array, ""]:
    return jnp.ldexp(jnp.ones((), like.real.dtype), exponent)


def _drops_to_noise(sizes: Float[jax.Array, " slots"], remaining: Float[jax.Array, ""]) -> Bool[jax.Array, ""]:
    """Whether pivots of a clear size are followed at once by rounding errors, or the terms of all entries cancel, so
    that only such a share of them is `remaining`. A smooth decay hides nothing behind it.
    """
    clear, noise = noise_of(sizes) ** 0.4, noise_of(sizes) ** 0.7
    return ((sizes[:-1] >= clear * sizes[0]) & (sizes[1:] <= noise * sizes[0])).any() | ~(remaining > noise)


def _tie_breakers(count: int, dtype: np.dtype) -> Float[np.ndarray, "count 1"]:
    """Factors near 1. Without them rounding would choose among equal rows, and the fit jump at the least change."""
    return (1 + 0.02 * np.random.default_rng(0).random((count, 1))).astype(np.finfo(dtype).dtype)


def _sketch(stack: Stacked, columns: int) -> _Sketch:
    """For the bond after each site and for either factor, mixtures of the columns from which all its others follow."""
    rng, dtype = np.random.default_rng(0), stack.first.dtype
    factors = [jnp.reshape(cores, (*cores.shape[:2], -1, *cores.shape[-2:])) for cores in stack[:2]]
    mixing = [rng.normal(size=(cores.shape[1], columns, cores.shape[-1])).astype(dtype) for cores in factors]

    def pivot_columns(
        behind: Inexact[jax.Array, "bond bond"], core: Inexact[Array, "digits bond bond"]
    ) -> Inexact[jax.Array, "bond bond"]:
        extended = jnp.einsum("jc,dac->dja", behind, core).reshape(-1, len(behind))
        return extended[spanning_rows(extended * _tie_breakers(len(extended), dtype))]

    def step(behind: _Sketch, cores: _Sketch) -> tuple[_Sketch, _Sketch]:
        mixtures = [jnp.einsum("tjk,tka->tja", own, vectors) for own, vectors in zip(mixing, behind)]
        return [jax.vmap(pivot_columns)(*pair) for pair in zip(behind, cores)], mixtures

    ends = [np.zeros((cores.shape[1], *cores.shape[-2:]), dtype) for cores in factors]
    for end in ends:
        end[:, 0, 0] = 1
    return jax.lax.scan(step, list(map(jnp.asarray, ends)), factors, reverse=True)[1]


def _in_slots(rows: Inexact[jax.Array, "products ... a b"], stack: Stacked, slots: int) -> Carry:
    rows = rows.reshape(len(rows), -1, *rows.shape[-2:])
    shape = len(rows), slots, stack.first.shape[-1], stack.second.shape[-1]
    return jnp.pad(rows, [(0, size - own) for size, own in zip(shape, rows.shape)])


def _search(stack: Stacked, start: Stacked | None, layout: Layout) -> tuple[Inexact[jax.Array, "middle ..."], Choices]:
    """The carry before each middle site, along a first axis. An earlier result, `start`, helps to choose its rows."""
    middle, slots = layout.middle, layout.searched
    stacks = [stack] if start is None else [stack, jax.lax.stop_gradient(start)]

    def step(carries: list[Carry], inputs: tuple[list[Stacked], list[_Sketch]]) -> tuple[list[Carry], PyTree]:
        matrix, *of_start = map(
            lambda carry, site, sketch: sketched_entries(carry, site, *sketch).reshape(-1, slots),
            *jax.lax.stop_gradient((carries, *inputs)),
        )
        if of_start:
            matrix = _SKETCH_BESIDE_START * _normalised(matrix) + _normalised(of_start[0])
        chosen = spanning_rows(matrix * _tie_breakers(len(matrix), matrix.dtype))
        choices = Choices.of(chosen, slots)
        extended = [_normalised(on_rows(carry, site, *choices)) for carry, site in zip(carries, inputs[0])]
        return extended, (carries[0], choices)

    ahead = [jax.lax.stop_gradient(own.sites(middle.start, len(layout.dims))) for own in stacks]
    sketches = [[mixtures[: len(middle) - 1] for mixtures in _sketch(own, slots)] for own in ahead]
    heads = [_in_slots(at_all_points(own, layout.dims[: middle.start]), own, slots) for own in stacks]
    sites = [own.sites(middle.start, middle.stop - 1) for own in stacks]
    last, (carries, choices) = jax.lax.scan(step, heads, (sites, sketches))
    return jnp.concatenate([carries, last[0][None]]), choices


@full_precision
def padded_fit(stack: Stacked, start: Stacked | None, layout: Layout, threshold: RealScalar = 0.0) -> PaddedFit:
    """Directions that change entries by less than `threshold` times the largest one get no pivots."""
    middle, rank = layout.middle, layout.rank
    guides, searched = _search(stack, start, layout)

    def step(carry: Carry, inputs: tuple[Stacked, Carry, Bool[Array, ""]]) -> tuple[Carry, PyTree]:
        site, guide, is_centre = inputs
        site = Stacked(site.first.swapaxes(-1, -2), site.second.swapaxes(-1, -2), site.digits)
        values = entries(carry, site, guide).reshape(-1, layout.searched)
        weights = _tie_breakers(len(values), values.dtype)
        matrix = _normalised(values) * weights
        found = select(matrix, rank, threshold)
        choices = Choices.of(found.rows, rank)
        extended = on_rows(carry, site, *choices)
        # The carry keeps the weights of its rows, so that the coefficients need not give them back.
        exponent = jnp.where(is_centre, 0, jnp.frexp(_size(extended))[1])
        factors = jnp.where(found.sizes > 0, jnp.asarray(weights)[found.rows, 0], 0) * _power_of_two(-exponent, values)
        # The guide of the last step holds all points of the head, so its entries are the core.
        core = jnp.where(is_centre, values[:, :rank], coefficients_of(matrix, found) / weights)
        terms = _size(carry) * _size(site.first) * _size(site.second) * _size(guide)
        is_deficient = _drops_to_noise(found.sizes, jnp.abs(jax.lax.stop_gradient(values)).max() / terms) & ~is_centre
        return extended * factors[:, None, None], (core.T.reshape(rank, -1, rank), choices, is_deficient, exponent)

    # The mirrored tail has its last digit first, and the bond wants it last.
    tail_dims = layout.dims[middle.stop :]
    tail = at_all_points(stack.sites(middle.stop, len(layout.dims)).mirrored(), tail_dims[::-1])
    tail = _in_slots(tail.transpose(0, *range(len(tail_dims), 0, -1), -2, -1), stack, rank)
    inputs = stack.sites(middle.start, middle.stop), guides, np.arange(len(middle)) == 0
    cores, fitted, is_deficient, exponents = jax.lax.scan(step, tail, inputs, reverse=True)[1]
    # All that the carries were divided by goes to the centre, which then holds true entries. Spread over the cores, the
    # factors of one product would multiply in the next, and leave the range of the numbers within a few iterations.
    centre = cores[0] * _power_of_two(exponents.sum(), cores)
    peak = jnp.abs(jax.lax.stop_gradient(centre)).max()
    return PaddedFit(cores.at[0].set(centre), searched, fitted, is_deficient.any(), peak)


def unpadded(middle_cores: Inexact[Array, "middle rank digits rank"], layout: Layout) -> list[Core]:
    """All cores of a fit."""
    dims, middle, dtype = layout.dims, layout.middle, middle_cores.dtype
    bonds = [1, *widest_ranks(dims, layout.rank), 1]
    head = [np.eye(bonds[site + 1], dtype=dtype).reshape(bonds[site], dims[site], -1) for site in range(middle.start)]
    own = [middle_cores[site - middle.start, : bonds[site], : dims[site], : bonds[site + 1]] for site in middle]
    return [*head, *own, *identities(dims[middle.stop :], dtype)]
