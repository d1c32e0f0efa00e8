import numpy as np
import pytest

import jaxqtt as jq
from jaxqtt.checks.quadrature import bosonic_half, fermionic_pair


@pytest.mark.parametrize("energy", [0.3, 40.0, 1e5])
def test_the_quadrature_sums_to_infinity(energy):
    """In units of πT."""
    b, weights = bosonic_half(15, 1e3 * energy)
    assert weights @ (1 / (b**2 + energy**2)) == pytest.approx(
        np.pi / (4 * energy * np.tanh(np.pi * energy / 2)), rel=1e-5
    )
    for total in (0, 2, 30, 32, 34, 1000, 10**7):
        y, weights = fermionic_pair(total, 1e3 * energy)
        pair_bubble = np.pi * np.tanh(np.pi * energy / 2) / (2 * energy + 1j * total)
        assert weights @ (1 / ((1j * y - energy) * (-1j * (total + y) - energy))) == pytest.approx(
            pair_bubble, rel=3e-5
        )


def test_exact_spectra_meet_all_identities(one_level, atom):
    for psfs in (one_level, atom):
        checks = jq.check_identities(psfs)
        assert checks.ward < 1e-5 and checks.schwinger_dyson < 1e-5 and checks.sum_rules < 1e-13 and not checks.skipped


@pytest.mark.slow
def test_wrong_spectra_and_a_wrong_bath_are_found(one_level):
    scaled = {key: s.with_weights(1.2 * s.weights) if len(key[0]) == 4 else s for key, s in one_level.spectra.items()}
    checks = jq.check_identities(one_level.replace(spectra=scaled))
    assert min(checks.ward, checks.schwinger_dyson, checks.sum_rules) > 0.02
    checks = jq.check_identities(one_level, bath=jq.Bath.levels([0.2], [0.4]))
    assert checks.ward > 0.05 and checks.schwinger_dyson < 1e-5


def test_what_is_skipped_is_named(atom):
    checks = jq.check_identities(atom.replace(bath=None))
    assert checks.ward is None and list(checks.skipped) == ["ward"] and "bath" in checks._repr_html_()
    checks = jq.check_identities(atom.replace(U=None))
    assert checks.schwinger_dyson is None and "U is unknown" in checks.skipped["schwinger_dyson"]
    checks = jq.check_identities(atom.replace(spectra={k: s for k, s in atom.spectra.items() if len(k[0]) < 4}))
    assert set(checks.skipped) == {"ward", "schwinger_dyson", "four_point_sum_rules"} and checks.sum_rules < 1e-13


def test_a_free_level_has_no_errors():
    checks = jq.check_identities(jq.anderson_psfs(U=0.0, level=0.3, beta=5.0))
    assert checks.ward == checks.schwinger_dyson == 0


@pytest.mark.parametrize(("U", "level"), [(1.0, 5.0), (1e-6, 5.0), (1e-6, 0.1)])
@pytest.mark.slow
def test_the_ward_identity_raises_no_false_alarm_where_its_sides_nearly_vanish(U, level):
    psfs = jq.nrg_psfs(U=U, level=level, beta=10.0, bath=jq.Bath.levels([-0.5], [0.3]), per_decade=4)
    checks = jq.check_identities(psfs)
    assert checks.ward < 0.02 and checks.schwinger_dyson < 0.02
