"""The susceptibility at real frequencies: against references, how it converges, and whole runs."""

import functools
import math
import warnings
from collections.abc import Iterator
from unittest import mock

import numpy as np

import jaxqtt as jq
from benchmarks.dense_retarded import dense_retarded, lindhard, unchecked
from benchmarks.lattice import SQUARE, M, X, spectra
from benchmarks.processes import run_child
from benchmarks.timing import Row, row
from jaxqtt.lattice.retarded.continuation import CheckedAxis

_DOPED, _HOT = {"U": 5, "beta": 10, "mu": 0.6}, {"U": 4, "beta": 1 / 0.3}


def _quietly(psfs: jq.PSFs, lattice: jq.Lattice, channel: str, **options: object) -> jq.RetardedSusceptibility:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jq.ConvergenceWarning)
        return jq.retarded_susceptibility(psfs, lattice, channel, **options)


def _errors_at_x_and_m(psfs: jq.PSFs, chi: jq.RetardedSusceptibility) -> np.ndarray:
    """Relative, with one row for each of the Matsubara indices 0, 1 and 2."""
    matsubara = jq.lattice_susceptibility(psfs, SQUARE, chi.channel, mesh=64)
    expected = np.asarray(matsubara([X, M], 2 * math.pi / psfs.beta * np.arange(3)[:, None]))
    at = functools.cache(lambda omega: chi([X, M], omega))

    def values_on(axis: CheckedAxis) -> np.ndarray:
        return np.array([at(axis.frequency(place)) for place in axis.places.tolist()])

    axis = CheckedAxis.up_to(chi.settings.omega_max, psfs.beta).resolving(values_on, np.abs(expected[1:]))
    return axis.continued(values_on(axis)) / expected - 1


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
    for model, channel, options in (
        (_DOPED, "magnetic", {}),
        (_DOPED, "density", {}),
        (_HOT, "magnetic", {}),
        (_HOT, "magnetic", {"gamma": 0.075}),
        (_DOPED, "magnetic", {"gamma": 0.1}),
    ):
        psfs = spectra(**model)
        chi = _quietly(psfs, SQUARE, channel, mesh=160, **options)
        errors, name = _errors_at_x_and_m(psfs, chi), f"U = {model['U']}, {channel}, {options}"
        is_default = model is _DOPED and not options
        details = {"at_most": 0.05 if is_default else None, "errors": errors.tolist(), "facts": chi.facts}
        yield row(f"{name}: error at X and M", np.abs(errors).max(), **details)
        if is_default:
            yield row("its χ(q = 0)", chi.report.uniform_dynamic, at_most=0.03 if channel == "magnetic" else 0.15)
        elif model is _HOT:
            yield row("its estimate over its error at M", chi.report.error / abs(errors[0, 1]), at_least=0.5)


def retarded_line_shapes(full: bool) -> Iterator[Row]:
    """What the continuation cannot see: the change with a finer σ, over the largest |χ| at that momentum."""
    if not full:
        return
    solution, omega = jq.solve_dmft(SQUARE, **_DOPED), np.arange(0, 8.1, 0.25).tolist()
    q, default, finer = np.array([X, M, (np.pi / 4, 0)]), solution.psfs(), solution.psfs(shifts=4)
    for channel in ("magnetic", "density"):
        found = unchecked(default, SQUARE, channel, 160, q, omega, omega_max=24.0)
        expected = unchecked(finer, SQUARE, channel, 160, q, omega, omega_max=24.0, sigma=0.33)
        changes = np.abs(found - expected).max(axis=1) / np.abs(expected).max(axis=1)
        yield row(f"{channel}: change with σ = 0.33 and four shifts", changes.max(), changes=changes.tolist())


def _local_error(psfs: jq.PSFs, gamma: float = 0.5, sigma: float = 0.5) -> float:
    """Of the impurity's static magnetic χ, which is its K1. `gamma` is in units of T."""

    def magnetic(formalism: jq.Matsubara | jq.Keldysh, **component: str) -> float:
        upup, updown = (jq.asymptotic(psfs, formalism, part="k1t", spin=own, **component) for own in ("upup", "updown"))
        return float((upup(0.0) - updown(0.0)).real)

    broadening = jq.Keldysh(1, 1.0, gamma=gamma / psfs.beta, sigma=sigma, k1_widths=(2, 2))
    return 2 * magnetic(broadening, component="1211") / magnetic(jq.Matsubara(1)) - 1


def retarded_limits(full: bool) -> Iterator[Row]:
    """What the static χ loses, with one thing changed at a time."""
    if not full:
        return
    for model in (_DOPED, _HOT):
        solve = functools.partial(jq.solve_dmft(SQUARE, **model).psfs, keep=200, per_decade=4)
        psfs = solve()
        errors = {f"γ = {gamma} T": _local_error(psfs, gamma) for gamma in (1, 0.5, 0.25, 0.1)}
        errors |= {"σ = 0.25": _local_error(psfs, sigma=0.25), "four shifts": _local_error(solve(shifts=4))}
        with mock.patch("jaxqtt.solving.chain._END_TOLERANCE", 1e-9):
            longer = solve()
        name = f"{len(longer.flow)} shells in place of {len(psfs.flow)}"
        errors |= {name: _local_error(longer), f"{name}, and γ = 0.1 T": _local_error(longer, 0.1)}
        yield from (row(f"U = {model['U']}, {name}: error of the local χ", error) for name, error in errors.items())


def retarded_runs(full: bool) -> Iterator[Row]:
    """From the hoppings on, each in a fresh process."""
    if not full:
        return
    warm = run_child("real_frequencies", 10)
    yield row("60 momenta and 40 frequencies at β = 10, over 10 minutes", warm["seconds"] / 600, at_most=1, **warm)
    yield row("its gigabytes", warm["gigabytes"], at_most=8)
    cold = run_child("real_frequencies", 40)
    yield row("the time at β = 40 over that", cold["seconds"] / warm["seconds"], at_most=3, **cold)
