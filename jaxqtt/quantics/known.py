"""The points of a grid at which values are known, as a train of zeros and ones."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.tt.evaluation import join_all
from jaxqtt.tt.shapes import HostCore


def _step(known: range, shift: int) -> Float[np.ndarray, "4 2 4"]:
    """Compares one more bit of an index with the first and the last known one. The bond says with which of the two the
    leading bits have agreed so far, as 2 (first) + 1 (last). An index that falls outside has no state.
    """
    core, first, last = np.zeros((4, 2, 4)), known.start >> shift & 1, known[-1] >> shift & 1
    for at_first, at_last, bit in np.ndindex(2, 2, 2):
        if not (at_first and bit < first or at_last and bit > last):
            core[2 * at_first + at_last, bit, 2 * (at_first and bit == first) + (at_last and bit == last)] = 1
    return core


def _joint_step(grid: QuanticsGrid, limited: list[int], variable: int, shift: int) -> HostCore:
    """For one bit of a grid. The bond holds the states of `_step` for all `limited` variables, the last fastest."""
    if variable not in limited:
        return np.eye(4 ** len(limited))[:, None].repeat(2, axis=1)
    position = limited.index(variable)
    before, after = (np.eye(4**count)[:, None] for count in (position, len(limited) - 1 - position))
    return np.kron(np.kron(before, _step(grid.known[variable], shift)), after)


def indicator_cores(grid: QuanticsGrid, variables: Iterable[int]) -> list[HostCore]:
    """Cores of the function that is 1 where these variables are known, and else 0."""
    limited = [variable for variable in variables if any(grid.axes[variable].margins)]
    # At first, each variable agrees with both of its ends. From there on, bonds keep only the states that are reached.
    reached = np.array([4 ** len(limited) - 1])
    steps: list[list[HostCore]] = [[] for _ in grid.dims]
    for variable, shift, site in zip(*grid.places):
        step = _joint_step(grid, limited, variable, shift)[reached]
        reached = np.flatnonzero(step.any(axis=(0, 1)))
        steps[site].append(step[:, :, reached])
    *cores, last = map(join_all, steps)
    return [*cores, last.sum(axis=-1, keepdims=True)]
