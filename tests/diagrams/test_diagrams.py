import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import random_train, relative_error
from derivatives import assert_derivatives
from hypothesis import given, settings
from hypothesis import strategies as st
from models import leg_frequencies, whole_grid

import jaxqtt as jq
from jaxqtt.compression.targets import grid_of

CHANNELS = ["t", "p", "a", "pNRG", "pQFT"]
ASYMPTOTIC = [f"{k}{c}{prime}" for c in "tpa" for k, prime in (("k1", ""), ("k2", ""), ("k2", "_prime"))]


def exact_train(function, layout=None, tol=None):
    values = function.evaluate(whole_grid(function.shape))
    return jq.QuanticsTrain.from_dense(values, grid_of(function, layout), tol=tol).with_parameters(
        **function.parameters
    )


def random_vertex(seed, bubble, rank=3, dtype=complex, **parameters):
    omega, nu = bubble.grid.axes
    grid = bubble.grid.with_axes([omega, nu, nu])
    return jq.QuanticsTrain(random_train(seed, grid.dims, rank, dtype), grid, parameters)


@pytest.mark.parametrize("source", CHANNELS)
def test_change_channel_matches_the_vertex_in_the_target_channel(three_site, source):
    gammas = {
        channel: jq.vertex(three_site, jq.Matsubara(3), part="full", channel=channel, spin="updown")
        for channel in CHANNELS
    }
    qtt, grid = exact_train(gammas[source]), whole_grid((8, 8, 8))
    variables = np.moveaxis(2 * grid - [8, 7, 7], -1, 0)
    known = set(zip(*(leg.ravel() for leg in leg_frequencies(source, *variables))))
    for target in CHANNELS:
        inside = np.reshape(
            [legs in known for legs in zip(*(leg.ravel() for leg in leg_frequencies(target, *variables)))], (8, 8, 8)
        )
        exact, changed = gammas[target].evaluate(grid), jq.change_channel(qtt, source, target, tol=1e-10)
        is_known = np.isfinite(values := changed.dense())
        assert changed.parameters["channel"] == target and is_known.sum() >= 12
        assert relative_error(values[is_known], exact[is_known]) < 1e-9
        zeros = jq.change_channel(qtt, source, target, tol=1e-10, outside="zero")
        assert relative_error(zeros.dense(), inside * exact) < 1e-9


@pytest.mark.parametrize(
    ("formalism", "component"),
    [(lambda bits: jq.Matsubara(bits), None), (lambda bits: jq.Keldysh(bits, 2**bits / 20), "1222")],
)
@pytest.mark.slow
def test_assembling_the_full_vertex(three_site, formalism, component):
    options = dict(spin="updown", component=component)
    core = exact_train(jq.vertex(three_site, formalism(3), **options))
    classes = [exact_train(jq.asymptotic(three_site, formalism(5), part=part, **options)) for part in ASYMPTOTIC]
    exact = jq.vertex(three_site, formalism(3), part="full", **options).evaluate(whole_grid((8, 8, 8)))
    for truncation in ({"tol": 1e-8}, {"max_rank": 64}):
        assert relative_error(jq.assemble_vertex(core, classes, **truncation).dense(), exact) < 1e-8
    short = exact_train(jq.asymptotic(three_site, formalism(3), part="k1t", **options))
    is_known = np.isfinite(values := jq.assemble_vertex(core, [short, *classes[1:]], tol=1e-8).dense())
    assert 12 <= is_known.sum() < 512 and relative_error(values[is_known], exact[is_known]) < 1e-8
    with pytest.raises(jq.InputError, match="k2a_prime"):
        jq.assemble_vertex(core, classes[:-1], tol=0.1)


@settings(max_examples=10)
@given(
    st.integers(0, 99),
    st.integers(1, 4),
    st.sampled_from("tap"),
    st.sampled_from(["fused", "interleaved"]),
    st.sampled_from([float, complex]),
)
def test_matsubara_product_matches_numpy(one_level, seed, bits, channel, layout, dtype):
    green = jq.correlator(one_level, jq.Matsubara(bits))
    bubble = jq.bubble(green, channel, layout=layout, tol=1e-12)
    omega, nu = np.pi / 6 * np.arange(-(2**bits), 2**bits, 2)[:, None], np.pi / 6 * np.arange(1 - 2**bits, 2**bits, 2)
    pair = green(-nu) * green(nu - omega if channel == "p" else -nu - omega)
    left, right = random_vertex(seed, bubble, dtype=dtype), random_vertex(seed + 1, bubble)
    exact = {"t": 1, "a": -1, "p": 0.5}[channel] / 6 * np.einsum("wax,wx,wxb->wab", left.dense(), pair, right.dense())
    for truncation in ({"tol": 1e-9}, {"max_rank": 512}):
        assert relative_error(jq.bse_product(left, bubble, right, **truncation).dense(), exact) < 1e-9


