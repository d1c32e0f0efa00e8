"""The susceptibility at real frequencies: against references, how it converges, and whole runs."""

import warnings
from collections.abc import Iterator

import numpy as np

import jaxqtt as jq
from benchmarks.dense_retarded import dense_retarded, lindhard, unchecked
from benchmarks.lattice import SQUARE, spectra
from benchmarks.processes import run_child
from benchmarks.timing import Row, row

_DOPED, _HOT = {"U": 5, "beta": 10, "mu": 0.6}, {"U": 4, "beta": 1 / 0.3}
_CHANNELS = ("magnetic", "density")


def _quietly(psfs: jq.PSFs, lattice: jq.Lattice, channel: str, **options: object) -> jq.RetardedSusceptibility:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jq.ConvergenceWarning)
        return jq.retarded_susceptibility(psfs, lattice, channel, **options)


def _checked(name: str, chi: jq.RetardedSusceptibility) -> Row:
    """The report compares with Matsubara at X, M, a small q and the peak. An unstable paramagnet cannot agree."""
    target = 0.05 if chi.settings.line_shape == "thermal" and chi.report.stable else None
    return row(f"{name}, {chi.channel}, {chi.settings.line_shape}", chi.report.error, at_most=target, facts=chi.facts)


def retarded_rpa(full: bool) -> Iterator[Row]:
    if not full:
        return
    q, omega = np.pi * np.array([(1, 0), (1, 1), (0.5, 0.25)]), [0.0, 0.6, 1.8, 3.0]
    for U in (0.2, 0.1, 0.0):
        solution = jq.solve_dmft(SQUARE, U=U, beta=4, filling=0.625, tol=1e-4)
        free = np.array([[lindhard(own, w, solution.mu - U * solution.filling / 2, 4) for w in omega] for own in q])
        found = _quietly(solution.psfs(), SQUARE, "magnetic", mesh=512)(q[:, None], omega)
        distances = np.abs(found * (1 / free - U) - 1)
        yield row(f"U = {U}: distance from the RPA", distances.max(), at_most=0.01, distances=distances.tolist())


def retarded_dense(full: bool) -> Iterator[Row]:
    if not full:
        return
    psfs = jq.anderson_psfs(U=1.5, level=-0.5, beta=2.0, energies=[0.3], couplings=[0.6])
    lattice, k = jq.Lattice.square(0.3, -0.1), np.pi / 4 * np.stack(np.indices((8, 8)), axis=-1).reshape(-1, 2)
    options = {"gamma": 0.4, "sigma": 0, "line_shape": "lorentzian", "omega_max": 8.0, "resolution": 0.05}
    for channel, expected in dense_retarded(psfs, lattice, k, k[11], 0.75, gamma=0.4, box=8.0, step=0.25).items():
        found = unchecked(psfs, lattice, channel, 8, k[11:12], [0.75], conserving=False, **options).item()
        yield row(f"one bath level, {channel}: distance from a dense solution", abs(found / expected - 1), at_most=1e-3)


def retarded_convergence(full: bool) -> Iterator[Row]:
    if not full:
        return
    cuprate = jq.Lattice.square(1, -0.25)
    for name, lattice, psfs in (
        ("U = 5", SQUARE, spectra(**_DOPED)),
        ("U = 4", SQUARE, spectra(**_HOT)),
        ("U = 8", cuprate, jq.solve_dmft(cuprate, U=8, beta=8, filling=0.85).psfs()),
        ("U = 12", SQUARE, spectra(U=12, beta=2.5)),
    ):
        for channel in _CHANNELS:
            yield _checked(name, _quietly(psfs, lattice, channel, mesh=160))


def retarded_random(full: bool) -> Iterator[Row]:
    """Square lattices that nothing was tuned to."""
    for seed in range(10 if full else 0):
        U, beta, filling, t_prime = np.random.default_rng(seed).uniform((2, 2, 0.6, -0.3), (8, 12, 0.95, 0)).round(2)
        lattice = jq.Lattice.square(1, t_prime)
        psfs = jq.solve_dmft(lattice, U=U, beta=beta, filling=filling).psfs()
        for channel in _CHANNELS:
            chi = _quietly(psfs, lattice, channel, mesh=160)
            yield _checked(f"U = {U}, β = {beta}, n = {filling}, t′ = {t_prime}", chi)


def retarded_runs(full: bool) -> Iterator[Row]:
    """From the hoppings on, each in a fresh process."""
    if not full:
        return
    warm = run_child("real_frequencies", 10)
    yield row("60 momenta and 40 frequencies at β = 10, over 10 minutes", warm["seconds"] / 600, at_most=1, **warm)
    yield row("its gigabytes", warm["gigabytes"], at_most=8)
    cold = run_child("real_frequencies", 40)
    yield row("the time at β = 40 over that", cold["seconds"] / warm["seconds"], at_most=3, **cold)
