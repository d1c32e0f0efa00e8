"""Tables that come from a symmetry, or from an earlier vertex of the same spectra, against the defining sums."""

import jax
import numpy as np
import pytest

import jaxqtt as jq
from jaxqtt.compression.ridges import structured_points
from jaxqtt.vertices.symmetry import LEG_SYMMETRIES, obeys
from jaxqtt.vertices.table import source
from jaxqtt.vertices.table.kept import kept_tables_of

KELDYSH = jq.Keldysh(6, 0.8, gamma=0.1, sigma=1.0)


@pytest.fixture(scope="module")
def model():
    psfs = jq.anderson_psfs(U=0.4, level=-0.12, beta=20.0, energies=[0.1], couplings=[0.1], bins=(-2, 0, 1))
    return psfs.replace(spectra=dict(psfs.spectra))


@pytest.fixture
def psfs(model):
    """Nothing is kept for these yet."""
    return model.replace()


@pytest.fixture
def built(monkeypatch):
    """The components whose tables are computed."""
    components, tabulate = [], source.tabulate

    def counted(four_point, *arguments):
        components.append(four_point.component)
        return tabulate(four_point, *arguments)

    monkeypatch.setattr(source, "tabulate", counted)
    return components


def rescaled(psfs, operators, factor):
    spectra = {key: own.with_weights(factor * own.weights) for key, own in psfs.spectra.items() if key[0] == operators}
    assert spectra
    return psfs.replace(spectra=psfs.spectra | spectra)


def error_of(gamma, accuracy=1e-3):
    fast, points = gamma.with_grid_table(accuracy), structured_points(gamma, np.random.default_rng(0), 40)
    return np.abs(fast.evaluate(points) - gamma.reference(points)).max() / fast.table.peak / accuracy


def violation(gamma, symmetry, component):
    legs = np.array(gamma.legs) @ np.random.default_rng(0).uniform(-0.5, 0.5, (3, 3))
    left = gamma.with_component(component).at_leg_frequencies(list(legs))
    moved = legs[list(symmetry.legs)] * (-1 if symmetry.conjugate else 1)
    right = gamma.with_component(symmetry.source(component)).at_leg_frequencies(list(moved))
    right = symmetry.factor(component) * (right.conj() if symmetry.conjugate else right)
    return np.abs(left - right).max() / np.abs(left).max()


@pytest.mark.parametrize(
    ("options", "broken", "count"),
    [
        ({"part": "full"}, None, 7),
        ({"part": "full", "spin": "updown"}, None, 3),
        ({"part": "k2t"}, None, 1),
        ({"self_energy": "retarded"}, None, 3),
        ({}, ("Q1", "F1dag"), 3),
        ({"part": "full", "spin": "updown"}, ("Q34", "F1", "F1dag"), 1),
    ],
)
def test_a_symmetry_is_found_in_the_spectra_exactly_if_the_sums_have_it(psfs, options, broken, count):
    gamma = jq.vertex(rescaled(psfs, broken, 1 + 1e-5) if broken else psfs, KELDYSH, **options)
    found = [obeys(gamma.rule, symmetry) for symmetry in LEG_SYMMETRIES]
    assert found == [violation(gamma, symmetry, "2111") < 1e-10 for symmetry in LEG_SYMMETRIES]
    assert sum(found) <= count and (broken or sum(found) == count)


@pytest.mark.slow
@pytest.mark.parametrize(("spin", "count"), [("upup", 5), ("updown", 6)])
@pytest.mark.long_after(1)
def test_all_components_follow_from_the_independent_ones(psfs, built, spin, count):
    gamma = jq.vertex(psfs, KELDYSH, part="full", spin=spin, channel="t")
    assert max(error_of(gamma.with_component(name)) for name in gamma.components[:-1]) <= 1
    assert len(built) == count


@pytest.mark.slow
def test_an_image_has_the_right_values_between_the_points_of_the_grid(psfs, built):
    gamma, frequencies = jq.vertex(psfs, KELDYSH), np.random.default_rng(1).uniform(-0.8, 0.8, (3, 20))
    for name in ("2211", "1122", "2112"):
        one = gamma.with_component(name)
        fast, exact = one.tabulated(3e-2), one.at_leg_frequencies(list(np.array(one.legs) @ frequencies))
        assert np.abs(fast(*frequencies) - exact).max() <= 3e-2 * fast.table.peak
    assert built == ["2211"]


@pytest.mark.slow
def test_another_channel_or_a_wider_tolerance_needs_no_new_table(psfs, built):
    requests = [("p", 1e-4), ("t", 1e-4), ("a", 1e-3)]
    assert all(error_of(jq.vertex(psfs, jq.Matsubara(6), channel=name), own) <= 1 for name, own in requests)
    assert len(built) == 1
    assert error_of(jq.vertex(psfs, jq.Matsubara(6)), 1e-6) <= 1 and len(built) == 2


def test_nothing_is_taken_from_other_widths_or_from_spectra_that_were_changed_since(psfs, built):
    psfs = psfs.replace(spectra={key: own.with_weights(np.array(own.weights)) for key, own in psfs.spectra.items()})

    def k2(**widths):
        return jq.vertex(
            psfs, jq.Keldysh(6, 0.8, **{"gamma": 0.1, "sigma": 1.0} | widths), part="k2t", component="2121"
        )

    assert error_of(k2()) <= 1 and error_of(k2(gamma=0.2)) <= 1
    psfs.spectrum(("Q34", "F1", "F1dag")).weights[...] *= 2
    assert error_of(k2(gamma=0.2)) <= 1 and len(built) == 3


@pytest.mark.parametrize(("bits", "nu"), [(6, -55), ((2, 6), -5)])
def test_a_table_is_not_taken_into_a_box_without_the_peak_that_it_was_verified_against(psfs, built, bits, nu):
    gamma = jq.vertex(psfs, jq.Matsubara(bits), part="k2t")
    gamma.with_grid_table(1e-3)
    kept = kept_tables_of(gamma.rule)
    # In the channel p these legs have ω = 0, and in t they have ω = -2ν.
    summit = np.array(gamma.legs) @ [0, nu, nu]
    kept._entries = [own._replace(built=own.built._replace(summit=summit.astype(float))) for own in kept._entries]
    jq.vertex(psfs, jq.Matsubara(bits), part="k2t").with_grid_table(1e-3)
    assert len(built) == 1
    jq.vertex(psfs, jq.Matsubara(bits), part="k2t", channel="t").with_grid_table(1e-3)
    assert len(built) == 2


@pytest.mark.slow
def test_a_kept_table_serves_under_jit_and_holds_no_tracer(psfs, built):
    gamma, index = jq.vertex(psfs, KELDYSH, component="2211", accuracy=3e-2), np.array([[30, 33, 29]])
    peak = gamma.with_grid_table(3e-2).table.peak
    image = gamma.with_component("1122")
    for values in (jax.jit(image.evaluate)(index), image.evaluate(index)):
        assert np.abs(values - image.reference(index)).max() <= 3e-2 * peak
    assert len(built) == 1
