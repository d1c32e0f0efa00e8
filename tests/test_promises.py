"""Arguments of earlier releases."""

import dataclasses

import jax
import numpy as np

import jaxqtt as jq


def test_a_frequency_function_takes_labels_or_a_description(atom):
    green, labels = jq.correlator(atom, jq.Matsubara(3)), (("quantity", "mine"), ("run", 7.0))
    parts = green.rule, green.formalism, green.selectors, green.legs, green.fermionic
    for own in (
        jq.FrequencyFunction(*parts, labels),
        jq.FrequencyFunction(*parts, labels=labels),
        dataclasses.replace(green, labels=labels),
    ):
        assert own.labels == labels and own.parameters == {**dict(labels), "formalism": "matsubara"}
        assert jax.tree.map(np.asarray, own).labels == labels and own(np.pi / 4) == green(np.pi / 4)
        assert jq.compress(own, tol=1e-6)[0].parameters["run"] == 7
    assert jq.FrequencyFunction(*parts, description=green.description).parameters == green.parameters
