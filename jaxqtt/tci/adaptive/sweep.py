"""One sweep of two-site cross interpolation along the train, in either direction.

A sweep reads the pivots on the side *ahead* of it and rewrites those *behind* it. At each bond it samples a *block*:
its rows are the pivot rows behind, extended by one digit, and its columns the pivot columns ahead, extended likewise.
Each core expresses all rows of its block through the new pivot rows, so the cores of one sweep form a whole train.
"""

from typing import NamedTuple

import numpy as np

from jaxqtt.errors import require_memory
from jaxqtt.tci.adaptive.sampler import Sampler
from jaxqtt.tci.keys import Keys, Packing, distinct
from jaxqtt.tci.report import Pivots
from jaxqtt.tci.strategy import STRIP_SHARE
from jaxqtt.tt.elimination import update_host_bond
from jaxqtt.tt.factors import mirrored
from jaxqtt.tt.shapes import HostCore, Points, Positions
from jaxqtt.tt.skeleton import interpolation_matrix

# With search="auto", larger blocks are searched by rook moves if that saves samples.
_FULL_SEARCH_SIZE = 2**14
# A strip finds no more columns than it has rows. With fewer, a run often needs one more sweep.
_FEWEST_RANDOM_ROWS = 32


class SweepSettings(NamedTuple):
    threshold: float  # of a bond's error, relative to the largest value
    max_rank: int
    search: str
    backward: bool


class Swept(NamedTuple):
    """`cores` are in the order of the sweep, and all but the last give their rows from the pivot `rows`."""

    cores: list[HostCore]
    rows: list[Positions]
    pivots: Pivots

    @property
    def train(self) -> list[HostCore]:
        """The cores in the order of the sites."""
        return mirrored(self.cores) if self.pivots.backward else self.cores

    @property
    def rank(self) -> int:
        return max(map(len, self.cores))


class _Halves(NamedTuple):
    """Points that are cut at each bond, in the order of the sweep. The two keys of a point add up to its own."""

    behind: list[Keys]
    ahead: list[Keys]


def _halves_of(points: Points, packing: Packing, sites: Positions) -> _Halves:
    by_site = points.astype(packing.dtype)[:, sites, None] * packing.strides[sites]
    behind = np.cumsum(by_site, axis=1, dtype=packing.dtype).swapaxes(0, 1)
    return _Halves(list(behind), list(behind[-1] - behind))


def _joined(first: Keys, second: Keys) -> Keys:
    """Each of the first with each of the second."""
    return (first[:, None] + second).reshape(-1, first.shape[1])


def _some(rng: np.random.Generator, keys: Keys, count: int) -> Keys:
    return keys if count >= len(keys) else keys[rng.choice(len(keys), count, replace=False)]


def _rook_columns(
    sampler: Sampler, rows: Keys, columns: Keys, known_rows: Keys, settings: SweepSettings, rng: np.random.Generator
) -> Keys | None:
    """The columns that matter on a strip of the known pivot rows and some random ones; None to sample all."""
    extra = max(_FEWEST_RANDOM_ROWS, len(known_rows) // 4)
    samples_by_strips = 1.25 * (len(known_rows) + extra) * (len(rows) + len(columns))
    strips_pay = len(rows) * len(columns) > max(_FULL_SEARCH_SIZE, samples_by_strips)
    if settings.search == "full" or (settings.search == "auto" and not strips_pay):
        return None
    strip = sampler.block(distinct(np.concatenate([known_rows, _some(rng, rows, extra)])), columns, settings.backward)
    found = update_host_bond(strip, STRIP_SHARE * settings.threshold * sampler.scale, settings.max_rank)
    return np.concatenate([columns[found.columns], _some(rng, columns, extra)])


def sweep(
    sampler: Sampler, previous: Pivots | None, seeds: Points, settings: SweepSettings, rng: np.random.Generator
) -> Swept:
    """New cores and pivots. The points `seeds` join the pivots ahead, so that the sweep has to reproduce them."""
    packing, backward = sampler.packing, settings.backward
    sites = np.arange(len(packing.dims))[:: -1 if backward else 1]
    digits = [np.arange(packing.dims[site], dtype=packing.dtype)[:, None] * packing.strides[site] for site in sites]
    no_digits = np.zeros_like(packing.strides[:1])
    of_seeds, new = _halves_of(seeds, packing, sites), _Halves([], [])
    old = _halves_of(seeds[:0], packing, sites) if previous is None else _Halves(*previous.keys(packing, backward))

    cores, positions, pivot_rows = [], [], no_digits
    for bond in range(len(sites) - 1):
        pivot_columns = no_digits
        if bond + 2 < len(sites):
            pivot_columns = distinct(np.concatenate([old.ahead[bond + 1], of_seeds.ahead[bond + 1]]))
        rows, columns = _joined(pivot_rows, digits[bond]), _joined(digits[bond + 1], pivot_columns)
        known_rows = distinct(np.concatenate([old.behind[bond], of_seeds.behind[bond]]))
        if (chosen := _rook_columns(sampler, rows, columns, known_rows, settings, rng)) is not None:
            columns = distinct(np.concatenate([chosen, of_seeds.ahead[bond]]))

        require_memory("a two-site block", 100 * len(rows) * len(columns), "lower max_rank or use search='rook'")
        block = sampler.block(rows, columns, backward)
        found = update_host_bond(block, settings.threshold * sampler.scale, settings.max_rank)
        cores.append(interpolation_matrix(found.lower.T, found.rows).reshape(len(pivot_rows), -1, found.rank))
        pivot_rows = rows[found.rows]
        positions.append(found.rows)
        new.behind.append(pivot_rows)
        new.ahead.append(columns[found.columns])

    cores.append(sampler.block(pivot_rows, digits[-1], backward)[:, :, None])
    dtype = np.result_type(*{core.dtype for core in cores})
    points = [packing.unpack(behind + ahead) for behind, ahead in zip(*new)]
    pivots = Pivots(packing.dims, tuple(points[::-1] if backward else points), backward)
    return Swept([core.astype(dtype, copy=False) for core in cores], positions, pivots)
