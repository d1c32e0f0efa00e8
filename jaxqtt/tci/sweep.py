"""One sweep of two-site cross interpolation along the train, in either direction.

A sweep reads the pivots on the side ahead of it and rewrites those behind it. Each core expresses all rows of its
bond through the pivot rows, so the cores of one sweep form a whole train.
"""

from typing import NamedTuple

import numpy as np

from jaxqtt.errors import require_memory
from jaxqtt.tci.keys import distinct
from jaxqtt.tci.report import Pivots
from jaxqtt.tci.sampler import Sampler
from jaxqtt.tt.elimination import update_host_bond
from jaxqtt.tt.factors import mirrored
from jaxqtt.tt.skeleton import interpolation_matrix

# With search="auto", larger blocks are searched by rook moves if that saves samples.
_FULL_SEARCH_SIZE = 2**14


class SweepSettings(NamedTuple):
    threshold: float  # of a bond's error, relative to the largest value
    max_rank: int
    search: str
    backward: bool


class Swept(NamedTuple):
    """`cores` are in the order of the sweep, and all but the last give their rows from the pivot `rows`."""

    cores: list[np.ndarray]
    rows: list[np.ndarray]
    pivots: Pivots

    @property
    def train(self) -> list[np.ndarray]:
        """The cores in the order of the sites."""
        return mirrored(self.cores) if self.pivots.backward else self.cores


def _some(rng: np.random.Generator, keys: np.ndarray, count: int) -> np.ndarray:
    return keys if count >= len(keys) else keys[rng.choice(len(keys), count, replace=False)]


def _rook_columns(
    sampler: Sampler,
    rows: np.ndarray,
    columns: np.ndarray,
    known_rows: np.ndarray,
    settings: SweepSettings,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """The columns that matter on the known pivot rows and some random ones; None if all should be sampled."""
    extra = max(8, len(known_rows) // 4)
    strip = len(known_rows) + extra
    dear = len(rows) * len(columns) > max(_FULL_SEARCH_SIZE, 1.25 * strip * (len(rows) + len(columns)))
    if settings.search == "full" or (settings.search == "auto" and not dear):
        return None
    block = sampler.block(distinct(np.concatenate([known_rows, _some(rng, rows, extra)])), columns, settings.backward)
    found = update_host_bond(block, settings.threshold * sampler.scale / 2, settings.max_rank)
    return np.concatenate([columns[found.columns], _some(rng, columns, extra)])


def sweep(
    sampler: Sampler,
    previous: Pivots | None,
    seeds: np.ndarray,
    settings: SweepSettings,
    rng: np.random.Generator,
) -> Swept:
    """New cores and pivots. The points `seeds` join the pivots ahead, so that the sweep has to reproduce them."""
    packing, backward = sampler.packing, settings.backward
    sites = np.arange(len(packing.dims))[:: -1 if backward else 1]
    digits = [np.arange(packing.dims[site], dtype=packing.dtype)[:, None] * packing.strides[site] for site in sites]
    origin = np.zeros_like(packing.strides[:1])
    seed_parts = seeds.astype(packing.dtype)[:, sites, None] * packing.strides[sites]
    seeds_behind = np.cumsum(seed_parts, axis=1, dtype=packing.dtype)
    seeds_ahead = seeds_behind[:, -1:] - seeds_behind
    old_behind, old_ahead = ([origin[:0]] * len(sites),) * 2 if previous is None else previous.keys(packing, backward)

    cores, chosen_rows, behind, ahead, pivot_rows = [], [], [], [], origin
    for bond in range(len(sites) - 1):
        beyond = origin
        if bond + 2 < len(sites):
            beyond = distinct(np.concatenate([old_ahead[bond + 1], seeds_ahead[:, bond + 1]]))
        rows = (pivot_rows[:, None] + digits[bond]).reshape(-1, origin.shape[1])
        columns = (digits[bond + 1][:, None] + beyond).reshape(-1, origin.shape[1])
        known_rows = distinct(np.concatenate([old_behind[bond], seeds_behind[:, bond]]))
        chosen = _rook_columns(sampler, rows, columns, known_rows, settings, rng)
        if chosen is not None:
            columns = distinct(np.concatenate([chosen, seeds_ahead[:, bond]]))
        require_memory("a two-site block", 100 * len(rows) * len(columns), "lower max_rank or use search='rook'")
        block = sampler.block(rows, columns, backward)
        found = update_host_bond(block, settings.threshold * sampler.scale, settings.max_rank)
        cores.append(interpolation_matrix(found.lower.T, found.rows).reshape(len(pivot_rows), -1, found.rank))
        pivot_rows = rows[found.rows]
        chosen_rows.append(found.rows)
        behind.append(pivot_rows)
        ahead.append(columns[found.columns])
    cores.append(sampler.block(pivot_rows, digits[-1], backward)[:, :, None])
    dtype = np.result_type(*{core.dtype for core in cores})
    cores = [core.astype(dtype, copy=False) for core in cores]
    points = [packing.unpack(rows + columns) for rows, columns in zip(behind, ahead)]
    pivots = Pivots(packing.dims, tuple(points[::-1] if backward else points), backward)
    return Swept(cores, chosen_rows, pivots)