def bare_components(value, bubble):
    like, names = random_vertex(0, bubble["2222"]), map("".join, itertools.product("12", repeat=4))
    return {name: jq.constant(value / 2 * (name.count("1") % 2), like) for name in names}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channel", "wiring"), [("t", "ABZW,WXYZ,XYCD"), ("a", "AWZD,WXYZ,XBCY"), ("p", "AYCW,WXYZ,XBZD")]
)
def test_keldysh_product_matches_numpy(atom, channel, wiring):
    green = jq.correlator(atom, jq.Keldysh(2, 1.0, gamma=0.1, sigma=0.3))
    bubble = jq.bubble(green, channel, tol=1e-12)
    omega, nu = np.arange(-1, 1, 0.5)[:, None], np.arange(-0.75, 1, 0.5)
    pair = np.einsum("xab,wxcd->abcdwx", green(-nu), green(nu - omega if channel == "p" else -nu - omega))
    sides = [
        {name: random_vertex(seed + int(name), bubble["2222"], 2) for name in bare_components(0, bubble)}
        for seed in (0, 5000)
    ]
    left, right = (np.reshape([qtt.dense() for qtt in side.values()], (2, 2, 2, 2, 4, 4, 4)) for side in sides)
    exact = np.einsum("{}wax,{}wx,{}wxb->ABCDwab".format(*wiring.split(",")), left, pair, right)
    product = jq.bse_product(sides[0], bubble, sides[1], **({"tol": 1e-9} if channel != "a" else {"max_rank": 16}))
    factor = {"t": 1, "a": -1, "p": 0.5}[channel] * 0.5 / (2j * np.pi)
    assert relative_error([qtt.dense() for qtt in product.values()], factor * exact.reshape(16, 4, 4, 4)) < 1e-9


@pytest.mark.parametrize(("channel", "spin", "weight"), [("t", "upup", 1), ("a", "updown", 1), ("p", "updown", 0.5)])
@pytest.mark.slow
@pytest.mark.long_after(1)
def test_keldysh_product_of_bare_vertices_is_k1_at_weak_coupling(channel, spin, weight):
    """Independent of the wiring above: K1 comes from the spectra of the composite operators."""
    U, formalism = 1e-4, jq.Keldysh(10, 100.0, gamma=0.5, sigma=0, line_shape="lorentzian", k1_widths=(2, 2))
    psfs = jq.anderson_psfs(U=U, level=0.3, beta=3.0)
    bubble = jq.bubble(jq.correlator(psfs, formalism), channel, tol=1e-6)
    bare = bare_components(U / weight, bubble)
    bare = {name: qtt.with_parameters(spin="singlet" if channel == "p" else None) for name, qtt in bare.items()}
    omega = formalism.step * np.arange(-8, 9, 4)
    found = [weight * qtt(omega, 0.1, 0.1) for qtt in jq.bse_product(bare, bubble, bare, tol=1e-3).values()]
    exact = jq.asymptotic(psfs, formalism, part=f"k1{channel}", spin=spin)(omega)
    assert relative_error(np.transpose(found), exact.reshape(5, 16)) < 0.02


@pytest.mark.parametrize(
    ("channel", "spin", "value", "sign"),
    [("t", "density", 3.0, 1), ("t", "magnetic", -0.8, 1), ("a", "updown", 0.8, -1), ("p", "singlet", 2.0, -0.5)],
)
@pytest.mark.slow
def test_a_constant_irreducible_vertex_gives_rpa(one_level, channel, spin, value, sign):
    bubble = jq.bubble(jq.correlator(one_level, jq.Matsubara(5)), channel, layout="fused", tol=1e-12)
    irreducible = jq.constant(value, random_vertex(0, bubble, spin=spin))
    vertex, report = jq.solve_bse(irreducible, bubble, tol=1e-7)
    rpa = value / (1 - value * sign * np.asarray(bubble.dense()).sum(axis=1) / 6)
    assert report.converged and report.residual <= 1e-7
    assert relative_error(vertex.dense(), np.broadcast_to(rpa[:, None, None], (32, 32, 32))) < 1e-6


@pytest.mark.slow
def test_solving_matches_matrix_inversion_also_under_jit(one_level):
    bubble = jq.bubble(jq.correlator(one_level, jq.Matsubara(2)), "t", layout="fused", tol=1e-12)
    irreducible = 0.2 * random_vertex(0, bubble)
    dense = np.asarray(irreducible.dense())
    exact = np.linalg.solve(np.eye(4) - dense * np.asarray(bubble.dense())[:, None] / 6, dense)
    traced = jax.jit(lambda i: jq.solve_bse(i, bubble, max_rank=8, iterations=25))
    for vertex, report in (jq.solve_bse(irreducible, bubble, tol=1e-8), traced(irreducible)):
        assert report.converged and relative_error(vertex.dense(), exact) < 1e-6
    with pytest.warns(jq.ConvergenceWarning, match="after 2 iterations"):
        assert not jq.solve_bse(irreducible, bubble, tol=1e-8, iterations=2)[1].converged


