"""The products of which a loop consists, for trains with one site per scale and in it one axis per variable.

Each function takes pairs of such trains, and gives the sum of their products, still to be truncated.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxqtt.quantics.products import Wiring
from jaxqtt.tt.factors import Terms
from jaxqtt.tt.products.truncation import Truncation, sums_of
from jaxqtt.tt.shapes import Core, Cores

Pairs = Sequence[tuple[Cores, Cores]]


def _terms(wiring: Wiring, pairs: Pairs, growth: float) -> Terms:
    return Terms([wiring.factors(*pair) for pair in pairs], growth)


def dressed(pairs: Pairs) -> Terms:
    """`a(ω, x) b(ω, x, ν′)`: a bubble or a line times a vertex."""
    return _terms(Wiring("wx", "wxb", "wxb"), pairs, 0.7)


def with_bubble(vertex: Cores, bubble: Cores) -> list[Core]:
    """`vertex(ω, ν, x) bubble(ω, x)`, exactly."""
    products = (np.einsum("awnxb,cwxd->acwnxbd", *pair) for pair in zip(vertex, bubble))
    return [own.reshape(math.prod(own.shape[:2]), *own.shape[2:5], -1) for own in products]


def joined(pairs: Pairs) -> Terms:
    """`Σ_x a(ω, ν, x) b(ω, x, ν′)`."""
    return _terms(Wiring("wax", "wxb", "wab"), pairs, 0.7)


def closed(pairs: Pairs) -> Terms:
    """`Σ_x a(ω, ν, x) b(ω, x)`, or `Σ_x a(ω, x) b(ω, x)`: a bubble closes two legs."""
    has_nu = pairs[0][0][0].ndim == 5
    return _terms(Wiring("wax", "wx", "wa") if has_nu else Wiring("wx", "wx", "w"), pairs, 0.3)


def closed_by_a_line(pairs: Pairs, truncation: Truncation) -> list[Core]:
    """`Σ_ω a(ω, ν) b(ω, ν)`, truncated, as a train of -ν: flipping every bit of a fermionic index turns its sign."""
    [total] = sums_of([_terms(Wiring("wa", "wa", "a"), pairs, 1.0)], truncation)
    return [core[:, ::-1] for core in total.result]


def shaped_like(cores: Cores, model: Cores) -> list[Core]:
    """A result, with one axis for each variable of the model."""
    return [core.reshape(len(core), *own.shape[1:-1], -1) for core, own in zip(cores, model)]


class Sunrise(NamedTuple):
    """The diagram of the Schwinger-Dyson equation: `bubble` closes the sum of `vertices`, and `line` a third leg."""

    vertices: Sequence[Cores]
    bubble: Cores
    line: Cores


def schwinger_dyson_sum(diagrams: Sequence[Sunrise], truncation: Truncation) -> list[Core]:
    """`Σ_ω line(ω, ν) Σ_x vertex(ω, ν, x) bubble(ω, x)` over all diagrams, as a train of -ν."""
    halves = sums_of([closed([(vertex, own.bubble) for vertex in own.vertices]) for own in diagrams], truncation)
    pairs = [(own.line, shaped_like(half.result, own.line)) for half, own in zip(halves, diagrams)]
    return closed_by_a_line(pairs, truncation)
