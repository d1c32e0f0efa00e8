"""All spectra of one chain."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxqtt.solving.disconnected import Disconnected, Peaks
from jaxqtt.solving.nrg.assembly import Halves
from jaxqtt.solving.nrg.bridged import BridgedSum, in_product_basis
from jaxqtt.solving.nrg.density import density_matrices
from jaxqtt.solving.nrg.direct import DirectSum
from jaxqtt.solving.nrg.families import Family
from jaxqtt.solving.nrg.few_points import add_three_point, two_point_half, two_point_peaks
from jaxqtt.solving.nrg.resolution import Stage, resolved_later, stages_of
from jaxqtt.solving.nrg.shells import Shell
from jaxqtt.solving.nrg.site import ANNIHILATOR, CHANNELS, CREATOR, FERMIONS, MULTIPLETS
from jaxqtt.solving.nrg.tensors import Sector
from jaxqtt.solving.operators import operators_of
from jaxqtt.spectra.binning import BinnedWeights, Grids
from jaxqtt.spectra.operators import MEAN, Key, conjugate_tuple, independent_keys
from jaxqtt.threads import blas, usable_cores

# One per channel; more would find no work.
MAX_THREADS = len(CHANNELS)
_PRODUCT_CUTOFF = 1e-18
# Up to this many products of two peaks are binned at their exact energies.
_EXACT_PAIRS = 10**6

# The (adjoint of the first, second, third) multiplets of the three-point spectra: one boson and two fermions.
_TRIPLES = [
    (bra, middle, ket)
    for bra, middle, ket in itertools.product(MULTIPLETS, repeat=3)
    if bra in middle.coupled_with(ket) and sum(own in FERMIONS for own in (bra, middle, ket)) == 2
]


def thread_count() -> int:
    return min(usable_cores(), MAX_THREADS)


@contextmanager
def _threads() -> Iterator[ThreadPoolExecutor]:
    """The blocks are too small for a threaded BLAS, so whole sums run side by side instead."""
    pool = ThreadPoolExecutor(thread_count())
    with blas().limit(limits=1):
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def _ket(stage: Stage, is_truncated: bool, now: Family, later: Family) -> Family:
    """Its two parts have many directions in common, so half of their slices are enough."""
    ket = stage.thermal_ket(now, later, share=0.5)
    return ket.compressed(stage.importance) if is_truncated else ket


def _halves(
    pool: ThreadPoolExecutor,
    stages: Sequence[Stage],
    two_point: dict[Sector, Float[np.ndarray, "_bins _letters _letters"]],
    advance: Callable[[float], None],
) -> Halves:
    """All sums, shell by shell. For each multiplet, `now` is Õ, `later` is W, and `kets` has `½ Õ ρ + W`."""
    size = len(stages[0].bins.energies)
    letters = {symmetry: len(multiplet) for symmetry, multiplet in MULTIPLETS.items()}
    halves = Halves(
        two_point,
        {(b, m, k): np.zeros((letters[m], letters[b], size, letters[k], size)) for b, m, k in _TRIPLES},
        {channel: DirectSum(channel, size) for channel in CHANNELS},
        {channel: BridgedSum(channel, size) for channel in CHANNELS},
    )
    later_by_stage = zip(*pool.map(partial(resolved_later, stages), MULTIPLETS))
    for done, (stage, families) in enumerate(zip(stages, later_by_stage)):
        advance(done / (len(stages) + 2))
        later, now = dict(zip(MULTIPLETS, families)), dict(zip(MULTIPLETS, pool.map(stage.resolved_now, MULTIPLETS)))
        kets = dict(zip(MULTIPLETS, pool.map(partial(_ket, stage, len(stages) > 1), now.values(), families)))
        rotated = list(pool.map(partial(in_product_basis, stage), [own[f] for own in (now, kets) for f in FERMIONS]))
        ends = dict(zip(FERMIONS, rotated[:2])), dict(zip(FERMIONS, rotated[2:]))
        # Each task adds to a sum of its own, so the result does not depend on the threads.
        tasks = [pool.submit(total.add_shell, stage, now, later) for total in halves.direct.values()]
        tasks += [pool.submit(total.add_shell, stage, *ends) for total in halves.bridged.values()]
        for (bra, middle, ket), half in halves.three_point.items():
            tasks.append(pool.submit(add_three_point, half, now[bra], stage.operators[middle], kets[ket]))
        for task in tasks:
            task.result()
    list(pool.map(lambda total: total.rebin(stages[0].bins), halves.bridged.values()))
    return halves


def summed_keys() -> list[Key]:
    """Of two conjugate four-point spectra only one is summed."""
    return [key for key in independent_keys() if len(key[0]) < 4 or key[0] <= conjugate_tuple(key[0])]


def chain_spectra(
    shells: Sequence[Shell], U: float, beta: float, grids: Grids, advance: Callable[[float], None] = lambda _: None
) -> tuple[dict[Key, BinnedWeights], Disconnected]:
    """The binned spectra with their disconnected parts, and those parts. `advance` hears the share that is done."""

    def binned_half(symmetry: Sector) -> Float[np.ndarray, "bins letters letters"]:
        return two_point_half(*peaks[symmetry], grids.propagator if symmetry in FERMIONS else grids.vertex)

    def assembled(key: Key) -> BinnedWeights:
        return halves.spectrum(operators_of(key), U, len(grids.of(key).energies))

    def fermion_peaks(creator_first: bool) -> Peaks:
        energies, weights = peaks[ANNIHILATOR if creator_first else CREATOR]
        return Peaks(energies, weights.reshape(-1, 4) * [1, U, U, U * U])

    with _threads() as pool:
        densities, occupations = density_matrices(shells, beta)
        stages = list(stages_of(shells, densities, grids.vertex, beta))
        peaks = {symmetry: two_point_peaks(stages, symmetry) for symmetry in MULTIPLETS}
        halves = _halves(pool, stages, {symmetry: binned_half(symmetry) for symmetry in peaks}, advance)
        keys = [key for key in summed_keys() if key[0] != MEAN]
        spectra = dict(zip(keys, pool.map(assembled, keys))) | {(MEAN, "upup"): np.array(U * occupations.per_spin)}
    return spectra, Disconnected(fermion_peaks, _PRODUCT_CUTOFF, grids.vertex, _EXACT_PAIRS)
