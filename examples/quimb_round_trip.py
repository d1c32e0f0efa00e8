"""Hand a train to quimb as a matrix product state, work on it there, and take it back."""

import jax.numpy as jnp
import numpy as np
import quimb.tensor

import jaxqtt as jq


def to_quimb(train: jq.TensorTrain) -> quimb.tensor.MatrixProductState:
    """quimb's outer tensors have no bond of size 1."""
    first, *inner, last = (np.array(core) for core in train.cores)
    return quimb.tensor.MatrixProductState([first[0], *inner, last[..., 0]], shape="lpr")


def from_quimb(state: quimb.tensor.MatrixProductState) -> jq.TensorTrain:
    """Operations may have reordered the indices of a tensor."""
    state = state.copy()
    state.permute_arrays("lpr")
    first, *inner, last = state.arrays
    return jq.TensorTrain([10.0**state.exponent * first[None], *inner, last[..., None]])


if __name__ == "__main__":
    wave, _ = jq.interpolate(lambda x: jnp.exp(40j * x) / (1 + x), jq.QuanticsGrid(bits=20), tol=1e-10)
    state = to_quimb(wave.train)
    assert np.isclose(state.norm(), wave.norm())

    doubled = state + state
    doubled.compress(cutoff=1e-22)
    back = jq.QuanticsTrain(from_quimb(doubled), wave.grid)
    assert np.allclose(back.dense(), 2 * wave.dense())
    print(f"rank {wave.rank} went to quimb, and twice the function came back at rank {back.rank}")
