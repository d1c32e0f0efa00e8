"""From hoppings to the energies on a whole mesh of momenta."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int

from jaxqtt.arrays import Array, is_traced


def energies_on_mesh(
    steps: Int[np.ndarray, "hoppings dimension"], amplitudes: Inexact[Array, " hoppings"], shape: tuple[int, ...]
) -> Float[Array, "*mesh"]:
    """`Σ H(R) exp(ik·R)` at `k = 2π index / shape`. A Wannier band has thousands of terms, so this is one FFT."""
    places = tuple((-steps % shape).T)
    if is_traced(amplitudes):
        return jnp.fft.fftn(jnp.zeros(shape, complex).at[places].add(amplitudes)).real
    folded = np.zeros(shape, complex)
    np.add.at(folded, places, np.asarray(amplitudes))
    return np.fft.fftn(folded).real
