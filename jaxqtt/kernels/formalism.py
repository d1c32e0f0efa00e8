"""What the correlator code needs to know of a formalism.

In either one, a partial correlator is a short sum of terms, each a product of one kernel per energy axis and one
weight per operator. That weight depends on the operator's Keldysh index and on its *role* in the term: whether it
stands before, at or after the one operator on which the term is retarded. In Matsubara there is one index and one role.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, Integer, Real

from jaxqtt.arrays import Array, Frozen, Module, RealScalar, is_traced
from jaxqtt.errors import InputError, require_integer
from jaxqtt.kernels.shapes import Frequencies, KernelValues, Selectors

MAX_BITS = 40
# Keldysh indices: text such as "2121", or ones and twos, which may be traced.
Component: TypeAlias = str | int | Sequence[int] | Int[Array, " legs"]


class Kernel(NamedTuple):
    """Names a kernel of one axis, with its Keldysh broadening in units of γ. It may be the complex `conjugate`."""

    name: str
    width: int = 0
    conjugate: bool = False


class Term(NamedTuple):
    """`roles[slot]` is the row of `Formalism.roles` that weights the operator in that slot."""

    coefficient: RealScalar
    roles: tuple[int, ...]
    kernels: tuple[Kernel, ...]


class Smoothness(NamedTuple):
    """Functions are smooth in `asinh(frequency / scale)`, or for scale 0 in the logarithm, over about `width`.

    A traced broadening has the scale 0 too: only its values on the grid are known to be smooth.
    """

    scale: float
    width: float


class StandIn(NamedTuple):
    """A concrete formalism for a traced one. Each kernel of that, at any energy, is `unit(kernel)` times a
    combination of this one's at `energies`.
    """

    formalism: "Formalism"
    energies: Frozen
    unit: Callable[[Kernel], RealScalar]


def name_of(component: Component | None) -> str | None:
    """Such as "2121"; None if there is no component, or it is traced."""
    return None if component is None or is_traced(component) else "".join(map(str, np.ravel(component)))


def require_bits(bits: int | Sequence[int]) -> int | tuple[int, int]:
    """One number for all frequencies, or a pair for the bosonic and the fermionic ones. With 0 bits, ω is 0."""
    if not isinstance(bits, Sequence) or isinstance(bits, str):
        return require_integer("bits", bits, 1, MAX_BITS)
    if len(bits) != 2:
        raise InputError(f"bits must be one integer, or the pair (bosonic, fermionic); got {bits!r}")
    bosonic = require_integer("the bosonic bits", bits[0], 0, MAX_BITS)
    fermionic = require_integer("the fermionic bits", bits[1], 1, MAX_BITS)
    return bosonic if bosonic == fermionic else (bosonic, fermionic)


class Formalism(Module):
    """A frequency grid of `2**bits` points per variable, and the kernels on it."""

    bits: eqx.AbstractVar[int | tuple[int, int]]

    name: ClassVar[str]
    default_layout: ClassVar[str]
    # Rows: the roles of an operator in a term. Columns: its index (a single one in Matsubara).
    roles: ClassVar[Float[np.ndarray, "roles indices"]]
    # The matrix X, which dresses a composite leg.
    flip: ClassVar[Float[np.ndarray, "indices indices"]]
    # merge[k, k1, k2]: the index of a bosonic operator made of two legs.
    merge: ClassVar[Float[np.ndarray, "indices indices indices"]]
    # The kernels that vanish unless their frequency is 0.
    anomalous_kernels: ClassVar[tuple[Kernel, ...]] = ()

    @property
    def most_bits(self) -> int:
        """Those of the larger box."""
        return max(self.both_bits)

    @property
    def both_bits(self) -> tuple[int, int]:
        """The bosonic and the fermionic ones."""
        return self.bits if isinstance(self.bits, tuple) else (self.bits, self.bits)

    def for_many_grid_points(self) -> Self:
        """This formalism, told that traced code will ask for many frequencies, all on the grid."""
        return self

    def stand_in(self, reach: float) -> StandIn | None:
        """For frequencies up to `reach`, if there is one."""
        return None

    def widths_of_k1(self) -> tuple[int, int]:
        """The broadening of K1's two operators, in units of the linear width. Only Keldysh has one."""
        return 1, 1

    @abc.abstractmethod
    def completed(self, parameters: Mapping[str, RealScalar]) -> Self:
        """This formalism with what was left open taken from the parameters of the data."""

    @property
    @abc.abstractmethod
    def parameters(self) -> dict[str, RealScalar | str | None]:
        """The settings that a result should remember."""

    @property
    @abc.abstractmethod
    def step(self) -> RealScalar:
        """The distance between grid points."""

    @abc.abstractmethod
    def from_half_steps(self, half_steps: Integer[Array, "*points"]) -> Real[Array, "*points"]:
        """Integer multiples of half a step, in the unit that `kernel` takes."""

    @abc.abstractmethod
    def from_frequencies(self, frequencies: Real[Array, "*points"], fermionic: bool) -> Real[Array, "*points"]:
        """Physical frequencies, in the unit that `kernel` takes."""

    @abc.abstractmethod
    def selectors(self, component: Component | None, legs: int) -> Selectors:
        """Shape (legs, indices): one unit vector per leg, picking the component."""

    @abc.abstractmethod
    def terms(self, bosonic: Sequence[bool], widths: Sequence[int], alone: bool) -> list[Term]:
        """The terms of one permutation, given which axes are bosonic, each slot's width, and whether it stands
        `alone` or is summed with all others.
        """

    @abc.abstractmethod
    def kernel(self, kernel: Kernel, frequency: Frequencies, energies: Frozen) -> KernelValues | None:
        """Values of shape (..., energies), ignoring `kernel.conjugate`; None if they are known to vanish."""

    @abc.abstractmethod
    def smoothness(self, reach: float) -> Smoothness:
        """How fine the structure can be at frequencies up to `reach`."""
