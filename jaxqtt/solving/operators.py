"""The impurity operators behind the names in a spectrum's key."""

from typing import NamedTuple

from jaxqtt.spectra.operators import LEGS, Key, is_creator, is_fermionic, pair_legs


class Fermion(NamedTuple):
    """`d`, or with `composite` `q = [d, H_int]`, or their adjoint. Spin 0 is up."""

    composite: bool
    creator: bool
    spin: int


# One fermion, or the anticommutator of two.
Operator = tuple[Fermion, ...]


def operator_named(name: str, spin: str) -> Operator:
    if is_fermionic(name):
        return (Fermion(name[0] == "Q", is_creator(name), int(name[1] == "3" and spin == "updown")),)
    first, second = pair_legs(name)
    return operator_named(LEGS[first][1], spin) + operator_named(LEGS[second][0], spin)


def operators_of(key: Key) -> list[Operator]:
    return [operator_named(name, key[1]) for name in key[0]]


def adjoint_of(operator: Operator) -> Operator:
    return tuple(fermion._replace(creator=not fermion.creator) for fermion in operator)


def shifted(numbers: tuple[int, int], operator: Operator) -> tuple[int, int]:
    """The particle numbers (n↑, n↓) after the operator has acted."""
    up, down = (numbers[s] + sum(1 if f.creator else -1 for f in operator if f.spin == s) for s in (0, 1))
    return up, down


def conserves_numbers(operator: Operator) -> bool:
    return shifted((0, 0), operator) == (0, 0)
