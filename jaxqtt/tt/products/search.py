"""The search for the largest error of a compiled fit.

An exact entry of a product costs O(χ³) a site. But the beginnings of some points and the ends of some others give the
entries of all their pairs for hardly more. So this is a *beam search*: a pass along the train extends the beginnings by
each digit, and keeps those that are worst with any of the ends. The next pass runs the other way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from jaxqtt.arrays import Array
from jaxqtt.devices import full_precision
from jaxqtt.tt.products.carries import entries, on_rows
from jaxqtt.tt.products.cross_fit import Choices, Layout, PaddedFit, unpadded
from jaxqtt.tt.products.stacked import Stacked

# So many points of the beam follow the errors, and so many the largest values.
_WORST, _LARGEST = 29, 3
_BEAM = _WORST + _LARGEST
# The errors are ranked with random factors, or the whole beam would stay on the first hill. This power of exponential
# numbers draws the points in proportion to about their error, and missed least in seeded trials.
_NOISE_POWER = -0.75
# Within these limits, there are as many passes as take so many multiplications. The first only draws random points.
_FEWEST_PASSES, _MOST_PASSES, _WORK = 7, 48, 2e9


class _Beam(NamedTuple):
    """The sum and the fit on the sites behind a pass, for each point of the beam."""

    exact: Inexact[jax.Array, "*sites products beam a b"]
    fitted: Inexact[jax.Array, "*sites beam rank"]


class _Trains(NamedTuple):
    """The factors and the cores of the fit, in the order of a pass."""

    factors: Stacked
    cores: Inexact[Array, "*sites rank digits rank"]

    def mirrored(self) -> "_Trains":
        first, second, digits = (own[::-1] for own in self.factors)
        return _Trains(
            Stacked(first.swapaxes(-1, -2), second.swapaxes(-1, -2), digits), self.cores[::-1].swapaxes(1, 3)
        )


def _all_cores(fit: PaddedFit, layout: Layout) -> Inexact[jax.Array, "sites rank digits rank"]:
    """With the identities of the head and the tail."""
    shape, middle = fit.cores.shape[1:], layout.middle
    [models] = unpadded(np.zeros((1, *fit.cores.shape), fit.cores.dtype), layout)
    padded = np.stack([np.pad(core, [(0, size) for size in np.subtract(shape, core.shape)]) for core in models])
    return jnp.concatenate([padded[: middle.start], fit.cores, padded[middle.stop :]])


@full_precision
def searched_error(stack: Stacked, fit: PaddedFit, layout: Layout) -> Float[jax.Array, "2"]:
    """The largest error that is found, and the largest magnitude on the way."""
    (sites, products), digits, dtype = stack.first.shape[:2], stack.digits.shape[1], stack.first.dtype
    exact = np.zeros((products, _BEAM, stack.first.shape[-1], stack.second.shape[-1]), dtype)
    start = _Beam(jnp.asarray(exact).at[:, 0, 0, 0].set(1), jnp.zeros((_BEAM, layout.rank), dtype).at[0, 0].set(1))

    def step(
        beam: _Beam, site: tuple[_Trains, _Beam, Float[Array, " candidates"]]
    ) -> tuple[_Beam, tuple[_Beam, Array]]:
        (factors, core), ahead, noise = site
        exists = factors.digits < np.prod(factors.sizes)
        extended = jnp.einsum("ia,adb->dib", beam.fitted, core) * exists[:, None, None]
        values = entries(beam.exact, factors, ahead.exact)
        errors, sizes = (jnp.abs(own).max(axis=2).ravel() for own in (values - extended @ ahead.fitted.T, values))
        # Where no error is seen yet, any beginning will do at which the sum does not vanish.
        is_alive = (exists[:, None] & (jnp.abs(beam.exact).max(axis=(0, 2, 3)) > 0)).ravel()
        scores = jnp.where(errors.max() > 0, errors, is_alive) * noise
        chosen = Choices.of(jnp.append(jax.lax.top_k(scores, _WORST)[1], jax.lax.top_k(sizes, _LARGEST)[1]), _BEAM)
        found = jnp.stack([errors.max(), sizes.max()])
        return _Beam(on_rows(beam.exact, factors, *chosen), extended[chosen.digits, chosen.rows]), (beam, found)

    def one_pass(state: tuple[_Trains, _Beam], noise: Float[Array, "sites candidates"]) -> tuple[object, Array]:
        trains, ahead = state
        behind, found = jax.lax.scan(step, start, (trains, ahead, noise))[1]
        return (trains.mirrored(), _Beam(behind.exact[::-1], behind.fitted[::-1])), found.max(axis=0)

    work = sites * digits * exact.size * (sum(exact.shape[2:]) + _BEAM)
    passes = int(np.clip(_WORK / work, _FEWEST_PASSES, _MOST_PASSES))
    noise = np.random.default_rng(0).exponential(size=(passes, sites, digits * _BEAM)) ** _NOISE_POWER
    nothing_ahead = jax.tree.map(lambda own: jnp.zeros((sites, *own.shape), dtype), start)
    state = _Trains(jax.tree.map(jnp.asarray, stack), _all_cores(fit, layout)), nothing_ahead
    return jax.lax.scan(one_pass, state, noise.astype(np.float32))[1].max(axis=0)
