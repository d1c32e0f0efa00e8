"""Anderson mixing: the combination of earlier iterations whose residual would be least."""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from jaxqtt.arrays import Array, is_traced, namespace, unbatched_on_cpu
from jaxqtt.devices import full_precision

State = TypeVar("State")
# The typical error of a truncated image, as a share of its largest one.
_TYPICAL_ERROR = 0.1


@full_precision
def mixing_weights(
    residuals: Inexact[Array, "iterations samples"], errors: Float[Array, " iterations"]
) -> Inexact[Array, " iterations"]:
    """They add up to 1. `errors` are the images' own, and keep the weights small where residuals differ by no more."""
    xp = namespace(residuals, errors)
    columns = xp.hstack([residuals, xp.diag(errors) * (_TYPICAL_ERROR * (residuals.shape[1] / 2) ** 0.5)]).T
    system = columns[:, -1:] - columns[:, :-1], columns[:, -1]
    if is_traced(system):
        earlier = unbatched_on_cpu(lambda *own: jnp.linalg.lstsq(*own)[0], *system)
    else:
        earlier = np.linalg.lstsq(*system, rcond=None)[0]
    return xp.append(earlier, 1 - earlier.sum())


class _Entry(NamedTuple, Generic[State]):
    state: State
    image: State
    residual: Inexact[np.ndarray, " samples"]
    error: float


class AndersonMixer(Generic[State]):
    """Remembers the last `memory` iterations. `damping` is the share of the old states in the mixture."""

    def __init__(self, memory: int, damping: float) -> None:
        self._memory, self._damping = memory, damping
        self._entries: list[_Entry[State]] = []

    def remember(self, state: State, image: State, residual: Inexact[np.ndarray, " samples"], error: float) -> None:
        """`error` is what truncation may have changed in the image."""
        self._entries = [*self._entries, _Entry(state, image, residual, error)][-self._memory :]

    def mixture(self) -> list[tuple[complex, State]]:
        """Weights and states. The weights are real if the residuals are."""
        residuals, errors = (
            np.array([getattr(entry, name) for entry in self._entries]) for name in ("residual", "error")
        )
        return [
            (weight * share, state)
            for weight, entry in zip(mixing_weights(residuals, errors).tolist(), self._entries)
            for share, state in ((1 - self._damping, entry.image), (self._damping, entry.state))
            if share
        ]
