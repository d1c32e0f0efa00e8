"""The parquet decomposition: which reducible vertices make up a vertex, and at which frequencies.

With SU(2) symmetry, everything follows from Γ = Γ↑↓ and its *crossed* form Γˣ, which has the legs 2 and 4 exchanged.
Three combinations of them close a Bethe-Salpeter equation, and their reducible parts D, M and P are the unknowns:

    Γ = Λ + ½ (D - M) - Mˣ + Pˣ

P holds both the singlet and the triplet vertex, as its parts that are even and odd under crossing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Integer

from jaxqtt.vertices.channels import variable_map


class Combination(NamedTuple):
    """`direct Γ + crossed Γˣ`, as a function of the frequencies of `channel`."""

    direct: float
    crossed: float
    channel: str


class Ladder(NamedTuple):
    """A combination F that obeys `F = I + sign T Σ I Π F`.

    `in_self_energy` is the weight of its reducible part in the Schwinger-Dyson equation: ½ for D, and for M both the
    -½ and the -1 of the decomposition, since crossing only exchanges two lines of that diagram.
    """

    combination: Combination
    sign: float
    in_self_energy: float


LADDERS = {
    "density": Ladder(Combination(2, -1, "t"), 1, 0.5),
    "magnetic": Ladder(Combination(0, -1, "t"), 1, -1.5),
    "pairing": Ladder(Combination(0, 1, "p"), -1, 1.0),
}
# The weights of Γ and Γˣ.
SPINS = {
    "updown": (1, 0),
    "upup": (1, -1),
    "density": (2, -1),
    "magnetic": (0, -1),
    "singlet": (1, 1),
    "triplet": (1, -1),
}
# The spins that have a Bethe-Salpeter equation, and its channel.
OWN_CHANNELS = {"density": "t", "magnetic": "t", "singlet": "p", "triplet": "p"}
# The source that stands for Λ - U, in the channel t.
BEYOND_BARE = "beyond bare"

# The decomposition of Γ: the source, whether it is crossed, and its weight.
_PARTS = (
    ("density", False, 0.5),
    ("magnetic", False, -0.5),
    ("magnetic", True, -1.0),
    ("pairing", True, 1.0),
    (BEYOND_BARE, False, 1.0),
)
# The order of the legs, by whether a vertex is crossed.
LEGS = {False: (0, 1, 2, 3), True: (0, 3, 2, 1)}

Matrix = tuple[tuple[int, ...], ...]
SAME_FREQUENCIES: Matrix = ((1, 0, 0), (0, 1, 0), (0, 0, 1))


class Term(NamedTuple):
    """`weight source(matrix @ (ω, ν, ν'))`."""

    weight: float
    source: str
    matrix: Matrix

    @property
    def is_reducible(self) -> bool:
        """Whether it is reducible in the channel in which it is written: it then has the same bosonic frequency."""
        return self.source != BEYOND_BARE and self.matrix[0] == (1, 0, 0)


def as_matrix(entries: Integer[np.ndarray, "old new"]) -> Matrix:
    return tuple(map(tuple, entries.tolist()))


def bare_weight(combination: Combination) -> float:
    """The bare vertex of a combination, in units of U."""
    return combination.direct + combination.crossed


def terms_of(combination: Combination) -> list[Term]:
    """All of a combination but its bare vertex."""
    weights: dict[tuple[str, Matrix], float] = {}
    for source, is_crossed, weight in _PARTS:
        own_channel = LADDERS[source].combination.channel if source in LADDERS else "t"
        for crossing, share in ((False, combination.direct), (True, combination.crossed)):
            key = source, as_matrix(variable_map(own_channel, combination.channel, LEGS[is_crossed != crossing]))
            weights[key] = weights.get(key, 0) + share * weight
    return [Term(weight, *key) for key, weight in weights.items() if weight]


def irreducible_terms(combination: Combination) -> list[Term]:
    return [term for term in terms_of(combination) if not term.is_reducible]


def reducible_terms(combination: Combination) -> list[Term]:
    return [term for term in terms_of(combination) if term.is_reducible]


def transposed_terms(terms: list[Term]) -> list[Term]:
    """Of the same vertex with ν and ν' exchanged."""
    return [term._replace(matrix=as_matrix(np.array(term.matrix)[:, [0, 2, 1]])) for term in terms]
