"""The fast evaluator against the paper's, on the batches that a compression really asks for."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jaxqtt as jq
from benchmarks.baselines import Baseline, IntervalSVD, KernelSVD, Precontraction, read_orderings
from benchmarks.timing import Row, cold_and_warm, row, timed
from benchmarks.workloads import TOL
from jaxqtt.compression.adaptive import initial_pivots
from jaxqtt.compression.targets import grid_of, structured_points, target_of
from jaxqtt.tci.adaptive.driver import adapt
from jaxqtt.tci.adaptive.sampler import Sampler


def core_vertex(psfs: jq.PSFs, formalism: str, bits: int) -> jq.FrequencyFunction:
    if formalism == "matsubara":
        return jq.vertex(psfs, jq.Matsubara(bits))
    return jq.vertex(psfs, jq.Keldysh(bits, 0.65), component="2121")


def random_psfs() -> jq.PSFs:
    """Dense noise on 70 bins per axis. The two-point spectra are the benchmark model's, so that G has no zeros."""
    model, rng = jq.siam_psfs(), np.random.default_rng(0)
    positive = 10.0 ** (np.arange(-32, 3) / 8)
    energies = np.concatenate([-positive[:0:-1], [0.0], positive])
    spectra = {
        key: jq.Spectrum([energies] * 3, rng.normal(size=(70,) * 3)) if len(key[0]) == 4 else model.spectra[key]
        for key in model.spectra
        if key[1] == "upup"
    }
    return model.replace(spectra=spectra)


def requested_batches(fast: jq.FrequencyFunction, tol: float, sweeps: int) -> list[np.ndarray]:
    """The digits that a compression passes to its evaluator, call by call."""
    grid, batches = grid_of(fast), []
    target = target_of(fast, grid)
    sampler = Sampler(target)

    def record(digits: np.ndarray) -> np.ndarray:
        batches.append(digits.astype(np.uint8))
        return sampler.at_new_points(digits)

    recording = dataclasses.replace(target, function=record, args=(), batched=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        adapt(recording, tol, None, initial_pivots(None, fast, grid), 0, jq.Strategy(max_sweeps=sweeps))
    return batches


class Check:
    """The error of an evaluator against the defining sums, over the largest value."""

    def __init__(self, gamma: jq.FrequencyFunction, count: int) -> None:
        self.points = structured_points(gamma, np.random.default_rng(0), count)
        self.exact = np.asarray(gamma.reference(self.points))

    def __call__(self, evaluate: Callable[[np.ndarray], np.ndarray]) -> float:
        return float(np.abs(np.asarray(evaluate(self.points)) - self.exact).max() / np.abs(self.exact).max())


def tuned_svd(baseline: KernelSVD, check: Check, accuracy: float) -> KernelSVD:
    """The cuts with the fewest operations that meet the accuracy."""
    options = []
    for cutoff in np.logspace(-3, -9, 13):
        low, high = 3, 45
        if len(options) < 3 and check(baseline.truncate(cutoff, high)) <= accuracy:
            while low < high:
                middle = (low + high) // 2
                low, high = (
                    (low, middle) if check(baseline.truncate(cutoff, middle)) <= accuracy else (middle + 1, high)
                )
            options.append(
                (sum(band[3].size for plan in baseline.truncate(cutoff, low).plans for band in plan[2]), cutoff, low)
            )
    return baseline.truncate(*min(options)[1:])


def _baselines(psfs: jq.PSFs, gamma: jq.FrequencyFunction, check: Check, accuracy: float) -> list[Baseline]:
    orderings = read_orderings(psfs)
    if gamma.formalism.name == "matsubara":
        return [tuned_svd(KernelSVD(psfs, gamma, orderings), check, accuracy), Precontraction(psfs, gamma, orderings)]
    # The paper cuts at 1e-6. The loosest cut that still meets the accuracy is faster.
    candidates = (IntervalSVD(psfs, gamma, orderings, cutoff) for cutoff in (1e-4, 1e-5, 3e-6, 1e-6, 1e-7))
    return [next(baseline for baseline in candidates if check(baseline) <= accuracy)]


def _per_point(baseline: Baseline, batches: list[np.ndarray]) -> float:
    baseline.seconds = 0.0
    for batch in batches:
        baseline(batch)
    return baseline.seconds / sum(map(len, batches))


def compare(name: str, psfs: jq.PSFs, formalism: str, bits: int, sweeps: int = 40) -> Row:
    accuracy = TOL[formalism] / 100
    reading, gamma = timed(partial(core_vertex, psfs, formalism, bits))
    tabulating, fast = timed(partial(gamma.tabulated, accuracy))
    grid, batches = grid_of(gamma), requested_batches(fast, TOL[formalism], sweeps)
    sampler, sizes = Sampler(target_of(fast, grid)), np.array([len(batch) for batch in batches])
    jax.clear_caches()
    compiling, seconds, _ = cold_and_warm(2, lambda: [sampler.at_new_points(batch) for batch in batches])
    # The baselines are too slow for every batch. They get some, drawn by size, and a leading part of each.
    chosen = np.random.default_rng(0).choice(
        len(batches), 4 if formalism == "matsubara" else 2, False, sizes / sizes.sum()
    )
    some = [grid.digits_to_index(batches[number][: 16384 if formalism == "matsubara" else 4096]) for number in chosen]
    check = Check(gamma, 256 if formalism == "matsubara" else 32)
    tuning, baselines = timed(partial(_baselines, psfs, gamma, check, accuracy))
    times = {type(baseline).__name__: 1e6 * _per_point(baseline, some) for baseline in baselines}
    ours, errors = (
        1e6 * seconds / sizes.sum(),
        {"error": check(fast.evaluate), "baseline_error": max(map(check, baselines))},
    )
    if max(errors.values()) > accuracy:
        raise RuntimeError(f"the evaluators disagree with the defining sums beyond {accuracy}: {errors}")
    return row(
        f"{formalism} core evaluator, {name}, R = {bits}",
        min(times.values()) / ours,
        at_least=100,
        microseconds=ours,
        baseline_microseconds=times,
        **errors,
        reading_seconds=reading,
        table_seconds=tabulating,
        compile_seconds=compiling,
        baseline_tuning_seconds=tuning,
        table_megabytes=fast.table.nbytes / 1e6,
        points=int(sizes.sum()),
    )


def matsubara(full: bool) -> Iterator[Row]:
    for bits in (8, 12) if full else (8,):
        yield compare("benchmark model", jq.siam_psfs(), "matsubara", bits)
    if full:
        yield compare("random spectra", random_psfs(), "matsubara", 8, sweeps=2)


def keldysh(full: bool) -> Iterator[Row]:
    if full:
        for bits in (8, 12):
            yield compare("benchmark model", jq.siam_psfs(), "keldysh", bits, sweeps=3)
        yield compare("random spectra", random_psfs(), "keldysh", 8, sweeps=1)
