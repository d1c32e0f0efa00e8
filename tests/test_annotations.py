"""The annotations say something, and the tests hold the code to them."""

import inspect
import os
import re

import numpy as np
import pytest
from jaxtyping import TypeCheckError

import jaxqtt as jq
from jaxqtt.tt.subspace import dominant_basis


@pytest.mark.skipif("JAXTYPING_DISABLE" in os.environ, reason="the checks are turned off")
def test_a_call_against_its_annotations_fails():
    assert dominant_basis(np.ones((2, 3)), 2).shape == (2, 2)
    for matrix in (np.ones((2, 3), int), np.ones((2, 3, 4))):
        with pytest.raises(TypeCheckError):
            dominant_basis(matrix, 2)


def public_functions():
    for name in jq.__all__:
        exported = getattr(jq, name)
        if not inspect.isclass(exported):
            yield exported
            continue
        for member_name, member in vars(exported).items():
            member = getattr(member, "fget", None) or getattr(member, "__func__", member)
            if inspect.isfunction(member) and not member_name.startswith("_"):
                yield member


def test_public_functions_return_named_types():
    returned = {function.__qualname__: inspect.signature(function).return_annotation for function in public_functions()}
    assert len(returned) > 100
    assert {name: hint for name, hint in returned.items() if re.search(r"\b(Any|_empty)\b", str(hint))} == {}
