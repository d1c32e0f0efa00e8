"""A lattice, described by text and numbers."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxqtt.errors import InputError
from jaxqtt.files.lattice.wannier import load_lattice
from jaxqtt.jobs.resuming import digest_of
from jaxqtt.lattice.hoppings import Lattice

LATTICES = ("square", "cubic", "triangular", "bethe", "hoppings")


@dataclass(frozen=True)
class LatticeChoice:
    """One of: the hopping t of a named lattice, the half width of the Bethe lattice, or a file of `hoppings`."""

    square: float | None = None
    t_prime: float | None = None
    t_second: float | None = None
    cubic: float | None = None
    triangular: float | None = None
    bethe: float | None = None
    hoppings: str | None = None

    def lattice(self) -> Lattice:
        given = [name for name in LATTICES if getattr(self, name) is not None]
        if len(given) != 1:
            raise InputError(f"give one lattice: {', '.join(LATTICES)}; got {' and '.join(given) or 'none'}")
        if self.square is not None:
            return Lattice.square(self.square, self.t_prime or 0.0, self.t_second or 0.0)
        if self.t_prime is not None or self.t_second is not None:
            raise InputError(f"t_prime and t_second go with square, and not with {given[0]}")
        if self.hoppings is not None:
            return load_lattice(self.hoppings)
        return getattr(Lattice, given[0])(getattr(self, given[0]))

    def require_apart(self, output: Path) -> None:
        if self.hoppings is not None and output.resolve() == Path(self.hoppings).expanduser().resolve():
            raise InputError(f"{output} is the file of the hoppings, which is never written; choose another name")


LATTICE_SETTINGS = tuple(field.name for field in dataclasses.fields(LatticeChoice))


def lattice_digest(lattice: Lattice) -> str:
    """Adding 0 makes a zero the same whatever its sign."""
    return digest_of(lattice.vectors, np.asarray(lattice.amplitudes) + 0.0, np.array(lattice.half_width or 0.0))
