"""The largest error of a compiled fit, by the search of `tt.beam`. An exact entry alone would cost O(χ³) a site."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from jaxqtt.devices import full_precision
from jaxqtt.tt.beam import Carry, Chosen, PaddedTrain, largest_difference
from jaxqtt.tt.products.carries import entries, on_rows
from jaxqtt.tt.products.cross_fit import Layout, PaddedFit, unpadded
from jaxqtt.tt.products.stacked import Stacked

_BEAM = 32
# Within these limits, there are as many passes as take so many multiplications.
_FEWEST_PASSES, _MOST_PASSES, _WORK = 6, 48, 2e9


class _ExactSum(NamedTuple):
    """A sum of products as the `Sites` of a beam search."""

    factors: Stacked

    def mirrored(self) -> "_ExactSum":
        first, second, digits = (own[::-1] for own in self.factors)
        return _ExactSum(Stacked(first.swapaxes(-1, -2), second.swapaxes(-1, -2), digits))

    def start(self, beam: int) -> Inexact[np.ndarray, "products beam a b"]:
        first, second, _ = self.factors
        carry = np.zeros((first.shape[1], beam, first.shape[-1], second.shape[-1]), first.dtype)
        carry[:, 0, 0, 0] = 1
        return carry

    def entries(self, behind: Carry, ahead: Carry) -> Inexact[jax.Array, "digits beam beam"]:
        return entries(jnp.asarray(behind), self.factors, jnp.asarray(ahead))

    def extended(self, behind: Carry, rows: Chosen, digits: Chosen) -> Carry:
        return on_rows(behind, self.factors, rows, digits)


def _whole_fit(fit: PaddedFit, layout: Layout) -> PaddedTrain:
    """With the identities of the head and the tail."""
    shape, middle = fit.cores.shape[1:], layout.middle
    [models] = unpadded(np.zeros((1, *fit.cores.shape), fit.cores.dtype), layout)
    padded = np.stack([np.pad(core, [(0, size) for size in np.subtract(shape, core.shape)]) for core in models])
    exists = np.arange(shape[1]) < np.array(layout.dims)[:, None]
    cores = jnp.concatenate([padded[: middle.start], fit.cores, padded[middle.stop :]])
    return PaddedTrain(cores * exists[:, None, :, None])


@full_precision
def searched_error(stack: Stacked, fit: PaddedFit, layout: Layout) -> Float[jax.Array, "2"]:
    """The largest error that is found, and the largest magnitude on the way."""
    exact, (sites, digits) = _ExactSum(stack), stack.digits.shape
    work = sites * digits * exact.start(_BEAM).size * (stack.first.shape[-1] + stack.second.shape[-1] + _BEAM)
    passes = int(np.clip(_WORK / work, _FEWEST_PASSES, _MOST_PASSES))
    return jnp.stack(largest_difference(exact, _whole_fit(fit, layout), digits, _BEAM, passes)[:2])
