"""Tables on the host: their charts, real arithmetic, and the choice between a table and the sum."""

import dataclasses
import gc
import weakref

import jax
import numpy as np
import pytest
from dense import relative_error
from models import whole_grid

import jaxqtt as jq
from jaxqtt.compression.ridges import structured_points
from jaxqtt.kernels.lagrange import NodeAxis
from jaxqtt.vertices.channels import CHANNELS
from jaxqtt.vertices.table import preparation, tabulation
from jaxqtt.vertices.table.expansion import on_whole_grid
from jaxqtt.vertices.table.source import table_cache_of


@pytest.fixture(scope="module")
def psfs():
    return jq.anderson_psfs(U=0.4, level=-0.12, beta=200.0, energies=[0.1], couplings=[0.1], bins=(-5, 0, 2), sigma=0.7)


def error_of(fast, gamma, count=300):
    points = structured_points(gamma, np.random.default_rng(0), count)
    return np.abs(fast.evaluate(points) - gamma.reference(points)).max() / fast.table.peak


@pytest.mark.parametrize("seed", range(4))
def test_stencils_on_uneven_nodes_reproduce_polynomials(seed):
    rng = np.random.default_rng(seed)
    nodes = np.cumsum(rng.uniform(0.02, 0.2, 60))
    axis, positions = NodeAxis([nodes], 6), np.concatenate([nodes, rng.uniform(nodes[0], nodes[-1], 500)])
    assert relative_error(axis.matrix(positions) @ nodes**5, positions**5) < 1e-12
    inner = (positions >= nodes[2]) & (positions < nodes[-3])
    assert np.array_equal(axis.stencil(positions)[0][inner], np.searchsorted(nodes, positions[inner], "right") - 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bits", "gamma", "options"),
    [
        (6, 1e-3, dict(channel="p", component="2121")),
        (5, 1e-3, dict(channel="t", component="1222", part="full", spin="updown")),
        (6, 0.1, dict(channel="a", component="1111")),
        (4, 1e-3, dict(channel="pQFT", component="2112", part="k1p", spin="updown")),
        (2, 1e-3, dict(channel="pNRG", component="2111", part="k2a_prime")),
    ],
)
def test_a_table_for_the_grid_alone_and_its_expansion(psfs, bits, gamma, options):
    function = jq.vertex(psfs, jq.Keldysh(bits, 0.8, gamma=gamma), **options)
    fast = function.with_grid_table(1e-4)
    assert fast.table.chart.kind == ("grid" if gamma < 0.01 else "continuous") and error_of(fast, function) <= 1e-4
    whole = on_whole_grid(fast.table, np.array(CHANNELS[options["channel"]]), 2**bits, 0.8 / 2**bits)
    # Where both legs of a pair are equal, rounding decides which side of the table is read.
    assert relative_error(whole, fast.evaluate(whole_grid(fast.shape))) < (2e-6 if gamma < 0.01 else 1e-4)


def test_a_table_for_the_grid_never_answers_between_its_points(psfs):
    function = jq.vertex(psfs, jq.Keldysh(6, 0.8, gamma=1e-3), component="2121", accuracy=1e-3)
    between, exact = (0.001, 0.002, -0.0005), jq.vertex(psfs, jq.Keldysh(1, 1.0, gamma=1e-3), component="2121")
    for fast in (function.with_grid_table(1e-3), function):
        assert fast(*between) == pytest.approx(complex(exact(*between)), rel=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
@pytest.mark.slow
def test_single_precision_gives_way_in_unusual_units(unit):
    options = dict(U=0.4 * unit, level=-0.12 * unit, beta=40 / unit, energies=[0.1 * unit], couplings=[0.1 * unit])
    decade = 2 * round(np.log10(unit))
    psfs = jq.anderson_psfs(**options, bins=(decade - 4, decade, 2), sigma=0.7)
    function = jq.vertex(psfs, jq.Keldysh(6, 0.8 * unit), component="2121")
    assert error_of(function.tabulated(1e-3), function) <= 1e-3


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_weights_are_negligible_only_beside_those_of_the_same_operators(unit):
    sizes = 10.0 ** np.random.default_rng(0).choice([0, -6, -12, -16, -40], (5, 4, 3, 4, 2))
    units = unit ** np.add.outer([0, 1, 1, 2], [0, 1, 1, 2])[:, None, :, None]
    kept = preparation._without_negligible((-sizes * units).reshape(5, 12, 8), (2, 2, 2, 2))
    assert np.array_equal(kept.reshape(sizes.shape), -sizes * units * (sizes > 1e-14))


@pytest.mark.slow
def test_a_real_vertex_gets_a_real_table_and_train_and_complex_values():
    psfs = jq.anderson_psfs(U=1.0, level=-0.5, beta=10.0, energies=[0.0], couplings=[0.3])
    gamma = jq.vertex(psfs, jq.Matsubara(6), spin="updown")
    fast, points = gamma.tabulated(1e-5), whole_grid(gamma.shape)[::8, ::7, ::7]
    assert {split.parts for split in fast.table.splits} == {1} and error_of(fast, gamma) <= 1e-5
    trains = jq.compress(fast, tol=1e-3)[0], jq.compress_fixed(fast, rank=4)
    results = fast.evaluate(points), fast(0.0, np.pi / 10, np.pi / 10), jax.jit(fast.evaluate)(points[0, 0])
    assert {result.dtype for result in (*results, trains[1].train)} == {np.dtype(complex)}
    assert trains[0].train.dtype == jq.compress([fast, fast], tol=1e-3)[0].train.dtype == float
    assert np.abs(trains[0].evaluate(points) - gamma.reference(points)).max() < 1e-3 * fast.table.peak


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "is_dropped"), [(1e-5, True), (1e-2, False)])
@pytest.mark.long_after(1)
def test_a_small_imaginary_part_is_dropped_and_counted(shift, is_dropped):
    psfs = jq.anderson_psfs(U=1.0, level=shift - 0.5, beta=10.0, energies=[0.0], couplings=[0.3])
    gamma = jq.vertex(psfs, jq.Matsubara(6), spin="updown")
    qtt, report = jq.compress(gamma, tol=3e-3)
    exact = gamma.evaluate(whole_grid(gamma.shape))
    assert np.asarray(exact.imag).any() and np.asarray(qtt.dense().imag).any() != is_dropped
    assert relative_error(qtt.dense(), exact) <= 3e-3 and report.error >= 0.9 * relative_error(qtt.dense(), exact)


