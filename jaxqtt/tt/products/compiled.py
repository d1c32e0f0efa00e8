"""The ways into the compiled fit: at a rank that the user gives, and as the accelerator's part of a tolerance."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, PyTree

from jaxqtt.arrays import is_traced
from jaxqtt.devices import accelerator
from jaxqtt.errors import require_memory
from jaxqtt.progress import activity
from jaxqtt.tt.doubts import with_doubts, with_tested_doubts
from jaxqtt.tt.factors import Factors, Terms, widest_ranks
from jaxqtt.tt.products.cross_fit import Layout, PaddedFit, padded_fit, unpadded
from jaxqtt.tt.products.probes import exact_and_found
from jaxqtt.tt.products.search import searched_error
from jaxqtt.tt.products.stacked import Stacked, stacked
from jaxqtt.tt.search import SEARCH_MARGIN
from jaxqtt.tt.shapes import Core, Cores, HostCore
from jaxqtt.tt.tolerance import Measured

# The ranks that an accelerator compiles for. Those of a map between indices stay below the second.
LADDER = (1, 8, 32, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
# From this many multiplications for each site on, an accelerator is worth a compilation. A core takes about 0.1 s.
ACCELERATED_WORK = 1e9


def _each(function: functools.partial[PyTree], stacks: Stacked, others: PyTree) -> PyTree:
    """Along the first axis, one after the other. A single member needs no loop."""
    count, at = len(stacks.first), stacks.look_up()
    if count > 1:
        return jax.lax.map(lambda own: function(at(own[0]), own[1]), (np.arange(count, dtype=np.int32), others))
    return jax.tree.map(lambda leaf: leaf[None], function(at(0), jax.tree.map(lambda leaf: leaf[0], others)))


@functools.partial(jax.jit, static_argnames="layout")
def _fits(stacks: Stacked, starts: Stacked | None, layout: Layout, threshold: float = 0.0) -> PaddedFit:
    return _each(functools.partial(padded_fit, layout=layout, threshold=threshold), stacks, starts)


@functools.partial(jax.jit, static_argnames="layout")
def _compared(
    stacks: Stacked, fits: PaddedFit, layout: Layout
) -> tuple[Inexact[jax.Array, "sums probes"], Inexact[jax.Array, "sums probes"]]:
    return _each(functools.partial(exact_and_found, layout=layout), stacks, fits)


@functools.partial(jax.jit, static_argnames="layout")
def _searched(stacks: Stacked, fits: PaddedFit, layout: Layout) -> Float[jax.Array, "sums 2"]:
    return _each(functools.partial(searched_error, layout=layout), stacks, fits)


def _bytes_needed(stack: Stacked, layout: Layout) -> float:
    """The guides of all sites twice, and the pieces of one step."""
    carry = stack.first.shape[2] * layout.searched * stack.first.shape[-1] * stack.second.shape[-1]
    return stack.first.dtype.itemsize * carry * (2.0 * len(layout.middle) + 4 * stack.first.shape[-3] + 8)


@activity("multiplying")
def sums_at_rank(
    sums: Sequence[Terms], rank: int, starts: Sequence[Cores] | None, with_error: bool
) -> list[Measured[list[Core]]]:
    """Sums of one form, by one compiled fit. `starts` are earlier results."""
    layout, models = Layout.of(sums, rank), [[own.is_single_train for own in terms.products] for terms in sums]
    stacks = stacked(sums)
    require_memory(f"a product at rank {rank}", _bytes_needed(stacks, layout), "lower the ranks", accelerator())
    if not is_traced(stacks) and accelerator():
        stacks = jax.device_put(stacks, accelerator())
    earlier = None if starts is None else stacked([Terms([Factors.of_one(cores)]) for cores in starts])

    def restacked(changed: list[list[Factors]]) -> Stacked:
        # Tracing has hidden which of the products are single trains.
        pairs = [zip(*own) for own in zip(changed, models)]
        return stacked(
            [Terms([own.as_single_train() if is_single else own for own, is_single in row]) for row in pairs]
        )

    def run(own: tuple[list[list[Factors]], Stacked | None]) -> PaddedFit:
        fits = _fits(stacks if own is operands else restacked(own[0]), own[1], layout)
        return with_doubts(fits, [jnp.stack([fits.is_deficient.any()] * 2)] if is_traced(own) else [])

    operands = [list(terms.products) for terms in sums], earlier
    fits = with_tested_doubts(run, lambda own, fits: _compared(restacked(own[0]), fits, layout), operands)
    cores = unpadded(fits.cores if is_traced(fits) else np.asarray(fits.cores), layout)
    if not with_error:
        return list(map(Measured, cores))
    found = _searched(*(jax.lax.stop_gradient((stacks, fits)) if is_traced(fits) else (stacks, fits)), layout)
    errors, peaks = (found if is_traced(found) else np.asarray(found)).T
    return list(map(Measured, cores, errors / SEARCH_MARGIN, peaks))


def helping_device(terms: Terms, rank: int) -> jax.Device | None:
    """The accelerator, if there is one and the sum is worth its while. A map or a single train costs only O(χ³)."""
    work = sum(
        float(max(terms.dims)) * rank * a.shape[-1] * b.shape[-1] * (a.shape[-1] + b.shape[-1] + rank)
        for a, b in (max(zip(*own), key=lambda pair: pair[0].size * pair[1].size) for own in terms.products)
        if min(a.shape[-1], b.shape[-1]) > LADDER[1]
    )
    return accelerator() if work and work >= ACCELERATED_WORK else None


def padded_rank(rank: int) -> int:
    return next((step for step in LADDER[2:] if step >= rank), rank)


def fitted_on(device: jax.Device, terms: Terms, rank: int, threshold: float) -> list[HostCore]:
    """Concrete terms, at the next rank of the ladder. Directions below `threshold` of the peak are left out."""
    widest = max(widest_ranks(terms.dims, padded_rank(rank)), default=1)
    stack, layout = stacked([terms], LADDER), Layout.at_rank(terms, widest)
    require_memory(f"a product at rank {rank}", _bytes_needed(stack, layout), "round the factors or raise tol", device)
    [cores] = unpadded(np.asarray(_fits(jax.device_put(stack, device), None, layout, threshold).cores), layout)
    # Slots without a pivot are rows of zeros, and come last.
    middle = layout.middle
    for site in middle[1:]:
        used = 1 + np.flatnonzero(cores[site].any(axis=(1, 2))).max(initial=0)
        cores[site - 1], cores[site] = cores[site - 1][:, :, :used], cores[site][:used]
    return [np.asarray(core) for core in cores]
