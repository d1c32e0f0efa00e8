"""Names of operators, the tuples that a vertex needs, and the spin symmetry that relates them."""

import itertools
from collections.abc import Iterator, Sequence

from jaxqtt.errors import InputError

SPINS = ("upup", "updown")
# For legs 1 to 4, the plain operator and its commutator with the interaction.
LEGS = (("F1", "Q1"), ("F1dag", "Q1dag"), ("F3", "Q3"), ("F3dag", "Q3dag"))
PAIRS = ("Q12", "Q34", "Q13", "Q24", "Q14", "Q23")
MEAN = ("Q12",)

Operators = tuple[str, ...]
Key = tuple[Operators, str]


def require_operators(operators: Sequence[str]) -> Operators:
    known = [*itertools.chain(*LEGS), *PAIRS]
    if isinstance(operators, str) or not 1 <= len(operators) <= 4 or any(name not in known for name in operators):
        raise InputError(f"operators must be up to four of {', '.join(known)}; got {operators!r}")
    return tuple(operators)


def is_fermionic(name: str) -> bool:
    return name not in PAIRS


def is_creator(name: str) -> bool:
    return name.endswith("dag")


def pair_legs(name: str) -> tuple[int, int]:
    """The legs, counted from 0, that a bosonic operator merges."""
    return int(name[1]) - 1, int(name[2]) - 1


def has_spin_entries(operators: Operators) -> bool:
    """Whether `upup` and `updown` differ. They do not for means and for two fermions."""
    return len(operators) > 2 or (len(operators) == 2 and not is_fermionic(operators[0]))


def keys_of(operators: Operators) -> list[Key]:
    return [(operators, spin) for spin in SPINS[: 1 + has_spin_entries(operators)]]


def swap_labels(operators: Operators, creators: bool) -> Operators:
    """Labels 1 and 3 exchanged on both creators, or on both annihilators."""
    swap = str.maketrans("13", "31")
    return tuple(name.translate(swap) if is_creator(name) == creators else name for name in operators)


def is_independent(operators: Operators) -> bool:
    """Whether this is the one four-point tuple of its symmetry class with label 1 first on either kind."""
    return len(operators) < 4 or all(
        next(name for name in operators if is_creator(name) == creators)[1] == "1" for creators in (False, True)
    )


def all_tuples() -> Iterator[Operators]:
    """Every ordered tuple that enters a self-energy or a vertex."""
    yield MEAN
    sets: list[Sequence[Sequence[str]]] = [LEGS[:2], LEGS]
    for pair, partner in zip(PAIRS[::2], PAIRS[1::2]):
        sets.append([[pair], [partner]])
    for pair in PAIRS:
        sets.append([[pair], *(LEGS[leg] for leg in range(4) if leg not in pair_legs(pair))])
    for choices in sets:
        for operators in itertools.product(*choices):
            yield from itertools.permutations(operators)


def independent_keys() -> list[Key]:
    """The spectra that a solver has to give; spin symmetry gives the rest."""
    return [key for operators in all_tuples() if is_independent(operators) for key in keys_of(operators)]


def conjugate_tuple(operators: Operators) -> Operators:
    """The four-point tuple whose spectrum is this one's with the axes reversed.

    It is the adjoint with the labels 1 and 3 exchanged, so that it is independent if this one is.
    """
    adjoint = tuple(name.removesuffix("dag") if is_creator(name) else name + "dag" for name in reversed(operators))
    return swap_labels(swap_labels(adjoint, creators=True), creators=False)
