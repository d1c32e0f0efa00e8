"""Anderson mixing of states."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.parquet.arithmetic import Arithmetic
from jaxqtt.parquet.box import Box
from jaxqtt.parquet.state import ParquetState
from jaxqtt.tt.evaluation import Lookup

_POINTS = 2048
# The typical error of a truncated train, as a share of its largest one.
_TYPICAL_ERROR = 0.1


class _Entry(NamedTuple):
    state: ParquetState
    image: ParquetState
    residual: Float[np.ndarray, " samples"]
    noise: float


class AndersonMixer:
    """Remembers the last `memory` iterations, and combines them so that the residual would be least.

    Residuals are compared at sample points on all scales. Their norm over the box would be all high frequencies.
    `damping` is the share of the old states in the mixture.
    """

    def __init__(self, box: Box, memory: int, damping: float) -> None:
        rng = np.random.default_rng(0)
        self._vertex_points = box.digits(box.at_all_scales(rng, _POINTS, 3))
        self._frequencies = box.at_all_scales(rng, _POINTS)
        self._memory, self._damping = memory, damping
        self._entries: list[_Entry] = []

    def _samples(self, state: ParquetState) -> Float[np.ndarray, " samples"]:
        vertices = [Lookup(train.working_cores(), _POINTS)(self._vertex_points) for train in state.reducible.values()]
        return np.concatenate([state.self_energy[self._frequencies], *vertices], dtype=complex).view(float)

    def remember(self, state: ParquetState, image: ParquetState, error: float) -> None:
        """`error` is what truncation may have changed in the image."""
        entry = _Entry(state, image, self._samples(image) - self._samples(state), _TYPICAL_ERROR * error)
        self._entries = [*self._entries, entry][-self._memory :]

    def _weights(self) -> Float[np.ndarray, " entries"]:
        residuals = np.array([entry.residual for entry in self._entries])
        # The noise keeps the weights small where residuals differ by truncation alone.
        noise = np.diag([entry.noise for entry in self._entries]) * np.sqrt(residuals.shape[1] / 2)
        columns = np.hstack([residuals, noise]).T
        earlier = np.linalg.lstsq(columns[:, -1:] - columns[:, :-1], columns[:, -1], rcond=None)[0]
        return np.append(earlier, 1 - earlier.sum())

    def mixed(self, arithmetic: Arithmetic) -> ParquetState:
        parts = [
            (float(weight * share), state)
            for weight, entry in zip(self._weights(), self._entries)
            for share, state in ((1 - self._damping, entry.image), (self._damping, entry.state))
            if share
        ]
        if len(parts) == 1:
            return parts[0][1]
        reducible = {
            name: arithmetic.added([weight * state.reducible[name] for weight, state in parts])
            for name in parts[0][1].reducible
        }
        return ParquetState(np.sum([weight * state.self_energy for weight, state in parts], axis=0), reducible)
