"""The four states of one site, and the impurity's operators as multiplets of SU(2)."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqtt.solving.nrg.spin import clebsch_gordan
from jaxqtt.solving.nrg.tensors import Sector, Tensor
from jaxqtt.solving.operators import Operator

# The positions of each multiplet among the states 0, ↑, ↓ and ↑↓.
SITE_STATES = {Sector(0, 0): [0], Sector(1, 1): [1, 2], Sector(2, 0): [3]}

CREATOR, ANNIHILATOR = FERMIONS = Sector(1, 1), Sector(-1, 1)
# The symmetries of a product of two fermions.
CHANNELS = tuple(Sector(charge, spin) for charge in (0, 2, -2) for spin in (2, 0))

_UP, _DOWN = np.zeros((2, 4, 4))
_UP[0, 1] = _UP[2, 3] = _DOWN[0, 2] = 1
_DOWN[1, 3] = -1
_DOUBLE = np.diag([0.0, 0, 0, 1])


def _matrix(operator: Operator) -> Float[np.ndarray, "4 4"]:
    """With U = 1."""
    if len(operator) == 2:
        first, second = _matrix(operator[:1]), _matrix(operator[1:])
        return first @ second + second @ first
    d = (_UP, _DOWN)[operator[0].spin]
    matrix = d @ _DOUBLE - _DOUBLE @ d if operator[0].composite else d
    return matrix.T if operator[0].creator else matrix


def _multiplets() -> dict[Sector, Float[np.ndarray, "letters components 4 4"]]:
    """Fermions come with two letters, d and q. The bosons are the density, the spin and the two pair operators."""
    letters = np.array([[d, d @ _DOUBLE] for d in (_UP, _DOWN)]).swapaxes(0, 1)
    creators, annihilators = letters.swapaxes(2, 3), letters[:, ::-1] * np.array([1, -1])[:, None, None]

    def bilinear(
        first: Float[np.ndarray, "letters 2 4 4"], second: Float[np.ndarray, "letters 2 4 4"], spin: int
    ) -> Float[np.ndarray, "1 components 4 4"]:
        return np.einsum("abc,aij,bjk->cik", clebsch_gordan(1, 1, spin), first[0], second[0])[None]

    return {
        CREATOR: creators,
        ANNIHILATOR: annihilators,
        Sector(0, 0): bilinear(creators, annihilators, 0),
        Sector(0, 2): bilinear(creators, annihilators, 2),
        Sector(2, 0): bilinear(creators, creators, 0),
        Sector(-2, 0): bilinear(annihilators, annihilators, 0),
    }


MULTIPLETS = _multiplets()


@cache
def site_operator(symmetry: Sector) -> Tensor:
    """A multiplet between the states of one site, with a slice per letter."""
    blocks = {}
    for column, sources in SITE_STATES.items():
        for row in (row for row in column.coupled_with(symmetry) if row in SITE_STATES):
            elements = MULTIPLETS[symmetry][:, :, SITE_STATES[row]][..., sources]
            coupling = clebsch_gordan(column.spin, symmetry.spin, row.spin)
            blocks[row, column] = np.einsum("lmrc,cmr->l", elements, coupling)[None, None] / (row.spin + 1)
    return Tensor(symmetry, len(MULTIPLETS[symmetry]), blocks)


class Component(NamedTuple):
    """`factor` times one member of a multiplet."""

    factor: float
    symmetry: Sector
    letter: int
    member: int


@cache
def components_of(operator: Operator) -> list[Component]:
    """An operator at U = 1 as a sum of members of the multiplets."""
    members = [(s, letter, m) for s, stack in MULTIPLETS.items() for letter, m in np.ndindex(stack.shape[:2])]
    basis = np.concatenate([stack.reshape(-1, 16) for stack in MULTIPLETS.values()])
    factors = np.linalg.lstsq(basis.T, _matrix(operator).ravel())[0]
    return [Component(float(factor), *member) for factor, member in zip(factors, members) if abs(factor) > 1e-12]