@pytest.mark.slow
def test_a_slice_is_summed_until_the_sums_have_cost_a_table(psfs):
    psfs = psfs.replace()
    gamma = jq.vertex(psfs, jq.Keldysh(8, 0.8, gamma=0.03), component="2121", accuracy=1e-3)
    nu = np.linspace(-0.5, 0.5, 64)
    first = gamma(0.0, nu[:, None], nu)
    assert table_cache_of(gamma).table is None
    for _ in range(20):
        latest = gamma(0.0, nu[:, None], nu)
    table = weakref.ref(table_cache_of(gamma).table)
    assert np.abs(latest - first).max() <= 1e-3 * table().peak
    del gamma, psfs
    gc.collect()
    assert table() is None


@pytest.mark.slow
@pytest.mark.long
def test_an_accelerator_would_fill_the_same_table(psfs, monkeypatch):
    """The compiled route for concrete spectra, which a CPU does not take by itself."""
    gamma = jq.vertex(psfs, jq.Keldysh(6, 0.8), part="k2t", component="2121")
    monkeypatch.setattr("jaxqtt.devices.is_accelerator", lambda device: True)
    fast = gamma.tabulated(1e-3)
    monkeypatch.undo()
    assert error_of(fast, dataclasses.replace(gamma)) <= 1e-3


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (lambda psfs: jq.vertex(psfs, jq.Matsubara(7)), "another bits"),
        (lambda psfs: jq.vertex(psfs, jq.Matsubara(6), channel="t"), "another channel"),
        (lambda psfs: jq.vertex(psfs, jq.Matsubara(6), part="k2t"), "another part"),
        (lambda psfs: jq.vertex(psfs, jq.Keldysh(6, 1.0), component="2121"), "another formalism"),
        (lambda psfs: psfs, "like must be"),
    ],
)
def test_a_neighbour_must_be_alike(psfs, like, message):
    with pytest.raises(jq.InputError, match=message):
        jq.vertex(psfs, jq.Matsubara(6)).tabulated(like=like(psfs))


def test_a_compression_lets_go_of_its_spectra_at_once(psfs):
    gc.disable()
    try:
        gamma = jq.vertex(psfs.replace(), jq.Matsubara(6), part="k2t")
        spectra = weakref.ref(gamma.rule)
        jq.compress(gamma, tol=1e-2)
        del gamma
        assert spectra() is None
    finally:
        gc.enable()


def test_rounding_noise_leads_to_double_precision_and_not_to_the_slow_sum(psfs, monkeypatch):
    measure = tabulation.interpolation_error

    def noisy(planes, *others):
        return 1e9 if planes.dtype == np.complex64 else measure(planes, *others)

    monkeypatch.setattr(tabulation, "interpolation_error", noisy)
    gamma = jq.vertex(psfs, jq.Keldysh(6, 0.8, gamma=0.05), part="k2t", component="2121")
    assert error_of(gamma.tabulated(1e-3), gamma) <= 1e-3
