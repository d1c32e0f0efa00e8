"""A map of parquet states, as the fixed-point driver takes it."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jaxqtt.errors import InputError, require_tolerance
from jaxqtt.fixed_point.iteration import Image, Settings
from jaxqtt.parquet.arithmetic import Arithmetic, added
from jaxqtt.parquet.box import Box
from jaxqtt.parquet.state import ParquetState
from jaxqtt.tt.evaluation import Lookup
from jaxqtt.tt.rounding import largest_difference
from jaxqtt.tt.search import SEARCH_MARGIN
from jaxqtt.tt.skeleton import Skeleton

_FINEST_TOL = 1e-11
# Truncations reach the residual from several operations, so each of them has this share of the tolerance.
_OPERATION_SHARE = 0.25
# A vertex this many times larger than its natural size has run away.
_RUNAWAY = 1e4
_POINTS = 2048


def require_residual(tol: float) -> float:
    if require_tolerance("tol", tol) < _FINEST_TOL:
        raise InputError(f"tol must be at least {_FINEST_TOL:g}, where rounding errors take over; got {tol:g}")
    return float(tol)


def final_arithmetic(box: Box, settings: Settings, floor: float) -> Arithmetic:
    """As accurate as the last iterations."""
    return Arithmetic.aiming_at(box, _OPERATION_SHARE * settings.tol, settings.max_rank, floor)


def vertex_size(floor: float, state: ParquetState) -> float:
    """What errors of the vertices are measured against: the bare vertex plus the largest reducible one."""
    return floor + max(Skeleton(train.host_cores()).peak for train in state.reducible.values())


def _ratio(difference: float, size: float) -> float:
    return difference / size if difference else 0.0


class ParquetProblem:
    """`step` is the map, to be iterated from `start`. Residuals are relative to `vertex_size`, and to the largest Im Σ;
    the `floors` are the least values of these two.

    `untruncated(state)` is the largest residual of the vertices at sample points, without any truncation.
    """

    operation_share = _OPERATION_SHARE

    def __init__(
        self,
        box: Box,
        step: Callable[[ParquetState, Arithmetic], ParquetState],
        start: ParquetState,
        settings: Settings,
        floors: tuple[float, float],
        untruncated: Callable[[ParquetState], float] = lambda _: 0.0,
    ) -> None:
        self._box, self._step, self._settings, self._untruncated = box, step, settings, untruncated
        self._vertex_floor, self._self_energy_floor = floors
        self._size = vertex_size(self._vertex_floor, start)
        # Residuals are compared at points on all scales. Their norm over the box would be all high frequencies.
        rng = np.random.default_rng(0)
        self._vertex_points = box.digits(box.at_all_scales(rng, _POINTS, 3))
        self._frequencies = box.at_all_scales(rng, _POINTS)

    def _arithmetic(self, tol: float) -> Arithmetic:
        return Arithmetic.aiming_at(self._box, tol, self._settings.max_rank, self._size)

    def image(self, state: ParquetState, operation_tol: float) -> Image[ParquetState]:
        arithmetic, finest = self._arithmetic(operation_tol), min(operation_tol, _OPERATION_SHARE * self._settings.tol)
        image = self._step(state, arithmetic)
        skeletons = {name: Skeleton.good_for(finest, train.host_cores()) for name, train in image.reducible.items()}
        self._size = size = self._vertex_floor + max(skeleton.peak for skeleton in skeletons.values())
        of_vertices = max(
            largest_difference(own, state.reducible[name].host_cores()) for name, own in skeletons.items()
        )
        of_self_energy = _ratio(
            float(np.abs(image.self_energy - state.self_energy).max()),
            max(self._self_energy_floor, float(np.abs(image.self_energy.imag).max())),
        )
        residual = max(_ratio(of_vertices / SEARCH_MARGIN, size), of_self_energy)
        return Image(
            image, residual, size, arithmetic.is_capped, bool(size) and not size <= _RUNAWAY * self._vertex_floor
        )

    def exact_residual(self, state: ParquetState) -> float:
        return _ratio(self._untruncated(state), self._size)

    def samples(self, state: ParquetState) -> Float[np.ndarray, " samples"]:
        """Real ones, since complex weights would spoil `Σ(-ν) = Σ(ν)*`."""
        vertices = [Lookup(train.working_cores(), _POINTS)(self._vertex_points) for train in state.reducible.values()]
        return np.concatenate([state.self_energy[self._frequencies], *vertices], dtype=complex).view(float)

    def combined(self, parts: Sequence[tuple[complex, ParquetState]], operation_tol: float) -> ParquetState:
        arithmetic = self._arithmetic(operation_tol)
        reducible = {
            name: arithmetic.sum_of(added([weight * state.reducible[name] for weight, state in parts]))
            for name in parts[0][1].reducible
        }
        return ParquetState(np.sum([weight * state.self_energy for weight, state in parts], axis=0), reducible)

    def rank(self, state: ParquetState) -> int:
        return state.rank
