"""`over=`, the compiled rounds, and the errors that fixed ranks report."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import relative_error
from derivatives import count_compilations
from families import FAMILIES, cusp, on_grid, parameters

import jaxqtt as jq
from jaxqtt.tci.padded.directions import singular_directions
from jaxqtt.tci.rounds import driver

COMPILED = jq.Strategy(engine="compiled")
ENGINES = ["host", pytest.param("compiled", marks=pytest.mark.slow)]


@pytest.mark.parametrize("engine", ENGINES)
def test_members_are_pytrees_have_their_own_scales_and_fail_alone(engine):
    def f(index, shift, member):
        return member["size"] * jnp.sqrt(member["sign"]) / (shift + index.sum())

    dims, over = [3, 5, 2, 4, 7, 3], {"size": np.array([1, 1e-30, 0, 1, 1e40]), "sign": np.array([1, 1, 1, -1.0, 1])}
    with pytest.warns(jq.ConvergenceWarning, match="member 3 .* 1 miss"):
        stack, reports = jq.cross(f, dims, tol=1e-11, args=(0.5,), over=over, strategy=jq.Strategy(engine=engine))
    assert [report.converged for report in reports] == [True, True, True, False, True] and reports[2].rank == 1
    assert "nan" in reports[3].reason.lower() and np.isnan(stack.member(3).dense()).all()
    for position in (0, 1, 2, 4):
        exact = over["size"][position] / (0.5 + np.indices(dims).sum(axis=0))
        assert relative_error(stack.member(position).dense(), exact) <= 1e-11


@pytest.mark.parametrize(
    ("f", "over", "message"),
    [
        (lambda x, a: a * x, [], "first axis"),
        (lambda x, a: a * x, (np.ones(2), np.ones(3)), "first axis"),
        (lambda x, a: jnp.stack([a * x, x]), [1.0, 2.0], "one number per point"),
        (lambda x, a: np.sin(a * x), [1.0, 2.0], "batched=True"),
    ],
)
def test_bad_families(f, over, message):
    with pytest.raises(jq.InputError, match=message):
        jq.interpolate(f, jq.QuanticsGrid(4), over=over)


@pytest.mark.slow
@pytest.mark.long_after(2)
@pytest.mark.parametrize("name", ["ridges", "green, fused", "peaks", "green", "cusp"])
def test_the_compiled_rounds_meet_tol_everywhere_at_the_ranks_of_the_host(name):
    (f, grid, _), over, tol = FAMILIES[name], parameters(8), 1e-10 if name == "peaks" else 1e-3
    batch, reports = jq.interpolate(f, grid, over=over, tol=tol, strategy=COMPILED)
    on_host = jq.interpolate(f, grid, over=over, tol=tol)[1]
    for member, own, report, other in zip(batch.members(), over, reports, on_host):
        assert report.converged and relative_error(member.dense(), on_grid(f, grid, own)) <= min(
            tol, 1.3 * report.error
        )
        assert member.rank == report.rank <= 1.1 * other.rank + 1


@pytest.mark.slow
def test_the_compiled_rounds_find_hard_features_and_compile_once():
    def f(x, member):
        centre, width, step = member
        return jnp.exp(-(((x - centre) / width) ** 2)) + jnp.where(x < step, 0.0, 0.01 * x)

    grid, x = jq.QuanticsGrid(20), np.arange(2**20) / 2**20
    first = np.array([[0.37, 1e-4, 1.0], [0.5, 1e-4, 1 / 3], [0.83, 1e-3, 0.7], [0.1, 1e-3, 0.123]])
    for over, is_new in ((first, True), (np.vstack([first[:1], first[1:] * 0.97]), False)):
        with count_compilations() as count:
            batch, _ = jq.interpolate(f, grid, over=over, strategy=COMPILED)
        assert bool(count()) == is_new
        assert all(relative_error(member.dense(), f(x, own)) <= 1e-8 for member, own in zip(batch.members(), over))


@pytest.mark.slow
def test_the_compiled_rounds_stop_at_max_rank_go_on_from_pivots_and_split_a_chunk(monkeypatch):
    grid, over = jq.QuanticsGrid(6, (0, 0)), parameters(2)
    with pytest.warns(jq.ConvergenceWarning, match="max_rank = 3"):
        batch, reports = jq.interpolate(cusp, grid, over=over, max_rank=3, strategy=COMPILED)
    assert batch.rank == 3
    assert reports[1].error == pytest.approx(relative_error(batch.dense()[1], on_grid(cusp, grid, over[1])))

    def room_for_one(what, size, *_):
        sizes.append(size)
        if size == sizes[0]:
            raise jq.errors.MemoryShortage(what)

    sizes = []
    monkeypatch.setattr(driver, "require_memory", room_for_one)
    batch, reports = jq.interpolate(cusp, grid, over=over, tol=1e-2, pivots=reports[0].pivots, strategy=COMPILED)
    assert sizes[1] == sizes[0] / 2
    assert all(relative_error(found, on_grid(cusp, grid, own)) <= 1e-2 for found, own in zip(batch.dense(), over))


@pytest.mark.parametrize("unit", [1, 1j])
def test_singular_directions_reach_rounding_errors(unit):
    rng, singular = np.random.default_rng(0), np.append(np.geomspace(1, 1e-13, 20), np.zeros(4))
    left, right = (np.linalg.qr(rng.normal(size=(n, 24)) + unit * rng.normal(size=(n, 24)))[0] for n in (24, 48))
    matrix = left * singular @ right.T
    vectors, rows, found = singular_directions(jnp.asarray(matrix), 0.0, 24)
    assert np.abs(found - singular).max() < 1e-14 and np.abs(vectors @ rows - matrix).max() < 1e-14
    assert np.abs(vectors.conj().T @ vectors - np.eye(24)).max() < 1e-13


def ratios_of_errors(cases):
    """The true error over the one returned, for cases that truncate."""
    true, returned = np.array([(relative_error(qtt.dense(), exact), error) for (qtt, error), exact in cases]).T
    assert true.min() > 1e-8
    return true / returned


@pytest.mark.slow
@pytest.mark.parametrize("name", ["green", "ridges", "peaks", "cusp"])
def test_a_cross_at_a_fixed_rank_reports_its_error(name):
    f, grid, rank = FAMILIES[name]
    ratios = ratios_of_errors(
        (jq.interpolate_fixed(f, grid, rank=rank, args=(own,), seed=seed, return_error=True), on_grid(f, grid, own))
        for seed, own in enumerate(parameters(16))
    )
    # Where the search finds the largest error, its margin makes the ratio 0.8.
    assert ratios.min() > 0.79 and ratios.max() <= 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ridges", "cusp", "loop"])
def test_a_product_at_a_fixed_rank_reports_its_error(name):
    def trains(f, grid, rank):
        arrays = (on_grid(f, grid, own) for own in parameters(17))
        return [jq.QuanticsTrain.from_dense(array, grid, max_rank=rank).padded(rank) for array in arrays]

    def cases():
        for a, b, bubble in zip(factors, factors[1:], trains(cusp, jq.QuanticsGrid(6, (0, 0)), 8)):
            if name != "loop":
                yield jq.multiply(a, b, rank=a.rank, return_error=True), a.dense() * b.dense()
                continue
            exact = (a.dense() * bubble.dense()[:, None]) @ b.dense() / (128 * np.pi)
            yield jq.bse_product(a, bubble.with_parameters(channel="t"), b, rank=14, return_error=True), exact

    factors = trains(*FAMILIES["ridges" if name == "loop" else name])
    ratios = ratios_of_errors(cases())
    assert ratios.min() > 0.3 and ratios.max() <= 1.5


@pytest.mark.slow
def test_a_fixed_rank_is_used_as_well_as_the_adaptive_engine_uses_it():
    f, grid, _ = FAMILIES["green"]
    own = parameters(1)[0]
    rank = jq.interpolate(f, grid, args=(own,), tol=1e-3)[0].rank
    fixed = jq.interpolate_fixed(f, grid, rank=int(1.1 * rank), args=(own,))
    assert relative_error(fixed.dense(), on_grid(f, grid, own)) < 1e-3


@pytest.mark.slow
def test_the_derivative_of_a_rounded_cross_is_that_of_its_values():
    grid = jq.QuanticsGrid(6, (0, 0))
    total = jax.jit(lambda own: (jq.interpolate_fixed(cusp, grid, rank=4, args=(own,)).dense() ** 2).sum())
    own, change = parameters(2)
    difference = (total(own + 1e-7 * change) - total(own - 1e-7 * change)) / 2e-7
    assert float(jax.grad(total)(own) @ change) == pytest.approx(float(difference), rel=1e-6)