@pytest.mark.parametrize(
    ("channel", "spin", "operators", "signs"),
    [
        ("t", "density", ("Q12", "Q34"), (-1, -1)),
        ("t", "updown", ("Q12", "Q34"), (0, -1)),
        ("a", "updown", ("Q14", "Q23"), (0, -1)),
        ("p", "singlet", ("Q13", "Q24"), (0, -1)),
    ],
)
@pytest.mark.slow
@pytest.mark.long_after(2)
def test_susceptibilities_match_the_bosonic_correlators(one_level, channel, spin, operators, signs):
    formalism, omega = jq.Matsubara(4), np.pi / 3 * np.arange(-4, 4)
    spins = {
        s: exact_train(jq.vertex(one_level, formalism, part="full", channel=channel, spin=s), "fused")
        for s in ("upup", "updown")
    }
    vertex = spins.get(spin) or jq.spin_combination(*spins.values(), spin, tol=1e-8)
    bubble = jq.bubble(jq.correlator(one_level, formalism), channel, layout="fused")
    chi, error = jq.susceptibility(vertex, bubble, tol=1e-6, return_error=True)
    exact = sum(sign * jq.correlator(one_level, formalism, operators, spin=s)(0.0) for sign, s in zip(signs, spins))
    assert abs(chi(0.0) * 0.9**2 / exact - 1) < error < 0.02 and np.isfinite(chi(omega)).all()


@pytest.mark.parametrize("model", ["atom", "one_level"])
@pytest.mark.slow
@pytest.mark.long_after(1)
def test_schwinger_dyson_returns_the_exact_self_energy(request, model):
    psfs, errors = request.getfixturevalue(model), []
    nu = np.pi / psfs.beta * np.array([-3, -1, 1, 3])
    for bits in (4, 7, 10):
        gamma = jq.vertex(psfs, jq.Matsubara(bits), part="full", channel="t", spin="updown")
        sigma, estimate = jq.schwinger_dyson(jq.compress(gamma, tol=1e-4)[0], psfs, tol=1e-5, return_error=True)
        errors.append(relative_error(sigma(nu), jq.self_energy(psfs, jq.Matsubara(bits))(nu)))
        assert errors[-1] < estimate + 1e-4
    assert errors[0] < 5e-3 and max(errors[1:]) < 1e-4, errors


@pytest.mark.slow
@pytest.mark.long
def test_one_jit_holds_channel_change_product_and_sum(atom):
    bubble = jq.bubble(jq.correlator(atom, jq.Matsubara(3)), "t", layout="fused", tol=1e-12)

    def total(vertex):
        changed = jq.change_channel(vertex, "p", "t", max_rank=6)
        return jnp.abs(jq.bse_product(changed, bubble, changed, max_rank=6).sum())

    assert_derivatives(total, random_vertex(0, bubble, channel="p"), 1e-6, plain=total)


def test_mixing_is_an_error_that_names_both_sides(atom, one_level):
    def parts(psfs, bits=2, channel="t", layout=None):
        formalism = jq.Matsubara(bits)
        bare = exact_train(jq.vertex(psfs, formalism, part="bare", channel=channel, spin="updown"), layout)
        return bare, jq.bubble(jq.correlator(psfs, formalism), channel, layout=layout, tol=1e-6)

    vertex, bubble = parts(atom)
    for (other, other_bubble), message in [
        (parts(one_level), "beta: 4.0 and 6.0"),
        (parts(atom, channel="a"), "channel: 't' and 'a'"),
        (parts(atom, layout="fused"), "layout: (interleaved and fused|fused and interleaved)"),
        (parts(atom, bits=3), "bits=2.*bits=3|bits=3.*bits=2"),
    ]:
        for call in (
            lambda: vertex + other,  # noqa: B023
            lambda: jq.bse_product(vertex, bubble, other, tol=0.1),  # noqa: B023
            lambda: jq.susceptibility(vertex, other_bubble, tol=0.1),  # noqa: B023
        ):
            with pytest.raises(jq.InputError, match=message):
                call()
    with pytest.raises(jq.InputError, match="'p'.*'t'"):
        jq.change_channel(vertex, "p", "a", tol=0.1)
    with pytest.raises(jq.InputError, match="density or magnetic.*updown"):
        jq.solve_bse(vertex, bubble, tol=0.1)
    with pytest.raises(jq.InputError, match="beta: 4.0 and 6.0"):
        jq.schwinger_dyson(vertex.with_parameters(part="full"), one_level, tol=0.1)
