"""Pairs of propagators."""

import dataclasses
from collections.abc import Sequence
from functools import reduce
from operator import mul

import numpy as np

from jaxqtt.arrays import Module
from jaxqtt.compression.adaptive import compress
from jaxqtt.compression.fixed import compress_fixed
from jaxqtt.compression.request import require_function
from jaxqtt.errors import InputError, require_choice, require_tolerance
from jaxqtt.kernels.formalism import Formalism
from jaxqtt.kernels.shapes import Frequencies, Selectors, Values
from jaxqtt.quantics.layout import require_single
from jaxqtt.quantics.stacks import joined_results
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tt.products.truncation import truncation_of
from jaxqtt.vertices.function import FrequencyFunction, Rule

# The frequency of each line, in terms of ω and the loop's ν.
LINES = {"t": ((0, -1), (-1, -1)), "a": ((0, -1), (-1, -1)), "p": ((0, -1), (-1, 1))}
# Below the second number a cross interpolation would fit rounding errors.
_DEFAULT_TOL, _FINEST_TOL = 1e-8, 1e-12


class _Lines(Module):
    """A product of propagators. Line `i` has the legs `2i` and `2i + 1`."""

    green: Rule

    def __call__(self, formalism: Formalism, selectors: Selectors, frequencies: Sequence[Frequencies]) -> Values:
        lines = (slice(leg, leg + 2) for leg in range(0, len(frequencies), 2))
        return reduce(mul, (self.green(formalism, selectors[legs], frequencies[legs]) for legs in lines))


def vanishes_by_causality(component: str) -> bool:
    """Of a Keldysh bubble, which is zero if either line is G[11]."""
    return "11" in (component[:2], component[2:])


def line_product(green: FrequencyFunction, lines: Sequence[Sequence[int]], **labels: str) -> FrequencyFunction:
    """The product of `green` at the frequency of each line, as a function of (ω, ν)."""
    about = require_function(green).description
    if about.operators not in ("F1,F1dag", "F3,F3dag") or about.permutation is not None:
        raise InputError(f"green must be the propagator, correlator(psfs, formalism); got {green!r}")
    legs = tuple(tuple(sign * entry for entry in line) for line in lines for sign in (1, -1))
    about = about._replace(quantity=None, operators=None, spin=None, component=None).updated(**labels)
    selectors = np.ones((len(legs), 1)) if about.formalism == "matsubara" else None
    product = FrequencyFunction(
        _Lines(green.rule), green.formalism, selectors, legs, (False, True), about, traced=green.traced
    )
    if green.measured is None:
        return product
    # A line carries ν + ω, which has to stay within the measured frequencies of G.
    bosonic = min(green.measured[0], product.shape[0] + 1)
    return dataclasses.replace(product, measured=(bosonic, green.measured[1] - bosonic + 1))


def compressed(
    function: FrequencyFunction, layout: str | None, tol: float | None, max_rank: int | None
) -> QuanticsTrain:
    truncation_of(tol, max_rank, None, function)
    if tol is None:
        assert max_rank is not None
        return require_single(compress_fixed(function, rank=max_rank, layout=layout))
    return compress(function, tol=tol, max_rank=max_rank, layout=layout)[0]


def bubble(
    green: FrequencyFunction | Sequence[FrequencyFunction],
    channel: str,
    *,
    layout: str | None = None,
    tol: float | None = None,
    max_rank: int | None = None,
) -> QuanticsTrain | dict[str, QuanticsTrain]:
    """`Π(ω, ν) = G(-ν) G(-ν - ω)` in the channels t and a, or `G(-ν) G(ν - ω)` in p, for `green = correlator(..)`.

    In Keldysh the result is a dictionary of the nine non-zero components `G[k1 k2] G[k3 k4]`. A list of propagators
    gives a stack.

    A bubble is summed over, which adds up its errors. So `tol` is that of such sums, by default 1e-8, and the train
    itself is finer. With `max_rank` it is that of the train; and `max_rank` alone is traceable.
    """
    if isinstance(green, Sequence):
        if not green:
            raise InputError("the list of propagators is empty")
        return joined_results([bubble(own, channel, layout=layout, tol=tol, max_rank=max_rank) for own in green])
    channel = require_choice("channel", channel, LINES)
    function = line_product(green, LINES[channel], quantity="bubble", channel=channel)
    if max_rank is None:
        of_sums = _DEFAULT_TOL if tol is None else require_tolerance("tol", tol)
        tol = max(of_sums / function.shape[1], min(of_sums, _FINEST_TOL))
    if function.selectors is not None:
        return compressed(function, layout, tol, max_rank)
    names = [name for name in function.components if not vanishes_by_causality(name)]
    return {name: compressed(function.with_component(name), layout, tol, max_rank) for name in names}
