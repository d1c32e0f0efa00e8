"""A compiled fit beside the exact sum, at points near its pivots and at random ones."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, Integer

from jaxqtt.arrays import Array
from jaxqtt.devices import full_precision
from jaxqtt.tt.products.carries import exact_entries
from jaxqtt.tt.products.cross_fit import Choices, Layout, PaddedFit
from jaxqtt.tt.products.stacked import Stacked
from jaxqtt.tt.search import all_points, random_points

_PROBES = 192
# The share of the probes that are random throughout.
_UNIFORM_SHARE = 0.15

_Points = Integer[jax.Array, "probes _sites"]
_Rows = Integer[Array, "probes"]


def _traced_back(choices: Choices, rows: _Rows, is_reached: Array, reverse: bool) -> tuple[_Rows, _Points]:
    """Follows each row through the steps that it `is_reached` by: where it began, and its digit at each step."""

    def step(rows: jax.Array, inputs: tuple[Choices, Array]) -> tuple[jax.Array, jax.Array]:
        own, is_reached = inputs
        return jnp.where(is_reached, own.rows[rows], rows), own.digits[rows]

    rows, digits = jax.lax.scan(step, jnp.asarray(rows, jnp.int32), (choices, is_reached), reverse=reverse)
    return rows, digits.T


def _of_an_end(dims: tuple[int, ...], rows: _Rows) -> _Points:
    return (
        jnp.asarray(all_points(dims), jnp.int32)[rows % math.prod(dims)]
        if dims
        else jnp.zeros((len(rows), 0), jnp.int32)
    )


def _probes(fit: PaddedFit, layout: Layout) -> _Points:
    """Each begins like a row of the search and ends like a pivot of the fit, with random digits where the two meet."""
    rng, (dims, rank, searched), middle = np.random.default_rng(0), layout, layout.middle
    meeting, steps = rng.integers(len(middle), size=_PROBES), np.arange(len(middle))[:, None]
    # The first slots hold the largest values, and the last ones what the fit only just resolves.
    rows, columns = ((slots * rng.random(_PROBES) ** 2).astype(np.int32) for slots in (searched, rank))
    head, before = _traced_back(fit.searched, rows, steps[:-1] < meeting, reverse=True)
    tail, after = _traced_back(fit.fitted, columns, steps > meeting, reverse=False)
    between = jnp.where(meeting[:, None] > steps.T, jnp.pad(before, [(0, 0), (0, 1)]), after)
    points = jnp.hstack([_of_an_end(dims[: middle.start], head), between, _of_an_end(dims[middle.stop :], tail)])
    distance = np.abs(np.arange(len(dims)) - middle.start - meeting[:, None])
    reach = np.where(rng.random(_PROBES) < _UNIFORM_SHARE, len(dims), rng.integers(2, size=_PROBES))
    # A slot that is not in use may hold a digit that its site lacks.
    return jnp.where(distance <= reach[:, None], random_points(rng, dims, _PROBES), points % np.array(dims)).astype(
        jnp.int32
    )


def _values(fit: PaddedFit, layout: Layout, points: _Points) -> Inexact[jax.Array, " probes"]:
    def slot_at(sites: range) -> _Rows:
        strides = [math.prod(layout.dims[site + 1 : sites.stop]) for site in sites]
        return (points[:, sites.start : sites.stop] * np.array(strides, np.int32)).sum(axis=1)

    def step(vectors: Inexact[jax.Array, "probes rank"], site: tuple[Array, _Rows]) -> tuple[jax.Array, None]:
        return jnp.einsum("pa,adb->pdb", vectors, site[0])[np.arange(len(points)), site[1]], None

    middle = layout.middle
    start = jax.nn.one_hot(slot_at(range(middle.start)), layout.rank, dtype=fit.cores.dtype)
    ends = jax.lax.scan(step, start, (fit.cores, points[:, middle.start : middle.stop].T))[0]
    return ends[np.arange(len(points)), slot_at(range(middle.stop, len(layout.dims)))]


@full_precision
def exact_and_found(
    stack: Stacked, fit: PaddedFit, layout: Layout
) -> tuple[Inexact[jax.Array, " probes"], Inexact[jax.Array, " probes"]]:
    points = _probes(fit, layout)
    return exact_entries(stack, points), _values(fit, layout, points)
