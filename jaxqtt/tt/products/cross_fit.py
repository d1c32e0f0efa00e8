"""A sum of products at a given rank, fitted on pivots. It is traceable, and compiles alike for any number of sites.

The first sites, whose digits all fit into the rank, are the *head*, and the last such sites the *tail*. They need no
pivots. Two sweeps, each one `scan`, run over the sites between them.

1. The search goes from the head to the tail, and finds more rows than the rank. It cannot know what the sites ahead
   make of the product, so it weighs them by a *sketch*: random mixtures of each factor's own pivot columns.
2. The fit goes back. On true entries at those rows it chooses pivots, and fits all other columns to them by least
   squares. Entries, unlike a norm, do not let a narrow peak drown in a wide background.

Derivatives hold the pivots fixed.
"""

import itertools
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
from jaxqtt.tt.products.stacked import Stacked, cut_apart, entry_of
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
    lower rank than some bond has room for.
    """

    cores: Inexact[jax.Array, "middle rank digits rank"]
    searched: Choices
    fitted: Choices
    is_deficient: Bool[jax.Array, ""]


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


def _numbers(sites: range) -> Integer[jax.Array, " sites"]:
    return jnp.asarray(np.array(sites, np.int32))


def _sketch(stack: Stacked, sites: range, columns: int) -> _Sketch:
    """For the bond after each of these last sites and for either factor, mixtures of the columns from which all its
    others follow.
    """
    rng, dtype, at = np.random.default_rng(0), stack.first.dtype, stack.look_up()
    mixing = [rng.normal(size=(cores.shape[1], columns, cores.shape[-1])).astype(dtype) for cores in stack[:2]]

    def pivot_columns(
        behind: Inexact[jax.Array, "bond bond"], core: Inexact[Array, "*digits bond bond"]
    ) -> Inexact[jax.Array, "bond bond"]:
        extended = (core.reshape(-1, len(behind)) @ behind.T).reshape(-1, *behind.shape).swapaxes(1, 2)
        extended = extended.reshape(-1, len(behind))
        chosen = spanning_rows(extended * _tie_breakers(len(extended), dtype))
        return jnp.asarray(extended).at[chosen].get(mode="clip", wrap_negative_indices=False)

    def step(behind: _Sketch, site: Integer[jax.Array, ""]) -> tuple[_Sketch, _Sketch]:
        mixtures = [jnp.einsum("tjk,tka->tja", own, vectors) for own, vectors in zip(mixing, behind)]
        return [jax.vmap(pivot_columns)(*pair) for pair in zip(behind, at(site))], mixtures

    ends = [np.zeros((cores.shape[1], *cores.shape[-2:]), dtype) for cores in stack[:2]]
    for end in ends:
        end[:, 0, 0] = 1
    return jax.lax.scan(step, list(map(jnp.asarray, ends)), _numbers(sites), reverse=True)[1]


def _in_slots(rows: Inexact[jax.Array, "products ... a b"], stack: Stacked, slots: int) -> Carry:
    rows = rows.reshape(len(rows), -1, *rows.shape[-2:])
    shape = len(rows), slots, stack.first.shape[-1], stack.second.shape[-1]
    return jnp.pad(rows, [(0, size - own) for size, own in zip(shape, rows.shape)])


def _search(stack: Stacked, start: Stacked | None, layout: Layout) -> tuple[Inexact[jax.Array, "middle ..."], Choices]:
    """The carry before each middle site, along a first axis. An earlier result, `start`, helps to choose its rows."""
    middle, slots = layout.middle, layout.searched
    stacks = [stack] if start is None else [stack, jax.lax.stop_gradient(start)]

    look_ups = [own.look_up() for own in stacks]
    sketches = [_sketch(own, range(middle.start, len(layout.dims)), slots) for own in jax.lax.stop_gradient(stacks)]

    def step(carries: list[Carry], site: Integer[jax.Array, ""]) -> tuple[list[Carry], PyTree]:
        sites = [at(site) for at in look_ups]
        matrix, *of_start = (
            sketched_entries(carry, own, *(entry_of(part, site - middle.start) for part in sketch))
            for carry, own, sketch in zip(*jax.lax.stop_gradient((carries, sites)), sketches)
        )
        if of_start:
            matrix = _SKETCH_BESIDE_START * _normalised(matrix) + _normalised(of_start[0])
        matrix = matrix.reshape(-1, slots)
        choices = Choices.of(spanning_rows(matrix * _tie_breakers(len(matrix), matrix.dtype)), slots)
        extended = [_normalised(on_rows(carry, own, *choices)) for carry, own in zip(carries, sites)]
        return extended, (carries[0], choices)

    heads = [_in_slots(at_all_points(own, layout.dims[: middle.start]), own, slots) for own in stacks]
    last, (carries, choices) = jax.lax.scan(step, heads, _numbers(middle[:-1]))
    return jnp.concatenate([carries, last[0][None]]), choices


@full_precision
def padded_fit(stack: Stacked, start: Stacked | None, layout: Layout, threshold: RealScalar = 0.0) -> PaddedFit:
    """Directions that change entries by less than `threshold` times the largest one get no pivots."""
    middle, rank = layout.middle, layout.rank
    (guides, searched), mirrored_at = _search(stack, start, layout), stack.look_up(is_mirrored=True)

    def step(carry: Carry, inputs: tuple[Integer[Array, ""], Carry]) -> tuple[Carry, PyTree]:
        site, guide, is_centre = mirrored_at(inputs[0]), inputs[1], inputs[0] == middle.start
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
    tail = at_all_points(stack, tail_dims[::-1], from_end=True)
    tail = _in_slots(tail.transpose(0, *range(len(tail_dims), 0, -1), -2, -1), stack, rank)
    cores, fitted, is_deficient, exponents = jax.lax.scan(step, tail, (_numbers(middle), guides), reverse=True)[1]
    # All that the carries were divided by goes to the centre, which then holds true entries. Spread over the cores, the
    # factors of one product would multiply in the next, and leave the range of the numbers within a few iterations.
    centre = cores[0] * _power_of_two(exponents.sum(), cores)
    return PaddedFit(cores.at[0].set(centre), searched, fitted, is_deficient.any())


def unpadded(middle_cores: Inexact[Array, "sums middle rank digits rank"], layout: Layout) -> list[list[Core]]:
    """All cores of each fit."""
    dims, middle, dtype = layout.dims, layout.middle, middle_cores.dtype
    bonds = [1, *widest_ranks(dims, layout.rank), 1]
    head = [np.eye(bonds[site + 1], dtype=dtype).reshape(bonds[site], dims[site], -1) for site in range(middle.start)]
    padded, tail = cut_apart(middle_cores.reshape(-1, *middle_cores.shape[2:])), identities(dims[middle.stop :], dtype)
    own = [core[: bonds[site], : dims[site], : bonds[site + 1]] for site, core in zip(itertools.cycle(middle), padded)]
    return [[*head, *own[start : start + len(middle)], *tail] for start in range(0, len(own), len(middle))]
