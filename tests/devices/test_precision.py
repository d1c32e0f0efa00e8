"""No matrix product leaves its precision to the device, where single precision would become ten bits."""

import jax
import numpy as np
import pytest
from jax.extend import source_info_util
from jax.extend.core import Jaxpr

import jaxqtt as jq
from benchmarks.traced_routes import routes

ROUTES = routes(bits=4, rank=6)


def products_in(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general" and equation.outvars[0].aval.dtype.kind in "fc":
            yield equation
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner := getattr(inner, "jaxpr", inner), Jaxpr):
                yield from products_in(inner)


def left_to_the_device(function, argument):
    products = list(products_in(jax.make_jaxpr(function)(argument).jaxpr))
    assert products
    highest = (jax.lax.Precision.HIGHEST,) * 2
    return {source_info_util.summarize(own.source_info) for own in products if own.params["precision"] != highest}


@pytest.mark.slow
@pytest.mark.parametrize("name", ROUTES)
def test_traced_routes_and_their_gradients_ask_for_full_precision(name):
    assert left_to_the_device(*ROUTES[name]().gradient()) == set()


def test_single_precision_interpolation_asks_for_it_and_leaves_other_code_alone():
    def total(matrix):
        train = jq.interpolate_fixed(lambda x: 1 / (matrix.sum() + x), jq.QuanticsGrid(8), rank=4)
        return train.integral(), train(np.array([0.5])), matrix @ matrix

    [place] = left_to_the_device(total, np.ones((2, 2), np.float32))
    assert "test_precision.py" in place
