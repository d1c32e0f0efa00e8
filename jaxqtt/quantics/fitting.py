"""Refining the cores of a train by gradient descent."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Num, PyTree
from numpy.typing import ArrayLike

from jaxqtt.arrays import Array, Indices, IndicesLike, RealScalar, is_traced
from jaxqtt.errors import InputError, require_indices, require_integer
from jaxqtt.progress import activity
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.tracing import TracedFunction
from jaxqtt.tt.train import TensorTrain

if TYPE_CHECKING:
    # It takes a while to import, and most programs fit nothing.
    from optax import GradientTransformation

Train = TypeVar("Train", TensorTrain, QuanticsTrain)
# For each core, its real and perhaps its imaginary part, scaled to order one.
_Parts = list[Float[jax.Array, "_parts *_shape"]]
# The present parts, the optimiser's own state, the best parts so far, and their loss.
_State = tuple[_Parts, PyTree, _Parts, Float[jax.Array, ""]]


def _sample_loss(
    train: TensorTrain | QuanticsTrain, indices: Indices, values: Num[Array, "*points"]
) -> Float[jax.Array, ""]:
    peak = jnp.abs(values).max()
    difference = (train.evaluate(indices) - values) / jnp.where(peak > 0, peak, 1)
    return (difference * difference.conj()).real.mean()


@partial(jax.jit, static_argnames=("optimizer", "steps"))
def _descend(
    start: Train, loss: TracedFunction, optimizer: "GradientTransformation | None", steps: int
) -> tuple[Train, Float[jax.Array, " steps"]]:
    import optax

    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs())
    # The parameters of a stack may be leaves too. They follow the cores, and are not fitted.
    leaves, structure = jax.tree.flatten(start)
    cores = leaves[: len((start if isinstance(start, TensorTrain) else start.train).cores)]
    # The optimiser sees real numbers of order one, whatever the scale and type of the cores.
    scales = [jnp.where(jnp.abs(core).max() > 0, jnp.abs(core).max(), 1) for core in cores]
    parts = [
        jnp.stack([core.real, core.imag][: 1 + jnp.iscomplexobj(core)]) / scale for core, scale in zip(cores, scales)
    ]

    def assemble(parts: _Parts) -> Train:
        fitted = [scale * (part[0] if len(part) == 1 else jax.lax.complex(*part)) for part, scale in zip(parts, scales)]
        return jax.tree.unflatten(structure, fitted + leaves[len(fitted) :])

    def objective(parts: _Parts) -> Float[jax.Array, ""]:
        return loss(assemble(parts))

    def step(state: _State, _: None) -> tuple[_State, Float[jax.Array, ""]]:
        parts, memory, best, lowest = state
        value, slope = jax.value_and_grad(objective)(parts)
        best, lowest = jax.tree.map(partial(jnp.where, value < lowest), (parts, value), (best, lowest))
        updates, memory = optimizer.update(slope, memory, parts, value=value, grad=slope, value_fn=objective)
        return (optax.apply_updates(parts, updates), memory, best, lowest), value

    unbeaten = jnp.full((), jnp.inf, jax.eval_shape(objective, parts).dtype)
    (_, _, best, _), losses = jax.lax.scan(step, (parts, optimizer.init(parts), parts, unbeaten), length=steps + 1)
    return assemble(best), losses


@activity("fitting")
def fit(
    train: Train,
    indices: IndicesLike | None = None,
    values: ArrayLike | None = None,
    *,
    loss: Callable[[Train], RealScalar] | None = None,
    optimizer: "GradientTransformation | None" = None,
    steps: int = 200,
) -> tuple[Train, Float[jax.Array, " steps"]]:
    """Refine the cores at their present ranks, against samples or any `loss(train)`.

    With `indices` and `values`, the loss is the mean squared error over the squared largest value. `optimizer` is
    any optax optimiser, by default L-BFGS. Returns the train with the lowest loss, and the loss before and after
    each step. Give many more samples than the cores have entries, and test on others.
    """
    if loss is not None and indices is None and values is None:
        traced = TracedFunction(loss, train)
    elif loss is not None or indices is None or values is None:
        raise InputError("give either indices and values, or loss")
    else:
        indices = require_indices(indices, train.dims if isinstance(train, TensorTrain) else train.grid.shape)
        plain, values = train if isinstance(train, TensorTrain) else train.train, jnp.asarray(values)
        if values.shape != plain.batch_shape + indices.shape[:-1] or not (
            is_traced(values) or np.isfinite(values).all()
        ):
            raise InputError(f"values must be finite, one per index: shape {indices.shape[:-1]}; got {values.shape}")
        traced = TracedFunction(_sample_loss, train, (indices, values))
    return _descend(train, traced.require_scalar(), optimizer, require_integer("steps", steps, 1))
